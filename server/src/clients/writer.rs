//! The one writer of the members. Changes that arrive together share a write, and each is on disk
//! before it is in force.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use tercet_proto::Name;
use tercet_proto::internal::os::lock::lock;
use tokio::{sync::oneshot, task::spawn_blocking};

use super::folder::Folder;
use super::members::{Change, Members};
use super::rules::{self, Batch};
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
    Look,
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
        let is_only_looking =
            || lock(&self.queue).iter().flatten().all(|(kind, _)| *kind == Kind::Look);
        let (mut folder_lock, mut is_ready) = (None, Ok(()));
        // The wait for the folder comes first, so that a revocation that arrives during it goes ahead.
        if stored.folder.as_ref().is_some_and(|folder| !is_only_looking() || folder.has_changed()) {
            is_ready = self.catch_up(&mut stored, false).map(|held| folder_lock = held);
        }
        let mut queue = lock(&self.queue);
        let Some((kind, jobs)) = queue.as_mut().and_then(BTreeMap::pop_first) else {
            *queue = None;
            return false;
        };
        if kind != Kind::Look
            && stored.folder.is_some()
            && folder_lock.is_none()
            && is_ready.is_ok()
        {
            queue.get_or_insert_default().insert(kind, jobs);
            return true;
        }
        drop(queue);

        let (edits, waiting): (Vec<_>, Vec<_>) = jobs.into_iter().unzip();
        let outcome = is_ready.and_then(|()| self.write(&mut stored, edits));
        for finish in waiting {
            let copy = |error: &io::Error| io::Error::new(error.kind(), error.to_string());
            let _ = finish.send(outcome.as_ref().copied().map_err(copy));
        }
        true
    }

    /// Locks the folder, and takes up what others have written there. An edit may leave a file's size
    /// and time as they were, so a reload `reads_anyway`.
    pub fn catch_up(
        &self,
        stored: &mut Stored,
        reads_anyway: bool,
    ) -> io::Result<Option<std::fs::File>> {
        let Stored { folder: Some(folder), members } = stored else { return Ok(None) };
        let held = folder.lock()?;
        if reads_anyway || folder.has_changed() {
            let known = std::mem::replace(members, folder.read_again()?);
            self.put_in_force(rules::news(&self.life.policy(), &known, members));
        }
        folder.tidy(members);
        Ok(Some(held))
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
        let differences = changes.into_iter().filter_map(|change| match change {
            Change::Join(key, entry) | Change::Set(key, entry) => {
                saved.is_ok().then_some((key, Some(entry)))
            }
            // A stolen key is shut out for now, even if that cannot be stored.
            Change::Remove(key, _) => Some((key, None)),
            _ => None,
        });
        self.put_in_force(differences.collect());
        saved.map(|()| self.audit.add(audit))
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
