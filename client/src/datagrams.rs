//! A UDP port whose senders reach a service behind the daemon.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{convert::Infallible, io, sync::Arc, time::Duration};

use tercet_proto::Name;
use tercet_proto::internal::io::datagrams::{self, Loss, MuxOwner, Permit, UdpMux};
use tercet_proto::internal::io::net::{Detached, Listener, udp::Port};
use tercet_proto::internal::io::throttle::Throttle;
use tercet_proto::internal::os::kernel;
use tokio::{net::UdpSocket, time::sleep};
use tracing::warn;

use crate::connect::{Connected, Refused, Use};
use crate::error::{Asked, Error, ErrorKind};
use crate::{backoff::Backoff, client::Client, failover};

/// What has passed through a forward or a publication.
#[derive(Default)]
pub struct Tally {
    /// The bytes sent to the daemon, and those received from it.
    pub bytes: [AtomicU64; 2],
    /// The datagrams dropped for each cause, in the order of `Loss::ALL`.
    pub dropped: [AtomicU64; 3],
}

/// The sockets that all of this process's publications hold for their flows.
static FLOW_SOCKETS: AtomicU64 = AtomicU64::new(0);

/// The client's limits, counters and reports for one `UdpMux`.
pub struct ClientMuxOwner {
    pub tally: Arc<Tally>,
    pub idle_timeout: Duration,
    /// Whether each flow takes a socket here, as a publication's does.
    pub has_sockets: bool,
    /// Hears that the target has answered a new flow, or refused one, with the error if that is known here.
    pub report: Report,
}

type Report = Box<dyn Fn(Result<(), Option<&io::Error>>) + Send + Sync>;

struct FlowSocket;

impl Client {
    /// Carries the datagrams that come to `socket` to one of the daemon's UDP services, and the replies
    /// back, for as long as it is polled. Each source address is a flow with its own socket there.
    ///
    /// While the daemon is away, datagrams are dropped, and that is logged through `tracing`.
    ///
    /// # Errors
    /// If the daemon refuses this client or the service.
    pub async fn forward_udp(&self, service: &str, socket: UdpSocket) -> Result<Infallible, Error> {
        let service: Name = service.parse().map_err(Error::invalid_input)?;
        let socket = Detached::new(socket.into_std().map_err(Error::invalid_input)?.into());
        let listener = Listener::attach(vec![socket]).map_err(Error::invalid_input)?;
        let port = listener.udp_port().ok_or(Error::invalid_input("the socket is not bound"))?;
        let final_kinds = [ErrorKind::Unauthorized, ErrorKind::Forbidden, ErrorKind::Unsupported];
        let judge = |outcome: Result<(), Error>| match outcome {
            Err(error) if final_kinds.contains(&error.kind()) => Err(error),
            other => other.map_err(|error| warn!(%service, "{error}")).or(Ok(())),
        };
        let (warnings, name) = (Throttle::default(), service.clone());
        let report = Box::new(move |outcome: Result<(), Option<&io::Error>>| {
            if outcome.is_err() && warnings.allow().is_some() {
                warn!(service = %name, "{}", refused_at_daemon(&name));
            }
        });
        let (tally, idle_timeout) = (Arc::default(), self.first.udp_timeout);
        let mux_owner = ClientMuxOwner { tally, idle_timeout, has_sockets: false, report };
        forward(|| self.clone(), &service, port, mux_owner, judge).await
    }
}

/// Forwards a UDP port, and holds a channel only while there are flows. `judge` is told the outcome
/// of each request and each channel, and may give up.
pub async fn forward<E>(
    client: impl Fn() -> Client,
    service: &Name,
    mut port: Port,
    mux_owner: ClientMuxOwner,
    judge: impl Fn(Result<(), Error>) -> Result<(), E>,
) -> Result<Infallible, E> {
    let mux = UdpMux::new(mux_owner, Vec::new());
    let receiving = Arc::clone(&mux);
    // The port is read in a task of its own, so that a flood there cannot starve the channel.
    let _receiver = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            port.receive(|sender, datagram| receiving.receive(sender, datagram)).await;
        }
    }));
    let mut backoff = Backoff::for_resuming();
    loop {
        mux.wanted().await;
        let client = client();
        let error = match client.request(service, Use::Datagrams).await {
            Ok(Connected { daemon, mut channel, .. }) => {
                judge(Ok(()))?;
                backoff.reset();
                let outcome = tokio::select! {
                    outcome = datagrams::carry(&mut channel, &mux, true) => outcome,
                    () = failover::outranked(&client.daemons, &daemon) => Ok(()),
                };
                let Err(error) = outcome else {
                    tokio::spawn(channel.retire());
                    continue;
                };
                tokio::spawn(channel.fail(error.status()));
                daemon.explain().channel(&error, Asked::Connect(service))
            }
            Err(Refused { error, .. }) => {
                mux.give_up();
                error
            }
        };
        if error.kind() != ErrorKind::Expired {
            judge(Err(error))?;
        }
        sleep(backoff.next_delay()).await;
    }
}

pub fn refused_at_daemon(service: &Name) -> Error {
    let cause = format!(
        "the daemon cannot reach the target of service {service}, which has refused a datagram; \
         check that it is running, at the address in the daemon's --service"
    );
    Error::new(ErrorKind::Unreachable, cause)
}

impl Tally {
    pub fn count(&self, direction: usize, len: u64) {
        self.bytes.get(direction).map(|bytes| bytes.fetch_add(len, Relaxed));
    }
}

impl Drop for FlowSocket {
    fn drop(&mut self) {
        FLOW_SOCKETS.fetch_sub(1, Relaxed);
    }
}

impl MuxOwner for ClientMuxOwner {
    /// Visitors may have half of the descriptors, so that the process's other work goes on.
    fn admit_flow(&self) -> Option<Permit> {
        if !self.has_sockets {
            return Some(Box::new(|_| true));
        }
        let (held, socket) = (FLOW_SOCKETS.fetch_add(1, Relaxed), FlowSocket);
        let is_held = move |_| {
            let _counted = &socket;
            true
        };
        (held < kernel::descriptor_limit() / 2).then(|| Box::new(is_held) as Permit)
    }

    fn idle_timeout(&self) -> Duration {
        self.idle_timeout
    }

    fn unreachable(&self, error: Option<&io::Error>) {
        if !self.has_sockets {
            self.lose(Loss::Undeliverable, 1);
        }
        (self.report)(Err(error));
    }

    fn answered(&self) {
        (self.report)(Ok(()));
    }

    fn count(&self, direction: usize, len: usize) {
        self.tally.count(direction, len as u64);
    }

    fn lose(&self, loss: Loss, datagrams: u64) {
        self.tally.dropped.get(loss as usize).map(|dropped| dropped.fetch_add(datagrams, Relaxed));
    }
}
