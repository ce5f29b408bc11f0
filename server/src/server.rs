//! The server as a whole: accepting and shutting down.

use std::sync::atomic::AtomicU64;
use std::{fmt, sync::Arc, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::net::{Listener, Stream};
use tercet_proto::internal::{drain::Phase, link::Transport, opening::Opening};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

use crate::limits::{Caps, Limits};
use crate::session::{self, visit};
use crate::{journal::Journal, keystore::Keystore, lifecycle::Lifecycle, metrics::Metrics};
use crate::{origin::Origin, policy::Policy, registry::Registry, shared::Shared};

/// Alice: answers handshakes, and serves the requests of the clients on her list.
///
/// Clones share one server. It needs a tokio runtime with time and I/O enabled, and logs through
/// `tracing`.
#[derive(Clone)]
pub struct Server(pub(crate) Arc<Shared>);

impl Server {
    /// Accepts connections until [`shutdown`](Self::shutdown) is called, each in a task of its own.
    pub async fn serve(&self, listener: TcpListener) {
        self.serve_clients(listener.into()).await;
    }

    /// Serves one connection of any kind, to its end. Failures go to the client and to the log.
    ///
    /// The server cannot tell where it came from, so limiting failed handshakes by their source, and
    /// noticing that the transport has died, are up to the caller.
    pub async fn serve_connection(&self, transport: impl AsyncRead + AsyncWrite + Send + 'static) {
        let serve = session::serve(
            Arc::clone(&self.0),
            Opening::new(Transport::other(transport)).into(),
            Origin::default(),
        );
        self.0.life.drain.open.track_future(serve).await;
    }

    /// Stops accepting, closes idle channels, and gives the rest `drain` to finish before it cuts
    /// them. It returns as soon as the last has ended.
    pub async fn shutdown(&self, drain: Duration) {
        self.0.life.drain.run(drain).await;
    }

    pub(crate) fn new(policy: Policy, caps: Caps) -> Self {
        Self(Arc::new(Shared {
            life: Lifecycle::new(policy),
            metrics: Metrics::new(),
            journal: Journal::default(),
            limits: Limits::new(caps),
            keystore: Keystore::default(),
            registry: Registry::default(),
            hellos: AtomicU64::new(1),
        }))
    }

    pub(crate) async fn serve_clients(&self, listener: Listener) {
        self.accept(listener, |shared, mut stream| {
            let from = Origin::of(&stream);
            stream.set_patience(shared.life.policy().dead_peer_timeout);
            session::serve(shared, Opening::new(Transport::Socket(stream)).into(), from)
        })
        .await;
    }

    pub(crate) async fn serve_visitors(&self, service: Name, listener: Listener) {
        listener.reset_on_drop();
        self.accept(listener, |shared, stream| visit::serve(shared, service.clone(), stream)).await;
    }

    async fn accept<F>(&self, mut listener: Listener, serve: impl Fn(Arc<Shared>, Stream) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let accept = async {
            loop {
                let stream = listener.accept(|| self.0.metrics.refusal("accept_error")).await;
                self.0.life.drain.open.spawn(serve(Arc::clone(&self.0), stream));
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
