//! The `tercet` program.

mod arguments;
mod clashes;
mod confined;
mod connection_config;
mod identity;
mod join;
mod key;
mod monitor;
mod monitor_client;
mod notes;
mod paper;
mod paths;
mod rotations;
mod running;
mod serve;
pub mod servers;
mod sockets;
mod spec;
mod status;
mod supervisor;
pub mod up;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::CommandFactory;
use tercet_proto::internal::os::{init, keygen, resources, text::Files};
use tercet_proto::internal::program::{log, log::Style, process};
use tokio::runtime::Builder;

use self::arguments::{Arguments, Command, KeyArguments, UpArguments};
use self::paper::{audit, params};
use self::spec::{Job, Loaded};
use self::{confined::exit_code, sockets::Sockets};

/// The commands and flags.
pub fn command() -> clap::Command {
    Arguments::command()
}

/// Runs the program. No other thread may be running.
pub fn main() -> ExitCode {
    process::guard("tercet", run_command)
}

fn run_command() -> ExitCode {
    init::hold_signals();
    resources::forbid_core_dumps();
    let command = arguments::parse(&Vec::from_iter(std::env::args_os()))
        .unwrap_or_else(|usage| process::exit_with_usage(&usage));
    match command {
        Command::Forward(it) => confined::run_job(Job::Forward(it.arguments), it.sandbox),
        Command::Publish(it) => confined::run_job(Job::Publish(it.arguments), it.sandbox),
        Command::Pipe(it) => confined::run_pipe(it.arguments, it.sandbox),
        unconfined => process::supervise_only("tercet", || match unconfined {
            Command::Up(arguments) => up(&arguments),
            Command::Key(key) if key.every.is_some() => exit_code(rotate(key)),
            brief => exit_code(run(brief)),
        }),
    }
}

fn rotate(key: KeyArguments) -> Result<()> {
    let (_log, files) = (log::start(Style::Text), Files::default());
    let load = move || Loaded::new(vec![(Job::Key(key.clone()), None)], &files);
    let first = load.clone();
    serve::run(Builder::new_current_thread(), move || Ok((first()?, Sockets::default())), load)
}

/// The file says how to log, so it is read before the log starts, and again for its warnings.
fn up(arguments: &UpArguments) -> ExitCode {
    let (files, arguments) = (Files::default(), arguments.clone());
    let format = up::File::read(&arguments, &files)
        .map_or(arguments.log_format, |file| file.arguments.log_format);
    let style = match format {
        _ if arguments.check => Style::Brief,
        Some(log::Format::Json) => Style::Json,
        _ => Style::Text,
    };
    let log = log::start(style);
    let outcome = if arguments.check {
        up::File::read(&arguments, &files).and_then(|file| file.check(&files))
    } else {
        let load = move || up::File::read(&arguments, &files)?.load(&files);
        let first = load.clone();
        serve::run(process::multi_threaded(), move || Ok((first()?, Sockets::passed()?)), load)
    };
    process::finish(log, style == Style::Json, "tercet", outcome)
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    process::run(Builder::new_current_thread(), command)?
}

fn run(command: Command) -> Result<()> {
    let (_log, mut stdout) = (log::start(Style::Brief), io::stdout());
    match command {
        Command::Keygen { psk: Some(path), .. } => {
            keygen::create_psk(&path)?;
            let advice = "keep it secret, and copy it to the other end";
            let _ = writeln!(io::stderr(), "wrote {} ({advice})", path.display());
        }
        Command::Keygen { file, name, psk: None } => identity::keygen(file, name)?,
        Command::Pubkey { file } => writeln!(stdout, "{}", identity::public(file)?)?,
        Command::Fingerprint { file } => {
            writeln!(stdout, "{}", identity::public(file)?.fingerprint())?
        }
        Command::Params { set, json } => params::print(&mut stdout, set, json)?,
        Command::Audit { params, trials, json } => audit::print(&mut stdout, params, trials, json)?,
        Command::Join(arguments) => block_on(join::run(&arguments))?,
        Command::Status { daemon, json } => block_on(status::run(&daemon, json))?,
        Command::Key(arguments) => block_on(key::run_once(&arguments))?,
        // `run_command` runs these commands itself.
        Command::Forward(_) | Command::Publish(_) | Command::Pipe(_) | Command::Up(_) => {}
    }
    Ok(())
}
