//! Changing and removing clients.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::SystemTime;

use tercet_proto::{Fingerprint, Name};

use super::Batch;
use crate::clients::members::{Change, Removal};
use crate::policy::options::Options;
use crate::policy::{date, entry::Entry};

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
}
