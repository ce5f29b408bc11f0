//! What to tell a user whose service the daemon does not offer, as after a typo.

use tercet_proto::Name;
use tercet_proto::internal::protocol::name::suggestion;

use crate::join::Rights;

/// Why a forward of this kind would be refused, if it would.
pub fn for_forward(rights: &Rights, service: &Name, is_udp: bool) -> Option<String> {
    match (rights.services.contains(service), rights.udp.contains(service), is_udp) {
        (false, ..) => Some(format!(
            "the daemon offers you no service {service}; {}",
            suggestion(service, &rights.services)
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
