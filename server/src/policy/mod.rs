//! The settings that a reload replaces, and the one place that decides who may do what.

pub mod authorized;
pub mod date;
pub mod destinations;
pub mod entry;
pub mod joined;
pub mod networks;
pub mod options;
pub mod rights;
pub mod settings;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use tercet_proto::internal::protocol::wire::{Code, Description, FLEET, NOT_LISTED, Status};
use tercet_proto::internal::protocol::{handshake::AliceSuite, name::sanitized, name::suggestion};
use tercet_proto::{Fingerprint, Name};

use self::destinations::{KeyDelivery, Service};
use self::{
    authorized::AuthorizedKeys, entry::Entry, joined::Joined, options::Options, rights::Rights,
};
use self::{networks::Networks, settings::Settings};
use crate::origin::RemoteAddress;

#[derive(Clone)]
pub(crate) struct Policy {
    pub suite: AliceSuite,
    pub settings: Settings,
    pub authorized: Arc<AuthorizedKeys>,
    /// The joined clients, which the client store sets. A key's line in `authorized` outranks its line here.
    pub joined: Joined,
    /// This grows with each list of joined clients, so that a delayed list cannot replace a later one.
    pub joined_version: u64,
    pub groups: BTreeMap<Name, Rights>,
    /// Whether there is an audit log.
    pub is_audited: bool,
    pub services: HashMap<Name, Service>,
    /// Each published name, with the networks that may visit it, unless all may.
    pub published: HashMap<Name, Option<Networks>>,
    /// The services and published names that carry datagrams.
    pub udp: HashSet<Name>,
    /// The sources whose connections start with a PROXY header.
    pub proxies: Networks,
    pub keys: KeyDelivery,
    anonymous: Entry,
}

/// What a channel is being used for.
#[derive(Debug, Clone)]
pub(crate) enum Purpose {
    Idle,
    Connect(Name),
    ExportKey,
    Publish(Name),
    /// Publishing, to a visitor from this address.
    Visit(Name, RemoteAddress),
    ConnectUdp(Name),
    PublishUdp(Name),
}

impl Policy {
    pub fn new(suite: AliceSuite, authorized: AuthorizedKeys) -> Self {
        Self {
            suite,
            settings: Settings::default(),
            authorized: authorized.into(),
            joined: Joined::default(),
            groups: BTreeMap::new(),
            is_audited: false,
            joined_version: 0,
            services: HashMap::new(),
            published: HashMap::new(),
            udp: HashSet::new(),
            proxies: Networks::default(),
            keys: KeyDelivery::default(),
            anonymous: Entry::new(sanitized("anonymous"), Options::default()),
        }
    }

    pub fn max_per_client(&self) -> usize {
        self.settings.max_per_client.unwrap_or(usize::MAX)
    }

    pub fn is_paper_only(&self) -> bool {
        matches!(self.suite, AliceSuite::InsecurePaperOnly)
    }

    /// The fingerprints of the daemon's own identities.
    pub fn fingerprints(&self) -> Vec<String> {
        self.suite.identities().map(|identity| identity.fingerprint().to_string()).collect()
    }

    pub fn has_psk(&self) -> bool {
        matches!(self.suite, AliceSuite::Hybrid { psk: Some(_), .. })
    }

    pub fn listed_keys(&self) -> usize {
        self.authorized.len() + self.joined.len()
    }

    pub fn client_names(&self) -> impl Iterator<Item = &Name> {
        let anonymous = self.is_paper_only().then_some(&self.anonymous.name);
        self.clients().map(|(_, entry)| &entry.name).chain(anonymous)
    }

    /// Every listed key, with the entry that counts for it.
    pub fn clients(&self) -> impl Iterator<Item = (&Fingerprint, &Entry)> {
        let joined = self.joined.iter().filter(|(key, _)| self.authorized.get(key).is_none());
        self.authorized.iter().chain(joined.map(|(key, entry)| (key, &**entry)))
    }

    pub fn entry(&self, key: &Fingerprint) -> Option<&Entry> {
        self.authorized.get(key).or_else(|| self.joined.get(key).map(Arc::as_ref))
    }

    /// A client's own rights and its groups' together.
    pub fn rights_of(&self, entry: &Entry) -> Rights {
        self.sources_of_rights(entry).fold(Rights::default(), Rights::with)
    }

