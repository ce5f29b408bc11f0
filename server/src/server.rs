//! The server as a whole: accepting, reloading and shutting down.

use std::{
    fmt,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use tercet_proto::{
    Identity, Name,
    net::{Listener, Stream},
    opening::Opening,
    os::process::LAST_WORDS,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::watch,
    time::timeout,
};
use tokio_util::task::TaskTracker;

use crate::{
    AuthorizedKeys, Builder, connection,
    keys::KeyLedger,
    limits::{Caps, Limits},
    metrics::Metrics,
    policy::Policy,
    publish::{self, Desks},
};

/// Alice: answers handshakes, and serves the requests of the clients on her list.
///
/// Clones share one server. It needs a tokio runtime with time and I/O enabled, and logs through
/// `tracing`.
#[derive(Clone)]
pub struct Server(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub state: watch::Sender<State>,
    pub limits: Limits,
    pub metrics: Metrics,
    pub ledger: KeyLedger,
    pub desks: Desks,
    /// Numbers handshakes, so that an older one cannot replace a newer one's key.
    pub hellos: AtomicU64,
    tasks: TaskTracker,
}

/// What every channel watches.
pub(crate) struct State {
    pub policy: Arc<Policy>,
    pub phase: Phase,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Serving,
    /// Requests under way may finish, and nothing new begins.
    Draining,
    Stopped,
}

impl Server {
    /// Starts to set up a server with this identity, for these clients.
    pub fn builder(identity: Identity, authorized: AuthorizedKeys) -> Builder {
        Builder::new(identity, authorized)
    }

    /// Accepts connections until [`shutdown`](Self::shutdown) is called, each in a task of its own.
    pub async fn serve(&self, listener: TcpListener) {
        self.serve_clients(listener.into()).await;
    }

    /// Serves one connection of any kind, to its end. Failures go to the client and to the log.
    pub async fn serve_connection(&self, transport: impl AsyncRead + AsyncWrite + Send + 'static) {
        let serve = connection::serve(Arc::clone(&self.0), Opening::new(transport), None);
        self.0.tasks.track_future(serve).await;
    }

    /// Stops accepting, closes idle channels, and gives the rest `drain` to finish before it cuts
    /// them. It returns as soon as the last has ended.
    pub async fn shutdown(&self, drain: Duration) {
        self.0.tasks.close();
        for (phase, limit) in [(Phase::Draining, drain), (Phase::Stopped, LAST_WORDS)] {
            self.0.state.send_modify(|state| state.phase = state.phase.max(phase));
            let _ = timeout(limit, self.0.tasks.wait()).await;
        }
    }

    pub(crate) fn new(policy: Policy, caps: Caps) -> Self {
        Self(Arc::new(Shared {
            state: watch::Sender::new(State { policy: policy.into(), phase: Phase::Serving }),
            limits: Limits::new(caps),
            metrics: Metrics::new(),
            ledger: KeyLedger::new(),
            desks: Desks::default(),
            hellos: AtomicU64::new(1),
            tasks: TaskTracker::new(),
        }))
    }

    /// Swaps the settings. Every channel then checks itself against the new ones.
    pub(crate) fn reload(&self, policy: Policy) {
        let mut policy = Arc::new(policy);
        // Swapped out, so that a long list is not freed while the lock is held.
        self.0.state.send_modify(|state| std::mem::swap(&mut state.policy, &mut policy));
    }

    pub(crate) async fn serve_clients(&self, listener: Listener) {
        self.accept(listener, |shared, stream| {
            let addresses = stream.addresses();
            connection::serve(shared, Opening::new(stream), addresses)
        })
        .await;
    }

    pub(crate) async fn serve_visitors(&self, service: Name, listener: Listener) {
        self.accept(listener, |shared, stream| {
            publish::serve_visitor(shared, service.clone(), stream)
        })
        .await;
    }

    async fn accept<F>(&self, mut listener: Listener, serve: impl Fn(Arc<Shared>, Stream) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let accept = async {
            loop {
                let stream = listener.accept(|| self.0.metrics.refusal("accept_error")).await;
                self.0.tasks.spawn(serve(Arc::clone(&self.0), stream));
                // Lets the new task count itself against the limits before a flood brings more.
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            biased;
            () = self.0.draining() => {}
            () = accept => {}
        }
    }
}

impl Shared {
    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.state.borrow().policy)
    }

    pub fn phase(&self) -> Phase {
        self.state.borrow().phase
    }

    pub async fn draining(&self) {
        let _ = self.state.subscribe().wait_for(|state| state.phase >= Phase::Draining).await;
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("phase", &self.0.phase()).finish_non_exhaustive()
    }
}
