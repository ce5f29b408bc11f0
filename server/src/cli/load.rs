//! From options to a policy: reads every key file, and checks what can be checked.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Access, access};
use tercet_proto::Identity;
use tercet_proto::internal::os::staged::{self, create_private_folder, folder_of, is_same_file};
use tercet_proto::internal::os::{hook::Hook, keygen, text::Files, text::check_is_path};
use tercet_proto::internal::program::settings::PAPER_ONLY_WARNING;
use tercet_proto::internal::protocol::handshake::AliceSuite;
use tracing::{info, warn};

use super::options::{Options, Tables};
use crate::audit::log::LogFile;
use crate::clients::{Stored, folder};
use crate::keystore;
use crate::policy::Policy;
use crate::policy::authorized::AuthorizedKeys;
use crate::policy::destinations::{KeyDelivery, KeySink, Service};

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    Start,
    /// A reload makes no identity, since a key file that has gone missing is a mistake.
    Reload,
    /// `--check` writes nothing.
    Check,
}

pub fn client_store(options: &Options) -> Result<Stored> {
    Ok(options.state_dir.as_deref().map(Stored::read).transpose()?.unwrap_or_default())
}

pub fn audit_log(options: &Options) -> Result<Option<LogFile>> {
    Ok(options.audit_log.as_deref().map(LogFile::open).transpose()?)
}

pub fn warn_of_missing_groups(policy: &Policy) {
    let mut members = BTreeMap::<_, Vec<_>>::new();
    for (_, entry) in policy.clients() {
        policy
            .missing_groups(entry)
            .for_each(|group| members.entry(group).or_default().push(&entry.name));
    }
    for (group, names) in members {
        let (clients, first) = (names.len(), names.iter().min().map(|name| name.as_str()));
        warn!(
            clients,
            first, "there is no [group.{group}] in the configuration, so that group grants nothing"
        );
    }
}

/// The daemon rewrites its own files, and takes its log for nothing else.
fn check_files_apart(options: &Options) -> Result<()> {
    if let Some((state, listed)) = options.state_dir.as_ref().zip(options.authorized_keys.as_ref())
    {
        let own = state.join(folder::JOINED.name);
        ensure!(
            !is_same_file(listed, &own),
            "--authorized-keys names {}, which is the daemon's own list; leave the flag out",
            own.display()
        );
    }
    let Some(log) = &options.audit_log else { return Ok(()) };
    let in_state = options
        .state_dir
        .iter()
        .flat_map(|state| crate::clients::FILES.map(|name| state.join(name)));
    let given = [&options.config, &options.authorized_keys, &options.psk]
        .into_iter()
        .flatten()
        .chain(&options.identity);
    let is_taken = given.cloned().chain(in_state).any(|path| is_same_file(&path, log));
    ensure!(
        !is_taken,
        "--audit-log names {}, which the daemon uses for something else",
        log.display()
    );
    Ok(())
}

pub fn policy(options: &Options, files: &Files, occasion: Occasion) -> Result<Policy> {
    check_files_apart(options)?;
    let authorized = options.authorized_keys.as_ref().map(|path| AuthorizedKeys::read(files, path));
    let authorized = authorized.transpose()?.unwrap_or_default();
    let psk = options.psk.as_ref().map(|path| files.secret(path)).transpose()?;
    let state = options.state_dir.as_ref().filter(|_| occasion != Occasion::Reload);
    let keys = ("--key-dir", options.key_dir.as_ref(), options.key_mode);
    if let (_, Some(folder), Some(mode)) = keys {
        keystore::folder::check_mode(folder, mode, options.state_dir.as_deref())?;
    }
    for (flag, folder, mode) in [("--state-dir", state, None), keys] {
        let Some(folder) = folder else { continue };
        check_is_path(folder).context(flag)?;
        let unusable = || format!("cannot use {} as {flag}", folder.display());
        check_writable(folder).with_context(unusable)?;
        if occasion != Occasion::Check {
            staged::create_key_folder(folder, mode).with_context(unusable)?;
        }
    }
    let suite = if options.insecure_paper_only {
        warn!("{PAPER_ONLY_WARNING}");
        AliceSuite::InsecurePaperOnly
    } else {
        let may_create = options.create_identity || options.identity.is_empty();
        let load = |path: &PathBuf| identity(files, path, may_create, occasion).transpose();
        let identities = identity_paths(options)?.iter().filter_map(load).collect::<Result<_>>()?;
        let lists_nobody = authorized.len() == 0 && options.state_dir.is_none();
        if let Some(path) = options.authorized_keys.as_ref().filter(|_| lists_nobody) {
            warn!(
                "{} is empty of keys, so every client will be refused; add each client's .pub line",
                path.display()
            );
        }
        AliceSuite::Hybrid { identities, psk }
    };
    let policy = assemble(options, suite, authorized);
    if policy.services.is_empty() && policy.published.is_empty() && policy.keys.has_no_destination()
    {
        warn!("there is nothing to serve; add --service, --publish, --key-dir or --key-exec");
    }
    Ok(policy)
}