    fn sources_of_rights<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = &'a Rights> {
        [&entry.rights].into_iter().chain(entry.groups.iter().filter_map(|it| self.groups.get(it)))
    }

    pub fn missing_groups<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = &'a Name> {
        entry.groups.iter().filter(|group| !self.groups.contains_key(*group))
    }

    pub fn service_names(&self) -> impl Iterator<Item = &Name> {
        self.services.keys().chain(self.published.keys())
    }

    pub fn admits_visitor(&self, service: &Name, RemoteAddress(ip, proxy): RemoteAddress) -> bool {
        // The address in a PROXY header counts only while the proxy that sent it is trusted.
        let ip = if proxy.is_none() || self.proxies.contains(proxy) { ip } else { proxy };
        let allowed = self.published.get(service);
        allowed.is_some_and(|list| list.as_ref().is_none_or(|list| list.contains(ip)))
    }

    /// The name of the client that proved `peer`, or the status that refuses it.
    pub fn authorize(
        &self,
        peer: Option<&Fingerprint>,
        purpose: &Purpose,
    ) -> Result<&Name, Status> {
        let entry = match peer {
            Some(key) => self.entry(key),
            None => self.is_paper_only().then_some(&self.anonymous),
        };
        let entry = entry.ok_or_else(|| Status::new(Code::Unauthorized, NOT_LISTED))?;
        if let Some(cause) = entry.ending() {
            return Err(Status::new(Code::Unauthorized, cause));
        }
        let mut rights = self.sources_of_rights(entry);
        // A forbidden service and an absent one get the same answer, so that a client cannot list the
        // services.
        let refusal = match purpose {
            Purpose::Connect(service) | Purpose::ConnectUdp(service)
                if !(rights.any(|it| it.may_use(service))
                    && self.services.contains_key(service)) =>
            {
                format!("no service {service} is open to this client")
            }
            Purpose::Publish(service)
            | Purpose::PublishUdp(service)
            | Purpose::Visit(service, _)
                if !(rights.any(|it| it.may_publish(service))
                    && self.published.contains_key(service)) =>
            {
                format!("this client may not publish {service}")
            }
            Purpose::Connect(name) | Purpose::Publish(name) if self.udp.contains(name) => {
                let cause = format!(
                    "{name} is UDP at the daemon, and cannot be joined to TCP; give this end a udp: address"
                );
                return Err(Status::new(Code::Invalid, cause));
            }
            Purpose::ConnectUdp(name) | Purpose::PublishUdp(name) if !self.udp.contains(name) => {
                let cause = format!(
                    "{name} is TCP at the daemon, and cannot be joined to UDP; leave out udp: at this end"
                );
                return Err(Status::new(Code::Invalid, cause));
            }
            // The code is not FORBIDDEN, which the publisher would take to be about itself.
            Purpose::Visit(service, from) if !self.admits_visitor(service, *from) => {
                return Err(Status::new(Code::Failed, "the visitor is no longer allowed"));
            }
            Purpose::ExportKey if !rights.any(|it| it.keys) => {
                "this client is listed with keys=no".into()
            }
            Purpose::ExportKey if self.keys.has_no_destination() => {
                "the daemon has nowhere to put its copy of a key; it needs --key-dir or --key-exec"
                    .into()
            }
            _ => return Ok(&entry.name),
        };
        Err(Status::new(Code::Forbidden, refusal))
    }

    /// Adds to a refusal the name that the client may have meant, from among those that it may use.
    pub fn advise(&self, peer: Option<&Fingerprint>, purpose: &Purpose, refusal: &mut Status) {
        if refusal.code() != Code::Forbidden {
            return;
        }
        let Ok(rights) = self.describe(peer, 0) else { return };
        let advice = match purpose {
            Purpose::Connect(name) | Purpose::ConnectUdp(name) => {
                suggestion(name, &rights.services)
            }
            Purpose::Publish(name) | Purpose::PublishUdp(name) => suggestion(name, &rights.publish),
            _ => return,
        };
        *refusal = Status::new(Code::Forbidden, format!("{}; {advice}", refusal.detail));
    }

    /// All that `authorize` would allow this client, for a channel with these features.
    pub fn describe(
        &self,
        peer: Option<&Fingerprint>,
        features: u32,
    ) -> Result<Description, Status> {
        let entry = peer.filter(|_| features & FLEET != 0).and_then(|key| self.entry(key));
        let allowed = |purposes: &[fn(Name) -> Purpose]| {
            let allows = |name: &&Name| {
                purposes.iter().any(|it| self.authorize(peer, &it(Name::clone(name))).is_ok())
            };
            let mut names: Vec<_> =
                self.service_names().filter(allows).map(Name::to_string).collect();
            names.sort();
            names
        };
        Ok(Description {
            name: self.authorize(peer, &Purpose::Idle)?.to_string(),
            services: allowed(&[Purpose::Connect, Purpose::ConnectUdp]),
            publish: allowed(&[Purpose::Publish, Purpose::PublishUdp]),
            udp: allowed(&[Purpose::ConnectUdp, Purpose::PublishUdp]),
            keys: self.authorize(peer, &Purpose::ExportKey).is_ok(),
            until: entry.and_then(|it| it.until).map_or(0, |at| date::since_1970(at).as_secs()),
            ephemeral: entry.is_some_and(|it| it.ephemeral.is_some()),
        })
    }
}

