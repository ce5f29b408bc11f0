//! The daemon's answers to `clients`, `invite` and `revoke`.

use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::{Value, json};
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::wire::DEFAULT_PORT;
use tercet_proto::{Fingerprint, Name};
use tokio::task::spawn_blocking;
use tracing::info;

use super::state::State;
use crate::cli::admin::status::time;
use crate::keystore::folder;
use crate::policy::authorized::Entry;

/// The answer to `clients`. Programs read it, so fields may be added, and never changed.
#[derive(Serialize)]
pub struct List {
    clients: Vec<Row>,
    invitations: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: Name,
    /// The services that may be used, where `None` means all of them.
    services: Option<Vec<Name>>,
    publish: Vec<Name>,
    keys: bool,
    #[serde(flatten)]
    standing: Standing,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Standing {
    Listed { fingerprint: Fingerprint, source: &'static str },
    Invited { expires: Option<String> },
}

pub fn list(state: &State) -> List {
    let (policy, members) = (state.local.life.policy(), state.local.client_store.members());
    let row = |entry: &Entry, standing| {
        let Entry { name, services, publish, .. } = entry.clone();
        Row { name, services, publish, keys: entry.may_export_keys(), standing }
    };
    let mut clients = Vec::new();
    for (source, keys) in [("authorized-keys", &policy.authorized), ("joined", &policy.joined)] {
        let mut lines = Vec::from_iter(keys.iter());
        lines.sort_by_key(|(_, entry)| entry.line);
        for (&fingerprint, entry) in lines {
            clients.push(row(entry, Standing::Listed { fingerprint, source }));
        }
    }
    let invited = members.open_invitations();
    let invited =
        invited.map(|it| row(&it.entry, Standing::Invited { expires: it.expires.map(time) }));
    List { clients, invitations: invited.collect() }
}

pub async fn invite(
    state: &State,
    name: Name,
    address: &str,
    options: &str,
    lifetime_ms: u64,
) -> Result<Value> {
    let local = &state.local;
    let checks_keys = !local.life.policy().is_paper_only();
    ensure!(checks_keys, "a daemon with --insecure-paper-only checks no keys");
    let has_state = state.options.state_dir.is_some();
    ensure!(has_state, "the daemon has nowhere to keep a client; start it with --state-dir");
    let (address, lifetime) = (with_port(address, state), Duration::from_millis(lifetime_ms));
    let (invitation, replaces) =
        local.client_store.invite(&name, &address, options, lifetime).await?;
    let expires = SystemTime::now().checked_add(lifetime).map(time);
    info!(client = %name, %address, expires, "invited");

    let (policy, members) = (local.life.policy(), local.client_store.members());
    let mut unknown = Vec::new();
    let invited = members.open_invitations().map(|it| &it.entry);
    for Entry { services, publish, .. } in invited.filter(|it| it.name == name) {
        let services = services.iter().flatten().filter(|it| !policy.services.contains_key(*it));
        unknown.extend(services.map(|it| format!("--service {it}")));
        let publish = publish.iter().filter(|it| !policy.published.contains_key(*it));
        unknown.extend(publish.map(|it| format!("--publish {it}")));
    }
    let (keys, own) = (policy.keys.folder.clone(), name.clone());
    let old_keys = spawn_blocking(move || folder::with_keys_of(&keys?, &own)).await?;
    let old_keys = old_keys.map(|folder| folder.display().to_string());
    Ok(json!({
        "invitation": invitation.to_string(),
        "old_keys": old_keys,
        "address": address,
        "expires": expires,
        "replaces": replaces,
        "unknown": unknown,
        "has_psk": policy.has_psk(),
    }))
}

pub async fn revoke(state: &State, name: Name) -> Result<Value> {
    let was_client = state.local.client_store.revoke(&name).await?;
    info!(client = %name, "revoked");
    Ok(json!({ "was_client": was_client }))
}

pub async fn read_again(state: &State) -> Result<Value> {
    Ok(state.local.client_store.read_again().await.map(|()| Value::Null)?)
}

/// An address with no port gets the daemon's own.
fn with_port(address: &str, state: &State) -> String {
    let ports = lock(&state.ports);
    let own = ports.open.iter().filter(|port| port.role.is_none());
    let own: Vec<_> = own.flat_map(|port| port.listener.addresses()).map(|at| at.port()).collect();
    let port = own.first().filter(|_| !own.contains(&DEFAULT_PORT));
    let complete = |part: &str| match (Endpoint::server(part.trim()), port) {
        (Ok(Endpoint::Tcp { host, .. }), Some(&port)) if Endpoint::target(part.trim()).is_err() => {
            Endpoint::Tcp { host, port }.to_string()
        }
        _ => part.into(),
    };
    if address.contains("unix:") {
        address.into()
    } else {
        Vec::from_iter(address.split(',').map(complete)).join(",")
    }
}
