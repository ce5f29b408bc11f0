//! The daemon's answers to `clients`, `invite` and `revoke`.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tercet_proto::Name;
use tercet_proto::internal::{lock::lock, net::Endpoint, wire::DEFAULT_PORT};
use tokio::task::spawn_blocking;
use tracing::info;

use super::state::State;
use crate::cli::admin::status::time;
use crate::keystore::folder;
use crate::policy::authorized::{AuthorizedKeys, Entry};

pub fn list(state: &State) -> Value {
    let (policy, members) = (state.local.life.policy(), state.local.client_store.members());
    let describe = |source: &str, keys: &AuthorizedKeys| {
        let mut lines = Vec::from_iter(keys.iter());
        lines.sort_by_key(|(_, entry)| entry.line);
        let describe = |(key, entry)| {
            with_rights(entry, json!({ "fingerprint": format!("{key}"), "source": source }))
        };
        lines.into_iter().map(describe).collect::<Vec<_>>()
    };
    let invitations = members.open_invitations();
    let invitations =
        invitations.map(|it| with_rights(&it.entry, json!({ "expires": it.expires.map(time) })));
    let clients =
        [describe("authorized-keys", &policy.authorized), describe("joined", &policy.joined)];
    json!({ "clients": clients.concat(), "invitations": Vec::from_iter(invitations) })
}

pub async fn invite(state: &State, request: &Value) -> Result<Value> {
    let local = &state.local;
    ensure!(
        !local.life.policy().is_paper_only(),
        "a daemon with --insecure-paper-only checks no keys"
    );
    ensure!(
        state.options.state_dir.is_some(),
        "the daemon has nowhere to keep a client; start it with --state-dir"
    );
    let name: Name = word(request, "name")?.parse()?;
    let address = with_port(word(request, "address")?, state);
    let lifetime = request.get("lifetime_ms").and_then(Value::as_u64).context("no lifetime")?;
    let lifetime = Duration::from_millis(lifetime);
    let (invitation, replaces) =
        local.client_store.invite(&name, &address, word(request, "options")?, lifetime).await?;
    let expires = SystemTime::now().checked_add(lifetime).map(time);
    info!(client = %name, %address, expires, "invited");

    let (policy, members) = (local.life.policy(), local.client_store.members());
    let mut unknown = Vec::new();
    for Entry { services, publish, .. } in
        members.open_invitations().map(|it| &it.entry).filter(|it| it.name == name)
    {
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

pub async fn revoke(state: &State, request: &Value) -> Result<Value> {
    let name: Name = word(request, "name")?.parse()?;
    let was_client = state.local.client_store.revoke(&name).await?;
    info!(client = %name, "revoked");
    Ok(json!({ "was_client": was_client }))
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

fn with_rights(entry: &Entry, more: Value) -> Value {
    let names = |names: &Vec<Name>| Vec::from_iter(names.iter().map(Name::to_string));
    let mut fields = json!({
        "name": entry.name.as_str(),
        "services": entry.services.as_ref().map(names),
        "publish": names(&entry.publish),
        "keys": entry.may_export_keys(),
    });
    if let (Some(fields), Value::Object(more)) = (fields.as_object_mut(), more) {
        fields.extend(more);
    }
    fields
}

fn word<'a>(request: &'a Value, field: &str) -> Result<&'a str> {
    request
        .get(field)
        .and_then(Value::as_str)
        .with_context(|| format!("the request has no {field}"))
}
