use std::{error::Error, fmt, io, net::SocketAddr, path::Path, sync::Arc, time::Duration};

use tercet_core::ParamSet;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{staged::create_private_folder, text};
use tercet_proto::internal::protocol::handshake::AliceSuite;
use tercet_proto::{Channel, FileError, Identity, Key, Name, Psk};

use crate::policy::authorized::AuthorizedKeys;
use crate::policy::destinations::{KeySink, Service};
use crate::policy::options::{OF_GROUP, Options};
use crate::policy::rights::Rights;
use crate::{audit::log::LogFile, clients::Stored};
use crate::{limits::Caps, policy::Policy, server::Server};

/// Sets up a [`Server`]. It comes from [`Server::builder`].
#[must_use]
pub struct Builder {
    policy: Policy,
    caps: Caps,
    client_store: Stored,
    audit: Option<LogFile>,
}

impl Server {
    /// Starts to set up a server with this identity, for these clients.
    pub fn builder(identity: Identity, authorized: AuthorizedKeys) -> Builder {
        let suite = AliceSuite::Hybrid { identities: vec![identity], psk: None };
        let policy = Policy::new(suite, authorized);
        Builder { policy, caps: Caps::default(), client_store: Stored::default(), audit: None }
    }
}

impl Builder {
    /// Also answers clients that expect this identity, so that a key can change with no outage. The
    /// last one is the newest, which invitations name and joined clients move to.
    pub fn identity(mut self, identity: Identity) -> Self {
        if let AliceSuite::Hybrid { identities, .. } = &mut self.policy.suite {
            identities.push(identity);
        }
        self
    }

    /// Keeps joined clients and invitations in this folder, as `tercetd --state-dir` does. Without
    /// this they last only as long as the server.
    ///
    /// # Errors
    /// If the folder cannot be made, or its files cannot be read.
    pub fn state_dir(mut self, path: impl AsRef<Path>) -> Result<Self, FileError> {
        let path = path.as_ref();
        create_private_folder(path)
            .map_err(|error| text::error_in(path, format!("cannot make it: {error}")))?;
        self.policy.keys.state = Some(path.into());
        self.client_store = Stored::read(path)?;
        Ok(self)
    }

    /// Defines a group, whose rights are added to those of each client that has it in `groups=`. `rights`
    /// are any of `services=a,db-*`, `publish=a,b` and `keys=yes`, and what they leave out is not granted.
    ///
    /// # Errors
    /// If `rights` are malformed.
    pub fn group(mut self, name: Name, rights: &str) -> io::Result<Self> {
        self.policy
            .groups
            .insert(name, Options::given(rights, OF_GROUP)?.rights(Rights::default()));
        Ok(self)
    }

    /// Adds a line to this file for every stream, key and change of rights, as `tercetd --audit-log`
    /// does. While it cannot be written, new requests are refused. [`Server::shutdown`] writes the
    /// last lines.
    ///
    /// # Errors
    /// If the file cannot be opened.
    pub fn audit_log(mut self, path: impl AsRef<Path>) -> io::Result<Self> {
        (self.audit, self.policy.is_audited) = (Some(LogFile::open(path.as_ref())?), true);
        Ok(self)
    }

    /// Requires every client to hold this pre-shared key too.
    pub fn psk(mut self, key: Psk) -> Self {
        if let AliceSuite::Hybrid { psk, .. } = &mut self.policy.suite {
            *psk = Some(key);
        }
        self
    }

    /// Picks the parameter set for the paper's scheme. It changes sizes, and not security.
    pub fn params(mut self, set: ParamSet) -> Self {
        self.policy.settings.params = set;
        self
    }

    /// Limits the time for a handshake. The default is 10 s.
    pub fn handshake_timeout(mut self, timeout: Duration) -> Self {
        self.policy.settings.handshake_timeout = timeout;
        self
    }

    /// Limits the channels that are open at once. The default is 16,384.
    pub fn max_connections(mut self, limit: usize) -> Self {
        self.caps.connections = limit;
        self
    }

    /// Limits the channels of any one client. Without this a client may fill the server, and gives
    /// channels up as others need them.
    pub fn max_per_client(mut self, limit: usize) -> Self {
        self.policy.settings.max_per_client = Some(limit);
        self
    }

    /// Cuts a connection from [`Server::serve`] whose other end has acknowledged nothing for this
    /// long. The default is 2 min. An idle or paused client on a live path is never cut.
    pub fn dead_peer_timeout(mut self, timeout: Duration) -> Self {
        self.policy.settings.dead_peer_timeout = timeout;
        self
    }

    /// Sends a few bytes on each channel this often, so that no proxy cuts an idle one. The default is
    /// 25 s, and zero sends none.
    pub fn keepalive(mut self, period: Duration) -> Self {
        self.policy.settings.keepalive = period;
        self
    }

    /// Forgets a UDP flow that has carried nothing for this long. The default is 60 s.
    pub fn udp_timeout(mut self, timeout: Duration) -> Self {
        self.policy.settings.udp_timeout = timeout;
        self
    }

    /// Serves `name` in this process. `handler` is given the client's name and the channel, and
    /// should end with `shutdown`, or the client sees a failure. An error from it is logged.
    pub fn service<F>(
        mut self,
        name: Name,
        handler: impl Fn(Name, Channel) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let handler =
            Service::Handler(Arc::new(move |client, channel| Box::pin(handler(client, channel))));
        self.policy.udp.remove(&name);
        self.policy.services.insert(name, handler);
        self
    }

    /// Serves `name` by relaying datagrams to `target`, from a socket of its own for each flow.
    pub fn udp_service(mut self, name: Name, target: SocketAddr) -> Self {
        let endpoint = Endpoint::Udp { host: target.ip().to_string(), port: target.port() };
        self.policy.udp.insert(name.clone());
        self.policy.services.insert(name, Service::Target { endpoint, proxy_header: false });
        self
    }

    /// Takes the server's copy of each key, with the client's name. Without this, keys are refused.
    ///
    /// The client gets its copy only once `callback` has returned `Ok`, which it has 30 s to do.
    /// Calls for one client and label never overlap, and come in the order of their handshakes.
    /// With a [state folder](Self::state_dir), a client may ask that its key expire. `callback` is
    /// then given a [stand-in](Key::is_stand_in) for it, until the server is dropped or has shut down.
    pub fn on_key<F>(mut self, callback: impl Fn(Name, Key) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), Box<dyn Error + Send + Sync>>> + Send + 'static,
    {
        self.policy.keys.sink =
            Some(KeySink::Callback(Arc::new(move |client, key| Box::pin(callback(client, key)))));
        self
    }

    /// Makes the server, which does nothing until it is given connections.
    pub fn build(self) -> Server {
        Server::new(self.policy, self.caps, self.client_store, self.audit)
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").finish_non_exhaustive()
    }
}
