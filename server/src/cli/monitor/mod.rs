//! The monitor: it reads files, binds ports, stores keys and joined clients, and runs hooks. It never
//! reads from a client, and takes the network process for a stranger: see `requests`.

mod admin_socket;
mod changes;
mod invite;
pub mod ports;
pub mod requests;
mod signals;
mod state;

use std::sync::Arc;
use std::{ffi::OsString, os::fd::AsFd, os::unix::net::UnixStream, process::ExitCode};

use anyhow::{Context, Result};
use tercet_proto::internal::io::net::{self, Endpoint, Route, udp};
use tercet_proto::internal::os::{fork, lock::lock, systemd, systemd::Passed, text::Files};
use tercet_proto::internal::program::{log, metrics::handover, process, process::off_thread};
use tercet_proto::internal::protocol::timers::{HANDSHAKE, LOOKUP};
use tercet_proto::internal::protocol::wire::{Code, Status};
use tokio::sync::{Semaphore, mpsc};
use tokio::{runtime::Builder, time::timeout};

use self::ports::{Port, Ports};
use self::requests::{Allowed, MAX_REQUEST};
use self::signals::Signals;
use self::state::{State, once_free};
use super::ipc::{Event, IpcSocket};
use super::load::{self, Occasion};
use super::messages::{Configuration, Reply, ToNetwork};
use super::{admin, config, options::Options};
use crate::keystore::{Undelivered, folder};
use crate::privileged::{KeyToStore, Local, Privileged};
use crate::{lifecycle::Lifecycle, policy::destinations::BoxFuture};

/// A report has room for a full batch of activity, and for a sighting of every client.
const MAX_REPORT: usize = 64 << 20;

pub fn main(socket: UnixStream, arguments: Vec<OsString>, passed: Passed) -> ExitCode {
    fork::name_monitor(c"tercetd-monitor");
    // The network process takes this socket's end for ours, so it must stay open to the last.
    std::mem::forget(socket.try_clone());
    let mut log = None;
    let run = async {
        let signals = Signals::new()?;
        let (network, (calls, called)) =
            (Arc::new(IpcSocket::new(socket)?), mpsc::unbounded_channel());
        let listen = async {
            loop {
                match network.next_event().await {
                    Event::Call(ipc) => ipc.into_iter().for_each(|ipc| drop(calls.send(ipc))),
                    Event::Notice(notice) => systemd::give(notice),
                    Event::Goodbye => return anyhow::Ok(()),
                    // The monitor exits as if it had been killed with the network process. Each hook is
                    // killed by its own watcher.
                    Event::Gone => std::process::exit(1),
                }
                tokio::task::yield_now().await;
            }
        };
        let serve = async {
            let _ = serve(Arc::clone(&network), called, arguments, passed, signals, &mut log).await;
            // The network process has been told why, and will leave.
            std::future::pending().await
        };
        tokio::select! { outcome = listen => outcome, outcome = serve => outcome }
    };
    let outcome = process::run(Builder::new_current_thread(), run).map_err(Into::into).flatten();
    process::finish(log, false, "tercetd", outcome)
}

async fn serve(
    network: Arc<IpcSocket>,
    mut called: mpsc::UnboundedReceiver<IpcSocket>,
    arguments: Vec<OsString>,
    passed: Passed,
    signals: Signals,
    log: &mut Option<log::Guard>,
) -> Result<()> {
    let files = Files::default();
    let (words, reader) = (arguments.clone(), files.clone());
    let resolve = async { off_thread(move || config::resolve(&words, &reader)).await? };
    let options = reporting(&network, resolve).await?;
    log::start_here(options.style());
    *log = Some(log::detach());
    network.send(&Reply::Options(options.clone().into()), None).await?;

    // The first request can only be for the settings.
    let first = called.recv().await.context("no request came")?;
    first.receive_bytes(MAX_REQUEST).await?;
    let room = Arc::new(Semaphore::new(options.caps.connections + options.caps.handshakes + 64));
    let start = State::start(&first, network, arguments, options, files, passed);
    let monitor = reporting(&first, start).await?;
    first.send(&Reply::Done, None).await?;
    drop(first);
    tokio::spawn(signals.pass_on(Arc::clone(&monitor.local.life)));
    while let Some(ipc) = called.recv().await {
        if let Ok(permit) = Arc::clone(&room).try_acquire_owned() {
            let monitor = Arc::clone(&monitor);
            tokio::spawn(async move { (monitor.converse(&ipc).await, permit).0 });
        }
    }
    Ok(())
}

