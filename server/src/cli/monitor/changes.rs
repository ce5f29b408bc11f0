//! What a reload has changed, for the log and the audit log.

use tracing::warn;

use crate::audit::line::Lines;
use crate::policy::{Policy, entry::Entry};

/// A line for each client and group whose rights differ, and one for the reload itself.
pub fn audit_lines(before: &Policy, now: &Policy) -> Lines {
    let (mut lines, by) = (Lines::default(), Some("reload"));
    for (key, entry) in now.clients().filter(|(key, entry)| before.entry(key) != Some(entry)) {
        lines.add("set", Some(&entry.name), Some(key)).rights(entry).text("by", by);
    }
    for (key, entry) in before.clients().filter(|(key, _)| now.entry(key).is_none()) {
        lines.add("revoke", Some(&entry.name), Some(key)).text("by", by);
    }
    let changed =
        now.groups.keys().filter(|name| before.groups.get(*name) != now.groups.get(*name));
    for name in changed.chain(before.groups.keys().filter(|name| !now.groups.contains_key(*name))) {
        let rights = now.groups.get(name).cloned().unwrap_or_default();
        lines.add("group", None, None).text("group", Some(name)).grants(&rights);
    }
    lines.add("reload", None, None);
    lines
}

/// An operator who deletes an authorized line means to revoke that key, which may also have joined.
pub fn warn_of_uncovered(before: &Policy, now: &Policy) {
    let deleted = before.authorized.iter().filter(|(key, _)| now.authorized.get(key).is_none());
    for (key, _) in deleted {
        let Some(Entry { name, .. }) = now.entry(key) else { continue };
        warn!(%key, "a key has left the authorized keys, but is still let in as the joined client {name}; `tercetd revoke {name}` removes it");
    }
}
