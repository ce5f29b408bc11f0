//! An invitation, as the daemon keeps it.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use tercet_proto::{Fingerprint, Name};

use crate::policy::options::{Options, Uses};
use crate::policy::{date, entry::Entry};

/// The hash of an invitation's token.
pub type Digest = [u8; 32];

#[derive(Debug, Clone)]
pub struct Invite {
    pub digest: Digest,
    pub expires: Option<SystemTime>,
    /// Its one client has joined. It is kept, since that client may have missed the answer and ask again.
    pub is_spent: bool,
    /// Its own name, and what its clients get.
    pub entry: Entry,
    pub valid_for: Option<Duration>,
    /// `None` unless it is reusable.
    pub uses: Option<Uses>,
    /// When each key first joined by it, if their number is limited.
    pub users: HashMap<Fingerprint, SystemTime>,
}

impl Invite {
    pub fn new(digest: Digest, expires: Option<SystemTime>, name: Name, options: Options) -> Self {
        let (valid_for, uses, users) = (options.valid_for, options.uses, HashMap::new());
        let entry = Entry::new(name, options);
        Self { digest, expires, is_spent: false, entry, valid_for, uses, users }
    }

    pub fn name(&self) -> &Name {
        &self.entry.name
    }

    /// Whether its first client is the end of it. An ephemeral client may need it again.
    pub fn is_for_one_join(&self) -> bool {
        self.uses.is_none() && self.entry.ephemeral.is_none()
    }

    pub fn counts_users(&self) -> bool {
        !self.is_for_one_join() && self.uses != Some(Uses::Unlimited)
    }

    /// `None` if there is no limit.
    pub fn uses_left(&self) -> Option<usize> {
        match self.uses.unwrap_or(Uses::AtMost(1)) {
            _ if self.is_spent => Some(0),
            Uses::AtMost(limit) => Some((limit as usize).saturating_sub(self.users.len())),
            Uses::Unlimited => None,
        }
    }

    pub fn has_expired(&self) -> bool {
        self.expires.into_iter().chain(self.entry.until).any(|at| at <= SystemTime::now())
    }

    /// Whether a new key could join by it.
    pub fn is_open(&self) -> bool {
        !self.has_expired() && self.uses_left() != Some(0)
    }

    pub fn has_made(&self, client: &Entry) -> bool {
        match self.uses {
            Some(_) => client.invitation.as_ref() == Some(self.name()),
            None => client.name == *self.name(),
        }
    }

    /// The entry of a key that joins by it at this time.
    pub fn entry_for(&self, key: &Fingerprint, name: Name, at: SystemTime) -> Entry {
        let first = self.users.get(key).copied().unwrap_or(at);
        let until = self.valid_for.map(|time| date::writable(first + time)).or(self.entry.until);
        let invitation = Some(self.name().clone());
        Entry { name, until, invitation, joined: Some(at), ..self.entry.clone() }
    }
}
