//! The life of the network process: it confines itself, starts, reloads, and drains when it is told to stop.

use std::sync::Arc;
use std::{os::unix::net::UnixStream, pin::pin, process::ExitCode, time::Duration};

use anyhow::{Context, Result, anyhow};
use rustix::process::{Pid, WaitOptions, waitpid};
use serde_json::json;
use tercet_proto::internal::io::{drain::Phase, net::Listener};
use tercet_proto::internal::os::systemd::{self, Notice};
use tercet_proto::internal::os::{allocator, resources, sandbox, signals::StopSignals};
use tercet_proto::internal::program::{log, metrics, process, reload::Reloader, reload::Reloads};
use tercet_proto::internal::protocol::timers::LAST_WORDS;
use tokio::{sync::mpsc, sync::watch, time::timeout};
use tracing::{error, info};

use super::ipc::{self, ANY_SIZE, Event, IpcSocket};
use super::messages::{Reply, ToMonitor, ToNetwork};
use super::monitor_client::{MonitorClient, receive_ports};
pub use super::running::Startup;
use super::running::{Loaded, Running};
use super::{admin::status, options::Options};

use crate::periodic::{self, ReportKind};

/// The time that the monitor has at an exit to kill its hooks, and to finish a rename that is due.
const FAREWELL: Duration = Duration::from_secs(6);

pub fn main(socket: UnixStream, startup: Startup) -> ExitCode {
    let notices = systemd::relay();
    let hear_options = move || {
        resources::seed_random_numbers();
        match ipc::receive_blocking(&socket).context("the monitor has died")? {
            Reply::Options(options) => anyhow::Ok((options, socket)),
            other => Err(other.into_error().into()),
        }
    };
    let confine = |heard: Result<_>| {
        let (options, socket): (Box<Options>, _) = heard?;
        log::start_here(options.style());
        anyhow::Ok((sandbox::confine(options.sandbox, None), options.style(), socket))
    };
    process::supervise("tercetd", hear_options, confine, move |confined| {
        let (sandbox, style, socket) = match confined {
            Ok(confined) => confined,
            Err(error) => return process::report("tercetd", &error),
        };
        allocator::keep_trim();
        let log = log::detach();
        log::warn_of_mistakes();
        let outcome = sandbox.map_err(|missing| anyhow!(missing)).and_then(|sandbox| {
            sandbox.warn_of_gaps();
            process::run(process::multi_threaded(), run(socket, startup, sandbox, notices))?
        });
        process::finish(log, style == log::Style::Json, "tercetd", outcome)
    })
}

async fn run(
    socket: UnixStream,
    startup: Startup,
    sandbox: sandbox::Report,
    mut notices: mpsc::UnboundedReceiver<Notice>,
) -> Result<()> {
    let (monitor, reloads) =
        (Arc::new(MonitorClient::new(IpcSocket::new(socket)?)), Reloads::new()?);
    let own = Arc::clone(&monitor);
    tokio::spawn(async move {
        while let Some(notice) = notices.recv().await {
            own.socket.pass_on(notice).await;
        }
    });
    let (started, running) = watch::channel(None);
    let mut orders = pin!(obey(&monitor, running, reloads.reloader()));
    let outcome = tokio::select! {
        outcome = serve(&monitor, startup, sandbox, reloads, started) => outcome,
        () = &mut orders => {
            error!("the monitor has died, so the daemon stops");
            log::flush().await;
            // The process exits with no drain, so that applications see what they would after a crash.
            std::process::exit(1);
        }
    };
    monitor.socket.say_goodbye().await;
    if timeout(FAREWELL, orders).await.is_ok() {
        let _ = waitpid(Pid::from_raw(startup.monitor), WaitOptions::empty());
    }
    outcome
}

