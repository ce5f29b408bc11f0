//! The lines of the state folder's files.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tercet_proto::internal::os::keyfile::Line;
use tercet_proto::internal::protocol::name::sanitized;
use tercet_proto::{FileError, Fingerprint};

use super::invite::{Digest, Invite};
use super::members::{Change, Members, Removal};
use crate::policy::date;
use crate::policy::entry::{Entry, read_name};
use crate::policy::options::{OF_INVITATION, Options, word_for};

/// A line that cannot be read, and why. It lets nobody in, and is kept.
pub type Damage = (String, FileError);

/// Gives each line of `text` to `read`, and returns those that it refuses.
fn read_lines(
    text: &str,
    mut read: impl FnMut(&mut Line<'_>) -> Result<(), FileError>,
) -> Vec<Damage> {
    let damage =
        |(number, text)| Some((String::from(text), read(&mut Line::new(number, text)?).err()?));
    (1..).zip(text.lines()).filter_map(damage).collect()
}

/// Reads `revoked`, which comes first. Its withdrawals are returned, to follow the invitations.
pub fn read_revoked(text: &str, members: &mut Members) -> (Vec<Digest>, Vec<Damage>) {
    let mut withdrawn = Vec::new();
    let damage = read_lines(text, |line| {
        match line.next() {
            Some("withdrawn") => withdrawn.push(digest(line)?),
            Some(kind @ ("revoked" | "idle")) => {
                let (key, at, entry) = (line.fingerprint()?, time(line)?, Entry::read(line)?);
                let (name, if_back) = (entry.name.clone(), (kind == "idle").then(|| entry.into()));
                members.apply(Change::Remove(key, Removal { name, at, if_back }));
            }
            _ => return Err(line.error("a line starts with revoked, idle or withdrawn")),
        }
        Ok(())
    });
    // Whatever a damaged line names stays shut out.
    for word in damage.iter().flat_map(|(text, _)| text.split_whitespace()) {
        withdrawn.extend(as_digest(word));
        if let Ok(key) = word.parse() {
            members.apply(Change::Remove(
                key,
                Removal { name: sanitized("unknown"), at: date::last(), if_back: None },
            ));
        }
    }
    (withdrawn, damage)
}

/// Reads `joined`, and gives the keys that have a stale line there.
pub fn read_joined(text: &str, members: &mut Members) -> (HashSet<Fingerprint>, Vec<Damage>) {
    let (mut stale, mut first_lines) = (HashSet::new(), HashMap::new());
    let damage = read_lines(text, |line| {
        let key = line.fingerprint()?;
        let name = line.peek().and_then(|word| word.parse().ok());
        let entry = Entry::read(line)
            .inspect_err(|_| members.unreadable.extend(name.map(|name| (key, name))))?;
        if members.is_stale(&key, &entry) {
            stale.insert(key);
        } else if let Some(first) = first_lines.get(&key) {
            return Err(line.error(format!("this key is already on line {first}; keep one")));
        } else {
            first_lines.insert(key, line.number);
            members.apply(Change::Join(key, Arc::new(entry)));
        }
        Ok(())
    });
    (stale, damage)
}

/// Reads a file of invitations, in which a later line replaces an earlier one of its name.
pub fn read_invitations(text: &str, members: &mut Members) -> Vec<Damage> {
    let mut has_damage = false;
    let mut read = |line: &mut Line<'_>, has_damage| {
        let (digest, word) = (digest(line)?, line.peek());
        let expires = match word {
            Some("by" | "used" | "never") => line.next().and(None),
            _ => Some(time(line).map_err(|_| line.error("the second word is a time, or `used`"))?),
        };
        // The use is kept, in case its invitation's line is the damaged one, and is mended.
        if word == Some("by") && has_damage && members.invitation_of(&digest).is_none() {
            return Err(line.error("this is a use of no invitation that can be read"));
        }
        members.apply(if word == Some("by") {
            Change::Use(digest, line.fingerprint()?, time(line)?)
        } else {
            let invite =
                Invite::new(digest, expires, read_name(line)?, Options::read(line, OF_INVITATION)?);
            Change::Invite(Invite { is_spent: word == Some("used"), ..invite }.into())
        });
        Ok(())
    };
    let damage = read_lines(text, |line| read(line, has_damage).inspect_err(|_| has_damage = true));
    // A damaged line that names an invitation and a key still counts as a use.
    for words in damage.iter().map(|(text, _)| text.split_whitespace()) {
        if let Some((digest, key)) =
            words.clone().find_map(as_digest).zip(words.clone().find_map(|it| it.parse().ok()))
        {
            members.apply(Change::Use(digest, key, date::now()));
        }
    }
    damage
}

