//! Joined clients and invitations, and the rules by which they change.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, ErrorKind};
use std::{sync::Arc, time::SystemTime};

use tercet_proto::internal::os::keyfile;
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::{FileError, Fingerprint, Name};

use crate::policy::authorized::{AuthorizedKeys, Entry};

const JOINED_HEADING: &str = "# Clients who have joined. `tercetd revoke NAME` removes one.\n";
const INVITATIONS_HEADING: &str =
    "# A token's hash, when it expires, and the line that it earns.\n";
const USED: &str = "used";

#[derive(Clone, Default)]
pub struct Members {
    pub joined: Arc<AuthorizedKeys>,
    /// The text of `joined`. Lines are only added and removed, so that an operator's comments stay.
    pub joined_text: String,
    invitations: BTreeMap<Name, Invite>,
    /// The lines of `invitations` that do not parse, with what is wrong. They let nobody in, and
    /// are kept.
    pub damaged: Vec<(String, FileError)>,
    /// The file of invitations still showed a used invitation as open.
    pub is_behind: bool,
}

#[derive(Clone)]
pub struct Invite {
    pub digest: [u8; 32],
    /// `None` once the invitation is used. It is then kept beside its client, which may have missed
    /// the answer and ask again.
    pub expires: Option<SystemTime>,
    pub entry: Entry,
}

impl Members {
    pub fn with_joined(text: &str) -> Result<Self, FileError> {
        Ok(Self { joined: Arc::new(text.parse()?), joined_text: text.into(), ..Self::default() })
    }

    /// Adds the invitations in `text`. A join is over once its client is written down, so an
    /// invitation for a joined name is a used one.
    pub fn with_invitations(mut self, text: &str) -> Self {
        let (joined, whole_lines): (HashSet<_>, Vec<_>) =
            (self.joined.names().collect(), text.lines().collect());
        for mut line in keyfile::lines(text) {
            let Invite { digest, expires, entry } = match Invite::parse(&mut line) {
                Ok(invite) => invite,
                Err(error) => {
                    self.damaged
                        .extend(whole_lines.get(line.number - 1).map(|it| (it.to_string(), error)));
                    continue;
                }
            };
            let has_joined = joined.contains(&entry.name);
            self.is_behind |= has_joined && expires.is_some();
            if has_joined || expires.is_some() {
                let invite = Invite { digest, expires: expires.filter(|_| !has_joined), entry };
                self.invitations.insert(invite.entry.name.clone(), invite);
            }
        }
        self
    }

    pub fn invitations_text(&self) -> String {
        let line = |Invite { digest, expires, entry }: &Invite| {
            let expires = expires.map(|at| humantime::format_rfc3339_millis(at).to_string());
            format!("{} {} {entry}\n", hex::encode(digest), expires.as_deref().unwrap_or(USED))
        };
        let damaged = self.damaged.iter().map(|(line, _)| format!("{line}\n"));
        let lines = self.invitations.values().map(line).chain(damaged);
        INVITATIONS_HEADING.to_owned() + &String::from_iter(lines)
    }

    pub fn open_invitations(&self) -> impl Iterator<Item = &Invite> {
        self.invitations.values().filter(|invite| invite.is_open())
    }

    /// Adds an invitation, and says whether it has replaced an open one for that name.
    pub fn invite(&mut self, invite: Invite, listed: &AuthorizedKeys) -> io::Result<bool> {
        let name = invite.entry.name.clone();
        let taken = |cause| Err(io::Error::new(ErrorKind::AlreadyExists, cause));
        if let Some(place) = listed.place_of(&name, &[]) {
            return taken(format!("{name} is listed already, on {place}; choose another name"));
        }
        if self.joined.names().any(|joined| *joined == name) {
            return taken(format!(
                "{name} has joined already; choose another name, or revoke it first"
            ));
        }
        self.invitations.retain(|_, other| other.expires.is_none() || other.is_open());
        Ok(self.invitations.insert(name, invite).is_some())
    }

    /// The line that a token earns this key, or `None` if it has earned it already.
    pub fn judge(
        &self,
        digest: &[u8; 32],
        key: &Fingerprint,
        listed: &AuthorizedKeys,
    ) -> Result<Option<&Entry>, Status> {
        let refuse = |cause| Err(Status::new(Code::Unauthorized, cause));
        let Some(invite) = self.invitations.values().find(|invite| invite.digest == *digest) else {
            return refuse(
                "the daemon does not know this invitation, which may have expired or been withdrawn",
            );
        };
        let (name, joined_as) = (&invite.entry.name, self.joined.get(key));
        if invite.expires.is_none() {
            if joined_as.is_some_and(|entry| entry.name == *name) {
                return Ok(None);
            }
            return refuse("this invitation has been used by another key");
        }
        if !invite.is_open() {
            return refuse("this invitation has expired");
        }
        if let Some(Entry { name, .. }) = listed.get(key).or(joined_as) {
            let cause = format!(
                "this key is listed already, as {name}; join with another --identity and --as, or have {name} revoked"
            );
            return Err(Status::new(Code::Forbidden, cause));
        }
        if listed.names().any(|listed| listed == name) {
            return refuse("the name in this invitation has since been given to another key");
        }
        Ok(Some(&invite.entry))
    }

    pub fn enrol(&mut self, key: &Fingerprint, entry: &Entry) -> Result<(), FileError> {
        let above = match self.joined_text.trim_end() {
            "" => JOINED_HEADING.trim_end(),
            lines => lines,
        };
        let joined = Self::with_joined(&format!("{above}\n{key} {entry}\n"))?;
        *self = joined.with_invitations(&self.invitations_text());
        Ok(())
    }

    /// Removes a name, and gives the keys that had it, or `None` if no client or open invitation
    /// did.
    pub fn revoke(&mut self, name: &Name) -> Result<Option<Vec<Fingerprint>>, FileError> {
        let was_invited = self.invitations.remove(name).is_some_and(|invite| invite.is_open());
        let own = self.joined.iter().filter(|(_, entry)| entry.name == *name);
        let (keys, numbers): (Vec<_>, Vec<_>) = own.map(|(key, entry)| (*key, entry.line)).unzip();
        let lines = (1..).zip(self.joined_text.split_inclusive('\n'));
        let others = lines.filter(|(number, _)| !numbers.contains(number)).map(|(_, line)| line);
        *self = Self::with_joined(&others.collect::<String>())?
            .with_invitations(&self.invitations_text());
        Ok((was_invited || !keys.is_empty()).then_some(keys))
    }
}

impl Invite {
    fn parse(line: &mut keyfile::Line<'_>) -> Result<Self, FileError> {
        let mut digest = [0; 32];
        hex::decode_to_slice(line.next().unwrap_or_default(), &mut digest)
            .map_err(|_| line.error("an invitation starts with 64 hex digits"))?;
        let expires = Some(line.next().unwrap_or_default()).filter(|word| *word != USED);
        let expires = expires.map(humantime::parse_rfc3339).transpose();
        let expires = expires.map_err(|_| line.error("the second word is a time, or `used`"))?;
        Ok(Self { digest, expires, entry: Entry::parse(line)? })
    }
    fn is_open(&self) -> bool {
        self.expires.is_some_and(|at| SystemTime::now() < at)
    }
}
