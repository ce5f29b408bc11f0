//! The daemon's answer to `invite`.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tercet_proto::Name;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::wire::DEFAULT_PORT;
use tokio::task::spawn_blocking;
use tracing::info;

use super::state::State;
use crate::cli::admin::clients::unknown_names;
use crate::{clients::Invited, keystore::folder, policy::date};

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
    let Invited { invitation, invite, replaces } =
        local.client_store.invite(&name, &address, options, lifetime).await?;
    let expires = invite.expires.into_iter().chain(invite.entry.until).min().map(date::show);
    info!(client = %name, %address, expires, "invited");

    let policy = local.life.policy();
    let keys = policy.keys.folder.clone().filter(|_| invite.uses.is_none());
    let old_keys = spawn_blocking(move || folder::with_keys_of(&keys?, &name)).await?;
    Ok(json!({
        "invitation": invitation.to_string(),
        "old_keys": old_keys.map(|folder| folder.display().to_string()),
        "address": address,
        "expires": expires,
        "uses": invite.uses.map(|uses| uses.to_string()),
        "replaces": replaces,
        "unknown": unknown_names(&policy, &invite.entry),
        "has_psk": policy.has_psk(),
    }))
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
