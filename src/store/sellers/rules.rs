//! Whether a seller can be stored under a name. No I/O.

use crate::model::{NewSeller, Seller};

/// What came of storing a seller.
#[derive(Debug)]
pub enum Put {
    /// With the seller's id.
    Added(i64),
    Renewed(i64),
    Erased,
    NameTaken,
    /// The account is stored under this other name.
    HasOtherName(String),
}

/// One account has one name, and one name has one account. Returns the seller who is only getting a new
/// token, if it is one. `namesake` has the name, and `lookalikes` have one of the user's identifiers.
pub fn renewed<'a>(
    new: &NewSeller,
    namesake: Option<&'a Seller>,
    lookalikes: &[Seller],
) -> Result<Option<&'a Seller>, Put> {
    match (namesake, lookalikes.iter().find(|it| it.is_account(&new.user))) {
        (Some(old), _) if old.is_account(&new.user) => Ok(Some(old)),
        (_, Some(twin)) => Err(Put::HasOtherName(twin.name.clone())),
        (Some(_), None) if !new.may_replace => Err(Put::NameTaken),
        _ => Ok(None),
    }
}
