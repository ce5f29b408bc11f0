//! `--check`: all that a start would find wrong, as far as that can be told without binding or writing.

use std::io::{self, Write};
use std::{os::unix::fs::FileTypeExt, slice};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Access, access};
use tercet_proto::internal::io::net::{Endpoint, Plan};
use tercet_proto::internal::os::{staged::folder_of, text::Files};

use super::load::{self, Occasion};
use super::monitor::ports::{Known, check_apart};
use super::{admin, options::Options};

pub fn run(options: &Options) -> Result<()> {
    let mut policy = load::policy(options, &Files::default(), Occasion::Check)?;
    let stored = load::client_store(options)?;
    stored.damage().map_or(Ok(()), Err)?;
    policy.joined = stored.members.joined;
    load::warn_of_missing_groups(&policy);
    if let Some(log) = &options.audit_log {
        let is_in_state = options.state_dir.as_deref() == Some(folder_of(log));
        let place = if log.exists() { log } else { folder_of(log) };
        ensure!(!log.is_dir(), "cannot open the audit log {}: it is a folder", log.display());
        // The state folder has been checked, and may not be there yet.
        if log.exists() || !is_in_state {
            access(place, Access::WRITE_OK)
                .with_context(|| format!("cannot open the audit log {}", log.display()))?;
        }
    }
    check_addresses(options)?;
    let (keys, services, published) =
        (policy.authorized.len(), policy.services.len(), policy.published.len());
    let counts = format!("authorized keys {keys}, services {services}, published {published}");
    Ok(writeln!(io::stdout(), "settings ok: {counts}")?)
}

fn check_addresses(options: &Options) -> Result<()> {
    let mut plans =
        Vec::from_iter(Known::default().plan(options)?.into_iter().map(|(_, plan)| plan));
    let admin = admin::socket::paths(options)?.into_iter().map(Endpoint::Unix);
    for endpoint in admin.chain(options.metrics.clone()) {
        plans.push(Plan::new(&endpoint, slice::from_ref(&endpoint), None)?);
    }
    for Plan { endpoint, .. } in &plans {
        let Endpoint::Unix(path) = endpoint else { continue };
        let is_free = path.symlink_metadata().map_or(true, |file| file.file_type().is_socket());
        ensure!(is_free, "cannot listen on {endpoint}: a file that is not a socket is in the way");
        // The state folder has been checked, and may not be there yet.
        if options.state_dir.as_deref() != Some(folder_of(path)) {
            access(folder_of(path), Access::WRITE_OK)
                .with_context(|| format!("cannot listen on {endpoint}"))?;
        }
    }
    check_apart(plans.iter())
}
