//! `forward`, `publish` and `pipe`, which read their keys and bind their ports, and then confine themselves.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use tercet_proto::internal::log::{self, Style};
use tercet_proto::internal::sandbox::{self, Allowance, Mode};
use tercet_proto::internal::{init, process, signals, staged::folder_of, text::Files};
use tokio::runtime::Builder;

use super::arguments::TunnelArguments;
use super::spec::{Job, Loaded, unix_path};
use super::{calling::Calling, serve, servers, sockets::Sockets};
use crate::tunnel::pipe::{self, Ending};
use crate::tunnel::stdio::Surroundings;

pub fn run_job(job: Job, mode: Mode) -> ExitCode {
    let files = Files::default();
    let load = move || Loaded::new(vec![(job.clone(), None)], &files);
    let first = load.clone();
    let load = move || {
        load().map_err(|error| if mode == Mode::Off { error } else { blaming_the_sandbox(error) })
    };
    let prepare = move || {
        let loaded = first()?;
        let (sockets, mut allowance) = (Sockets::for_lone_entry(&loaded)?, Allowance::default());
        for entry in &loaded.entries {
            allowance = allowance_for(&entry.spec.calling, &entry.spec.job.daemon().server, true);
            allowance.removes.extend(entry.socket_files().map(|path| folder_of(path).into()));
            allowance.reaches_other_users |= allowance
                .removes
                .iter()
                .any(|folder| leads_through_anothers(folder))
                || matches!(&entry.spec.job, Job::Publish(it) if unix_path(&it.target).is_some());
        }
        Ok(((loaded, sockets), allowance))
    };
    run(Style::Text, mode, prepare, |(loaded, sockets)| {
        serve::run(process::multi_threaded(), move || Ok((loaded, sockets)), load)
    })
}

pub fn run_pipe(tunnel: TunnelArguments, mode: Mode) -> ExitCode {
    let arguments = tunnel.clone();
    let prepare = move || {
        signals::ignored_at_start();
        let calling = Calling::for_tunnel(&arguments)?;
        let allowance = allowance_for(&calling, &arguments.daemon.server, false);
        Ok(((calling.client(&Files::default())?, Surroundings::new()?), allowance))
    };
    run(Style::Brief, mode, prepare, move |(client, surroundings)| {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(pipe::run(
            &client,
            &tunnel.service,
            tunnel.relay(),
            tunnel.resume.unwrap_or_default(),
            surroundings,
        ));
        // A thread may be blocked on stdin for ever.
        runtime.shutdown_background();
        if let Ending::Signalled(signal) = outcome? {
            // As the signal would have, without a word.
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
    prepare: impl FnOnce() -> Result<(T, Allowance)> + Send + 'static,
    work: impl FnOnce(T) -> Result<()> + Send + 'static,
) -> ExitCode {
    log::start_here(style);
    let confine = |prepared: Result<(T, Allowance)>| {
        let (prepared, allowance) = prepared?;
        Ok((
            prepared,
            sandbox::confine(mode, Some(&allowance)).map_err(|missing| anyhow!(missing))?,
        ))
    };
    init::supervise("tercet", prepare, confine, move |confined: Result<(T, sandbox::Report)>| {
        exit_code(confined.and_then(|(prepared, report)| {
            let _log = log::detach();
            log::warn_of_mistakes();
            // ssh would show it at every login.
            if style != Style::Brief {
                report.warn_of_gaps();
            }
            work(prepared)
        }))
    })
}

/// A key file is replaced by renaming, so to read it again takes leave to read its whole folder.
fn allowance_for(calling: &Calling, server: &str, reloads: bool) -> Allowance {
    let (mut files, followed) = calling.files_in_use();
    files.extend(
        followed
            .as_ref()
            .and(servers::folder().ok())
            .map(|folder| folder.join(format!("{server}.toml"))),
    );
    files.retain(|_| reloads);
    let folders_of = |file: &PathBuf| {
        let folders = [absolute(file), file.canonicalize()]
            .into_iter()
            .flatten()
            .map(|file| folder_of(&file).to_owned());
        // As with /dev/stdin, only the file itself is wanted.
        folders.filter(|folder| {
            !["/dev", "/dev/fd"].map(Path::new).contains(&&**folder) && !folder.starts_with("/proc")
        })
    };
    let reads = Vec::from_iter(files.iter().flat_map(folders_of).chain(files.clone()));
    let writes = Vec::from_iter(followed.iter().flat_map(folders_of));
    let dials_unix = calling.addresses.iter().any(|at| unix_path(at).is_some());
    let reaches_other_users =
        dials_unix || reads.iter().chain(&writes).any(|path| leads_through_anothers(path));
    Allowance { reads, writes, reaches_other_users, removes: Vec::new() }
}

fn leads_through_anothers(path: &Path) -> bool {
    let user = rustix::process::geteuid().as_raw();
    absolute(path)
        .unwrap_or_default()
        .ancestors()
        .any(|step| step.metadata().is_ok_and(|it| it.uid() != user))
}

fn blaming_the_sandbox(error: anyhow::Error) -> anyhow::Error {
    match format!("{error:#}") {
        cause if cause.contains("(os error 13)") => anyhow!(
            "{cause}; the sandbox allows only the folders that the keys were in at the start, so if they have moved, restart"
        ),
        _ => error,
    }
}
