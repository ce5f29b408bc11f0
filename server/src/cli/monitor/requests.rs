//! The check of each request from the network process, which may have been taken over.

use std::time::Duration;

use tercet_proto::Name;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::internal::protocol::{handshake::AliceSuite, key::KeyRequest};
use zeroize::Zeroizing;

use crate::policy::{Policy, Purpose, destinations::Service};
use crate::{cli::config, cli::load, keystore::folder, privileged::KeyToStore};
use crate::{cli::messages::ToMonitor, clients::rules::join::Applicant};

/// A request has room for the longest key and its label.
pub const MAX_REQUEST: usize = 2048;

/// A request that the monitor's own copy of the settings allows.
pub enum Allowed {
    Configuration,
    MetricsPort,
    Drain,
    Store(KeyToStore),
    Enrol(Zeroizing<Vec<u8>>, Applicant),
    LookForClients,
    Reports,
    /// The address comes from the settings, and never from the request.
    Reach(Endpoint),
}

pub fn check(request: &[u8], policy: &Policy) -> Result<Allowed, Status> {
    Ok(match postcard::from_bytes(request).map_err(invalid)? {
        ToMonitor::Configuration => Allowed::Configuration,
        ToMonitor::MetricsPort => Allowed::MetricsPort,
        ToMonitor::Drain => Allowed::Drain,
        ToMonitor::Store { peer, label, key, lifetime_ms, handshake } => {
            policy.authorize(peer.as_ref(), &Purpose::ExportKey)?;
            let request = KeyRequest::new(label.as_ref().map_or("", Name::as_str), key.len())
                .and_then(|it| it.expiring(lifetime_ms.map(Duration::from_millis)))
                .map_err(invalid)?;
            let key = request.with_bytes(key);
            Allowed::Store(KeyToStore { peer, key, lifetime: request.lifetime, handshake })
        }
        ToMonitor::Enrol { applicant, token } => Allowed::Enrol(token, applicant),
        ToMonitor::LookForClients => Allowed::LookForClients,
        ToMonitor::Reports => Allowed::Reports,
        ToMonitor::Reach { peer, service } => {
            let is_udp = policy.udp.contains(&service);
            let purpose = if is_udp { Purpose::ConnectUdp } else { Purpose::Connect };
            policy.authorize(peer.as_ref(), &purpose(service.clone()))?;
            let Some(Service::Target { endpoint, .. }) = policy.services.get(&service) else {
                return Err(invalid("it has no address"));
            };
            Allowed::Reach(endpoint.clone())
        }
    })
}

/// For the fuzzer: the file that a request would write or the address that it would reach, at a daemon with
/// these flags and authorized keys.
pub fn judge(request: &[u8], flags: &[&str], authorized: &str) -> Option<String> {
    let options = config::flags(&Vec::from_iter(flags.iter().map(Into::into))).ok()?;
    let suite = AliceSuite::Hybrid { identities: Vec::new(), psk: None };
    let policy = load::assemble(&options, suite, authorized.parse().ok()?);
    match check(request, &policy).ok()? {
        Allowed::Store(KeyToStore { peer, key, .. }) => {
            let client = policy.authorize(peer.as_ref(), &Purpose::Idle).ok()?;
            let file = folder::destination(&policy.keys, client, &folder::stem_of(&key)).file?;
            Some(file.display().to_string())
        }
        Allowed::Reach(endpoint) => Some(endpoint.to_string()),
        _ => None,
    }
}

fn invalid(cause: impl std::fmt::Display) -> Status {
    Status::new(Code::Invalid, format_args!("the monitor refused a request: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_is_broken_or_empty_is_refused_as_invalid() {
        let suite = AliceSuite::Hybrid { identities: Vec::new(), psk: None };
        let policy = Policy::new(suite, "".parse().unwrap());
        for request in [&b"\xff"[..], b""] {
            assert_eq!(check(request, &policy).err().map(|it| it.code()), Some(Code::Invalid));
        }
    }
}
