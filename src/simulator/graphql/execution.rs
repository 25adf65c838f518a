//! Running a GraphQL request. A resolver gives whole objects, and this keeps the fields that were asked for.

use std::collections::HashMap;

use graphql_parser::query::{
    self, Definition, Directive, FragmentDefinition, OperationDefinition, Selection, SelectionSet,
    TypeCondition,
};
use serde_json::{Map, Value, json};

/// The unions and interfaces of eBay's schema, each with the endings of its members' names.
const ABSTRACT_TYPES: [(&str, &[&str]); 7] = [
    ("BusinessError", &["Error", "Failure", "InvalidInput"]),
    ("ListingV2", &["SingleSkuListing", "VariationListing"]),
    ("ListingValidationRuleViolation", &["Violation"]),
    ("RateLimitWindow", &["RateLimitWindowByCount"]),
    ("SellerListingOutput", &["ListingSuccess", "ListingPartialSuccess"]),
    ("SellerListingSearchInputError", &["Error"]),
    ("SellerListingSearchResult", &["SellerListings", "SellerListingSearchInvalidInput"]),
];
/// It also ends a circle of fragments.
const MAX_DEPTH: usize = 40;

/// Gives the value of a field that its object does not have, from the field's name and its arguments.
pub type Resolver<'a> = dyn FnMut(&str, Value) -> Option<Value> + 'a;

/// In the place of a value, it becomes null and an entry of `errors`.
pub fn error(code: &str) -> Value {
    json!({"__error": code})
}

pub fn error_entry(code: &str) -> Value {
    json!({"message": "The request has failed.", "extensions": {"errorCode": code}})
}

/// The answer, or the code with which the whole request is refused.
pub fn execute(request: &Value, resolve: &mut Resolver) -> Result<Value, &'static str> {
    let document = request["query"].as_str().and_then(|text| query::parse_query::<&str>(text).ok());
    let document = document.ok_or("GRAPHQL_PARSE_FAILED")?;
    let mut execution = Execution {
        fragments: HashMap::new(),
        variables: request["variables"].as_object().cloned().unwrap_or_default(),
        resolve,
        path: Vec::new(),
        errors: Vec::new(),
    };
    let mut operation = None;
    for definition in &document.definitions {
        let (selections, variables) = match definition {
            Definition::Fragment(fragment) => {
                execution.fragments.insert(fragment.name, fragment);
                continue;
            }
            Definition::Operation(OperationDefinition::SelectionSet(set)) => (set, &[][..]),
            Definition::Operation(OperationDefinition::Query(it)) => {
                (&it.selection_set, &*it.variable_definitions)
            }
            Definition::Operation(OperationDefinition::Mutation(it)) => {
                (&it.selection_set, &*it.variable_definitions)
            }
            Definition::Operation(OperationDefinition::Subscription(_)) => return Err(INVALID),
        };
        operation.get_or_insert(selections);
        for (name, default) in
            variables.iter().filter_map(|it| Some((it.name, it.default_value.as_ref()?)))
        {
            let default = execution.value(default);
            execution.variables.entry(name).or_insert(default);
        }
    }
    let data = execution.complete(&json!({}), operation.ok_or(INVALID)?, 0)?;
    Ok(if execution.errors.is_empty() {
        json!({"data": data})
    } else {
        json!({"data": data, "errors": execution.errors})
    })
}

/// eBay may well have the field.
pub const UNKNOWN_FIELD: &str = "UNKNOWN_FIELD";
const INVALID: &str = "GRAPHQL_VALIDATION_FAILED";

struct Execution<'a, 'q, 'r> {
    fragments: HashMap<&'q str, &'a FragmentDefinition<'q, &'q str>>,
    variables: Map<String, Value>,
    resolve: &'a mut Resolver<'r>,
    path: Vec<Value>,
    errors: Vec<Value>,
}

