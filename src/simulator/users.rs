//! The simulator's users. Each has the same identifiers in every notification and answer.

use super::Draft;

pub struct User {
    pub username: String,
    pub user_id: String,
    pub eias_token: String,
}

impl User {
    /// `a_seller` and `a_buyer` are the users of the fixtures.
    pub fn named(username: &str) -> Self {
        let (user_id, eias_token) = match &*username.to_lowercase() {
            "a_seller" => ("s7Qm2xLr0aB".to_owned(), "c2VsbGVyLWVpYXM=".to_owned()),
            "a_buyer" => ("b4Kd9vTn1cE".to_owned(), "YnV5ZXItZWlhcw==".to_owned()),
            name => (format!("id-of-{name}"), format!("eias-of-{name}")),
        };
        Self { username: username.to_owned(), user_id, eias_token }
    }
}

impl Draft {
    /// Puts another user, with all identifiers, in the place of a user of the fixtures.
    pub fn with_user(self, old: &str, new: &str) -> Self {
        let (old, new) = (User::named(old), User::named(new));
        self.with(&old.username, new.username)
            .with(&old.user_id, new.user_id)
            .with(&old.eias_token, new.eias_token)
    }

    /// Makes the fixture of an account deletion that of this user.
    pub fn deleting(self, username: &str) -> Self {
        let User { username, user_id, eias_token } = User::named(username);
        self.with("former_@ID@", username)
            .with("f0Zp@ID@", user_id)
            .with("Zm9ybWVy+@ID@==", eias_token)
    }
}