/// Makes a policy from options and keys that have been read, so the confined process can do it too.
pub fn assemble(options: &Options, suite: AliceSuite, authorized: AuthorizedKeys) -> Policy {
    let mut policy = Policy::new(suite, authorized);
    let Tables { service, publish, allow_visitors } = &options.tables;
    for (name, endpoint) in service.iter().cloned() {
        let proxy_header = options.proxy_protocol.contains(&name);
        policy.services.insert(name, Service::Target { endpoint, proxy_header });
    }
    policy.published = publish.iter().map(|(name, _)| (name.clone(), None)).collect();
    let udp = service.iter().chain(publish).filter(|(_, at)| at.is_udp());
    policy.udp = udp.map(|(name, _)| name.clone()).collect();
    for (name, networks) in allow_visitors {
        policy.published.entry(name.clone()).or_default().get_or_insert_default().add(networks);
    }
    options.accept_proxy_from.iter().for_each(|networks| policy.proxies.add(networks));
    let (folder, is_quoted) = (options.hook_folder.clone(), options.log_hook_output);
    let hook = |command| KeySink::Hook(Hook { command, folder, shows_output: false, is_quoted });
    policy.keys = KeyDelivery {
        folder: options.key_dir.clone(),
        mode: options.key_mode,
        sink: options.key_exec.clone().map(hook),
        ttl: options.key_ttl,
        state: options.state_dir.clone(),
    };
    (policy.groups, policy.is_audited) = (options.groups.clone(), options.audit_log.is_some());
    policy.settings = options.settings;
    policy
}

fn identity_paths(options: &Options) -> Result<Vec<PathBuf>> {
    let Some(state) = &options.state_dir else { return Ok(options.identity.clone()) };
    let own = state.join("identity");
    if options.identity.is_empty() {
        ensure!(
            own.exists() || folder::Folder::read(state)?.1.joined.len() == 0,
            "{} is missing, and the clients that have joined would refuse a new one; restore it, or give --identity",
            own.display()
        );
        return Ok(vec![own]);
    }
    if own.exists() && !options.identity.iter().any(|path| is_same_file(path, &own)) {
        warn!(
            "{} is not in use, since --identity does not list it; remove it once no client needs it",
            own.display()
        );
    }
    Ok(options.identity.clone())
}

fn identity(
    files: &Files,
    path: &Path,
    may_create: bool,
    occasion: Occasion,
) -> Result<Option<Identity>> {
    if path.try_exists().unwrap_or(true) || files.has_kept(path) {
        return Ok(Some(files.secret(path)?));
    }
    check_is_path(path).context("--identity")?;
    let (shown, public) = (path.display(), keygen::public_path(path));
    match occasion {
        Occasion::Start if may_create => {
            create_private_folder(folder_of(path))
                .with_context(|| format!("cannot make the folder for {shown}"))?;
            let identity = keygen::create_identity(path, keygen::local_name(Some("tercetd")))?;
            info!("made the identity {shown}; invite clients, or give them {}", public.display());
            Ok(Some(identity))
        }
        Occasion::Check if may_create => {
            check_writable(folder_of(path)).with_context(|| format!("cannot make {shown}"))?;
            let orphan = public.display();
            ensure!(!public.exists(), "cannot make {shown}, because {orphan} exists without it");
            info!("{shown} will be made at the first start");
            Ok(None)
        }
        Occasion::Reload => {
            bail!("{shown}: no such file; a reload makes no identity, so use `tercet keygen`")
        }
        _ => bail!("{shown}: no such file; check the path, or add --create-identity to make it"),
    }
}

/// Checks that `folder` can be written to, or made.
fn check_writable(folder: &Path) -> Result<()> {
    let existing = folder.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    ensure!(existing.is_dir(), "{} is not a folder", existing.display());
    Ok(access(existing, Access::WRITE_OK | Access::EXEC_OK)?)
}