async fn serve(
    monitor: &Arc<MonitorClient>,
    startup: Startup,
    sandbox: sandbox::Report,
    reloads: Reloads,
    started: watch::Sender<Option<Arc<Running>>>,
) -> Result<()> {
    let mut stop = StopSignals::new()?;
    let mut starting = pin!(Running::start(Arc::clone(monitor), startup, sandbox));
    let running = tokio::select! {
        running = &mut starting => Arc::new(running?),
        () = stop.next() => {
            // A new identity needs time to get its .pub file, but a file that blocks must not hold up the
            // exit.
            let _ = timeout(LAST_WORDS, starting).await;
            return Ok(());
        }
    };
    started.send_replace(Some(Arc::clone(&running)));
    if running.options.metrics.is_some() {
        tokio::spawn(serve_metrics(Arc::clone(monitor), Arc::clone(&running)));
    }
    info!("ready");
    systemd::notify_ready();

    let serve = async {
        stop.next().await;
        let limit = running.server.0.life.policy().settings.drain_timeout;
        // The drain begins before the ports close, so that a successor that finds them free is told that we
        // are draining.
        running.server.0.life.drain.begin();
        running.ports.lock().await.close().await;
        let _ = timeout(LAST_WORDS, monitor.ask(ToMonitor::Drain)).await;
        stop.drain(running.server.shutdown(limit), limit, None).await;
        // After a second signal the drain has not made its own last report.
        if running.server.0.life.drain.phase() != Phase::Stopped {
            periodic::report_now(&running.server.0, ReportKind::Exit).await;
        }
    };
    tokio::select! {
        () = serve => Ok(()),
        never = reloads.for_ever(async || Loaded::ask(monitor).await, async |loaded| running.apply(loaded).await) => match never {},
    }
}

/// Serves the metrics once their port is free, which is late if a predecessor holds it.
async fn serve_metrics(monitor: Arc<MonitorClient>, running: Arc<Running>) {
    let ask = async {
        let (ipc, reply, _) = monitor.ask(ToMonitor::MetricsPort).await?;
        reply.done()?;
        receive_ports(&ipc).await
    };
    match ask.await {
        Ok(ports) => {
            let listener: Listener = ports.into_iter().map(|port| port.listener).collect();
            running.metrics_addresses.get_or_init(|| listener.endpoints());
            metrics::serve(running, listener).await;
        }
        Err(error) => error!("cannot serve metrics: {error}"),
    }
}

/// Answers the monitor, for as long as it lives.
async fn obey(
    monitor: &MonitorClient,
    running: watch::Receiver<Option<Arc<Running>>>,
    reloader: Reloader,
) {
    while let Event::Call(ipc) = monitor.socket.next_event().await {
        let (mut running, reloader) = (running.clone(), reloader.clone());
        tokio::spawn(async move {
            let (ipc, running) = (ipc?, running.wait_for(Option::is_some).await.ok()?.clone()?);
            // A reload or a revocation may cut a drain's last tunnel, and its caller is owed an answer.
            let _under_way = running.server.0.life.drain.waiting.token();
            let (request, _) = ipc.receive(ANY_SIZE).await.ok()?;
            let reply = carry_out(request, &running, &reloader).await;
            ipc.send(&reply.unwrap_or_else(Reply::failing), None).await.ok()?;
            // The monitor hangs up as it passes the answer on.
            timeout(LAST_WORDS, ipc.closed()).await.ok()
        });
    }
}

async fn carry_out(request: ToNetwork, running: &Running, reloader: &Reloader) -> Result<Reply> {
    let shared = &running.server.0;
    let answer = match request {
        ToNetwork::State => json!(status::state(running)),
        ToNetwork::Status { keys_being_stored } => {
            serde_json::to_value(status::report(running, keys_being_stored).await)?
        }
        ToNetwork::Reload => {
            json!({ "needs_restart": reloader.reload().await.map_err(|cause| anyhow!(cause))? })
        }
        ToNetwork::Joined(joined) => {
            return running.take_joined(&joined).await.map(|()| Reply::Done);
        }
        ToNetwork::Report => {
            periodic::report_now(shared, ReportKind::Routine).await;
            return Ok(Reply::Done);
        }
        ToNetwork::KeysExpired(count) => {
            let counter = &shared.metrics.keys_expired;
            counter.inc_by(count.saturating_sub(counter.get()));
            return Ok(Reply::Done);
        }
    };
    Ok(Reply::Json(answer.to_string()))
}
