//! Which names may be invited.

use std::io::{self, ErrorKind};

use super::Batch;
use crate::clients::invite::Invite;
use crate::clients::members::Change;
use crate::policy::authorized::lowercase;

/// A reusable invitation's name leaves room for a client's own, and for a suffix after that.
const MAX_PREFIX: usize = 40;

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
}
