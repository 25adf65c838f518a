//! The check of erasures, by which an application finds the deleted users in a database that it has restored.

use serde::Serialize;
use serde_json::Value;

use crate::{
    event::{Environment, Timestamp, User},
    store::{self, ID_RETENTION, Store},
    text,
};

const MAX_USERS: usize = 1000;
const FIELDS: [&str; 3] = ["username", "user_id", "eias_token"];
const EXAMPLE: &str = r#"{"users": [{"username": "a_buyer", "user_id": "b4Kd9vTn1cE"}]}"#;

#[derive(Serialize)]
pub struct ErasureCheck {
    /// In the order of the users.
    pub erased: Vec<bool>,
    /// Earlier erasures are forgotten, and give `false`.
    pub since: Timestamp,
}

impl ErasureCheck {
    /// The largest request.
    pub const MAX_BYTES: usize = 1 << 20;

    /// A user who cannot be checked is an error, since `false` could hide a deletion. No error quotes a value.
    pub fn parse(request: &[u8]) -> Result<Vec<User>, String> {
        let request =
            text::decode(request, None).map_err(|error| format!("{error}; send UTF-8"))?;
        let request: Value = serde_json::from_str(&request)
            .map_err(|error| format!("the request must be JSON like {EXAMPLE}: {error}"))?;
        let has_one_field = request.as_object().is_some_and(|it| it.len() == 1);
        let users = request["users"].as_array().filter(|_| has_one_field);
        let users =
            users.ok_or(format!("the request must have only the list `users`, like {EXAMPLE}"))?;
        if users.len() > MAX_USERS {
            return Err(format!(
                "a request has at most {MAX_USERS} `users`; send the rest in another"
            ));
        }
        let each = users.iter().enumerate();
        each.map(|(index, it)| user(it).map_err(|why| format!("users[{index}]: {why}"))).collect()
    }

    pub async fn of(
        store: &Store,
        environment: Environment,
        users: &[User],
    ) -> Result<Self, store::Error> {
        let erased = store.are_erased(environment, users).await?;
        Ok(Self { erased, since: Timestamp(store.now() - ID_RETENTION) })
    }
}

fn user(user: &Value) -> Result<User, String> {
    let fields =
        user.as_object().ok_or(r#"a user must be an object, such as {"username": "a_buyer"}"#)?;
    if let Some(name) = fields.keys().find(|name| !FIELDS.contains(&name.as_str())) {
        let nearest = text::nearest(name, FIELDS).unwrap_or_default();
        return Err(format!("it has an unknown field; did you mean `{nearest}`?"));
    }
    let [username, user_id, eias_token] = FIELDS.map(|name| match &user[name] {
        Value::Null => Ok(None),
        Value::String(text) if text.trim().contains(text::is_unprintable) => {
            Err(format!("`{name}` has a control character, which no identifier of eBay's has"))
        }
        Value::String(text) => Ok(Some(text.trim().to_owned()).filter(|it| !it.is_empty())),
        Value::Number(number) => Ok(Some(number.to_string())),
        _ => Err(format!("`{name}` must be a text")),
    });
    let user = User { username: username?, user_id: user_id?, eias_token: eias_token? };
    if user == User::default() {
        return Err(
            "`username`, `user_id` or `eias_token` is needed; leave this user out".to_owned()
        );
    }
    Ok(user)
}
