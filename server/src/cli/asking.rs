//! The network process's requests to its monitor.

use std::net::{IpAddr, SocketAddr};
use std::{io, os::fd::OwnedFd, os::unix::net::UnixStream, time::Duration};

use tercet_proto::Fingerprint;
use tercet_proto::internal::net::{self, Detached, Endpoint, Listener, Route, Socket, udp};
use tercet_proto::internal::{timers::DIAL, wire::Status};
use tokio::time::sleep;

use super::accepting::Port;
use super::line::{ANY_SIZE, Line};
use super::messages::{Asked, Enrol, Reach, Reply, Request, Store, lost};
use crate::privileged::{KeyToStore, Local, Privileged, ServiceAccess, Storing};
use crate::{keystore::Undelivered, policy::destinations::BoxFuture};

pub struct Asker(pub Line);

impl Asker {
    /// The conversation, its first answer, and any descriptor that came with that.
    pub async fn ask(&self, asked: Asked) -> io::Result<(Line, Reply, Option<OwnedFd>)> {
        let line = self.0.call(&Request::from(asked)).await?;
        let (reply, attached) = line.receive(ANY_SIZE).await?;
        Ok((line, reply, attached))
    }

    /// The same, for an answer that brings ports.
    pub async fn ask_for_ports(&self, asked: Asked) -> io::Result<(Line, Reply, Vec<Port>)> {
        let (line, reply, _) = self.ask(asked).await?;
        let (reply, mut ports) = (reply.checked()?, Vec::new());
        for note in &reply.ports {
            let mut sockets = Vec::new();
            for _ in 0..note.sockets {
                let ((), socket) = line.receive(ANY_SIZE).await?;
                sockets.push(Detached::new(socket.ok_or_else(no_descriptor)?));
            }
            let service =
                note.service.as_deref().map(str::parse).transpose().map_err(io::Error::other)?;
            ports.push(Port {
                service,
                is_chosen: note.is_chosen,
                listener: Listener::attach(sockets)?,
            });
        }
        Ok((line, reply, ports))
    }

    /// The service's addresses, or a connection to its unix socket.
    async fn reach(
        &self,
        ServiceAccess { peer, service, endpoint }: ServiceAccess<'_>,
    ) -> io::Result<(Vec<SocketAddr>, Option<OwnedFd>)> {
        let (_, reply, socket) = self
            .ask(Asked::Reach(Reach { peer: text_of(peer), service: service.to_string() }))
            .await?;
        if reply.text != endpoint.to_string() {
            // The monitor has a reload's settings a moment before we do, and our caller then asks again.
            sleep(Duration::from_millis(100)).await;
            return Err(reply.checked().err().unwrap_or(io::Error::other("the service has moved")));
        }
        Ok((
            reply.checked()?.addresses.iter().filter_map(|address| address.parse().ok()).collect(),
            socket,
        ))
    }

    async fn stage_key(
        &self,
        to_store: KeyToStore,
        gone: BoxFuture<'_, Status>,
    ) -> Result<Storing, Status> {
        let KeyToStore { peer, key, lifetime, handshake } = to_store;
        let (label, lifetime_ms) = (
            key.label().map(ToString::to_string).unwrap_or_default(),
            lifetime.map(|it| it.as_millis() as u64),
        );
        let store = Store {
            peer: text_of(peer),
            label,
            key: key.as_bytes().into(),
            lifetime_ms,
            handshake,
        };
        let (line, staged, _) = tokio::select! {
            biased;
            status = gone => return Err(status),
            answer = self.ask(Asked::Store(store)) => answer.map_err(lost)?,
        };
        staged.refusal.map_or(Ok(()), Err)?;
        Ok(Box::pin(async move {
            line.send(&(), None).await.map_err(lost)?;
            let (Reply { refusal, fault, .. }, _) = line.receive(ANY_SIZE).await.map_err(lost)?;
            refusal.map_or(Ok(()), |status| Err(Undelivered { status, private_cause: fault }))
        }))
    }
}

impl Privileged for Asker {
    fn stage<'a>(
        &'a self,
        to_store: KeyToStore,
        gone: BoxFuture<'a, Status>,
    ) -> BoxFuture<'a, Result<Storing, Status>> {
        Box::pin(self.stage_key(to_store, gone))
    }

    fn enrol<'a>(
        &'a self,
        token: &'a [u8],
        key: Fingerprint,
    ) -> BoxFuture<'a, io::Result<Result<(), Status>>> {
        Box::pin(async move {
            let (_, mut reply, _) = self
                .ask(Asked::Enrol(Enrol { peer: key.to_string(), token: token.into() }))
                .await?;
            let refusal = reply.refusal.take();
            reply.checked().map(|_| refusal.map_or(Ok(()), Err))
        })
    }

    fn dial<'a>(&'a self, access: ServiceAccess<'a>) -> BoxFuture<'a, io::Result<Socket>> {
        if is_numeric(access.endpoint) {
            return Box::pin(net::dial(access.endpoint));
        }
        Box::pin(async move {
            match (access.endpoint, self.reach(access).await?) {
                (Endpoint::Unix(_), (_, socket)) => tokio::net::UnixStream::from_std(
                    UnixStream::from(socket.ok_or_else(no_descriptor)?),
                )
                .map(Socket::unix),
                (_, (addresses, _)) => Route::Tcp(addresses).connect(DIAL).await,
            }
        })
    }

    fn find_udp<'a>(
        &'a self,
        access: ServiceAccess<'a>,
    ) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        if is_numeric(access.endpoint) {
            return Box::pin(udp::find(access.endpoint));
        }
        Box::pin(async move {
            Some(self.reach(access).await?.0)
                .filter(|found| !found.is_empty())
                .ok_or(io::ErrorKind::NotFound.into())
        })
    }

    fn local(&self) -> Option<&Local> {
        None
    }
}

/// Such an address needs nothing of the monitor.
fn is_numeric(endpoint: &Endpoint) -> bool {
    endpoint.host_and_port().is_some_and(|(host, _)| host.parse::<IpAddr>().is_ok())
}

fn text_of(peer: Option<Fingerprint>) -> String {
    peer.map(|key| key.to_string()).unwrap_or_default()
}

fn no_descriptor() -> io::Error {
    rustix::io::Errno::MFILE.into()
}
