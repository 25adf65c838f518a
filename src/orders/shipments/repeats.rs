//! Whether a request is a new shipment, a repeat, or at odds with an earlier one. No I/O.

use uuid::Uuid;

use super::{Error, carriers};
use crate::{
    model::{Parcel, Shipment, ShipmentState},
    store::Admission,
};

/// The most that one order can have.
const MAX_SHIPMENTS: usize = 200;

/// `new.id` depends on the number alone, and `spare_id` also on the lines. `others` are the order's shipments.
pub fn admit(new: Shipment, spare_id: Uuid, others: &[Shipment]) -> Result<Admission, Error> {
    let (parcel, named) = (&new.parcel, new.line_ids());
    let siblings = Vec::from_iter(others.iter().filter(|it| it.parcel.key() == parcel.key()));
    let standing = Vec::from_iter(siblings.iter().filter(|it| !may_be_replaced(it, &new)));
    let is_same =
        |other: &Parcel| other.lines() == parcel.lines() && carrier(other) == carrier(parcel);
    if let Some(same) = standing.iter().find(|it| is_same(&it.parcel)) {
        return Ok(Admission::Repeat(Shipment::clone(same)));
    }
    let overlaps = |other: &Shipment| match other.line_ids() {
        // A request that names no lines is for the rest of the box, which cannot be the rest of a line.
        _ if named.is_empty() => {
            let theirs = &other.parcel.line_items;
            theirs.is_empty()
                || theirs.iter().any(|line| line.quantity.is_some())
                || carrier(&other.parcel) != carrier(parcel)
        }
        // Until it has been tried, the other may have any line.
        theirs if theirs.is_empty() => other.state != ShipmentState::Sent,
        theirs => theirs.iter().any(|id| named.contains(id)),
    };
    if let Some(other) = standing.iter().find(|it| overlaps(it)) {
        return Err(Error::Conflict(other.id));
    }
    // A corrected shipment takes the place of the one that it corrects.
    let replaced =
        siblings.iter().find(|it| may_be_replaced(it, &new) && (named.is_empty() || overlaps(it)));
    let is_free = |id: &Uuid| standing.iter().all(|it| it.id != *id);
    let unused = [new.id, spare_id].into_iter().find(|id| siblings.iter().all(|it| it.id != *id));
    let id = replaced
        .map(|it| it.id)
        .or(unused)
        .or(Some(spare_id).filter(is_free))
        .ok_or(Error::Conflict(spare_id))?;
    if others.len() >= MAX_SHIPMENTS && others.iter().all(|it| it.id != id) {
        return Err(Error::Invalid(
            "an order can have at most 200 shipments; put several lines into one, with `line_items`",
        ));
    }

    Ok(Admission::New(Shipment { id, ..new }))
}

fn may_be_replaced(old: &Shipment, new: &Shipment) -> bool {
    match old.state {
        ShipmentState::Pending => false,
        // Release 0.3 called a shipment sent that eBay had taken and never shown. Such a one has kept its doubt.
        ShipmentState::Sent => old.unsure_until.is_some_and(|time| time < new.submitted_at),
        ShipmentState::Failed | ShipmentState::Withdrawn => true,
    }
}

/// A stored name may be one whose code was not known then.
fn carrier(parcel: &Parcel) -> Option<String> {
    parcel.carrier.as_deref().map(|name| carriers::code(name).unwrap_or(name).to_lowercase())
}
