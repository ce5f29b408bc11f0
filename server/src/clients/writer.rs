//! The one writer of the members. Changes that arrive together share a write, and each is on disk
//! before it is in force.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use tercet_proto::Name;
use tercet_proto::internal::os::lock::lock;
use tokio::{sync::oneshot, task::spawn_blocking};
use tracing::warn;

use super::folder::Folder;
use super::members::{Change, Members};
use super::rules::{Batch, merge};
use crate::audit::{line::Lines, log::AuditLog};
use crate::{keystore, lifecycle::Lifecycle, policy::joined::Difference};

/// The members, and the folder that they were read from. With no folder they live in memory.
#[derive(Default)]
pub struct Stored {
    pub folder: Option<Folder>,
    pub members: Members,
}

/// The kinds of job, most urgent first. A batch is of one kind, so that a join that finds the disk full
/// cannot fail a revocation.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Revocation,
    Edit,
    Addition,
    /// Only takes up what other programs have written.
    Refresh,
}

pub struct Writer {
    pub life: Arc<Lifecycle>,
    pub audit: AuditLog,
    /// A reload holds this from reading the files until it is in force.
    pub stored: Arc<tokio::sync::Mutex<Stored>>,
    /// `None` while no thread is working through it.
    queue: Mutex<Option<BTreeMap<Kind, Vec<Job>>>>,
}

type Edit = Box<dyn FnOnce(&mut Batch<'_>) + Send>;
type Job = (Edit, oneshot::Sender<io::Result<()>>);

impl Writer {
    pub fn new(life: Arc<Lifecycle>, audit: AuditLog, stored: Stored) -> Arc<Self> {
        life.set_joined(stored.members.joined.clone(), life.policy().joined_version + 1);
        Arc::new(Self { life, audit, stored: Arc::new(stored.into()), queue: Mutex::default() })
    }

    /// Applies a rule, and returns once its changes are stored and in force. That happens even if this
    /// future is dropped meanwhile.
    pub async fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        kind: Kind,
        rule: impl FnOnce(&mut Batch<'_>) -> T + Send + 'static,
    ) -> io::Result<T> {
        let ((decide, decision), (finish, finished)) = (oneshot::channel(), oneshot::channel());
        let edit: Edit = Box::new(|batch| drop(decide.send(rule(batch))));
        {
            let mut queue = lock(&self.queue);
            if queue.is_none() {
                let this = Arc::clone(self);
                spawn_blocking(move || while this.write_next() {});
            }
            queue.get_or_insert_default().entry(kind).or_default().push((edit, finish));
        }
        finished.await.map_err(io::Error::other)??;
        decision.await.map_err(io::Error::other)
    }

    /// Says whether there was a batch to write.
    fn write_next(&self) -> bool {
        let mut stored = self.stored.blocking_lock();
        let Some(first) = self.most_urgent() else { return false };
        // This comes every second, so it takes no lock that it does not need.
        if first == Kind::Refresh && !stored.folder.as_ref().is_some_and(Folder::has_changed) {
            self.run(Kind::Refresh, |edits| self.write(&mut stored, edits));
            return true;
        }
        let held = stored.folder.as_ref().map(Folder::lock).transpose();
        let read = if held.is_ok() { self.catch_up(&mut stored) } else { Ok(()) };
        // A revocation that has arrived during that wait goes ahead.
        let kind = self.most_urgent().unwrap_or(first);
        self.run(kind, |edits| {
            let _held = held?;
            // A file that cannot be read blocks no revocation of a client that we know.
            read.or_else(|error| if kind == Kind::Revocation { Ok(()) } else { Err(error) })?;
            self.write(&mut stored, edits)
        });
        true
    }

    /// With no job left, this marks the queue as having no thread.
    fn most_urgent(&self) -> Option<Kind> {
        let mut queue = lock(&self.queue);
        queue.take_if(|jobs| jobs.is_empty());
        queue.as_ref()?.keys().next().copied()
    }

    /// Takes the jobs of one kind, and tells each how `write` fared.
    fn run(&self, kind: Kind, write: impl FnOnce(Vec<Edit>) -> io::Result<()>) {
        let jobs = lock(&self.queue).as_mut().and_then(|queue| queue.remove(&kind));
        let (edits, waiting): (Vec<_>, Vec<_>) = jobs.into_iter().flatten().unzip();
        let outcome = write(edits);
        for finish in waiting {
            let copy = |error: &io::Error| io::Error::new(error.kind(), error.to_string());
            let _ = finish.send(outcome.as_ref().copied().map_err(copy));
        }
    }

    /// Takes up what others have written to the folder, which must be locked.
    pub fn catch_up(&self, stored: &mut Stored) -> io::Result<()> {
        let Stored { folder: Some(folder), members } = stored else { return Ok(()) };
        if folder.has_changed() {
            let since = folder.read_at;
            let known = std::mem::replace(members, folder.read_again()?);
            let lost = merge::lost_changes(&known, members);
            lost.iter().for_each(|change| members.apply(change.clone()));
            if !lost.is_empty() && folder.save(members, &lost).is_ok() {
                warn!(
                    count = lost.len(),
                    "wrote back revocations and uses that the state folder lacked"
                );
            }
            let differences = merge::changes_by_others(&self.life.policy(), &known, members, since);
            // A draining 0.1.1 has no audit log of its own.
            let mut lines = Lines::default();
            for (key, entry) in differences.iter().filter_map(|(key, entry)| {
                Some((key, entry.as_ref().filter(|it| it.joined.is_none())?))
            }) {
                lines.add("join", Some(&entry.name), Some(key)).rights(entry);
            }
            self.audit.add(lines);
            self.put_in_force(differences);
        }
        folder.compact_and_reserve(members);
        Ok(())
    }

    fn write(&self, Stored { folder, members }: &mut Stored, edits: Vec<Edit>) -> io::Result<()> {
        let policy = self.life.policy();
        let has_keys = |name: &Name| {
            policy
                .keys
                .folder
                .as_ref()
                .is_some_and(|root| keystore::folder::with_keys_of(root, name).is_some())
        };
        let mut batch = Batch {
            members,
            policy: &policy,
            has_keys: &has_keys,
            changes: Vec::new(),
            audit: Lines::default(),
        };
        edits.into_iter().for_each(|edit| edit(&mut batch));
        let Batch { changes, audit, .. } = batch;
        if changes.is_empty() {
            return Ok(());
        }

        let saved = folder.as_mut().map_or(Ok(()), |folder| folder.save(members, &changes));
        let mut differences = Vec::new();
        for change in changes {
            match change {
                Change::Join(key, entry) | Change::Set(key, entry) if saved.is_ok() => {
                    differences.push((key, Some(entry)))
                }
                // A stolen key is shut out even if that cannot be stored, and `catch_up` tries again.
                Change::Remove(key, _) => differences.push((key, None)),
                _ => {}
            }
        }
        if saved.is_ok() || !differences.is_empty() {
            self.audit.add(audit);
        }
        self.put_in_force(differences);
        saved
    }

    fn put_in_force(&self, differences: Vec<Difference>) {
        if differences.is_empty() {
            return;
        }
        let policy = self.life.policy();
        let concerns_a_client = differences.iter().any(|(key, _)| policy.joined.get(key).is_some());
        let mut joined = policy.joined.clone();
        joined.extend(differences);
        self.life.set_joined(joined, policy.joined_version + 1);
        if concerns_a_client {
            drop(self.life.recheck());
        }
    }
}
