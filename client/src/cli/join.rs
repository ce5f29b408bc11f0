//! `tercet join`.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{keygen, staged::is_same_file, text, text::Files};
use tercet_proto::internal::protocol::{invitation, name};
use tercet_proto::{Identity, Invitation, Name};
use tracing::warn;
use zeroize::Zeroizing;

use super::servers::{self, Draft};
use super::{arguments::JoinArguments, connection_config, identity, paths, status};
use crate::{client::Client, error::ErrorKind, join::Rights};

const MAX_INPUT: usize = 64 << 10;

pub async fn run(arguments: &JoinArguments) -> Result<()> {
    let invitation = match arguments.invitation.join(" ".as_ref()).to_string_lossy().as_ref() {
        "" | "-" => read_invitation()?,
        words => words.parse()?,
    };
    let (address, fingerprint) = (invitation.address(), invitation.fingerprint());
    let addresses = Endpoint::servers(address).context("the invitation's address")?;
    let host =
        addresses.first().and_then(Endpoint::host_and_port).map_or("local", |(host, _)| host);
    let name = arguments.name.clone().unwrap_or_else(|| name::sanitized(host));
    let proxy = connection_config::choose_proxy(&arguments.proxy)?;
    let receipt = receipt(&invitation);
    let receipts = servers::receipts(&name);
    if receipts.contains(&receipt) && has_same_files(&name, arguments) {
        return already_joined(&name);
    }
    let known = servers::same_server(&name, &[fingerprint])?;
    // Release 2 left no receipt, so only the daemon can say whether this invitation is the same.
    // An ephemeral client may have been removed since, so it asks again too.
    let provisional = format!("{receipt} ephemeral");
    let may_be_repeat = known.is_some() && (receipts.is_empty() || receipts.contains(&provisional));
    let (earlier, earlier_psk) =
        known.map(|server| (server.identity, server.psk)).unwrap_or_default();
    if let Some((asked, earlier)) = arguments.identity.as_ref().zip(earlier.as_ref()) {
        ensure!(
            is_same_file(asked, earlier),
            "you have joined {name} with the identity {}; to join with another too, choose another name with --as",
            earlier.display()
        );
    }
    let psk_path = arguments.psk.clone().or(earlier_psk);
    let psk = psk_path.as_ref().map(|path| Files::default().secret(path)).transpose()?;
    let identity_path =
        arguments.identity.clone().or(earlier).map_or_else(paths::default_identity, Ok)?;
    let identity = load_or_make(&identity_path)?;
    let draft_with = |new: &String| {
        let mut all =
            Vec::from_iter(receipts.iter().filter(|old| !old.starts_with(&receipt)).cloned());
        all.push(new.clone());
        Draft::new(&name, &invitation, &identity_path, psk_path.as_deref(), &all)
    };
    let draft = match draft_with(&receipt) {
        Err(_) if may_be_repeat && receipts.contains(&provisional) => None,
        Err(error) if may_be_repeat => return presumably_joined(&name, &error),
        draft => Some(draft?),
    };

    let client = Client::invited(&invitation, identity, psk)?
        .through(proxy)
        .handshake_timeout(arguments.handshake_timeout);
    let joined = match client.redeem(&invitation, arguments.own_name.as_ref()).await {
        Err(error) if may_be_repeat && error.kind() == ErrorKind::Connection => {
            return presumably_joined(&name, &error.into());
        }
        joined => joined?,
    };
    // With no draft, the folder cannot be written, and the file from the earlier join serves.
    if let Some(draft) = draft {
        let draft = if joined.rights.is_ephemeral { draft_with(&provisional) } else { Ok(draft) };
        draft.and_then(|draft| draft.commit(&joined.server_key)).context(
            "the daemon has listed you, but this end could not note it; mend that, and join again",
        )?;
    }
    if let Some(wanted) = &arguments.own_name
        && !joined.rights.name.as_str().ends_with(&format!(".{wanted}"))
    {
        warn!(
            "the daemon calls you {}; --name counts only at the first join by a reusable invitation, and only if that name is free",
            joined.rights.name
        );
    }
    let (rights, server) = (&joined.rights, Endpoint::list(&addresses));
    let (shown, next) = (status::show_rights(rights), suggestion(&name, rights));
    let report = format!("joined {name} at {server}\n{shown}try:         {next}\n");
    // The join has succeeded, so a closed stdout is no failure.
    let _ = io::stdout().write_all(report.as_bytes());
    Ok(())
}

