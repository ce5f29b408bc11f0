//! The `tercet` program.

mod arguments;
mod identity;
mod key;
mod paper;

use std::io::{self, Write};
use std::{process::ExitCode, sync::Arc};

use anyhow::Result;
use clap::{CommandFactory, Parser};
use tercet_proto::internal::log::{self, Style};
use tercet_proto::internal::{keygen, net::Listener, process, signals::StopSignals, systemd};
use tokio::runtime::Builder;
use tracing::{info, warn};

use self::arguments::{Arguments, Command, DrainArguments, TunnelArguments};
use self::paper::{audit, params};
use crate::tunnel::{context::Tunnels, forward, pipe, publish};

/// The commands and flags.
pub fn command() -> clap::Command {
    Arguments::command()
}

/// Runs the program.
pub fn main() -> ExitCode {
    process::forbid_core_dumps();
    let command = Arguments::parse().command;
    let runs_for_long = match &command {
        Command::Key(key) => key.every.is_some(),
        other => matches!(other, Command::Forward { .. } | Command::Publish { .. }),
    };
    let log = log::start(if runs_for_long { Style::Text } else { Style::Brief });
    let outcome = run(command);
    drop(log);
    match outcome.map_err(anyhow::Error::downcast::<clap::Error>) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Ok(usage)) => usage.exit(),
        Err(Err(error)) => process::report("tercet", &error),
    }
}

fn run(command: Command) -> Result<()> {
    let mut stdout = io::stdout();
    match command {
        Command::Keygen { psk: Some(path), .. } => {
            keygen::create_psk(&path)?;
            let _ = writeln!(
                io::stderr(),
                "wrote {} (keep it secret, and copy it to the other end)",
                path.display()
            );
        }
        Command::Keygen { file, name, psk: None } => identity::keygen(file, name)?,
        Command::Pubkey { file } => writeln!(stdout, "{}", identity::public(file)?)?,
        Command::Fingerprint { file } => {
            writeln!(stdout, "{}", identity::public(file)?.fingerprint())?
        }
        Command::Params { set, json } => params::print(&mut stdout, set, json)?,
        Command::Audit { params, trials, json } => audit::print(&mut stdout, params, trials, json)?,
        Command::Key(arguments) => {
            process::run(Builder::new_current_thread(), key::run(&arguments))??
        }
        Command::Pipe(TunnelArguments { daemon, service, half_close_timeout }) => {
            process::run(
                Builder::new_current_thread(),
                pipe::run(&daemon.client()?, &service, half_close_timeout),
            )??;
        }
        Command::Forward { tunnel, listen, warm, socket_mode, drain } => {
            serve(tunnel, drain, move |tunnels| {
                let listener = systemd::activated()?
                    .map_or_else(|| Listener::bind(&listen, socket_mode), Ok)?;
                anyhow::ensure!(
                    !listener.endpoints().is_empty(),
                    "no socket was passed in; give --listen ADDR"
                );
                if listener.is_beyond_loopback() {
                    warn!(
                        "listening beyond loopback: anyone who can connect here uses the service as you, unencrypted"
                    );
                }
                process::announce("listening", &listener, &listen);
                Ok(forward::run(tunnels, listener, warm.into()))
            })?;
        }
        Command::Publish { tunnel, .. } if tunnel.daemon.insecure_paper_only => {
            let cause = "only a listed identity may publish; give --server-key in place of --insecure-paper-only\n";
            return Err(clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, cause).into());
        }
        Command::Publish { tunnel, target, warm, drain } => {
            info!("publishing {target} as {} on {}", tunnel.service, tunnel.daemon.server);
            serve(tunnel, drain, move |tunnels| Ok(publish::run(tunnels, target, warm.into())))?;
        }
    }
    Ok(())
}

/// Runs the work that `start` gives until a signal comes, and then drains.
fn serve<F: Future<Output = ()>>(
    arguments: TunnelArguments,
    drain: DrainArguments,
    start: impl FnOnce(Arc<Tunnels>) -> Result<F>,
) -> Result<()> {
    let tunnels =
        Tunnels::new(arguments.daemon.client()?, arguments.service, arguments.half_close_timeout);
    process::raise_descriptor_limit();
    process::run(Builder::new_multi_thread(), async {
        let mut signals = StopSignals::new()?;
        let work = start(Arc::clone(&tunnels))?;
        systemd::notify_ready();
        tokio::select! {
            () = work => {}
            () = signals.next() => {}
        }
        signals.drain(&tunnels.drain, drain.drain_timeout, Some(tunnels.drain.open.len())).await;
        Ok(())
    })?
}
