//! Joined clients, invitations and removed keys, whatever they are stored in.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::{sync::Arc, time::SystemTime};

use tercet_proto::{Fingerprint, Name};

use super::invite::{Digest, Invite};
use crate::policy::{authorized::lowercase, entry::Entry, joined::Joined};

#[derive(Default)]
pub struct Members {
    pub joined: Joined,
    /// A number for each joined key, which is higher for those that were added later.
    pub order: HashMap<Fingerprint, u64>,
    additions: u64,
    /// Clients whose entries are damaged. They are not let in, but can be revoked.
    pub unreadable: Vec<(Fingerprint, Name)>,
    invitations: BTreeMap<Name, Invite>,
    by_digest: HashMap<Digest, Name>,
    /// The invitations whose names have a dot, by those names in lower case.
    dotted: BTreeSet<(String, Digest)>,
    /// The names of reusable invitations, in lower case.
    prefixes: HashMap<String, Name>,
    /// Under each name in lower case, the keys that have it or have had it.
    holders: BTreeMap<String, Vec<Fingerprint>>,
    removed: HashMap<Fingerprint, Removal>,
}

/// One step that the rules decide on, and that storage must keep.
#[derive(Debug, Clone)]
pub enum Change {
    /// Replaces any invitation of that name.
    Invite(Box<Invite>),
    Withdraw(Digest),
    /// A key has taken one of an invitation's uses, at this time.
    Use(Digest, Fingerprint, SystemTime),
    Join(Fingerprint, Arc<Entry>),
    Set(Fingerprint, Arc<Entry>),
    Remove(Fingerprint, Removal),
}

#[derive(Debug, Clone)]
pub struct Removal {
    pub name: Name,
    pub at: SystemTime,
    /// Unless it was revoked, it was an idle ephemeral client, which gets this entry again if it comes back.
    pub if_back: Option<Arc<Entry>>,
}

