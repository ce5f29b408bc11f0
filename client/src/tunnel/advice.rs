//! What to tell a user whose service the daemon does not offer, as after a typo.

use tercet_proto::Name;
use tercet_proto::internal::protocol::name::suggestion;

use crate::join::Rights;

/// Why a forward of this kind would be refused, if it would.
pub fn for_forward(rights: &Rights, service: &Name, is_udp: bool) -> Option<String> {
    if !rights.services.contains(service) {
        let advice = suggestion(service, &rights.services);
        return Some(format!("the daemon offers you no service {service}; {advice}"));
    }
    let advice = match (rights.udp.contains(service), is_udp) {
        (true, false) => "UDP at the daemon, so give --listen a udp: address",
        (false, true) => "TCP at the daemon, so leave udp: out of --listen",
        _ => return None,
    };
    Some(format!("{service} is {advice}"))
}
