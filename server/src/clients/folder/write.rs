//! Writing the state folder. An invitation, a join and a revocation each add lines, in an order that
//! is safe to stop at any point.

use std::collections::HashSet;
use std::io;

use tercet_proto::Fingerprint;
use tercet_proto::internal::os::append::{self, Appended};
use tercet_proto::internal::os::keyfile::Line;
use tracing::warn;

use super::{Folder, INVITATIONS, JOINED, List, NEWER_INVITATIONS, REVOKED, UNFINISHED};
use super::{is_idle, load, newer_names, replace, stamps, unwritable};
use crate::clients::format::{self, is_plain, line_of};
use crate::clients::invite::Invite;
use crate::clients::members::{Change, Members};
use crate::policy::{date, entry::Entry};

/// The space that is reserved in `revoked` for each client and invitation. A revocation takes at most 150 bytes.
const REVOCATION_LEN: u64 = 256;
/// With this many `idle` lines in `revoked`, the older half is forgotten.
const MAX_IDLE_LINES: usize = if cfg!(test) { 40 } else { 40_000 };
/// A file of more lines than this is not rewritten for each idle client or withdrawn invitation.
const LONG_FILE: usize = 1000;

impl Folder {
    /// Stores `changes`, which `members` has taken already. The folder must be locked.
    pub fn save(&mut self, members: &mut Members, changes: &[Change]) -> io::Result<()> {
        self.stamps = None;
        let is_inviting = changes.iter().any(|change| matches!(change, Change::Invite(_)));
        if !is_inviting {
            self.save_removals(members, changes)?;
        }
        self.save_edits(members, changes)?;
        self.save_additions(members, changes)?;
        if is_inviting {
            // A new invitation's line replaces the old by itself. This keeps an old copy from undoing that.
            let replaced = lines_of(changes, |change| matches!(change, Change::Withdraw(_)));
            self.reserved = self.reserved.saturating_sub(replaced.len() as u64 * REVOCATION_LEN);
            let _ = self.append(&[(REVOKED, replaced)]);
        }
        self.stamps = Some(stamps(&self.path));
        self.compact_and_reserve(members);
        Ok(())
    }

    /// Does what the files are right without, and so what a full disk may put off. The folder must be locked.
    pub fn compact_and_reserve(&mut self, members: &mut Members) {
        let needs_compacting =
            self.lacks_used_mark || self.obsolete_lines > members.invitations().len() / 2 + 256;
        let needed = (members.joined.len() + members.invitations().len()) as u64 * REVOCATION_LEN;
        if needs_compacting && self.rewrite_invitations(members).is_err() {
            self.obsolete_lines = 0;
        }
        let has_unfinished = std::mem::take(&mut self.has_unfinished);
        if has_unfinished {
            let _ = append::erase_lines(&self.path.join(JOINED.name), |line| {
                line.starts_with(UNFINISHED)
            });
        }
        // With room to revoke everyone, a full disk blocks no revocation.
        let bytes = needed.next_power_of_two().max(4096);
        let grows = needed > self.reserved;
        if grows && append::reserve(&self.path.join(REVOKED.name), REVOKED.heading, bytes).is_ok() {
            self.reserved = bytes;
        }
        if needs_compacting || has_unfinished || grows {
            self.stamps = Some(stamps(&self.path));
        }
        if self.idle_lines >= MAX_IDLE_LINES {
            // The stamps are left as they are, so the next change reads the files again.
            let _ = self.forget_old_idle_clients();
        }
    }

    fn forget_old_idle_clients(&mut self) -> io::Result<()> {
        let mut excess = std::mem::take(&mut self.idle_lines).saturating_sub(MAX_IDLE_LINES / 2);
        let mut is_kept = |line: &&str| {
            !is_idle(line) || excess.checked_sub(1).map(|less| excess = less).is_none()
        };
        let keep = |text: &str| {
            String::from_iter(text.lines().filter(&mut is_kept).flat_map(|line| [line, "\n"]))
        };
        let text = load(&self.path, REVOKED.name, keep).map_err(io::Error::other)?;
        replace(&self.path.join(REVOKED.name), &text)
    }

    /// A removal is done once `revoked` has it. The other files follow as far as the disk allows, for
    /// the sake of people and of a draining 0.1.1.
    fn save_removals(&mut self, members: &mut Members, changes: &[Change]) -> io::Result<()> {
        let lines =
            lines_of(changes, |change| matches!(change, Change::Withdraw(_) | Change::Remove(..)));
        if lines.is_empty() {
            return Ok(());
        }
        self.reserved = 0;
        let idle = lines.iter().filter(|line| is_idle(line)).count();
        let are_all_idle = idle == lines.len();
        self.idle_lines += idle;
        self.append(&[(REVOKED, lines)])?;
        let withdrawn =
            changes.iter().filter(|change| matches!(change, Change::Withdraw(_))).count();
        self.obsolete_lines += withdrawn;
        if withdrawn > 0 && members.invitations().len() < LONG_FILE {
            let _ = self.rewrite_invitations(members);
        }
        let removed = HashSet::<_>::from_iter(changes.iter().filter_map(|change| match change {
            Change::Remove(key, _) => Some(*key),
            _ => None,
        }));
        if are_all_idle && (self.stale.len() + idle) * LONG_FILE < members.joined.len() {
            self.stale.extend(removed);
            return Ok(());
        }
        let is_removed = |text: &str| key_in(text).is_some_and(|(key, _)| removed.contains(&key));
        if !removed.is_empty()
            && self.rewrite_joined(members, &removed).is_err()
            && let Err(error) = append::erase_lines(&self.path.join(JOINED.name), is_removed)
        {
            warn!(%error, "a revoked key's line stays in `joined`, where it lets nobody in");
            self.stale.extend(removed);
        }
        Ok(())
    }

