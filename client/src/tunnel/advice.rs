//! What to tell a user whose service the daemon does not offer, as after a typo.

use std::time::Duration;

use tercet_proto::{Name, internal::config::most_like};
use tokio::time::timeout;

use crate::{client::Client, error::Asked, join::Rights};

/// The refusal is the result, and must not wait long for this.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_LISTED: usize = 10;

/// Why a forward of this kind would be refused, if it would.
pub fn for_forward(rights: &Rights, service: &Name, is_udp: bool) -> Option<String> {
    match (rights.services.contains(service), rights.udp.contains(service), is_udp) {
        (false, ..) => Some(format!(
            "the daemon offers you no service {service}; {}",
            suggest(service, &rights.services)
        )),
        (_, true, false) => {
            Some(format!("{service} is UDP at the daemon, so give --listen a udp: address"))
        }
        (_, false, true) => {
            Some(format!("{service} is TCP at the daemon, so leave udp: out of --listen"))
        }
        _ => None,
    }
}

/// Asks the daemon what it would allow in place of what it has refused.
pub async fn after_refusal(client: &Client, asked: Asked<'_>) -> Option<String> {
    let rights = timeout(PATIENCE, client.report()).await.ok()?.ok()?.rights?;
    let (service, allowed) = match asked {
        Asked::Connect(service) => (service, &rights.services),
        Asked::Publish(service) => (service, &rights.publish),
        _ => return None,
    };
    (!allowed.contains(service)).then(|| suggest(service, allowed))
}

fn suggest(wanted: &Name, allowed: &[Name]) -> String {
    match most_like(wanted.as_str(), allowed.iter().map(Name::as_str)) {
        Some((name, likeness)) if likeness >= 0.8 || allowed.len() > MAX_LISTED => {
            format!("did you mean {name}?")
        }
        Some(_) => format!("it allows you {}", allowed.join(", ")),
        None => "it allows you none".into(),
    }
}
