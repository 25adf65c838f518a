//! The one order in which work gets what is scarce: turns at the store, eBay's daily limits, and tokens.

/// No amount of lower work, and no failure of it, may cost higher work its turn, its calls or its tokens.
/// Lower work still makes progress. The highest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// The answer to a notification.
    Intake,
    /// Delivering events, and reading an order or a listing that a notification names.
    High,
    /// Shipments, and stock that goes down.
    Medium,
    /// All else: polls, stock that goes up, the proxy, the sweep of an erasure, expiry, replays.
    Low,
}

impl Priority {
    pub const ALL: [Self; 4] = [Self::Intake, Self::High, Self::Medium, Self::Low];
}
