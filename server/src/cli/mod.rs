//! The `tercetd` program. The process that was started faces the network, and is confined. Its child,
//! the monitor, does all that needs this machine.

mod accepting;
mod admin;
mod asking;
mod check;
pub mod config;
mod daemon;
mod line;
mod load;
mod messages;
pub mod monitor;
mod options;
mod running;

use std::os::unix::net::UnixStream;
use std::{env, ffi::OsString, io, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, error::ErrorKind};
use tercet_proto::internal::log::{self, Style};
use tercet_proto::internal::{init, invitation, process, systemd, text::Files};

use self::options::Options;

/// What only the program's own crate may do, since it is `unsafe`.
pub struct Libc {
    /// Gives the child's id in the parent, and 0 in the child.
    pub fork: fn() -> io::Result<i32>,
    /// Starts a thread that hands freed memory back.
    pub keep_trim: fn(),
}

/// The flags.
pub fn command() -> clap::Command {
    Options::command()
}

/// Runs the program. No other thread may be running.
pub fn main(libc: Libc) -> ExitCode {
    init::hold_signals();
    process::forbid_core_dumps();
    let arguments: Vec<OsString> = env::args_os().collect();
    if invitation::is_among(arguments.iter().map(AsRef::as_ref)) {
        let cause =
            "an invitation is for `tercet join`; to withdraw one, give `tercetd revoke` its NAME";
        command().error(ErrorKind::InvalidValue, cause).exit();
    }
    let flags = config::flags(&arguments).unwrap_or_else(|usage| process::exit_with_usage(&usage));
    if let (Err(mistake), None, None) = (flags.check_together(), &flags.config, &flags.request) {
        command().error(ErrorKind::ArgumentConflict, mistake).exit();
    }
    if flags.request.is_some() || flags.check {
        return init::supervise(
            "tercetd",
            || {},
            |()| {},
            move |()| run_briefly(&arguments, &flags),
        );
    }
    split(arguments, libc).unwrap_or_else(|error| process::report("tercetd", &error))
}

fn run_briefly(arguments: &[OsString], flags: &Options) -> ExitCode {
    if let Some(request) = &flags.request {
        return process::finish((), false, "tercetd", admin::command::run(request, flags));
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

fn split(arguments: Vec<OsString>, libc: Libc) -> Result<ExitCode> {
    let (passed, descriptors) = (systemd::passed()?, process::raise_descriptor_limit());
    let (ours, monitors) = UnixStream::pair()?;
    let monitor = (libc.fork)()?;
    if monitor == 0 {
        drop(ours);
        init::release_signals();
        (libc.keep_trim)();
        return Ok(monitor::main(monitors, arguments, passed));
    }
    drop((monitors, passed));
    Ok(daemon::main(ours, daemon::Birth { monitor, descriptors }, libc.keep_trim))
}
