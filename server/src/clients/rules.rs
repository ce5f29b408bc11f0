//! Who may be invited, join, be changed and be removed. Nothing here knows how clients are stored.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};
use std::{net::SocketAddr, sync::Arc};

use tercet_proto::internal::protocol::name::sanitized;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::{Fingerprint, Name};

use super::invite::{Digest, Invite};
use super::members::{Change, Members, Removal};
use crate::audit::line::Lines;
use crate::policy::options::Options;
use crate::policy::{Policy, authorized::lowercase, date, entry::Entry, joined::Difference};

/// A reusable invitation's name leaves room for a client's own, and for a suffix after that.
const MAX_PREFIX: usize = 40;
const MAX_NAME: usize = 64;

/// Changes that are stored together. Each rule sees what those before it have done.
pub struct Batch<'a> {
    pub members: &'a mut Members,
    pub policy: &'a Policy,
    /// Whether the daemon holds keys under a name.
    pub has_keys: &'a dyn Fn(&Name) -> bool,
    pub changes: Vec<Change>,
    /// What the audit log gets, once the changes are stored.
    pub audit: Lines,
}

/// A key that presents an invitation.
#[derive(Clone)]
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub struct Applicant {
    pub key: Fingerprint,
    /// What it would like to be called.
    pub name: Option<Name>,
    pub from: Option<SocketAddr>,
}

/// What a revocation has done.
#[derive(Debug, Default)]
#[cfg_attr(feature = "cli", derive(serde::Serialize))]
pub struct Revoked {
    /// The name was a client's, and not only an invitation's.
    pub was_client: bool,
    /// How many of that invitation's clients were removed with it, and how many stay.
    pub clients_removed: usize,
    pub clients_left: usize,
    /// The invitation that the client joined by, if another key still could.
    pub open_invitation: Option<Name>,
}

