//! Joining a daemon by invitation, and asking it what one may do.

use std::{sync::Arc, time::Duration, time::SystemTime};

use tercet_proto::internal::io::{description, link::Link, net::Endpoint, opening::Opened};
use tercet_proto::internal::os::keygen::host_name;
use tercet_proto::internal::protocol::timers::{ANSWER, STAGGER};
use tercet_proto::internal::protocol::wire::{
    Code, Connect, ControlBody, DATAGRAMS, DESCRIBE, Describe, Description, EXPIRY, FLEET, JOIN,
    Join, STREAMS,
};
use tercet_proto::internal::protocol::{invitation, name::sanitized, record::ChannelError};
use tercet_proto::{Fingerprint, Identity, Invitation, Name, Psk, PublicIdentity};
use tokio::time::{Instant, timeout};

use crate::client::Client;
use crate::daemon::Daemon;
use crate::error::{Asked, Error, ErrorKind};
use crate::failover;
use crate::keyring::{Keys, ServerKey};

/// A client that has joined. Keep the address and the key, for [`Client::new`] in later runs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Joined {
    /// The client, ready for use.
    pub client: Client,
    /// The daemon's identity.
    pub server_key: PublicIdentity,
    /// What the daemon calls this client, and allows it.
    pub rights: Rights,
}

/// What a daemon calls a client, and allows it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Rights {
    /// The client's name at the daemon.
    pub name: Name,
    /// The services that it may connect to.
    pub services: Vec<Name>,
    /// The names that it may publish.
    pub publish: Vec<Name>,
    /// Whether it may agree on keys.
    pub keys: bool,
    /// Those of the services and published names that carry datagrams.
    pub udp: Vec<Name>,
    /// When its access ends, if it does.
    pub until: Option<SystemTime>,
    /// Whether the daemon removes it after a time with no channel. It may then join again.
    pub is_ephemeral: bool,
}

/// The last second of the year 9999, beyond which no date can be shown.
const LATEST: u64 = 253_402_300_799;

/// What one call shows of a daemon.
pub(crate) struct Report {
    pub address: Arc<Endpoint>,
    pub server: Option<Fingerprint>,
    pub features: u32,
    pub round_trip: Duration,
    /// `None` if the daemon lets us in, but cannot say more.
    pub rights: Option<Rights>,
}

impl Client {
    /// Has the daemon that made `invitation` list `identity`. The token goes only to a daemon that has
    /// proved the invitation's fingerprint.
    ///
    /// # Errors
    /// If the daemon cannot be reached, or the invitation has expired or been used by another identity.
    /// If the answer was lost, it is safe to join again with the same identity.
    pub async fn join(
        invitation: &Invitation,
        identity: Identity,
        psk: Option<Psk>,
    ) -> Result<Joined, Error> {
        Self::invited(invitation, identity, psk)?.redeem(invitation, None).await
    }

    /// Like [`join`](Self::join). A reusable invitation calls the client `INVITATION.NAME`, and this
    /// gives NAME in place of the host's name. The daemon replaces any dot, and adds a suffix if the name is taken.
    ///
    /// # Errors
    /// As for `join`.
    pub async fn join_named(
        invitation: &Invitation,
        name: &Name,
        identity: Identity,
        psk: Option<Psk>,
    ) -> Result<Joined, Error> {
        Self::invited(invitation, identity, psk)?.redeem(invitation, Some(name)).await
    }

    pub(crate) fn invited(
        invitation: &Invitation,
        identity: Identity,
        psk: Option<Psk>,
    ) -> Result<Self, Error> {
        let addresses = Endpoint::servers(invitation.address()).map_err(Error::invalid_input)?;
        let keys = Keys::new(identity, ServerKey::Named(invitation.fingerprint()), psk);
        // The daemon may have a newer key than it had when it invited us.
        Ok(Self::with(&addresses, Some(keys))?.follow_server_key(|_| {}))
    }

    /// Presents the invitation to each daemon in turn, since only the one that made it knows it.
    pub(crate) async fn redeem(
        self,
        invitation: &Invitation,
        name: Option<&Name>,
    ) -> Result<Joined, Error> {
        let name = name
            .cloned()
            .unwrap_or_else(|| sanitized(host_name().split('.').next().unwrap_or_default()));
        let mut errors = Vec::new();
        for daemon in self.daemons.iter() {
            match daemon.redeem(invitation, &name).await {
                Ok((server_key, rights)) => {
                    return Ok(Joined { client: self.clone(), server_key, rights });
                }
                Err(error) => errors.push(error),
            }
        }
        let error = errors.into_iter().reduce(Error::and);
        Err(error.unwrap_or(Error::invalid_input("it has no address")))
    }

