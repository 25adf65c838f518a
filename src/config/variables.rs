//! The settings as environment variables, with no file behind them.

use std::collections::BTreeSet;

use super::{
    Authority, Config, Invalid, Layer, Sources, read_text,
    reader::{NAMES, Reader, Use},
    source::{Raw, folded, variable_of},
};

#[derive(Clone)]
pub struct Variable {
    key: String,
    pub value: String,
    pub is_secret: bool,
    pub is_path: bool,
}

impl Variable {
    pub fn name(&self) -> String {
        variable_of(&self.key)
    }

    fn plain(key: &str, value: &str) -> Self {
        Self { key: folded(key), value: value.to_owned(), is_secret: false, is_path: false }
    }
}

/// The fewest variables that give the same settings as `sources`. They are read back to be sure of that.
pub fn of(sources: Sources) -> Result<(Config, Vec<Variable>), Invalid> {
    if !sources.problems.is_empty() {
        return Err(Invalid(sources.problems));
    }
    let reader = Reader::new(sources.clone());
    let config = Config::read_with(&reader)?;
    let mut variables = all_that_is_set(&sources, &reader, &config)?;
    // `Debug` shows all of the settings but their secrets, and no secret is ever left out.
    let meaning = |config: Config| format!("{:?}", Config { warnings: Vec::new(), ..config });
    let expected = meaning(config.clone());
    let are_enough = |variables: &[Variable]| {
        let mut again = Sources::beside(&sources.base);
        for variable in variables {
            again.add_variable(
                &variable.name(),
                &variable.value,
                Layer::Environment,
                String::new(),
            );
        }
        Config::read(again).is_ok_and(|it| meaning(it) == expected)
    };
    let is_name = |name: String| name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
    if !variables.iter().all(|it| is_name(it.name())) || !are_enough(&variables) {
        return Err(Invalid::because(
            "variables cannot give these settings. The name of an app, a seller's table or a delivery URL must have only \
             letters, digits, and single `-` or `_` between them. The items of a list must have no comma",
        ));
    }
    for index in (0..variables.len()).rev() {
        let variable = variables.remove(index);
        if variable.is_secret || !are_enough(&variables) {
            variables.insert(index, variable);
        }
    }
    Ok((config, variables))
}

fn all_that_is_set(
    sources: &Sources,
    reader: &Reader,
    config: &Config,
) -> Result<Vec<Variable>, Invalid> {
    let (uses, mut variables, mut names) = (reader.uses(), Vec::new(), BTreeSet::new());
    let secrets = Vec::from_iter(config.apps.iter().flat_map(|app| app.secrets()));
    for (key, used) in &uses {
        let table = key.strip_suffix(".enabled").and_then(|it| sources.settings.get(it));
        let value = match (used, sources.settings.get(key).map(|it| &it.raw)) {
            (Use::SecretFile, _) => continue,
            (Use::Secret(Some(content)), _) => Vec::from_iter(content.lines()).join(","),
            (Use::Path(path), _) => path.display().to_string(),
            (_, Some(Raw::Text(text))) if !text.is_empty() => text.clone(),
            // An empty variable counts as not set, so a lone comma stands for an empty list.
            (_, Some(Raw::List(items))) if items.is_empty() => ",".to_owned(),
            (_, Some(Raw::List(items))) => items.join(","),
            _ if table.is_some() => "true".to_owned(),
            _ => continue,
        };
        let is_secret = (matches!(used, Use::Secret(_)) && value != ",")
            || secrets.iter().any(|secret| value.contains(secret.expose()));
        let is_path = matches!(used, Use::Path(_));
        variables.push(Variable { is_secret, is_path, ..Variable::plain(key, &value) });
    }
    if let Some(ca) = config.store.database.as_ref().and_then(|it| it.ca.as_ref()) {
        let pem = match ca {
            Authority::Pem(text) => text.clone(),
            Authority::File(path) => read_text(path).map_err(|error| {
                Invalid::because(format_args!("cannot read {}: {error}", path.display()))
            })?,
        };
        variables.retain(|it| it.key != "store.ca");
        variables.push(Variable::plain("store.ca", &Vec::from_iter(pem.lines()).join("\\n")));
    }
    for app in &config.apps {
        let table = format!("apps.{}", app.name);
        let urls = app.subscriptions.delivery_urls.keys();
        names.extend(urls.map(|name| format!("{table}.subscriptions.delivery_urls.{name}")));
        names.insert(table);
    }
    names.retain(|name| *name != folded(name));
    variables.retain(|it| it.key != NAMES);
    variables.push(Variable::plain(NAMES, &Vec::from_iter(names).join(",")));
    Ok(variables)
}
