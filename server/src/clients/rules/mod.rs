//! Who may be invited, join, be changed and be removed. Nothing here knows how clients are stored.

pub mod change;
mod invite;
pub mod join;
pub mod merge;

use tercet_proto::Name;

use crate::audit::line::Lines;
use crate::clients::members::{Change, Members};
use crate::policy::Policy;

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

impl Batch<'_> {
    fn make(&mut self, change: Change) {
        self.members.apply(change.clone());
        self.changes.push(change);
    }
}
