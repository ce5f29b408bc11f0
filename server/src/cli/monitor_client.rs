//! The network process's requests to its monitor.

use std::net::{IpAddr, SocketAddr};
use std::{io, os::fd::OwnedFd, os::unix::net::UnixStream, time::Duration};

use tercet_proto::internal::io::net::{self, Detached, Endpoint, Listener, Route, Socket, udp};
use tercet_proto::internal::protocol::{timers::DIAL, wire::Status};
use tokio::time::sleep;

use super::accepting::Port;
use super::ipc::{ANY_SIZE, IpcSocket, Received};
use super::messages::{PortNote, Reply, ToMonitor, lost};
use crate::clients::rules::join::Applicant;
use crate::privileged::{Enrolling, IoFuture, Report, Reporting, Staging, Storing};
use crate::privileged::{KeyToStore, Local, Privileged, ServiceAccess};
use crate::{keystore::Undelivered, policy::destinations::BoxFuture};

pub struct MonitorClient {
    pub socket: IpcSocket,
    /// One lasting conversation, so that a lack of descriptors cannot stop the audit log.
    reports: tokio::sync::Mutex<Option<IpcSocket>>,
}

impl MonitorClient {
    pub fn new(socket: IpcSocket) -> Self {
        Self { socket, reports: Default::default() }
    }
    /// Starts a conversation, and gives its socket, the first reply, and any descriptor that came with
    /// that.
    pub async fn ask(&self, request: ToMonitor) -> io::Result<(IpcSocket, Reply, Option<OwnedFd>)> {
        let ipc = self.socket.call(&request).await?;
        let (reply, attached) = ipc.receive(ANY_SIZE).await?;
        Ok((ipc, reply, attached))
    }

    /// The service's addresses, or a connection to its unix socket.
    async fn reach(&self, access: ServiceAccess<'_>) -> Received<Vec<SocketAddr>> {
        let request = ToMonitor::Reach { peer: access.peer, service: access.service.clone() };
        let error = match self.ask(request).await? {
            (_, Reply::Reached { endpoint, addresses }, socket)
                if endpoint == access.endpoint.to_string() =>
            {
                let addresses = addresses.map_err(io::Error::other)?;
                return Ok((addresses.iter().filter_map(|it| it.parse().ok()).collect(), socket));
            }
            (_, Reply::Reached { .. }, _) => io::Error::other("the service has moved"),
            (_, other, _) => other.into_error(),
        };
        // The monitor has a reload's settings a moment before we do, and our caller then asks again.
        sleep(Duration::from_millis(100)).await;
        Err(error)
    }

    async fn stage_key(
        &self,
        KeyToStore { peer, key, lifetime, handshake }: KeyToStore,
        gone: BoxFuture<'_, Status>,
    ) -> Result<Storing, Status> {
        let request = ToMonitor::Store {
            peer,
            label: key.label().cloned(),
            key: key.as_bytes().to_vec().into(),
            lifetime_ms: lifetime.map(|it| it.as_millis() as u64),
            handshake,
        };
        let (ipc, staged, _) = tokio::select! {
            biased;
            status = gone => return Err(status),
            answer = self.ask(request) => answer.map_err(lost)?,
        };
        match staged {
            Reply::Refused(status, _) => return Err(status),
            other => other.done().map_err(lost)?,
        }
        Ok(Box::pin(async move {
            ipc.send(&(), None).await.map_err(lost)?;
            match ipc.receive(ANY_SIZE).await.map_err(lost)?.0 {
                Reply::Refused(status, private_cause) => Err(Undelivered { status, private_cause }),
                other => Ok(other.done().map_err(lost)?),
            }
        }))
    }
}

/// The ports that follow a reply.
pub async fn receive_ports(ipc: &IpcSocket) -> io::Result<Vec<Port>> {
    let ((notes, _), mut ports) = (ipc.receive::<Vec<_>>(ANY_SIZE).await?, Vec::new());
    for PortNote { service, is_chosen, sockets: count } in notes {
        let mut sockets = Vec::new();
        for _ in 0..count {
            let ((), socket) = ipc.receive(ANY_SIZE).await?;
            sockets.push(Detached::new(socket.ok_or_else(no_descriptor)?));
        }
        ports.push(Port { service, is_chosen, listener: Listener::attach(sockets)? });
    }
    Ok(ports)
}

impl Privileged for MonitorClient {
    fn stage<'a>(&'a self, to_store: KeyToStore, gone: BoxFuture<'a, Status>) -> Staging<'a> {
        Box::pin(self.stage_key(to_store, gone))
    }

    fn enrol<'a>(&'a self, token: &'a [u8], applicant: Applicant) -> Enrolling<'a> {
        Box::pin(async move {
            match self.ask(ToMonitor::Enrol { applicant, token: token.to_vec().into() }).await?.1 {
                Reply::Refused(status, _) => Ok(Err(status)),
                other => other.done().map(Ok),
            }
        })
    }

    fn look_for_clients(&self) -> IoFuture<'_, ()> {
        Box::pin(async { self.ask(ToMonitor::LookForClients).await?.1.done() })
    }

    fn report<'a>(&'a self, report: &'a Report) -> Reporting<'a> {
        Box::pin(async move {
            let mut kept = self.reports.lock().await;
            let ipc = match kept.take() {
                Some(ipc) => ipc,
                None => self.socket.call(&ToMonitor::Reports).await?,
            };
            ipc.send(report, None).await?;
            let (reply, _) = ipc.receive::<Reply>(ANY_SIZE).await?;
            *kept = Some(ipc);
            Ok(reply.done().map_err(|cause| cause.to_string()))
        })
    }

    fn dial<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Socket> {
        if is_numeric(access.endpoint) {
            return Box::pin(net::dial(access.endpoint));
        }
        Box::pin(async move {
            let (addresses, socket) = self.reach(access).await?;
            if !matches!(access.endpoint, Endpoint::Unix(_)) {
                return Route::Tcp(addresses).connect(DIAL).await;
            }
            let socket = UnixStream::from(socket.ok_or_else(no_descriptor)?);
            tokio::net::UnixStream::from_std(socket).map(Socket::unix)
        })
    }

    fn find_udp<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Vec<SocketAddr>> {
        if is_numeric(access.endpoint) {
            return Box::pin(udp::find(access.endpoint));
        }
        Box::pin(async move {
            let (found, _) = self.reach(access).await?;
            if found.is_empty() { Err(io::ErrorKind::NotFound.into()) } else { Ok(found) }
        })
    }

    fn local(&self) -> Option<&Local> {
        None
    }
}

/// The network process can dial a numeric address without the monitor's help.
fn is_numeric(endpoint: &Endpoint) -> bool {
    endpoint.host_and_port().is_some_and(|(host, _)| host.parse::<IpAddr>().is_ok())
}

fn no_descriptor() -> io::Error {
    rustix::io::Errno::MFILE.into()
}