/// Tells this invitation from any other, and gives nothing of it away.
fn receipt(invitation: &Invitation) -> String {
    let hash = Sha256::new_with_prefix(b"tercet/1 receipt\0");
    hex::encode(hash.chain_update(invitation::token(invitation)).finalize().split_at(16).0)
}

/// A container may have kept the server's file and lost the identity, which no repeat should hide.
fn has_same_files(server: &Name, arguments: &JoinArguments) -> bool {
    let Ok(Some(server)) = servers::find(server) else { return true };
    let is_as_asked = |asked: &Option<PathBuf>, known: &Option<PathBuf>| {
        asked.as_ref().is_none_or(|asked| known.as_ref().is_some_and(|it| is_same_file(asked, it)))
    };
    is_as_asked(&arguments.identity, &server.identity)
        && is_as_asked(&arguments.psk, &server.psk)
        && server.identity.is_none_or(|path| path.exists())
}

fn presumably_joined(server: &Name, obstacle: &anyhow::Error) -> Result<()> {
    warn!(
        "{obstacle:#}; if this invitation is a new one, or you are an ephemeral client that has been removed, mend that and join again"
    );
    already_joined(server)
}

fn already_joined(server: &Name) -> Result<()> {
    let advice = format!("`tercet status {server}` shows what you may use");
    let _ = writeln!(io::stdout(), "joined {server} already; {advice}");
    Ok(())
}

/// Reads stdin only until the invitation is whole, so that the user need not type an end of file.
fn read_invitation() -> Result<Invitation> {
    let is_typed = io::stdin().is_terminal();
    if is_typed {
        let prompt = "Paste the invitation, and press Enter (twice, if nothing happens):";
        let _ = writeln!(io::stderr(), "{prompt}");
    }
    let (mut input, mut text) =
        (io::stdin().lock().take(MAX_INPUT as u64), Zeroizing::new(Vec::with_capacity(MAX_INPUT)));
    loop {
        let len = input.read_until(b'\n', &mut text).context("cannot read the invitation")?;
        let parsed = String::from_utf8_lossy(&text).parse();
        if parsed.is_ok() || len == 0 || is_typed && len == 1 && text.len() > 1 {
            return Ok(parsed?);
        }
    }
}

fn load_or_make(path: &Path) -> Result<Identity> {
    if path.symlink_metadata().is_err() {
        text::check_is_path(path)?;
        identity::make_folder_for(path)?;
        match keygen::create_identity(path, keygen::local_name(None)) {
            Ok(_) => drop(writeln!(io::stderr(), "made the identity {}", path.display())),
            // Another join was quicker, or only the .pub file failed, which a join does not need.
            Err(_) if path.exists() => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(Identity::load(path)?)
}

fn suggestion(server: &Name, rights: &Rights) -> String {
    let kind = |service| if rights.udp.contains(service) { "udp:" } else { "" };
    match (rights.services.first(), rights.publish.first()) {
        (Some(service), _) => {
            format!("tercet forward {server} {service} --listen {}127.0.0.1:7000", kind(service))
        }
        (_, Some(service)) => {
            format!("tercet publish {server} {service} --target {}127.0.0.1:8080", kind(service))
        }
        _ if rights.keys => format!("tercet key {server}"),
        _ => format!("tercet status {server}"),
    }
}
