//! The Trading calls that govern Platform Notifications.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{Client, Grant, Result, trading::Xml};
use crate::{event::Timestamp, notification::document::xml::Element};

/// eBay's error for preferences that were never set, at any level.
const NEVER_SET: u64 = 12_209;

/// What holds for all of an application's sellers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Application {
    /// With the URL token, like `delivery_urls`.
    pub url: Option<String>,
    pub enabled: bool,
    /// Without `mailto://`. `None` where alerts are off.
    pub alert_email: Option<String>,
    pub payload_version: Option<String>,
    /// By name, with whether each is enabled.
    pub delivery_urls: BTreeMap<String, (String, bool)>,
}

/// What holds for one seller.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SellerPreferences {
    pub events: BTreeSet<String>,
    pub deliver_to: BTreeSet<String>,
    pub external_user_data: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Usage {
    pub delivered: u64,
    pub queued_new: u64,
    pub queued_pending: u64,
    pub expired: u64,
    pub errors: u64,
    /// The oldest first.
    pub marks: Vec<Mark>,
}

/// eBay marks an application down after too many failures, and up again.
#[derive(Debug, Serialize)]
pub struct Mark {
    pub time: Option<Timestamp>,
    pub down: bool,
    pub reason: Option<String>,
}

fn word(enabled: bool) -> &'static str {
    if enabled { "Enable" } else { "Disable" }
}

fn is_enabled(element: &Element, name: &str) -> bool {
    element.text_of(name) == Some("Enable")
}

fn owned(element: &Element, name: &str) -> Option<String> {
    element.text_of(name).map(str::to_owned)
}

impl Client {
    async fn preferences<T: Default>(
        &self,
        seller: &Grant,
        level: &str,
        read: impl Fn(&Element) -> T,
    ) -> Result<T> {
        let request = Xml::default().text("PreferenceLevel", level);
        match self.trade(seller, "GetNotificationPreferences", request).await {
            Err(error) if error.id() == Some(NEVER_SET) => Ok(T::default()),
            response => Ok(read(&response?.root()?)),
        }
    }

    /// Any seller's token will do.
    pub async fn application_preferences(&self, seller: &Grant) -> Result<Application> {
        self.preferences(seller, "Application", |root| {
            let Some(stored) = root.all("ApplicationDeliveryPreferences").next() else {
                return Application::default();
            };
            let email = stored.text_of("AlertEmail").filter(|_| is_enabled(stored, "AlertEnable"));
            let urls = stored.all("DeliveryURLDetails").filter_map(|url| {
                Some((
                    owned(url, "DeliveryURLName")?,
                    (owned(url, "DeliveryURL")?, is_enabled(url, "Status")),
                ))
            });
            Application {
                url: owned(stored, "ApplicationURL"),
                enabled: is_enabled(stored, "ApplicationEnable"),
                alert_email: email.map(|email| email.trim_start_matches("mailto://").to_owned()),
                payload_version: owned(stored, "PayloadVersion"),
                delivery_urls: urls.collect(),
            }
        })
        .await
    }

    pub async fn set_application_preferences(
        &self,
        seller: &Grant,
        preferences: &Application,
    ) -> Result<()> {
        let head = Xml::default()
            .maybe("ApplicationURL", preferences.url.as_ref())
            .text("ApplicationEnable", word(preferences.enabled))
            .maybe(
                "AlertEmail",
                preferences.alert_email.as_ref().map(|email| format!("mailto://{email}")),
            )
            .text("AlertEnable", word(preferences.alert_email.is_some()))
            .text("NotificationPayloadType", "eBLSchemaSOAP")
            .text("DeviceType", "Platform")
            .maybe("PayloadVersion", preferences.payload_version.as_ref());
        let all = preferences.delivery_urls.iter().fold(head, |xml, (name, (url, enabled))| {
            let details = Xml::default().text("DeliveryURLName", name).text("DeliveryURL", url);
            xml.nest("DeliveryURLDetails", details.text("Status", word(*enabled)))
        });
        let request = Xml::default().nest("ApplicationDeliveryPreferences", all);
        self.trade(seller, "SetNotificationPreferences", request).await.map(drop)
    }

    pub async fn seller_preferences(&self, seller: &Grant) -> Result<SellerPreferences> {
        let (events, deliver_to) = self
            .preferences(seller, "User", |root| {
                let all = root
                    .all("UserDeliveryPreferenceArray")
                    .flat_map(|it| it.all("NotificationEnable"));
                let events = all
                    .filter(|it| is_enabled(it, "EventEnable"))
                    .filter_map(|it| owned(it, "EventType"));
                let names =
                    root.text_of("DeliveryURLName").into_iter().flat_map(|names| names.split(','));
                (events.collect(), names.map(|name| name.trim().to_owned()).collect())
            })
            .await?;
        let data = self.preferences(seller, "UserData", |root| {
            owned(root.all("UserData").next()?, "ExternalUserData")
        });
        Ok(SellerPreferences { events, deliver_to, external_user_data: data.await? })
    }

    /// Names every event that is to be on, so it does not matter whether eBay merges or replaces.
    pub async fn set_seller_preferences(
        &self,
        seller: &Grant,
        old: &SellerPreferences,
        new: &SellerPreferences,
    ) -> Result<()> {
        let mut request = Xml::default();
        if !old.events.is_empty() || !new.events.is_empty() {
            let events = old.events.union(&new.events).fold(Xml::default(), |xml, event| {
                let enabled = word(new.events.contains(event));
                xml.nest(
                    "NotificationEnable",
                    Xml::default().text("EventType", event).text("EventEnable", enabled),
                )
            });
            request = request.nest("UserDeliveryPreferenceArray", events);
        }
        if let Some(data) = &new.external_user_data {
            request = request.nest("UserData", Xml::default().text("ExternalUserData", data));
        }
        if !old.deliver_to.is_empty() || !new.deliver_to.is_empty() {
            request = request.text(
                "DeliveryURLName",
                Vec::from_iter(new.deliver_to.iter().map(String::as_str)).join(","),
            );
        }
        self.trade(seller, "SetNotificationPreferences", request).await.map(drop)
    }

    /// eBay looks back 72 hours at most, and allows 50 of these calls an hour.
    pub async fn usage(&self, seller: &Grant, since: Timestamp) -> Result<Usage> {
        let now = self.now();
        let since = since.0.clamp(now - chrono::TimeDelta::minutes(72 * 60 - 5), now);
        let request =
            Xml::default().text("StartTime", Timestamp(since)).text("EndTime", Timestamp(now));
        let response = self.trade(seller, "GetNotificationsUsage", request).await?;
        let root = response.root()?;
        let count = |name| {
            root.all("NotificationStatistics")
                .find_map(|it| it.text_of(name)?.parse().ok())
                .unwrap_or(0)
        };
        let events = root.all("MarkUpMarkDownHistory").flat_map(|it| it.all("MarkUpMarkDownEvent"));
        let mut marks: Vec<_> = events
            .map(|event| Mark {
                time: event
                    .text_of("Time")
                    .and_then(crate::notification::document::parse_time)
                    .map(Timestamp),
                down: event.text_of("Type") == Some("MarkDown"),
                reason: owned(event, "Reason"),
            })
            .collect();
        marks.sort_by_key(|mark| mark.time);
        Ok(Usage {
            delivered: count("DeliveredCount"),
            queued_new: count("QueuedNewCount"),
            queued_pending: count("QueuedPendingCount"),
            expired: count("ExpiredCount"),
            errors: count("ErrorCount"),
            marks,
        })
    }
}
