//! The answers to `clients`, `set` and `revoke`, which are the same whether or not a daemon is running.

use std::collections::HashMap;

use anyhow::Result;
use serde::Serialize;
use serde_json::{Value, json};
use tercet_proto::{Fingerprint, Name};
use tracing::info;

use crate::clients::{ClientStore, invite::Invite};
use crate::policy::options::word_for;
use crate::policy::rights::{Pattern, Rights};
use crate::policy::{Policy, date, entry::Entry};

/// The answer to `clients`. Programs read it, so fields may be added, and never changed.
#[derive(Serialize)]
struct List {
    clients: Vec<Row<Listed>>,
    invitations: Vec<Row<Invited>>,
}

#[derive(Serialize)]
struct Row<T> {
    name: Name,
    /// Its own and its groups' together.
    #[serde(flatten)]
    rights: ShownRights,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<Name>,
    /// What it would keep without its groups.
    #[serde(skip_serializing_if = "Option::is_none")]
    own: Option<ShownRights>,
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ephemeral: Option<String>,
    #[serde(flatten)]
    details: T,
}

#[derive(Serialize)]
struct ShownRights {
    /// `None` means all of them.
    services: Option<Vec<Pattern>>,
    publish: Vec<Pattern>,
    keys: bool,
}

#[derive(Serialize)]
struct Listed {
    fingerprint: Fingerprint,
    source: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    invitation: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    joined: Option<String>,
    #[serde(flatten)]
    seen: Option<Seen>,
}

#[derive(Serialize)]
struct Seen {
    last_seen: String,
    last_from: String,
    connected: bool,
}

#[derive(Serialize)]
struct Invited {
    /// `None` if it never does.
    expires: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    valid_for: Option<String>,
    #[serde(flatten)]
    reusable: Option<Reusable>,
}

#[derive(Serialize)]
struct Reusable {
    reusable: bool,
    /// `None` if there is no limit.
    uses_left: Option<usize>,
}

pub async fn list(store: &ClientStore) -> Result<Value> {
    let (invitations, joined) = (store.open_invitations().await?, store.joined_in_order().await?);
    let policy = store.policy();
    let mut authorized = Vec::from_iter(policy.authorized.iter());
    authorized.sort_by_key(|(key, _)| policy.authorized.line_of(key));
    let joined = Vec::from_iter(joined.iter().map(|(key, entry)| (key, &**entry)));

    let mut clients = Vec::new();
    for (source, lines) in [("authorized-keys", authorized), ("joined", joined)] {
        for (&fingerprint, entry) in lines {
            let seen = store.last_seen(&fingerprint).map(|seen| Seen {
                last_seen: date::show(seen.at),
                last_from: seen.from.map_or("local".into(), |ip| ip.to_string()),
                connected: seen.is_connected,
            });
            let (invitation, joined) = (entry.invitation.clone(), entry.joined.map(date::show));
            clients.push(row(
                &policy,
                entry,
                Listed { fingerprint, source, invitation, joined, seen },
            ));
        }
    }
    let invited = |invite: &Invite| {
        let reusable =
            invite.uses.map(|_| Reusable { reusable: true, uses_left: invite.uses_left() });
        let (expires, valid_for) = (invite.expires.map(date::show), invite.valid_for.map(word_for));
        row(&policy, &invite.entry, Invited { expires, valid_for, reusable })
    };
    Ok(serde_json::to_value(List {
        clients,
        invitations: invitations.iter().map(invited).collect(),
    })?)
}

pub async fn set(store: &ClientStore, name: &Name, options: &str) -> Result<Value> {
    let (entry, policy) = (store.set(name, options).await?, store.policy());
    info!(client = %name, "changed");
    let has_ended = entry.ending().is_some();
    Ok(
        json!({ "client": row(&policy, &entry, ()), "has_ended": has_ended, "unknown": unknown_names(&policy, &entry) }),
    )
}

pub async fn revoke(store: &ClientStore, name: &Name, with_clients: bool) -> Result<Value> {
    let revoked = store.revoke(name, with_clients).await?;
    info!(client = %name, "revoked");
    Ok(json!(revoked))
}

/// What an entry names that the daemon lacks, as the settings would write it.
pub fn unknown_names(policy: &Policy, entry: &Entry) -> Vec<String> {
    fn lacks<T>(names: &HashMap<Name, T>, pattern: &Pattern) -> bool {
        !pattern.is_for_all() && !names.keys().any(|name| pattern.matches(name.as_str()))
    }
    let services = entry.rights.services.iter().filter(|it| lacks(&policy.services, it));
    let publish = entry.rights.publish.iter().filter(|it| lacks(&policy.published, it));
    let groups =
        policy.missing_groups(entry).map(|it| format!("[group.{it}], so that grants nothing"));
    let services = services.map(|it| format!("--service {it}"));
    services.chain(publish.map(|it| format!("--publish {it}"))).chain(groups).collect()
}

fn row<T>(policy: &Policy, entry: &Entry, details: T) -> Row<T> {
    let shown = |rights: Rights| ShownRights {
        services: (!rights.has_all_services()).then_some(rights.services),
        publish: rights.publish,
        keys: rights.keys,
    };
    Row {
        name: entry.name.clone(),
        rights: shown(policy.rights_of(entry)),
        groups: entry.groups.clone(),
        own: (!entry.groups.is_empty()).then(|| shown(entry.rights.clone())),
        until: entry.until.map(date::show),
        ephemeral: entry.ephemeral.map(word_for),
        details,
    }
}
