//! The running daemon: its sockets and its signals.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::{ffi::OsString, slice, time::Duration};

use anyhow::{Result, anyhow, ensure};
use tercet_proto::internal::net::{Endpoint, Listener};
use tercet_proto::internal::wire::DEFAULT_PORT;
use tercet_proto::internal::{handshake::AliceSuite, process, signals::StopSignals, systemd};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tracing::{error, info, warn};

use super::load::{self, Occasion};
use super::{config, monitor, options::Options};
use crate::{keystore::folder, limits::Caps, policy::Policy, server::Server};

pub async fn run(arguments: Vec<OsString>, options: Options) -> Result<()> {
    let (mut stop, mut hangups) = (StopSignals::new()?, signal(SignalKind::hangup())?);
    let policy = load::policy(&options, Occasion::Start)?;
    describe(&policy);
    process::seed_random_numbers();
    let server = Server::new(policy, fit_caps(&options));
    listen(&server, &options)?;
    let tidier = server.clone();
    tokio::spawn(async move { folder::keep_tidy(&tidier.0.life).await });
    info!("ready");
    systemd::notify_ready();

    let mut drain = options.drain_timeout;
    let reload_for_ever = async {
        while hangups.recv().await.is_some() {
            systemd::notify_reloading();
            let (reloaded, arguments, running) =
                (server.clone(), arguments.clone(), options.clone());
            let outcome = spawn_blocking(move || reload(&reloaded, &arguments, &running)).await;
            let outcome = outcome.unwrap_or_else(|panic| Err(panic.into()));
            server.0.metrics.reload(outcome.is_ok());
            match outcome {
                Ok(new_drain) => {
                    drain = new_drain;
                    info!("reloaded");
                }
                Err(error) => error!("reload failed, so the old settings stay: {error:#}"),
            }
            systemd::notify_ready();
        }
    };
    tokio::select! {
        () = stop.next() => {}
        () = reload_for_ever => {}
    }

    stop.drain(&server.0.life.drain, drain, None).await;
    Ok(())
}

/// Binds every socket before it serves any, so that a mistake leaves nothing half started.
fn listen(server: &Server, options: &Options) -> Result<()> {
    let bind = |endpoint: &Endpoint| Listener::bind(slice::from_ref(endpoint), options.socket_mode);
    let clients = match systemd::activated()? {
        Some(passed) => passed,
        // IPv6's wildcard takes both families, where the machine has IPv6.
        None if options.listen.is_empty() => {
            let everywhere = |ip: IpAddr| bind(&SocketAddr::from((ip, DEFAULT_PORT)).into());
            everywhere(Ipv6Addr::UNSPECIFIED.into()).or_else(|_| everywhere([0; 4].into()))?
        }
        None => Listener::bind(&options.listen, options.socket_mode)?,
    };
    let visitors = options
        .publish
        .iter()
        .map(|(_, endpoint)| bind(endpoint))
        .collect::<Result<Vec<_>, _>>()?;
    let metrics = options.metrics.as_ref().map(bind).transpose()?;

    process::announce("listening", &clients, &options.listen);
    let serving = server.clone();
    tokio::spawn(async move { serving.serve_clients(clients).await });
    for ((name, endpoint), listener) in options.publish.iter().cloned().zip(visitors) {
        process::announce(&format!("publishing {name}"), &listener, &[endpoint]);
        let serving = server.clone();
        tokio::spawn(async move { serving.serve_visitors(name, listener).await });
    }
    if let Some(listener) = metrics {
        process::announce("metrics", &listener, options.metrics.as_slice());
        tokio::spawn(monitor::serve(server.clone(), listener));
    }
    Ok(())
}

/// Reads everything again, checks it, and only then swaps. Gives the new drain timeout.
fn reload(server: &Server, arguments: &[OsString], running: &Options) -> Result<Duration> {
    let options = config::resolve(arguments)?;
    options.check_together().map_err(|mistake| anyhow!(mistake))?;
    for setting in options.needing_restart(running) {
        warn!("the change to `{setting}` needs a restart");
    }
    ensure!(
        options.insecure_paper_only == running.insecure_paper_only,
        "the suite cannot change while running"
    );
    let mut policy = load::policy(&options, Occasion::Reload)?;
    // A new name has no socket yet, so a client who published it would wait for nobody.
    policy.published.retain(|name| running.publish.iter().any(|(bound, _)| bound == name));
    describe(&policy);
    server.0.life.reload(policy);
    Ok(options.drain_timeout)
}

fn describe(policy: &Policy) {
    if let AliceSuite::Hybrid { identities, .. } = &policy.suite {
        let prints: Vec<_> =
            identities.iter().map(|identity| identity.public().fingerprint().to_string()).collect();
        info!(identity = %prints.join(","), authorized_keys = policy.authorized.len(), params = %policy.set, "keys loaded");
    }
}

fn fit_caps(options: &Options) -> Caps {
    let wanted = Caps {
        connections: options.max_connections as usize,
        handshakes: options.max_handshakes as usize,
    };
    let descriptors = process::raise_descriptor_limit();
    let caps = wanted.fitted_to(descriptors);
    let (max_connections, max_handshakes) = (caps.connections, caps.handshakes);
    if caps != wanted && wanted != Caps::default() {
        warn!(
            max_connections,
            max_handshakes, descriptors, "limits lowered to fit the descriptor limit"
        );
    } else {
        info!(max_connections, max_handshakes, descriptors, "limits");
    }
    caps
}