/// Makes the invitations agree with the clients. A join is over once its client is written down, so
/// an invitation for a joined name is a spent one. Says whether the files had one of those as open.
pub fn settle_invitations(members: &mut Members) -> bool {
    let correction =
        |invite: &Invite| match (members.named(invite.name()).next().is_some(), invite.is_spent) {
            (true, false) => {
                Some(Change::Invite(Invite { is_spent: true, ..invite.clone() }.into()))
            }
            (false, true) => Some(Change::Withdraw(invite.digest)),
            _ => None,
        };
    let single = members.invitations().filter(|invite| invite.is_for_one_join());
    let corrections = Vec::from_iter(single.filter_map(correction));
    let lacks_used_mark = corrections.iter().any(|change| matches!(change, Change::Invite(_)));
    corrections.into_iter().for_each(|change| members.apply(change));
    lacks_used_mark
}

/// Whether version 0.1.1 could read an invitation's line, and would take it to mean the same.
pub fn is_plain(invite: &Invite) -> bool {
    invite.uses.is_none() && invite.valid_for.is_none() && invite.entry.words().1.is_empty()
}

pub fn line_of(change: &Change) -> String {
    match change {
        Change::Invite(invite) => invitation_line(invite),
        Change::Withdraw(digest) => format!("withdrawn {}", hex::encode(digest)),
        Change::Use(digest, key, at) => {
            format!("{} by {key} {}", hex::encode(digest), date::exact(*at))
        }
        Change::Join(key, entry) | Change::Set(key, entry) => format!("{key} {entry}"),
        Change::Remove(key, Removal { name, at, if_back: None }) => {
            format!("revoked {key} {} {name}", date::exact(*at))
        }
        Change::Remove(key, Removal { at, if_back: Some(entry), .. }) => {
            format!("idle {key} {} {entry}", date::exact(*at))
        }
    }
}

/// The lines of the plain invitations or of the others, with their uses.
pub fn invitation_lines(members: &Members, plain: bool) -> impl Iterator<Item = String> {
    members.invitations().filter(move |invite| is_plain(invite) == plain).flat_map(|invite| {
        let mut uses = Vec::from_iter(
            invite.users.iter().map(|(key, at)| line_of(&Change::Use(invite.digest, *key, *at))),
        );
        uses.sort();
        [invitation_line(invite)].into_iter().chain(uses)
    })
}

pub fn invitation_line(invite: &Invite) -> String {
    let expires = match invite.expires {
        _ if invite.is_spent => "used".into(),
        Some(at) => date::with_millis(at).to_string(),
        None => "never".into(),
    };
    let uses = invite.uses.map(|uses| format!("uses={uses}"));
    let valid_for = invite.valid_for.map(|time| format!("valid-for={}", word_for(time)));
    format!(
        "{} {expires} {}",
        hex::encode(invite.digest),
        invite.entry.line_with(uses.into_iter().chain(valid_for))
    )
}

fn digest(line: &mut Line<'_>) -> Result<Digest, FileError> {
    line.next()
        .and_then(as_digest)
        .ok_or_else(|| line.error("an invitation starts with 64 hex digits"))
}

fn as_digest(word: &str) -> Option<Digest> {
    let mut digest = [0; 32];
    hex::decode_to_slice(word, &mut digest).ok().map(|()| digest)
}

pub fn time(line: &mut Line<'_>) -> Result<std::time::SystemTime, FileError> {
    date::parse(line.next().unwrap_or_default()).map_err(|cause| line.error(cause))
}