    pub(crate) async fn report(&self) -> Result<Report, Error> {
        let (mut candidates, features) =
            (self.daemons.to_vec(), STREAMS | DATAGRAMS | DESCRIBE | EXPIRY | FLEET);
        loop {
            let (daemon, opened) = failover::open(&candidates, features, STAGGER).await?;
            match daemon.report(opened).await {
                Err(error) if failover::passes_over(&mut candidates, &daemon, &error) => {}
                outcome => return outcome,
            }
        }
    }
}

impl Daemon {
    async fn redeem(
        &self,
        invitation: &Invitation,
        name: &Name,
    ) -> Result<(PublicIdentity, Rights), Error> {
        let channel =
            self.require(self.open(JOIN | FLEET).await?.channel, JOIN, "take invitations")?;
        let name = if channel.has_feature(FLEET) { name.to_string() } else { String::new() };
        let request = ControlBody::Join(Join { token: invitation::token(invitation).into(), name });
        let answered = async {
            self.last_rights(self.ask(channel, Asked::Join, request, ANSWER).await?.0).await
        };
        let rights = answered.await.map_err(|error| match error.kind() {
            ErrorKind::Connection => {
                Error::new(error.kind(), format_args!("{error}; it is safe to join again"))
            }
            _ => error,
        })?;
        Ok((self.server_key().ok_or(Error::invalid_input("the daemon has no key"))?, rights))
    }

    async fn report(&self, opened: Opened) -> Result<Report, Error> {
        let (address, server) =
            (Arc::clone(&self.server), self.server_key().map(|key| key.fingerprint()));
        let (mut channel, features) = (opened.channel, opened.features);
        let asked_at = Instant::now();
        let report = |round_trip, rights| Report { address, server, features, round_trip, rights };
        if features & DESCRIBE != 0 {
            let request = ControlBody::Describe(Describe {});
            let (channel, _) = self.ask(channel, Asked::Nothing, request, ANSWER).await?;
            return Ok(report(asked_at.elapsed(), Some(self.last_rights(channel).await?)));
        }
        // Only a listed client is told that a request is invalid.
        let probe = channel.ask(ControlBody::Connect(Connect::default()));
        match timeout(ANSWER, probe).await {
            Ok(Err(ChannelError::Peer(status))) if status.code() == Code::Invalid => {
                Ok(report(asked_at.elapsed(), None))
            }
            Ok(Err(error)) => Err(self.explain().channel(&error, Asked::Nothing)),
            _ => Err(self.explain().no_answer()),
        }
    }

    /// Like `rights`, and closes the channel.
    async fn last_rights(&self, mut channel: Link) -> Result<Rights, Error> {
        let rights = self.rights(&mut channel).await?;
        channel.exchange_ends().await;
        Ok(rights)
    }

    /// Reads the description that follows an OK.
    pub(crate) async fn rights(&self, channel: &mut Link) -> Result<Rights, Error> {
        let unreadable = |kind, cause: &dyn std::fmt::Display| {
            Error::new(kind, format_args!("cannot read the answer of {}: {cause}", self.server))
        };
        let described = description::receive(channel).await;
        let Description { name, services, publish, keys, udp, until, ephemeral } =
            described.map_err(|error| unreadable(ErrorKind::Connection, &error))?;
        let names =
            |texts: Vec<String>| texts.iter().map(|text| text.parse()).collect::<Result<_, _>>();
        let rights = || {
            let (services, publish, udp) = (names(services)?, names(publish)?, names(udp)?);
            let until = (until > 0)
                .then(|| SystemTime::UNIX_EPOCH + Duration::from_secs(until.min(LATEST)));
            Ok(Rights {
                name: name.parse()?,
                services,
                publish,
                udp,
                keys,
                until,
                is_ephemeral: ephemeral,
            })
        };
        rights().map_err(|rule: tercet_proto::InvalidName| unreadable(ErrorKind::Failed, &rule))
    }
}