/// Tells the network process of a failure, which it reports.
async fn reporting<T>(ipc: &IpcSocket, work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = work.await;
    if let Err(error) = &outcome {
        log::flush().await;
        ipc.send(&Reply::failing(error), None).await?;
    }
    outcome
}

impl State {
    /// Every socket is bound before any is served, so that a mistake leaves nothing half started.
    async fn start(
        ipc: &IpcSocket,
        network: Arc<IpcSocket>,
        arguments: Vec<OsString>,
        options: Options,
        files: Files,
        passed: Passed,
    ) -> Result<Arc<Self>> {
        let (inherited, mode) = (Ports::inherited(passed)?, options.socket_mode.0);
        let (own, reader, known) = (options.clone(), files.clone(), inherited.known());
        let read = move || {
            let policy = load::policy(&own, &reader, Occasion::Start)?;
            anyhow::Ok((
                policy,
                load::client_store(&own)?,
                load::audit_log(&own)?,
                known.plan(&own)?,
            ))
        };
        let (policy, client_store, audit_file, plans) = off_thread(read).await??;
        let ports = once_free(|| inherited.successor(&plans, mode)).await?;
        let local = Local::new(&Lifecycle::new(policy).into(), client_store, audit_file);
        let mut metrics_port = None;
        if let Some(at) = &options.metrics {
            let port = handover::take(at.clone(), mode).await?;
            metrics_port = Some(Box::pin(port.announced()) as BoxFuture<'_, _>);
        }
        // The admin socket is bound last, since that may move a predecessor's socket aside.
        let own = options.clone();
        let admin = off_thread(move || admin::socket::bind(&own)).await??;
        process::announce("admin socket", &admin, false);
        // Until now a command, or a predecessor, could change the folder without telling us.
        local.client_store.read_again().await?;
        load::warn_of_missing_groups(&local.life.policy());

        let policy = local.life.policy();
        state::offer(ipc, Configuration::new(&options, &options, &policy)?, &ports.open).await?;
        let (told, reports) = (policy.into(), Default::default());
        let (ports, metrics_port) = (ports.into(), metrics_port.into());
        let state =
            Self { network, local, options, ports, metrics_port, arguments, files, told, reports };
        let state = Arc::new(state);
        tokio::spawn(admin_socket::serve(Arc::clone(&state), admin));
        tokio::spawn(look_after_keys(Arc::clone(&state)));
        Ok(state)
    }

    async fn converse(self: &Arc<Self>, ipc: &IpcSocket) -> Result<()> {
        let (request, _) = timeout(HANDSHAKE, ipc.receive_bytes(MAX_REQUEST)).await??;
        let reply = match requests::check(&request, &self.local.life.policy()) {
            Err(status) => Reply::Refused(status, None),
            Ok(Allowed::Configuration) => {
                reporting(ipc, self.reload(ipc)).await.map(|()| Reply::Done)?
            }
            Ok(Allowed::MetricsPort) => return self.give_metrics_port(ipc).await,
            Ok(Allowed::Drain) => {
                self.begin_drain();
                Reply::Done
            }
            Ok(Allowed::Store(to_store)) => store(ipc, &self.local, to_store).await?,
            Ok(Allowed::Reports) => return self.take_reports(ipc).await,
            Ok(Allowed::LookForClients) => {
                self.local.client_store.refresh().await?;
                self.tell_joined().await.map(|()| Reply::Done)?
            }
            Ok(Allowed::Enrol(token, applicant)) => match self.local.enrol(&token, applicant).await
            {
                Ok(Ok(())) => {
                    self.tell_joined().await.map_or_else(Reply::failing, |()| Reply::Done)
                }
                Ok(Err(status)) => Reply::Refused(status, None),
                Err(error) => Reply::failing(error),
            },
            Ok(Allowed::Reach(endpoint)) => {
                return tokio::select! {
                    sent = reach(ipc, &endpoint) => sent,
                    () = ipc.closed() => Ok(()),
                };
            }
        };
        Ok(ipc.send(&reply, None).await?)
    }

    async fn take_reports(self: &Arc<Self>, ipc: &IpcSocket) -> Result<()> {
        let _only_one = self.reports.lock().await;
        loop {
            let written = self.local.take_report(&ipc.receive(MAX_REPORT).await?.0).await;
            ipc.send(&written.map_or_else(Reply::failing, |()| Reply::Done), None).await?;
            let state = Arc::clone(self);
            tokio::spawn(async move {
                state.local.client_store.maintain(|| state.is_alone()).await;
                state.tell_joined().await
            });
        }
    }

    /// Whether no other daemon of the state folder may have a client's channels.
    fn is_alone(&self) -> bool {
        let sockets = admin::socket::paths(&self.options).unwrap_or_default();
        self.is_serving() && sockets.iter().all(|path| admin::socket::predecessors(path).is_empty())
    }

    /// The monitor keeps no copy of the metrics port, so that the network process alone can give it up to a
    /// successor.
    async fn give_metrics_port(&self, ipc: &IpcSocket) -> Result<()> {
        let listener =
            { lock(&self.metrics_port).take() }.context("it has been given already")?.await;
        let _files = Vec::from_iter(listener.detach()?.into_iter().map(|socket| socket.file));
        let port = Port { role: None, asked: None, listener };
        state::send_with_ports(ipc, Reply::Done, &[port]).await?;
        std::future::pending().await
    }
}

/// Stages the key, replies, and runs the hook once the network process confirms. If that closes the
/// conversation, the key is withdrawn or the hook is killed.
async fn store(ipc: &IpcSocket, local: &Local, to_store: KeyToStore) -> Result<Reply> {
    let gone = async {
        ipc.closed().await;
        Status::new(Code::Expired, "the client has gone")
    };
    let storing = match local.stage(to_store, Box::pin(gone)).await {
        Ok(storing) => storing,
        Err(status) => return Ok(Reply::Refused(status, None)),
    };
    ipc.send(&Reply::Done, None).await?;
    timeout(HANDSHAKE, ipc.receive::<()>(0)).await??;
    Ok(tokio::select! {
        biased;
        stored = storing => match stored {
            Ok(()) => Reply::Done,
            Err(Undelivered { status, private_cause }) => Reply::Refused(status, private_cause),
        },
        () = ipc.closed() => Reply::failing("withdrawn"),
    })
}

async fn reach(ipc: &IpcSocket, endpoint: &Endpoint) -> Result<()> {
    let find = async {
        Ok::<_, std::io::Error>(match endpoint {
            Endpoint::Udp { .. } => (udp::find(endpoint).await?, None),
            _ => match Route::to(endpoint, LOOKUP).await? {
                Route::Tcp(addresses) => (addresses, None),
                Route::Unix(_) => (Vec::new(), Some(net::dial(endpoint).await?)),
            },
        })
    };
    let (addresses, stream) = match find.await {
        Ok((found, stream)) => (Ok(found.iter().map(ToString::to_string).collect()), stream),
        Err(error) => (Err(error.to_string()), None),
    };
    let reply = Reply::Reached { endpoint: endpoint.to_string(), addresses };
    let socket = stream.as_ref().map(net::Socket::raw);
    Ok(ipc.send(&reply, socket.as_ref().map(|socket| socket.as_fd())).await?)
}

async fn look_after_keys(state: Arc<State>) {
    let Local { life, keystore, .. } = &state.local;
    keystore.leases.start();
    let report_count = async {
        let mut expired = keystore.leases.expired.subscribe();
        loop {
            let count = *expired.borrow_and_update();
            if count > 0 {
                let _ = state.tell(ToNetwork::KeysExpired(count)).await;
            }
            let _ = expired.changed().await;
        }
    };
    tokio::join!(folder::keep_tidy(life), report_count);
}
