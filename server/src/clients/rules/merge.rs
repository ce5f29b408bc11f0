//! What to make of stored members that are no longer the ones that we knew.

use std::sync::Arc;
use std::time::SystemTime;

use crate::clients::invite::Invite;
use crate::clients::members::{Change, Members};
use crate::policy::{Policy, date, entry::Entry, joined::Difference};

/// What takes effect at once when another program has changed the stored members from `known` to
/// `stored`, at some time `since`: its removals, and the joins that it has answered. An operator's edit
/// waits for a reload.
pub fn changes_by_others(
    policy: &Policy,
    known: &Members,
    stored: &Members,
    since: SystemTime,
) -> Vec<Difference> {
    let removed = policy.joined.iter().filter(|(key, entry)| stored.is_stale(key, entry));
    let was_invited = |entry: &Entry| {
        let invite = known.invitation(entry.invitation.as_ref().unwrap_or(&entry.name));
        // Version 0.1.1 does not write when a client joined.
        let is_recent = |invite: &&Invite| entry.joined.map_or(!invite.is_spent, |at| at >= since);
        let has_its_rights =
            |it: &Invite| (&it.entry.rights, &it.entry.groups) == (&entry.rights, &entry.groups);
        invite.filter(is_recent).is_some_and(|it| {
            it.has_made(entry) && (has_its_rights(it) || entry.ephemeral.is_some())
        })
    };
    let is_new = |key| policy.joined.get(key).is_none_or(|old| stored.is_stale(key, old));
    let joined = stored.joined.iter().filter(|(key, entry)| is_new(key) && was_invited(entry));
    let joined = joined.map(|(key, entry)| (*key, Some(Arc::clone(entry))));
    removed.map(|(key, _)| (*key, None)).chain(joined).collect()
}

/// The revocations and uses that are `known` and not `stored`, as after a failed write, or when an old
/// copy has been put back.
pub fn lost_changes(known: &Members, stored: &Members) -> Vec<Change> {
    let mut lost = Vec::new();
    for (key, removal) in known.revocations() {
        // A key that a damaged line has shut out has no time, and is let in once the line is mended.
        if removal.at < date::last() && stored.removal(key).is_none_or(|it| it.at < removal.at) {
            lost.push(Change::Remove(*key, removal.clone()));
        }
    }
    for invite in known.invitations().filter(|invite| !invite.users.is_empty()) {
        let Some(now) = stored.invitation_of(&invite.digest) else { continue };
        // A join that could not be stored has taken no use.
        let has_joined = |key| stored.joined.get(key).is_some() || known.removal(key).is_some();
        let missing =
            invite.users.iter().filter(|(key, _)| !now.users.contains_key(key) && has_joined(key));
        lost.extend(missing.map(|(key, at)| Change::Use(invite.digest, *key, *at)));
    }
    lost
}