impl Batch<'_> {
    /// Adds an invitation, and says whether it has replaced an open one of that name.
    pub fn invite(&mut self, invite: Invite) -> io::Result<bool> {
        let name = invite.name();
        if invite.entry.ending().is_some() {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "the client's access would have ended already",
            ));
        }
        if invite.uses.is_some() && name.as_str().len() > MAX_PREFIX {
            let cause = format!("a reusable invitation's name has at most {MAX_PREFIX} characters");
            return Err(io::Error::new(ErrorKind::InvalidInput, cause));
        }
        if let Some(cause) = self.obstacle_to(&invite) {
            return Err(io::Error::new(ErrorKind::AlreadyExists, cause));
        }
        let replaced = self.members.invitation(name).filter(|it| !it.has_expired() && !it.is_spent);
        let (replaces, digest) =
            (replaced.is_some_and(Invite::is_open), replaced.map(|it| it.digest));
        digest.into_iter().for_each(|digest| self.make(Change::Withdraw(digest)));
        let line = self.audit.add("invite", Some(name), None).rights(&invite.entry);
        line.time("expires", invite.expires)
            .text("uses", invite.uses)
            .number("valid_for_seconds", invite.valid_for.map(|it| it.as_secs_f64()));
        self.make(Change::Invite(invite.into()));
        Ok(replaces)
    }

    fn obstacle_to(&self, invite: &Invite) -> Option<String> {
        let name = invite.name();
        if let Some(place) = self.policy.authorized.place_of(name, &[]) {
            return Some(format!("{name} is listed already, on {place}; choose another name"));
        }
        if self.members.named(name).next().is_some()
            || self.members.unreadable.iter().any(|it| it.1 == *name)
        {
            return Some(format!(
                "{name} has joined already; choose another name, or revoke it first"
            ));
        }
        if invite.uses.is_none()
            && self.members.invitation(name).is_some_and(|it| it.uses.is_some() && it.is_open())
        {
            return Some(format!(
                "{name} is a reusable invitation; give --uses to replace it, or revoke it first"
            ));
        }
        let text = name.as_str();
        let prefixes = text.match_indices('.').filter_map(|(at, _)| text.get(..at));
        let mut owners = prefixes
            .chain(invite.uses.map(|_| text))
            .filter_map(|it| self.members.owner_of_prefix(it));
        if let Some(owner) = owners.find(|owner| owner.name() != name).map(Invite::name) {
            return Some(format!(
                "names like {owner}.NAME are kept for the clients of the invitation {owner}; choose another name"
            ));
        }
        let prefix = invite.uses.map(|_| lowercase(name) + ".")?;
        let mut others = self
            .policy
            .authorized
            .starting_with(&prefix)
            .chain(self.members.starting_with(&prefix));
        let other = &others.find(|entry| !invite.has_made(entry))?.name;
        Some(format!(
            "this invitation's clients would be called {name}.NAME, and there is a {other} already; choose another name"
        ))
    }

    /// Lists a key by its token, unless that token has listed it already.
    pub fn join(&mut self, digest: &Digest, applicant: &Applicant) -> Result<(), Status> {
        let key = applicant.key;
        let Some(invite) = self.judge(digest, &key)? else { return Ok(()) };
        // Going away undoes no `set`, and renews no time.
        let is_invited_anew = invite.uses.is_none() && !invite.users.contains_key(&key);
        let earlier = self.members.removal(&key).and_then(|it| it.if_back.as_deref());
        let earlier = earlier.filter(|it| invite.has_made(it) && !is_invited_anew);
        let name = match invite.uses {
            Some(_) => self.free_name(invite.name(), applicant, earlier.map(|it| &it.name))?,
            None => invite.name().clone(),
        };
        // An entry counts only if it is later than its key's removal, whatever the clock has done since.
        if self.members.removal(&key).is_some_and(|it| it.at == date::last()) {
            return Err(Status::new(
                Code::Failed,
                "this key is on a damaged line of the daemon's revocations",
            ));
        }
        let after_removal = self.members.removal(&key).map(|it| it.at + Duration::from_millis(1));
        let at = date::now().max(after_removal.unwrap_or(SystemTime::UNIX_EPOCH));
        let entry = Arc::new(match earlier {
            Some(earlier) => Entry { name, joined: Some(at), ..earlier.clone() },
            None => invite.entry_for(&key, name, at),
        });
        if let Some(cause) = entry.ending() {
            return Err(Status::new(Code::Unauthorized, cause));
        }
        let used = match invite.is_for_one_join() {
            true => Some(Change::Invite(Invite { is_spent: true, ..invite.clone() }.into())),
            false => (invite.counts_users() && !invite.users.contains_key(&key))
                .then_some(Change::Use(*digest, key, at)),
        };
        let line = self.audit.add("join", Some(&entry.name), Some(&key));
        line.text("invitation", entry.invitation.as_ref())
            .text("from", applicant.from)
            .rights(&entry);
        used.into_iter().chain([Change::Join(key, entry)]).for_each(|change| self.make(change));
        Ok(())
    }

    /// The invitation by which this key may join, or `None` if it has done so.
    fn judge(&self, digest: &Digest, key: &Fingerprint) -> Result<Option<&Invite>, Status> {
        let refuse = |cause: &str| Err(Status::new(Code::Unauthorized, cause));
        let Some(invite) = self.members.invitation_of(digest) else {
            return refuse(
                "the daemon does not know this invitation, which may have expired or been withdrawn",
            );
        };
        let (listed, joined_as) = (&self.policy.authorized, self.members.joined.get(key));
        if let Some(entry) = joined_as.filter(|entry| invite.has_made(entry)) {
            return entry.ending().map_or(Ok(None), |cause| refuse(&cause));
        }
        let is_back = invite.users.contains_key(key);
        if invite.uses_left() == Some(0) && !is_back {
            return refuse(match invite.uses {
                Some(_) => "this invitation has been used as often as it allows",
                None => "this invitation has been used by another key",
            });
        }
        if invite.has_expired() {
            return refuse("this invitation has expired");
        }
        let damaged = self.members.unreadable.iter().find(|it| it.0 == *key).map(|it| &it.1);
        if let Some(name) =
            listed.get(key).or(joined_as.map(Arc::as_ref)).map(|it| &it.name).or(damaged)
        {
            let cause = format!(
                "this key is listed already, as {name}; join with another --identity and --as, or have {name} revoked"
            );
            return Err(Status::new(Code::Forbidden, cause));
        }
        let has_ended =
            |it: &Removal| it.if_back.as_ref().is_none_or(|entry| entry.ending().is_some());
        if (invite.uses.is_some() || is_back) && self.members.removal(key).is_some_and(has_ended) {
            return refuse(
                "this key's access has been ended, and only a new single-use invitation restores it",
            );
        }
        let name = invite.name();
        if invite.uses.is_none()
            && (listed.place_of(name, &[]).is_some() || self.members.named(name).next().is_some())
        {
            return refuse("the name in this invitation has since been given to another key");
        }
        Ok(Some(invite))
    }

    /// A name that no other key has or has had, since keys are stored by name.
    fn free_name(
        &self,
        prefix: &Name,
        Applicant { key, name, .. }: &Applicant,
        earlier: Option<&Name>,
    ) -> Result<Name, Status> {
        let is_free = |name: &Name| {
            let holders = self.members.holders(name);
            holders.iter().all(|holder| holder == key)
                && (!holders.is_empty() || !(self.has_keys)(name))
                && self.policy.authorized.named_like(name).is_empty()
                && self.members.invitation(name).is_none()
                && self
                    .members
                    .unreadable
                    .iter()
                    .all(|(_, other)| lowercase(other) != lowercase(name))
        };
        let wanted = name.as_ref().map_or("client".into(), |name| name.as_str().replace('.', "-"));
        // The suffix comes from the key, so that 10,000 machines of one name need no long search.
        let letters = key.to_string().to_ascii_lowercase();
        let letters = String::from_iter(
            letters.chars().skip("SHA256:".len()).filter(char::is_ascii_alphanumeric),
        );
        let suffixes = (4..=16).filter_map(|len| Some(format!("-{}", letters.get(..len)?)));
        let with = |suffix: String| {
            let mut start = format!("{prefix}.{wanted}");
            start.truncate(MAX_NAME - suffix.len());
            sanitized(&(start + &suffix))
        };
        let new = [String::new()].into_iter().chain(suffixes).map(with);
        let free = earlier.cloned().into_iter().chain(new).find(is_free);
        free.ok_or_else(|| {
            Status::new(Code::Forbidden, "that name is taken; choose another with --name")
        })
    }

    /// Changes a joined client, and gives its new entry.
    pub fn set(&mut self, name: &Name, options: &Options) -> io::Result<Arc<Entry>> {
        let now = date::now();
        let changed = self
            .members
            .named(name)
            .map(|(key, entry)| (key, Arc::new(entry.changed(options, now))));
        let (keys, entries): (Vec<_>, Vec<_>) = changed.unzip();
        self.check_unlisted(name, &keys, "edit")?;
        let Some(first) = entries.first().cloned() else {
            let cause = match self.members.invitation(name) {
                _ if self.members.unreadable.iter().any(|it| it.1 == *name) => {
                    format!("the line of {name} is damaged; mend it, and reload")
                }
                Some(_) => {
                    format!("{name} is an invitation, and no client; to change it, invite again")
                }
                None => format!("no client is named {name}"),
            };
            return Err(io::Error::new(ErrorKind::NotFound, cause));
        };
        for (key, entry) in keys.into_iter().zip(entries) {
            self.audit.add("set", Some(name), Some(&key)).rights(&entry);
            self.make(Change::Set(key, entry));
        }
        Ok(first)
    }

    /// Removes the client or the invitation of this name, and if asked the invitation's clients.
    pub fn revoke(&mut self, name: &Name, with_clients: bool) -> io::Result<Revoked> {
        // A line that has been deleted or damaged by hand is still in force until a reload.
        let all = self.policy.joined.iter().chain(self.members.joined.iter());
        let concerns =
            |entry: &Entry| entry.name == *name || entry.invitation.as_ref() == Some(name);
        let listed =
            all.filter(|(key, entry)| concerns(entry) && !self.members.is_stale(key, entry));
        let concerned = listed.chain(self.members.away().filter(|(_, entry)| concerns(entry)));
        let mut concerned: HashMap<_, _> =
            concerned.map(|(key, entry)| (*key, Arc::clone(entry))).collect();
        for (key, name) in self.members.unreadable.iter().filter(|(_, other)| other == name) {
            concerned
                .entry(*key)
                .or_insert_with(|| Entry::new(name.clone(), Options::default()).into());
        }

        let invite =
            self.members.invitation(name).map(|it| (it.digest, it.is_open() || it.uses.is_some()));
        let was_invited = invite.is_some_and(|(_, counts)| counts);
        if let Some((digest, _)) = invite {
            self.make(Change::Withdraw(digest));
        }
        if was_invited {
            self.audit.add("revoke", Some(name), None).text("invitation", Some(name));
        }
        let (mut revoked, mut keys) = (Revoked::default(), Vec::new());
        for (key, entry) in concerned {
            let is_listed = self.policy.joined.get(&key).is_some();
            if entry.name == *name {
                let source = entry.invitation.as_ref().and_then(|it| self.members.invitation(it));
                revoked.open_invitation =
                    source.filter(|it| it.is_open()).map(|it| it.name().clone());
                revoked.was_client = true;
            } else if with_clients {
                revoked.clients_removed += usize::from(is_listed);
            } else {
                revoked.clients_left += usize::from(is_listed);
                continue;
            }
            self.audit.add("revoke", Some(&entry.name), Some(&key));
            self.remove(key, &entry, None);
            keys.push(key);
        }

        self.check_unlisted(name, &keys, "delete")?;
        let cause = match revoked.clients_left {
            _ if was_invited || revoked.was_client || !keys.is_empty() => return Ok(revoked),
            0 => format!("no client or open invitation is named {name}"),
            left => format!(
                "the invitation {name} is gone already; --with-clients removes the {left} that joined by it"
            ),
        };
        Err(io::Error::new(ErrorKind::NotFound, cause))
    }

    /// Removes an ephemeral client that has had no channel for its time.
    pub fn remove_idle(&mut self, key: Fingerprint) {
        let Some(entry) =
            self.policy.joined.get(&key).filter(|it| !self.members.is_stale(&key, it))
        else {
            return;
        };
        self.audit.add("expire", Some(&entry.name), Some(&key)).text("cause", Some("idle"));
        self.remove(key, entry, Some(Arc::clone(entry)));
    }

    fn remove(&mut self, key: Fingerprint, entry: &Entry, if_back: Option<Arc<Entry>>) {
        let earlier = entry.joined.into_iter().chain(self.members.removal(&key).map(|it| it.at));
        let at = earlier.fold(date::now(), SystemTime::max);
        self.make(Change::Remove(key, Removal { name: entry.name.clone(), at, if_back }));
    }

    fn check_unlisted(&self, name: &Name, keys: &[Fingerprint], remedy: &str) -> io::Result<()> {
        let Some(place) = self.policy.authorized.place_of(name, keys) else { return Ok(()) };
        let cause = format!(
            "{name} is listed on {place}, which tercet never rewrites; {remedy} that line, and reload"
        );
        Err(io::Error::new(ErrorKind::PermissionDenied, cause))
    }

    fn make(&mut self, change: Change) {
        self.members.apply(change.clone());
        self.changes.push(change);
    }
}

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
