//! The running daemon: its sockets and its signals.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::{cell::Cell, ffi::OsString, io, pin::pin, slice, time::Duration};

use anyhow::{Result, anyhow, ensure};
use tercet_proto::internal::net::{Endpoint, Listener};
use tercet_proto::internal::{
    handshake::AliceSuite, process, reload::Hangups, signals::StopSignals,
};
use tercet_proto::internal::{systemd, text::Files, timers::LAST_WORDS, wire::DEFAULT_PORT};
use tokio::time::timeout;
use tracing::{info, warn};

use super::load::{self, Occasion};
use super::{config, handover, monitor, options::Options};
use crate::{keystore::folder, limits::Caps, policy::Policy, server::Server};

struct Listeners {
    clients: Listener,
    visitors: Vec<Listener>,
    /// A daemon that is draining may still hold this one.
    metrics: Option<io::Result<Listener>>,
}

pub async fn run(arguments: Vec<OsString>, options: Options, files: Files) -> Result<()> {
    let (mut stop, hangups) = (StopSignals::new()?, Hangups::new()?);
    let mut starting = pin!(start(options.clone(), files.clone()));
    let server = tokio::select! {
        server = &mut starting => server?,
        () = stop.next() => {
            // Time for a new identity to get its public half. A file may also block for ever.
            let _ = timeout(LAST_WORDS, starting).await;
            return Ok(());
        }
    };
    info!("ready");
    systemd::notify_ready();

    let drain = Cell::new(options.drain_timeout);
    let load = move || reload(&arguments, &options, &files);
    let apply = |loaded: Option<(Policy, Duration)>| {
        server.0.metrics.reload(loaded.is_some());
        if let Some((policy, drain_timeout)) = loaded {
            server.0.life.reload(policy);
            drain.set(drain_timeout);
        }
    };
    let serve = async {
        stop.next().await;
        stop.drain(&server.0.life.drain, drain.get(), None).await;
    };
    tokio::select! {
        () = serve => Ok(()),
        never = hangups.reload_for_ever(load, apply) => match never {},
    }
}

async fn start(options: Options, files: Files) -> Result<Server> {
    let prepare = move || {
        let policy = load::policy(&options, &files, Occasion::Start)?;
        describe(&policy);
        process::seed_random_numbers();
        let server = Server::new(policy, fit_caps(&options));
        anyhow::Ok((server, listen(&options)?, options))
    };
    let (server, Listeners { clients, visitors, metrics }, options) =
        process::off_thread(prepare).await??;
    let metrics = match options.metrics.clone().zip(metrics) {
        Some((endpoint, bound)) => {
            Some(handover::take(endpoint, options.socket_mode, bound).await?)
        }
        None => None,
    };

    process::announce("listening", &clients, &options.listen);
    let serving = server.clone();
    tokio::spawn(async move { serving.serve_clients(clients).await });
    for ((name, endpoint), listener) in options.publish.into_iter().zip(visitors) {
        process::announce(&format!("publishing {name}"), &listener, &[endpoint]);
        let serving = server.clone();
        tokio::spawn(async move { serving.serve_visitors(name, listener).await });
    }
    if let Some(listener) = metrics {
        let (serving, listener) = (server.clone(), listener.announced());
        tokio::spawn(async move { monitor::serve(serving, listener.await).await });
    }
    let tidier = server.clone();
    tokio::spawn(async move { folder::keep_tidy(&tidier.0.life).await });
    Ok(server)
}

/// Binds every socket before it serves any, so that a mistake leaves nothing half started.
fn listen(options: &Options) -> Result<Listeners> {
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
    Ok(Listeners { clients, visitors, metrics: options.metrics.as_ref().map(bind) })
}

/// Reads everything again and checks it. Gives the new policy and drain timeout.
fn reload(arguments: &[OsString], running: &Options, files: &Files) -> Result<(Policy, Duration)> {
    let options = config::resolve(arguments, files)?;
    options.check_together().map_err(|mistake| anyhow!(mistake))?;
    for setting in options.needing_restart(running) {
        warn!("the change to `{setting}` needs a restart");
    }
    ensure!(
        options.insecure_paper_only == running.insecure_paper_only,
        "the suite cannot change while running"
    );
    let mut policy = load::policy(&options, files, Occasion::Reload)?;
    // A new name has no socket yet, so a client who published it would wait for nobody.
    policy.published.retain(|name| running.publish.iter().any(|(bound, _)| bound == name));
    describe(&policy);
    Ok((policy, options.drain_timeout))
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
        ..Caps::default()
    };
    let descriptors = process::raise_descriptor_limit();
    let caps = wanted.fitted_to(descriptors, !options.publish.is_empty());
    let (max_connections, max_handshakes) = (caps.connections, caps.handshakes);
    if (max_connections, max_handshakes) != (wanted.connections, wanted.handshakes)
        && wanted != Caps::default()
    {
        warn!(
            max_connections,
            max_handshakes, descriptors, "limits lowered to fit the descriptor limit"
        );
    } else {
        info!(max_connections, max_handshakes, descriptors, "limits");
    }
    caps
}
