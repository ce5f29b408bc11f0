//! The server as a whole: accepting and shutting down.

use std::sync::{Mutex, atomic::AtomicU64};
use std::{fmt, io, pin::pin, sync::Arc, time::Duration};

use tercet_proto::internal::io::opening::Opening;
use tercet_proto::internal::io::{drain::Phase, link::Transport, net::Listener, net::Socket};
use tercet_proto::{Invitation, Name};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

use crate::audit::{log::LogFile, recorder::Recorder};
use crate::clients::Stored;
use crate::limits::{Caps, Limits};
use crate::periodic::{self, ReportKind};
use crate::privileged::{Local, Privileged};
use crate::session::{self, datagrams, proxied, visit};
use crate::{ledger::Ledgers, origin::Origin, policy::Policy, registry::Registry, shared::Shared};
use crate::{lifecycle::Lifecycle, logging::LogThrottles, metrics::Metrics};
use std::hash::{BuildHasher, RandomState};

/// The daemon: it answers handshakes, and serves the requests of the clients on its list.
///
/// Clones share one server. It needs a tokio runtime with time and I/O enabled, and logs through
/// `tracing`.
#[derive(Clone)]
pub struct Server(pub(crate) Arc<Shared>);

impl Server {
    /// Accepts connections until [`shutdown`](Self::shutdown) is called, each in a task of its own.
    pub async fn serve(&self, listener: TcpListener) {
        self.start_timers();
        self.serve_clients(listener.into()).await;
    }

    /// Serves one connection of any kind, to its end. Failures go to the client and to the log.
    ///
    /// The server cannot tell where it came from, so limiting failed handshakes by their source, and
    /// noticing that the transport has died, are up to the caller.
    pub async fn serve_connection(&self, transport: impl AsyncRead + AsyncWrite + Send + 'static) {
        self.start_timers();
        let opening = Opening::new(Transport::other(transport));
        let serve = pin!(session::serve(Arc::clone(&self.0), opening, Origin::default()));
        self.0.life.drain.open.track_future(self.0.life.track(serve)).await;
    }

    /// Stops accepting, closes idle channels, and gives the rest `drain` to finish before it cuts
    /// them. It returns as soon as the last has ended.
    pub async fn shutdown(&self, drain: Duration) {
        self.0.life.drain.run(drain).await;
        periodic::report_now(&self.0, ReportKind::Exit).await;
    }

    /// Lets one client join as `name` within `lifetime`, by calling
    /// `address`. `options` are those of a line in the [`AuthorizedKeys`](crate::AuthorizedKeys), such as
    /// `services=db keys=no`. It replaces any open invitation for that name.
    ///
    /// The options may also be `valid-for=30d`, `ephemeral=10m`, and `uses=10` or `uses=unlimited`. With
    /// `uses`, each client is called `NAME.ITS-OWN-NAME`, and [`Duration::MAX`] is a lifetime with no end.
    ///
    /// # Errors
    /// If a client has that name, the address or the options are malformed, or the
    /// [state folder](crate::Builder::state_dir) cannot be written.
    pub async fn invite(
        &self,
        name: &Name,
        address: &str,
        options: &str,
        lifetime: Duration,
    ) -> io::Result<Invitation> {
        Ok(self.local()?.client_store.invite(name, address, options, lifetime).await?.invitation)
    }

    /// Changes those of a joined client's options that are given, such as `groups=dev until=never` or
    /// `valid-for=7d`. It returns once whatever the client may no longer do is cut.
    ///
    /// # Errors
    /// If no joined client has that name, the options are malformed, or the state folder cannot be written.
    pub async fn set(&self, name: &Name, options: &str) -> io::Result<()> {
        self.local()?.client_store.set(name, options).await.map(drop)
    }

    /// Removes a joined client or an open invitation, and returns once the client's channels are cut.
    ///
    /// # Errors
    /// If there is neither, the name is in the authorized keys, or the state folder cannot be written.
    pub async fn revoke(&self, name: &Name) -> io::Result<()> {
        self.local()?.client_store.revoke(name, false).await.map(drop)
    }

    /// Like [`revoke`](Self::revoke), and also removes every client that has joined by this invitation.
    ///
    /// # Errors
    /// As for `revoke`.
    pub async fn revoke_with_clients(&self, invitation: &Name) -> io::Result<()> {
        self.local()?.client_store.revoke(invitation, true).await.map(drop)
    }

    pub(crate) fn new(policy: Policy, caps: Caps, stored: Stored, audit: Option<LogFile>) -> Self {
        let life = Arc::new(Lifecycle::new(policy));
        Self::on(Arc::new(Local::new(&life, stored, audit)), life, caps)
    }

    pub(crate) fn on(privileged: Arc<dyn Privileged>, life: Arc<Lifecycle>, caps: Caps) -> Self {
        let metrics = Metrics::new();
        metrics.introduce(life.policy().service_names());
        Self(Arc::new(Shared {
            privileged,
            life,
            metrics,
            throttles: LogThrottles::default(),
            limits: Limits::new(caps),
            registry: Registry::default(),
            ledgers: Ledgers::default(),
            audit: Recorder::default(),
            presence: Mutex::default(),
            reporting: tokio::sync::Mutex::default(),
            periodic: Mutex::default(),
            run: RandomState::new().hash_one(()).max(1),
            hellos: AtomicU64::new(1),
        }))
    }

    fn local(&self) -> io::Result<&Local> {
        self.0.privileged.local().ok_or(io::ErrorKind::Unsupported.into())
    }

    pub(crate) fn start_timers(&self) {
        periodic::start(&self.0);
        if let Some(local) = self.0.privileged.local() {
            local.keystore.leases.start();
        }
    }

    pub(crate) async fn serve_clients(&self, listener: Listener) {
        self.accept(listener, |shared, mut socket, from| {
            socket.set_dead_peer_timeout(shared.life.policy().settings.dead_peer_timeout);
            session::serve(shared, Opening::new(Transport::Socket(socket)), from)
        })
        .await;
    }

    pub(crate) async fn serve_visitors(&self, service: Name, listener: Listener) {
        if let Some(port) = listener.udp_port() {
            let serve = datagrams::serve_visitors(&self.0, &service, port);
            self.0.life.drain.until(Phase::Draining, serve).await;
            return;
        }
        self.accept(listener, move |shared, mut socket, from| {
            socket.reset_on_drop(true);
            visit::serve(shared, service, socket, from)
        })
        .await;
    }

    async fn accept<F: Future<Output = ()> + Send>(
        &self,
        mut listener: Listener,
        serve: impl FnOnce(Arc<Shared>, Socket, Origin) -> F + Clone + Send + 'static,
    ) {
        let accept = async {
            loop {
                let socket = listener.accept(|| self.0.metrics.refusal("accept_error")).await;
                let (shared, serve, mut socket) =
                    (Arc::clone(&self.0), serve.clone(), Box::new(socket));
                self.0.life.drain.open.spawn(async move {
                    let Some(from) = proxied::origin(&shared, &mut socket).await else { return };
                    let connection = pin!(serve(Arc::clone(&shared), *{ socket }, from));
                    shared.life.track(connection).await;
                });
                // Lets the new task count itself against the limits before a flood brings more.
                tokio::task::yield_now().await;
            }
        };
        self.0.life.drain.until(Phase::Draining, accept).await;
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("phase", &self.0.life.drain.phase()).finish_non_exhaustive()
    }
}
