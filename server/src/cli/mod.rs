//! The `tercetd` program.

pub mod config;
mod daemon;
mod handover;
mod load;
mod monitor;
mod options;

use std::io::{self, Write};
use std::{env, ffi::OsString, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, error::ErrorKind};
use tercet_proto::internal::log::{self, Style};
use tercet_proto::internal::{init, process, text::Files};

use self::load::Occasion;
use self::options::{LogFormat, Options};

/// The flags.
pub fn command() -> clap::Command {
    Options::command()
}

/// Runs the program.
pub fn main() -> ExitCode {
    init::supervise("tercetd", run)
}

fn run() -> ExitCode {
    process::forbid_core_dumps();
    let arguments: Vec<OsString> = env::args_os().collect();
    let files = Files::default();
    let options =
        match config::resolve(&arguments, &files).map_err(anyhow::Error::downcast::<clap::Error>) {
            Ok(options) => options,
            Err(Ok(usage)) => usage.exit(),
            Err(Err(error)) => return process::report("tercetd", &error),
        };
    if let Err(mistake) = options.check_together() {
        match &options.config {
            Some(path) => {
                return process::report("tercetd", &format_args!("{}: {mistake}", path.display()));
            }
            None => command().error(ErrorKind::ArgumentConflict, mistake).exit(),
        }
    }

    let json = options.log_format == LogFormat::Json;
    let log = log::start(match (json, options.check) {
        (true, _) => Style::Json,
        (false, true) => Style::Brief,
        (false, false) => Style::Text,
    });
    match if options.check { check(&options) } else { serve(arguments, options, files) } {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if json => {
            tracing::error!("{error:#}");
            ExitCode::FAILURE
        }
        Err(error) => {
            drop(log);
            process::report("tercetd", &error)
        }
    }
}

fn check(options: &Options) -> Result<()> {
    let policy = load::policy(options, &Files::default(), Occasion::Check)?;
    load::check_addresses(options)?;
    let (keys, services, published) =
        (policy.authorized.len(), policy.services.len(), policy.published.len());
    Ok(writeln!(
        io::stdout(),
        "settings ok: authorized keys {keys}, services {services}, published {published}"
    )?)
}

fn serve(arguments: Vec<OsString>, options: Options, files: Files) -> Result<()> {
    process::run(
        tokio::runtime::Builder::new_multi_thread(),
        daemon::run(arguments, options, files),
    )?
}