impl<'q> Execution<'_, 'q, '_> {
    fn complete(
        &mut self,
        value: &Value,
        set: &SelectionSet<'q, &'q str>,
        depth: usize,
    ) -> Result<Value, &'static str> {
        match value {
            Value::Object(object)
                if let Some(code) = object.get("__error").and_then(Value::as_str) =>
            {
                let mut entry = error_entry(code);
                entry["path"] = json!(self.path);
                self.errors.push(entry);
                Ok(Value::Null)
            }
            Value::Object(_) if set.items.is_empty() => Err(INVALID),
            Value::Object(object) => {
                let mut fields = Map::new();
                self.collect(object, set, &mut fields, depth).map(|()| fields.into())
            }
            Value::Array(items) => (items.iter().enumerate())
                .map(|(position, item)| self.complete_at(position.into(), item, set, depth))
                .collect(),
            scalar => Ok(scalar.clone()),
        }
    }

    fn complete_at(
        &mut self,
        key: Value,
        value: &Value,
        set: &SelectionSet<'q, &'q str>,
        depth: usize,
    ) -> Result<Value, &'static str> {
        self.path.push(key);
        let completed = self.complete(value, set, depth + 1);
        self.path.pop();
        completed
    }

    fn collect(
        &mut self,
        object: &Map<String, Value>,
        set: &SelectionSet<'q, &'q str>,
        fields: &mut Map<String, Value>,
        depth: usize,
    ) -> Result<(), &'static str> {
        if depth > MAX_DEPTH {
            return Err(INVALID);
        }
        for selection in &set.items {
            let (condition, directives, set) = match selection {
                Selection::Field(field) => {
                    if self.is_included(&field.directives) {
                        let key = field.alias.unwrap_or(field.name);
                        let resolved = match object.contains_key(field.name) {
                            true => None,
                            false => {
                                let arguments = self.object(
                                    field.arguments.iter().map(|(name, value)| (name, value)),
                                );
                                (self.resolve)(field.name, arguments)
                            }
                        };
                        let value =
                            object.get(field.name).or(resolved.as_ref()).ok_or(UNKNOWN_FIELD)?;
                        fields.insert(
                            key.to_owned(),
                            self.complete_at(key.into(), value, &field.selection_set, depth)?,
                        );
                    }
                    continue;
                }
                Selection::InlineFragment(it) => {
                    (it.type_condition.as_ref(), &it.directives, &it.selection_set)
                }
                Selection::FragmentSpread(spread) => {
                    let fragment = *self.fragments.get(spread.fragment_name).ok_or(INVALID)?;
                    (Some(&fragment.type_condition), &spread.directives, &fragment.selection_set)
                }
            };
            if self.is_included(directives)
                && condition.is_none_or(|TypeCondition::On(name)| is_of_type(object, name))
            {
                self.collect(object, set, fields, depth + 1)?;
            }
        }
        Ok(())
    }

    fn is_included(&self, directives: &[Directive<'q, &'q str>]) -> bool {
        directives.iter().all(|directive| {
            let holds = directive.arguments.iter().any(|(_, value)| self.value(value) == true);
            holds == (directive.name == "include")
        })
    }

    /// A variable that was not given leaves its field out, which is not the same as null.
    fn object<'v>(
        &self,
        fields: impl Iterator<Item = (&'v &'q str, &'v query::Value<'q, &'q str>)>,
    ) -> Value
    where
        'q: 'v,
    {
        let given = fields.filter(|(_, value)| !matches!(value, query::Value::Variable(name) if !self.variables.contains_key(*name)));
        Value::Object(given.map(|(name, value)| ((*name).to_owned(), self.value(value))).collect())
    }

    fn value(&self, value: &query::Value<'q, &'q str>) -> Value {
        match value {
            query::Value::Variable(name) => self.variables.get(*name).cloned().unwrap_or_default(),
            query::Value::Int(number) => json!(number.as_i64()),
            query::Value::Float(number) => json!(number),
            query::Value::String(text) => json!(text),
            query::Value::Boolean(flag) => json!(flag),
            query::Value::Null => Value::Null,
            query::Value::Enum(word) => json!(word),
            query::Value::List(items) => items.iter().map(|item| self.value(item)).collect(),
            query::Value::Object(fields) => self.object(fields.iter()),
        }
    }
}

/// An object has a `__typename` only where the schema allows several types.
fn is_of_type(object: &Map<String, Value>, name: &str) -> bool {
    let Some(own) = object.get("__typename").and_then(Value::as_str) else { return true };
    let is_member = |endings: &[&str]| endings.iter().any(|ending| own.ends_with(ending));
    own == name
        || ABSTRACT_TYPES.iter().any(|(known, endings)| *known == name && is_member(endings))
}
