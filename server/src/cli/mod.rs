//! The `tercetd` program. The process that was started faces the network, and is confined. Its child,
//! the monitor, does all that needs this machine.

mod accepting;
mod admin;
mod check;
mod commands;
pub mod config;
mod daemon;
mod ipc;
mod load;
mod messages;
pub mod monitor;
mod monitor_client;
mod options;
mod running;

use std::os::fd::AsRawFd;
use std::{env, ffi::OsString, fs::File, process::ExitCode};

use anyhow::{Context, Result};
use clap::{CommandFactory, error::ErrorKind};
use tercet_proto::internal::os::text::Files;
use tercet_proto::internal::os::{allocator, fork, fork::Side, init, resources, systemd};
use tercet_proto::internal::program::{log, log::Style, process};
use tercet_proto::internal::protocol::invitation;

use self::options::Options;

/// The flags.
pub fn command() -> clap::Command {
    Options::command()
}

/// Runs the program. No other thread may be running.
pub fn main() -> ExitCode {
    process::guard("tercetd", run)
}

fn run() -> ExitCode {
    init::hold_signals();
    resources::forbid_core_dumps();
    let arguments: Vec<OsString> = env::args_os().collect();
    if invitation::is_among(arguments.iter().map(AsRef::as_ref)) {
        let cause =
            "an invitation is for `tercet join`; to withdraw one, give `tercetd revoke` its NAME";
        command().error(ErrorKind::InvalidValue, cause).exit();
    }
    let flags = config::flags(&arguments).unwrap_or_else(|usage| process::exit_with_usage(&usage));
    let stand_alone = flags.config.is_none() && flags.admin_command.is_none();
    if stand_alone && let Err(mistake) = flags.check_together() {
        command().error(ErrorKind::ArgumentConflict, mistake).exit();
    }
    if flags.admin_command.is_some() || flags.check {
        return process::supervise_only("tercetd", move || run_briefly(&arguments, &flags));
    }
    split(arguments).unwrap_or_else(|error| process::report("tercetd", &error))
}

fn run_briefly(arguments: &[OsString], flags: &Options) -> ExitCode {
    if let Some(command) = &flags.admin_command {
        return process::finish((), false, "tercetd", admin::command::run(command, flags));
    }
    match config::resolve(arguments, &Files::default()) {
        Ok(options) => {
            let is_json = options.style() == Style::Json;
            let log = log::start(if is_json { Style::Json } else { Style::Brief });
            process::finish(log, is_json, "tercetd", check::run(&options))
        }
        Err(error) => process::report("tercetd", &error),
    }
}

fn split(arguments: Vec<OsString>) -> Result<ExitCode> {
    let (passed, descriptors) = (systemd::passed()?, resources::raise_descriptor_limit());
    match fork::split().context("cannot start the monitor")? {
        Side::Monitor(socket) => {
            init::release_signals();
            allocator::keep_trim();
            Ok(monitor::main(socket, arguments, passed))
        }
        Side::Confined { socket, monitor, alive } => {
            drop(passed);
            // Whatever else the daemon was started with, such as a secret's pipe, is the monitor's alone.
            resources::close_inherited(|it| ![socket.as_raw_fd(), alive].contains(&it));
            let _ = File::open("/dev/null").map(rustix::stdio::dup2_stdin);
            Ok(daemon::main(socket, daemon::Startup { monitor, descriptors }))
        }
    }
}
