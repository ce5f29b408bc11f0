//! The `tercet` program. This is not part of the library's interface.

mod arguments;
mod audit;
mod eavesdropper;
mod identity;
mod key;
mod params;

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::Arc,
};

use anyhow::Result;
use clap::{CommandFactory, Parser};
use tercet_proto::{
    keyfile,
    net::Listener,
    os::{
        log::{self, Style},
        process::{self, StopSignals},
    },
};
use tokio::runtime::Builder;
use tracing::{info, warn};

use self::arguments::{Arguments, Command, TunnelArguments};
use crate::tunnel::{Tunnels, forward, pipe, publish};

pub fn command() -> clap::Command {
    Arguments::command()
}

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
            keyfile::create_psk(&path)?;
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
            serve(tunnel, async move |tunnels, signals| {
                let listener = Listener::activated()?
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
                let work = forward::run(Arc::clone(&tunnels), listener, warm.into());
                tunnels.run_then_drain(work, signals, drain.drain_timeout).await;
                Ok(())
            })?;
        }
        Command::Publish { tunnel, .. } if tunnel.daemon.insecure_paper_only => {
            let cause = "only a listed identity may publish; give --server-key in place of --insecure-paper-only\n";
            return Err(clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, cause).into());
        }
        Command::Publish { tunnel, target, warm, drain } => {
            info!("publishing {target} as {} on {}", tunnel.service, tunnel.daemon.server);
            serve(tunnel, async move |tunnels, signals| {
                let work = publish::run(Arc::clone(&tunnels), target, warm.into());
                tunnels.run_then_drain(work, signals, drain.drain_timeout).await;
                Ok(())
            })?;
        }
    }
    Ok(())
}

fn serve(
    arguments: TunnelArguments,
    work: impl AsyncFnOnce(Arc<Tunnels>, StopSignals) -> Result<()>,
) -> Result<()> {
    let tunnels =
        Tunnels::new(arguments.daemon.client()?, arguments.service, arguments.half_close_timeout);
    process::raise_descriptor_limit();
    process::run(Builder::new_multi_thread(), async { work(tunnels, StopSignals::new()?).await })?
}