#[cfg(test)]
mod tests {
    use tercet_proto::Identity;

    use super::*;

    fn policy(suite: AliceSuite, authorized: &str) -> Policy {
        let mut policy = Policy::new(suite, authorized.parse().unwrap());
        for name in ["db", "mail"] {
            let target =
                Service::Target { endpoint: "127.0.0.1:1".parse().unwrap(), proxy_header: false };
            policy.services.insert(name.parse().unwrap(), target);
        }
        policy.published.extend(["web", "shop"].map(|name| (name.parse().unwrap(), None)));
        policy.keys.folder = Some("keys".into());
        policy
    }

    fn code(policy: &Policy, peer: Option<&Fingerprint>, purpose: &Purpose) -> Code {
        policy.authorize(peer, purpose).map_or_else(|status| status.code(), |_| Code::Ok)
    }

    #[test]
    fn a_request_needs_both_the_clients_line_and_the_daemons_settings() {
        let [bob, carol, eve] = [(); 3]
            .map(|()| Identity::generate("x".parse().unwrap()).unwrap().public().fingerprint());
        let lines =
            format!("{bob} bob services=db,gone,web publish=web,gone keys=no\n{carol} carol");
        let mut policy = policy(AliceSuite::Hybrid { identities: Vec::new(), psk: None }, &lines);
        let connect = |name: &str| Purpose::Connect(name.parse().unwrap());
        let publish = |name: &str| Purpose::Publish(name.parse().unwrap());
        let cases = [
            (bob, Purpose::Idle, Code::Ok),
            (bob, connect("db"), Code::Ok),
            (bob, connect("mail"), Code::Forbidden),
            (bob, connect("gone"), Code::Forbidden),
            (bob, connect("web"), Code::Forbidden),
            (bob, publish("web"), Code::Ok),
            (bob, publish("shop"), Code::Forbidden),
            (bob, publish("gone"), Code::Forbidden),
            (bob, Purpose::ExportKey, Code::Forbidden),
            (carol, Purpose::ExportKey, Code::Ok),
            (carol, connect("mail"), Code::Ok),
            (carol, publish("web"), Code::Forbidden),
            (eve, Purpose::Idle, Code::Unauthorized),
            (eve, connect("db"), Code::Unauthorized),
        ];
        for (peer, purpose, expected) in cases {
            assert_eq!(code(&policy, Some(&peer), &purpose), expected, "{purpose:?}");
        }
        assert_eq!(code(&policy, None, &Purpose::Idle), Code::Unauthorized);
        policy.keys.folder = None;
        assert_eq!(code(&policy, Some(&carol), &Purpose::ExportKey), Code::Forbidden);
    }

    #[test]
    fn anonymous_may_do_all_but_publish() {
        let policy = policy(AliceSuite::InsecurePaperOnly, "");
        assert_eq!(policy.authorize(None, &Purpose::ExportKey).unwrap().as_str(), "anonymous");
        assert_eq!(code(&policy, None, &Purpose::Connect("db".parse().unwrap())), Code::Ok);
        assert_eq!(code(&policy, None, &Purpose::Publish("web".parse().unwrap())), Code::Forbidden);
    }
}
