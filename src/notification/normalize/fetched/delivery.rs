//! How an order gets to its buyer: the instructions, the addresses and the parcels.

use crate::{
    event::{Address, Order, Tracking},
    model::FulfillmentState::{Fulfilled, InProgress, NotStarted},
    notification::normalize::field::{Field, distinct, non_empty},
};

const PROGRAMS: [(&str, &str); 5] = [
    ("ebayInternationalShipping", "international_shipping"),
    ("authenticityVerification", "authenticity_guarantee"),
    ("ebayVault", "vault"),
    ("fulfillmentProgram", "ebay_fulfillment"),
    ("ebayShipping", "ebay_shipping"),
];

pub fn add_instructions(order: &mut Order, root: Field) {
    let all = root.get("fulfillmentStartInstructions");
    let instructions = all.each().find(|it| it.get("shippingStep").exists()).unwrap_or(all);
    let (shipping, buyer) =
        (instructions.get("shippingStep"), root.get("buyer/buyerRegistrationAddress"));
    order.fulfillment_method = Some(method(instructions, root.get("program")));
    order.pickup_location = instructions.get("pickupStep/merchantLocationKey").text();
    order.programs = programs(instructions, root.get("program"));
    order.buyer_email = shipping.get("shipTo/email").or(buyer.get("email")).text();
    order.shipping_address = non_empty(Address {
        reference: shipping.get("shipToReferenceId").text(),
        ..contact(shipping.get("shipTo"))
    });
    order.final_address = non_empty(place(instructions.get("finalDestinationAddress")));
    order.billing_address = non_empty(contact(buyer));

    let of_lines = |name| {
        let lines = root.get("lineItems").each();
        lines.filter_map(move |line| line.get("lineItemFulfillmentInstructions").get(name).time())
    };
    let (earliest, latest) = ("minEstimatedDeliveryDate", "maxEstimatedDeliveryDate");
    let mut shipment = order.shipment.take().unwrap_or_default();
    shipment.service = shipping.get("shippingServiceCode").text();
    shipment.carrier = shipping.get("shippingCarrierCode").text();
    shipment.ship_by = of_lines("shipByDate").min();
    shipment.deliver_from = instructions.get(earliest).time().or(of_lines(earliest).min());
    shipment.deliver_by = instructions.get(latest).time().or(of_lines(latest).max());
    order.shipment = non_empty(shipment);
}

fn method(instructions: Field, program: Field) -> String {
    // The goods are then in eBay's warehouse or vault, whatever the instructions say.
    let vault = program.get("ebayVault/fulfillmentType").words();
    let is_at_ebay = program.get("fulfillmentProgram/fulfilledBy").is("EBAY")
        || vault.is_some_and(|route| route.starts_with("vault_to"));
    match instructions.get("fulfillmentInstructionsType").words().as_deref() {
        None | Some("ship_to") if is_at_ebay => "by_ebay",
        None if instructions.get("pickupStep").exists() => "pickup",
        None | Some("ship_to") => "ship",
        Some("prepare_for_pickup") => "pickup",
        Some("fulfilled_by_ebay") => "by_ebay",
        Some(other) => other,
    }
    .to_owned()
}

/// `ebaySupportedFulfillment` says that the parcel goes to a hub. Only Global Shipping has no other sign.
fn programs(instructions: Field, program: Field) -> Vec<String> {
    let named = PROGRAMS.iter().filter(|(key, _)| program.get(key).exists());
    let mut programs = Vec::from_iter(named.map(|(_, name)| (*name).to_owned()));
    if instructions.get("ebaySupportedFulfillment").flag() == Some(true)
        && programs.iter().all(|it| it == "ebay_shipping")
    {
        programs.push("global_shipping".to_owned());
    }
    programs
}

fn contact(contact: Field) -> Address {
    Address {
        name: contact.get("fullName").text(),
        company: contact.get("companyName").text(),
        phone: contact.get("primaryPhone/phoneNumber").text(),
        ..place(contact.get("contactAddress"))
    }
}

fn place(place: Field) -> Address {
    Address {
        street1: place.get("addressLine1").text(),
        street2: place.get("addressLine2").text(),
        city: place.get("city").text(),
        region: place.get("stateOrProvince").or(place.get("county")).text(),
        postal_code: place.get("postalCode").text(),
        country: place.get("countryCode").text(),
        ..Address::default()
    }
}

/// Adds `fulfillments` from the answer to getShippingFulfillments.
pub fn add_parcels(order: &mut Order, fulfillments: Field) {
    let mut parcels: Vec<Tracking> = Vec::new();
    for fulfillment in fulfillments.each() {
        let ids = fulfillment.get("lineItems").each().filter_map(|line| {
            let id = line.get("lineItemId").text()?;
            let line = order.line_items.iter().find(|it| it.transaction_id.as_ref() == Some(&id));
            line.and_then(|it| it.line_item_id.clone()).or(Some(id))
        });
        let parcel = Tracking {
            carrier: fulfillment.get("shippingCarrierCode").text(),
            number: fulfillment.get("shipmentTrackingNumber").text(),
            service: fulfillment.get("shippingServiceCode").text(),
            shipped_at: fulfillment.get("shippedDate").time(),
            line_item_ids: distinct(ids),
        };
        // eBay repeats a parcel for each line in it.
        match parcels
            .iter_mut()
            .find(|it| (&it.carrier, &it.number) == (&parcel.carrier, &parcel.number))
        {
            Some(same) => {
                same.shipped_at = same.shipped_at.max(parcel.shipped_at);
                same.line_item_ids =
                    distinct(same.line_item_ids.drain(..).chain(parcel.line_item_ids));
            }
            None => parcels.extend(non_empty(parcel)),
        }
    }
    let shipment = order.shipment.get_or_insert_default();
    shipment.shipped_at = parcels.iter().filter_map(|parcel| parcel.shipped_at).max();
    shipment.tracking = parcels;
    correct_states(order, fulfillments);
}

/// A line that is shipped can go back to NOT_STARTED at eBay. Its parcels show that it has left.
fn correct_states(order: &mut Order, fulfillments: Field) {
    let mut is_corrected = false;
    for line in order.line_items.iter_mut().filter(|it| it.is(NotStarted)) {
        let entries =
            fulfillments.each().flat_map(|fulfillment| fulfillment.get("lineItems").each());
        let entries = entries.filter(|entry| entry.get("lineItemId").text() == line.transaction_id);
        // eBay often leaves the quantity out, and that does not mean 1.
        let sent = entries
            .map(|entry| entry.get("quantity").count().unwrap_or(u64::MAX))
            .reduce(u64::saturating_add);
        if sent.is_some() {
            line.fulfillment_state =
                Some(if sent >= line.quantity { Fulfilled } else { InProgress }.into());
            is_corrected = true;
        }
    }
    if is_corrected && !order.is_fulfilled() {
        let is_whole = order.line_items.iter().all(|it| it.is(Fulfilled));
        order.fulfillment_state = Some(if is_whole { Fulfilled } else { InProgress }.into());
    }
}