impl Members {
    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Invite(invite) => {
                self.forget_invitation(invite.name());
                self.by_digest.insert(invite.digest, invite.name().clone());
                if invite.name().as_str().contains('.') {
                    self.dotted.insert((lowercase(invite.name()), invite.digest));
                }
                if invite.uses.is_some() {
                    self.prefixes.insert(lowercase(invite.name()), invite.name().clone());
                }
                self.invitations.insert(invite.name().clone(), *invite);
            }
            Change::Withdraw(digest) => {
                if let Some(name) = self.by_digest.get(&digest).cloned() {
                    self.forget_invitation(&name);
                }
            }
            Change::Use(digest, key, at) => {
                let invite =
                    self.by_digest.get(&digest).and_then(|it| self.invitations.get_mut(it));
                invite.map(|invite| invite.users.entry(key).or_insert(at));
            }
            Change::Join(key, entry) | Change::Set(key, entry) => {
                self.note_holder(&entry.name, key);
                self.additions += 1;
                self.order.entry(key).or_insert(self.additions);
                self.joined.set(key, Some(entry));
            }
            Change::Remove(key, removal) => {
                self.note_holder(&removal.name, key);
                self.joined.set(key, None);
                self.order.remove(&key);
                self.unreadable.retain(|(other, _)| *other != key);
                if self.removed.get(&key).is_none_or(|earlier| earlier.at <= removal.at) {
                    self.removed.insert(key, removal);
                }
            }
        }
    }

    pub fn invitations(&self) -> impl ExactSizeIterator<Item = &Invite> {
        self.invitations.values()
    }

    pub fn invitation(&self, name: &Name) -> Option<&Invite> {
        self.invitations.get(name)
    }

    pub fn invitation_of(&self, digest: &Digest) -> Option<&Invite> {
        self.invitation(self.by_digest.get(digest)?)
    }

    /// The reusable invitation whose clients' names start with this, in any letter case, and a dot.
    pub fn owner_of_prefix(&self, prefix: &str) -> Option<&Invite> {
        let invite = self.invitation(self.prefixes.get(&prefix.to_ascii_lowercase())?);
        invite.filter(|invite| !invite.has_expired())
    }

    /// The joined keys that have exactly this name.
    pub fn named<'a>(
        &'a self,
        name: &'a Name,
    ) -> impl Iterator<Item = (Fingerprint, &'a Arc<Entry>)> {
        let joined =
            self.holders(name).iter().filter_map(|key| Some((*key, self.joined.get(key)?)));
        joined.filter(move |(_, entry)| entry.name == *name)
    }

    /// The keys that have this name or have had it, in any letter case.
    pub fn holders(&self, name: &Name) -> &[Fingerprint] {
        self.holders.get(&lowercase(name)).map_or(&[], Vec::as_slice)
    }

    /// The joined clients and open invitations whose names start with `prefix`, which is in lower case
    /// and ends with a dot.
    pub fn starting_with<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a Entry> {
        let holders = self.holders.range(prefix.to_owned()..);
        let keys = holders.take_while(move |it| it.0.starts_with(prefix)).flat_map(|it| it.1);
        // A key that once had such a name may have another now.
        let joined = keys.filter_map(|key| self.joined.get(key).map(Arc::as_ref));
        let joined = joined.filter(move |entry| lowercase(&entry.name).starts_with(prefix));
        let dotted = self.dotted.range((prefix.to_owned(), Digest::default())..);
        let dotted = dotted.take_while(move |it| it.0.starts_with(prefix));
        let invited = dotted.filter_map(|(_, digest)| self.invitation_of(digest));
        joined.chain(invited.filter(|it| it.is_open()).map(|it| &it.entry))
    }

    /// The ephemeral clients that have been removed as idle, and may come back.
    pub fn away(&self) -> impl Iterator<Item = (&Fingerprint, &Arc<Entry>)> {
        let idle =
            self.removed.iter().filter_map(|(key, removal)| Some((key, removal.if_back.as_ref()?)));
        idle.filter(|(key, _)| self.joined.get(key).is_none())
    }

    pub fn revocations(&self) -> impl Iterator<Item = (&Fingerprint, &Removal)> {
        self.removed.iter().filter(|(_, removal)| removal.if_back.is_none())
    }

    pub fn is_revoked(&self, key: &Fingerprint) -> bool {
        self.removal(key).is_some_and(|removal| removal.if_back.is_none())
    }

    pub fn removal(&self, key: &Fingerprint) -> Option<&Removal> {
        self.removed.get(key)
    }

    /// Whether an entry dates from before its key was removed, as one in a stale copy does.
    pub fn is_stale(&self, key: &Fingerprint, entry: &Entry) -> bool {
        self.removal(key).is_some_and(|removal| entry.joined <= Some(removal.at))
    }

    /// Forgets the invitations that have expired, apart from those whose client may ask again.
    pub fn prune(&mut self) {
        let is_over =
            |invite: &&Invite| invite.has_expired() && !invite.is_spent && invite.uses.is_none();
        let over = self.invitations().filter(is_over).map(Invite::name);
        let over = Vec::from_iter(over.filter(|name| self.named(name).next().is_none()).cloned());
        over.iter().for_each(|name| self.forget_invitation(name));
    }

    fn forget_invitation(&mut self, name: &Name) {
        let Some(invite) = self.invitations.remove(name) else { return };
        self.by_digest.remove(&invite.digest);
        self.dotted.remove(&(lowercase(name), invite.digest));
        if self.prefixes.get(&lowercase(name)) == Some(name) {
            self.prefixes.remove(&lowercase(name));
        }
    }

    fn note_holder(&mut self, name: &Name, key: Fingerprint) {
        let holders = self.holders.entry(lowercase(name)).or_insert_with(|| vec![key]);
        if !holders.contains(&key) {
            holders.push(key);
        }
    }
}
