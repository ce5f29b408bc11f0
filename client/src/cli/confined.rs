//! `forward`, `publish` and `pipe`, which read their keys and bind their ports, and then confine themselves.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, absolute};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use tercet_proto::internal::os::sandbox::{self, Allowance, Mode};
use tercet_proto::internal::os::{fork, fork::Side, signals, staged::folder_of, text::Files};
use tercet_proto::internal::program::{log, log::Style, process};
use tokio::runtime::Builder;

use super::spec::{Entry, Job, Loaded, unix_path};
use super::{arguments::TunnelArguments, connection_config::ConnectionConfig, monitor::Monitor};
use super::{monitor_client, serve, servers, sockets::Sockets};
use crate::tunnel::pipe::{self, Ending};
use crate::tunnel::stdio::Preopened;

pub fn run_job(job: Job, mode: Mode) -> ExitCode {
    let (monitor, files) =
        (Monitor { daemon: job.daemon().clone(), reloads: true }, Files::default());
    let load = move || Loaded::new(vec![(job.clone(), None)], &files);
    let first = load.clone();
    let prepare = move || {
        let loaded = first()?;
        let sockets = Sockets::for_lone_entry(&loaded)?;
        let allowance = loaded.entries.first().map(allowance_for_entry).unwrap_or_default();
        Ok(((loaded, sockets, allowance.dials_unix || mode == Mode::Off), allowance))
    };
    run(Style::Text, mode, monitor, prepare, move |(loaded, sockets, may_dial_unix)| {
        let load = move || {
            let loaded = load()?;
            let needs_unix = loaded.entries.iter().any(|entry| dials_unix(&entry.spec.config));
            ensure!(
                may_dial_unix || !needs_unix,
                "the sandbox allows no unix socket, so this address needs a restart"
            );
            Ok(loaded)
        };
        serve::run(process::multi_threaded(), move || Ok((loaded, sockets)), load)
    })
}

pub fn run_pipe(tunnel: TunnelArguments, mode: Mode) -> ExitCode {
    let (monitor, arguments) =
        (Monitor { daemon: tunnel.daemon.clone(), reloads: false }, tunnel.clone());
    let prepare = move || {
        signals::ignored_at_start();
        let config = ConnectionConfig::for_tunnel(&arguments)?;
        let dials_unix = dials_unix(&config);
        let allowance =
            Allowance { dials_unix, reaches_other_users: dials_unix, removes: Vec::new() };
        Ok(((config.client(&Files::default())?, Preopened::new()?), allowance))
    };
    run(Style::Brief, mode, monitor, prepare, move |(client, preopened)| {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (service, resume) = (&tunnel.service, tunnel.resume.unwrap_or_default());
        let piping = pipe::run(&client, service, tunnel.relay(), resume, preopened);
        let outcome = runtime.block_on(piping);
        // A thread may be blocked on stdin for ever.
        runtime.shutdown_background();
        if let Ending::Signalled(signal) = outcome? {
            monitor_client::stop();
            // The process exits silently, with the status that the signal would have given it.
            std::process::exit(128 + signal.as_raw_value());
        }
        Ok(())
    })
}

/// Prints the error that ends a command.
pub fn exit_code(outcome: Result<()>) -> ExitCode {
    match outcome.map_err(anyhow::Error::downcast::<clap::Error>) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Ok(usage)) => process::exit_with_usage(&usage),
        Err(Err(error)) => process::report("tercet", &error),
    }
}

fn run<T: Send + 'static>(
    style: Style,
    mode: Mode,
    monitor: Monitor,
    prepare: impl FnOnce() -> Result<(T, Allowance)> + Send + 'static,
    work: impl FnOnce(T) -> Result<()> + Send + 'static,
) -> ExitCode {
    let side = (mode != Mode::Off).then(fork::split).transpose();
    let monitor = match side.context("cannot start the sandbox's monitor") {
        Ok(Some(Side::Monitor(socket))) => monitor.run(&socket),
        Ok(Some(Side::Confined { socket, monitor, .. })) => Some((socket, monitor)),
        Ok(None) => None,
        Err(error) => return exit_code(Err(error)),
    };
    log::start_here(style);
    let confine = |prepared: Result<(T, Allowance)>| {
        monitor.into_iter().for_each(|(socket, child)| monitor_client::start(socket, child));
        let (prepared, allowance) = prepared?;
        let report = sandbox::confine(mode, Some(&allowance)).map_err(anyhow::Error::msg)?;
        Ok((prepared, report))
    };
    process::supervise("tercet", prepare, confine, move |confined: Result<(T, sandbox::Report)>| {
        let outcome = confined.and_then(|(prepared, report)| {
            let _log = log::detach();
            log::warn_of_mistakes();
            // `pipe` gives no warning, since ssh would show it at every login.
            if style != Style::Brief {
                report.warn_of_gaps();
            }
            work(prepared)
        });
        monitor_client::stop();
        exit_code(outcome)
    })
}

fn allowance_for_entry(entry: &Entry) -> Allowance {
    let (job, config) = (&entry.spec.job, &entry.spec.config);
    let has_unix_target = matches!(job, Job::Publish(it) if unix_path(&it.target).is_some());
    let dials_unix = has_unix_target || dials_unix(config);
    let removes = Vec::from_iter(entry.socket_files().map(|path| folder_of(path).to_owned()));
    // At a reload the confined process looks at these paths itself, though its monitor opens them.
    let (files, joined) = config.files_in_use();
    let mut paths =
        files.into_iter().chain(joined.and(servers::folder().ok())).chain(removes.clone());
    let reaches_other_users = dials_unix || paths.any(|path| leads_through_anothers(&path));
    Allowance { removes, dials_unix, reaches_other_users }
}

fn dials_unix(config: &ConnectionConfig) -> bool {
    config.addresses.iter().any(|at| unix_path(at).is_some())
}

fn leads_through_anothers(path: &Path) -> bool {
    let user = rustix::process::geteuid().as_raw();
    let ways = [absolute(path), path.canonicalize()];
    ways.iter()
        .flatten()
        .flat_map(|path| path.ancestors())
        .any(|step| step.metadata().is_ok_and(|it| it.uid() != user))
}
