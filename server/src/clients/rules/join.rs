//! Who may join by an invitation, and under what name.

use std::time::{Duration, SystemTime};
use std::{net::SocketAddr, sync::Arc};

use tercet_proto::internal::protocol::name::sanitized;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::{Fingerprint, Name};

use super::Batch;
use crate::clients::invite::{Digest, Invite};
use crate::clients::members::{Change, Removal};
use crate::policy::{authorized::lowercase, date, entry::Entry};

const MAX_NAME: usize = 64;

/// A key that presents an invitation.
#[derive(Clone)]
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub struct Applicant {
    pub key: Fingerprint,
    /// What it would like to be called.
    pub name: Option<Name>,
    pub from: Option<SocketAddr>,
}

impl Batch<'_> {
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
        if self.members.removal(&key).is_some_and(|it| it.at == date::last()) {
            return Err(Status::new(
                Code::Failed,
                "this key is on a damaged line of the daemon's revocations",
            ));
        }
        // An entry counts only if it is later than its key's removal, whatever the clock has done since.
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
}