    fn save_edits(&mut self, members: &Members, changes: &[Change]) -> io::Result<()> {
        let (mut changed, mut is_needed) = (HashSet::new(), false);
        for change in changes {
            match change {
                Change::Set(key, _) => is_needed |= changed.insert(*key),
                // A key may stand only once in the file, so its stale line goes before it joins again.
                Change::Join(key, _) => is_needed |= self.stale.contains(key),
                _ => {}
            }
        }
        if is_needed { self.rewrite_joined(members, &changed) } else { Ok(()) }
    }

    fn save_additions(&mut self, members: &mut Members, changes: &[Change]) -> io::Result<()> {
        let invites = changes
            .iter()
            .filter_map(|change| if let Change::Invite(it) = change { Some(&**it) } else { None });
        let (spent, new): (Vec<_>, Vec<_>) = invites.partition(|invite| invite.is_spent);
        self.obsolete_lines += spent.len() + new.len();

        // A use is counted before its client is listed, so that no crash lets in one too many.
        let [plain, mut newer] = by_file(&new);
        newer.1.extend(lines_of(changes, |change| matches!(change, Change::Use(..))));
        self.append(&[
            plain,
            newer,
            (JOINED, lines_of(changes, |change| matches!(change, Change::Join(..)))),
        ])?;

        // The client's line spends a single-use invitation, whether or not its own file can say so.
        self.lacks_used_mark |= self.append(&by_file(&spent)).is_err();

        // The newer file is read last, so its invitation would outrank a plain one that replaces it.
        self.newer.extend(new.iter().filter(|it| !is_plain(it)).map(|it| it.name().clone()));
        let is_outranked = new.iter().any(|it| is_plain(it) && self.newer.contains(it.name()));
        if is_outranked { self.rewrite_invitations(members) } else { Ok(()) }
    }

    /// Adds to each list in turn. If any lacks the room, none gets its lines.
    fn append(&self, additions: &[(List, Vec<String>)]) -> io::Result<()> {
        let mut written = Vec::new();
        for (list, lines) in additions.iter().filter(|(_, lines)| !lines.is_empty()) {
            let path = self.path.join(list.name);
            written.push((
                Appended::write(&path, list.heading, lines).map_err(unwritable(&path))?,
                path,
            ));
        }
        written.into_iter().try_for_each(|(lines, path)| lines.commit().map_err(unwritable(&path)))
    }

    /// Brings the lines of `changed` keys up to date, and drops stale ones. All else stays as the operator
    /// wrote it.
    fn rewrite_joined(
        &mut self,
        members: &Members,
        changed: &HashSet<Fingerprint>,
    ) -> io::Result<()> {
        let mut done = HashSet::new();
        let mut revise = |text: &str| {
            let Some((key, mut line)) =
                key_in(text).filter(|(key, _)| changed.contains(key) || self.stale.contains(key))
            else {
                return Some(format!("{text}\n"));
            };
            let is_stale = Entry::read(&mut line).is_ok_and(|entry| members.is_stale(&key, &entry));
            if !changed.contains(&key) {
                // A key on a damaged line of `revoked` may turn out to have been let in again.
                let is_stale =
                    is_stale && members.removal(&key).is_some_and(|it| it.at < date::last());
                return (!is_stale).then(|| format!("{text}\n"));
            }
            let entry = members.joined.get(&key).filter(|_| !is_stale && done.insert(key))?;
            let comment = String::from_iter(
                line.rest().skip_while(|it| !it.starts_with('#')).flat_map(|word| [" ", word]),
            );
            Some(format!("{key} {entry}{comment}\n"))
        };
        let text: String =
            load(&self.path, JOINED.name, |text| text.lines().filter_map(&mut revise).collect())
                .map_err(io::Error::other)?;

        replace(&self.path.join(JOINED.name), &text)?;
        self.stale.clear();
        Ok(())
    }

    /// The plain file comes first, since a line of the newer one may hide one there.
    fn rewrite_invitations(&mut self, members: &mut Members) -> io::Result<()> {
        if !self.is_readable {
            return Err(io::Error::other("the files of invitations have not been read"));
        }
        members.prune();
        for list in [INVITATIONS, NEWER_INVITATIONS] {
            let damaged =
                self.damage.iter().filter(|it| it.0 == list).map(|(_, (line, _))| line.clone());
            let lines = format::invitation_lines(members, list == INVITATIONS).chain(damaged);
            let (path, text) =
                (self.path.join(list.name), String::from_iter(lines.map(|line| line + "\n")));
            if !text.is_empty() || path.exists() {
                replace(&path, &(list.heading.to_owned() + &text))?;
            }
        }
        (self.newer, self.obsolete_lines, self.lacks_used_mark) = (newer_names(members), 0, false);
        Ok(())
    }
}

fn by_file(invites: &[&Invite]) -> [(List, Vec<String>); 2] {
    [INVITATIONS, NEWER_INVITATIONS].map(|list| {
        let own = invites.iter().filter(|invite| is_plain(invite) == (list == INVITATIONS));
        (list, own.map(|invite| format::invitation_line(invite)).collect())
    })
}

fn lines_of(changes: &[Change], is_wanted: impl Fn(&Change) -> bool) -> Vec<String> {
    changes.iter().filter(|change| is_wanted(change)).map(line_of).collect()
}

/// The key that starts a line of `joined`, and the rest of the line.
fn key_in(text: &str) -> Option<(Fingerprint, Line<'_>)> {
    let mut line = Line::new(0, text)?;
    Some((line.fingerprint().ok()?, line))
}
