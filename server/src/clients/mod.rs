//! Who has been invited, and who has joined. `rules` decides, `folder` stores, and `writer` does both
//! for one batch of changes at a time.

pub mod folder;
pub mod format;
pub mod invite;
pub mod members;
pub mod rules;
pub mod seen;
mod writer;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, net::IpAddr};

use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::{invitation, timers::CENTURY, wire::Status};
use tercet_proto::{FileError, Fingerprint, Invitation, Name};
use tokio::{sync::OwnedMutexGuard, task::spawn_blocking, time::Instant};
use tracing::{info, warn};

use self::rules::{change::Revoked, join::Applicant};
use self::seen::{LastSeen, Seen};
pub use self::writer::Stored;
use self::writer::{Kind, Writer};
use self::{folder::Folder, invite::Invite};
use crate::audit::{line::Lines, log::AuditLog};
use crate::lifecycle::Lifecycle;
use crate::policy::options::{OF_INVITATION, OF_SET, Options};
use crate::policy::{Policy, date, entry::Entry};

/// Where a command that finds no daemon leaves its lines for the audit log.
pub const UNLOGGED: &str = "unlogged";
/// The files that the daemon keeps in its state folder.
pub const FILES: [&str; 7] =
    ["identity", "joined", "revoked", "invitations", "invitations.v3", "seen", UNLOGGED];
const MAINTAIN_AT_MOST_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct ClientStore {
    writer: Arc<Writer>,
    folder: Option<PathBuf>,
    seen: Arc<Mutex<Seen>>,
    next_maintenance: Arc<tokio::sync::Mutex<Instant>>,
    /// `UNLOGGED` has been added to the audit log, and could not be removed.
    keeps_unlogged: Arc<AtomicBool>,
}

/// An invitation that has been made.
pub struct Invited {
    pub invitation: Invitation,
    pub invite: Invite,
    /// An open one of that name no longer works.
    pub replaces: bool,
}

/// The members that a reload has read, which are not yet in force.
pub struct Pending {
    life: Arc<Lifecycle>,
    _stored: OwnedMutexGuard<Stored>,
}

impl Pending {
    /// Puts these members, and the policy that was given their clients, in force in one step.
    pub fn commit(self, policy: Policy) {
        drop(self.life.reload(policy));
    }
}

impl Stored {
    pub fn damage(&self) -> Option<FileError> {
        self.folder.as_ref()?.damage_in_joined()
    }
    /// A damaged line draws a warning, and keeps nobody else out.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let (folder, members) = Folder::read(path)?;
        folder.warnings(&members).iter().for_each(|warning| warn!("{warning}"));
        Ok(Self { folder: Some(folder), members })
    }
}

impl ClientStore {
    pub fn new(life: Arc<Lifecycle>, audit: AuditLog, stored: Stored) -> Self {
        let folder = stored.folder.as_ref().map(|folder| folder.path.clone());
        let seen = Seen::new(folder.as_deref().map(seen::read).unwrap_or_default());
        let next_maintenance = Arc::new(Instant::now().into());
        Self {
            writer: Writer::new(life, audit, stored),
            folder,
            seen: Arc::new(seen.into()),
            keeps_unlogged: Arc::default(),
            next_maintenance,
        }
    }

    pub fn policy(&self) -> Arc<Policy> {
        self.writer.life.policy()
    }

    pub async fn open_invitations(&self) -> io::Result<Vec<Invite>> {
        let open = |batch: &mut rules::Batch<'_>| {
            batch.members.invitations().filter(|it| it.is_open()).cloned().collect()
        };
        self.writer.submit(Kind::Refresh, open).await
    }

    /// The joined keys that are in force, in the order of their lines.
    pub async fn joined_in_order(&self) -> io::Result<Vec<(Fingerprint, Arc<Entry>)>> {
        let sorted = |batch: &mut rules::Batch<'_>| {
            let mut all =
                Vec::from_iter(batch.policy.joined.iter().map(|(key, it)| (*key, Arc::clone(it))));
            all.sort_by_cached_key(|(key, _)| batch.members.order.get(key));
            all
        };
        self.writer.submit(Kind::Refresh, sorted).await
    }

    pub fn last_seen(&self, key: &Fingerprint) -> Option<LastSeen> {
        lock(&self.seen).get(key)
    }

    /// Makes an invitation. A reusable one with a `lifetime` of over a century never expires.
    pub async fn invite(
        &self,
        name: &Name,
        address: &str,
        options: &str,
        lifetime: Duration,
    ) -> io::Result<Invited> {
        let wrong = |cause: String| io::Error::new(ErrorKind::InvalidInput, cause);
        let addresses = Endpoint::servers(address).map_err(|error| wrong(error.to_string()))?;
        let mut hosts =
            addresses.iter().filter_map(|at| at.host_and_port()?.0.parse::<IpAddr>().ok());
        if let Some(host) = hosts.find(IpAddr::is_unspecified) {
            let cause = "is no host's address; give the one that the client should call";
            return Err(wrong(format!("{host} {cause}")));
        }
        let options = Options::given(options, OF_INVITATION)?;
        let newest = self.policy().suite.newest().map(|newest| newest.fingerprint());
        let newest = newest.ok_or_else(|| wrong("the daemon has no identity".into()))?;

        let invitation = invitation::create(address, newest)?;
        let digest = invitation::digest(invitation::token(&invitation));
        let expires = (lifetime <= CENTURY || options.uses.is_none())
            .then(|| date::now() + lifetime.min(CENTURY));
        let invite = Invite::new(digest, expires, name.clone(), options);
        let own = invite.clone();
        let replaces = self.change(Kind::Addition, |batch| batch.invite(own)).await??;
        Ok(Invited { invitation, invite, replaces })
    }

    /// Lets a key join by a token. The outer error is the disk's, and the inner one the client's.
    pub async fn enrol(
        &self,
        token: &[u8],
        applicant: Applicant,
    ) -> io::Result<Result<(), Status>> {
        let (digest, key, from) = (invitation::digest(token), applicant.key, applicant.from);
        let joined =
            self.change(Kind::Addition, move |batch| batch.join(&digest, &applicant)).await?;
        Ok(joined.map(|()| lock(&self.seen).note_join(key, from.map(|at| at.ip()))))
    }

    /// Changes a joined client, and returns once what it may no longer do is cut.
    pub async fn set(&self, name: &Name, options: &str) -> io::Result<Arc<Entry>> {
        let (name, options) = (name.clone(), Options::given(options, OF_SET)?);
        self.change(Kind::Edit, move |batch| batch.set(&name, &options)).await?
    }

    /// Revokes a name, and returns once its channels are cut.
    pub async fn revoke(&self, name: &Name, with_clients: bool) -> io::Result<Revoked> {
        let name = name.clone();
        let revoked =
            self.change(Kind::Revocation, move |batch| batch.revoke(&name, with_clients)).await;
        revoked.map_err(|error| {
            io::Error::new(
                error.kind(),
                format!(
                    "{error}; the revocation is not stored, so mend that before the daemon stops"
                ),
            )
        })?
    }

    /// Takes up the joins and revocations of other programs, such as a draining daemon.
    pub async fn refresh(&self) -> io::Result<()> {
        self.writer.submit(Kind::Refresh, |_| ()).await
    }

    /// Takes up all that the folder holds, and returns once that is in force.
    pub async fn read_again(&self) -> io::Result<()> {
        let stored = self.read(|_| {}).await?;
        let life = &self.writer.life;
        life.set_joined(stored.members.joined.clone(), life.policy().joined_version + 1);
        drop(stored);
        life.recheck().await;
        Ok(())
    }

    /// Reads the folder for a reload that may yet fail, and gives `policy` its clients. No edit takes
    /// effect unless the result is committed, and no other change can come until then.
    pub async fn read_for(&self, policy: &mut Policy) -> io::Result<Pending> {
        let stored = self.read(Folder::mark_as_changed).await?;
        let warnings = stored.folder.iter().flat_map(|folder| folder.warnings(&stored.members));
        warnings.for_each(|warning| warn!("{warning}"));
        // A damaged line may be that of a client who should stay, so the whole list stays as it is.
        let (now, is_damaged) = (self.policy(), stored.damage().is_some());
        let joined = if is_damaged { &now.joined } else { &stored.members.joined };
        if is_damaged {
            warn!("the joined clients stay as they were until that line is mended");
        }
        (policy.joined, policy.joined_version) = (joined.clone(), now.joined_version + 1);
        Ok(Pending { life: Arc::clone(&self.writer.life), _stored: stored })
    }

    /// What is wrong with the first damaged line of `joined`, as it was last read.
    pub async fn damage(&self) -> Option<FileError> {
        self.writer.stored.lock().await.damage()
    }

    /// Notes who has been seen, and saves that if asked.
    pub async fn note(&self, sightings: &[(Fingerprint, LastSeen)], saves: bool) {
        let policy = self.policy();
        let unsaved = {
            let mut seen = lock(&self.seen);
            let is_known = |key| policy.entry(key).is_some();
            for (key, sighting) in sightings {
                // A key that has been revoked may join again, and must not seem connected then.
                if is_known(key) || seen.get(key).is_some() {
                    seen.note(*key, *sighting);
                }
            }
            saves.then(|| seen.take_unsaved(&policy)).flatten()
        };
        if let Some((state, all)) = self.folder.clone().zip(unsaved)
            && let Ok(Err(error)) = spawn_blocking(move || seen::save(&state, all, &policy)).await
        {
            warn!(%error, "cannot save when clients were last seen");
        }
    }

    /// Takes up other programs' changes, and removes idle ephemeral clients if `knows_all_channels`. It
    /// should follow `note`, and does nothing if it has just been done.
    pub async fn maintain(&self, knows_all_channels: impl FnOnce() -> bool) {
        let Some(mut next) =
            self.next_maintenance.try_lock().ok().filter(|next| **next <= Instant::now())
        else {
            return;
        };
        let policy = self.policy();
        let overdue = lock(&self.seen).overdue(&policy, knows_all_channels);
        if !overdue.is_empty() {
            let count = overdue.len();
            let remove = |batch: &mut rules::Batch<'_>| {
                overdue.into_iter().for_each(|key| batch.remove_idle(key))
            };
            match self.change(Kind::Edit, remove).await {
                Ok(()) => info!(count, "removed ephemeral clients that had no channel"),
                Err(error) => warn!(%error, count, "cannot store the removal of ephemeral clients"),
            }
        }
        let _ = self.refresh().await;
        self.take_unlogged().await;
        *next = Instant::now() + MAINTAIN_AT_MOST_EVERY;
    }

    async fn take_unlogged(&self) {
        let Some(path) = self
            .folder
            .as_ref()
            .map(|folder| folder.join(UNLOGGED))
            .filter(|it| it.exists() && !self.keeps_unlogged.load(Relaxed))
        else {
            return;
        };
        let audit = &self.writer.audit;
        // The lines are safer where they are than in the memory of a log that cannot be written.
        if audit.try_to_write().await.is_ok()
            && let Ok(lines) = fs::read(&path)
        {
            audit.add(Lines(lines));
            let _ = audit.try_to_write().await;
            if let Err(error) = fs::remove_file(&path) {
                warn!(%error, "cannot remove {}, so a later start will add its lines again", path.display());
                self.keeps_unlogged.store(true, Relaxed);
            }
        }
    }

    async fn change<T: Send + 'static>(
        &self,
        kind: Kind,
        rule: impl FnOnce(&mut rules::Batch<'_>) -> T + Send + 'static,
    ) -> io::Result<T> {
        let outcome = self.writer.submit(kind, rule).await;
        if kind != Kind::Addition {
            self.writer.life.recheck().await;
        }
        // The change stands anyway, and its line waits for a log that cannot take it now.
        let _ = self.writer.audit.try_to_write().await;
        outcome
    }

    async fn read(&self, prepare: fn(&mut Folder)) -> io::Result<OwnedMutexGuard<Stored>> {
        let (writer, mut stored) =
            (Arc::clone(&self.writer), Arc::clone(&self.writer.stored).lock_owned().await);
        let read = move || {
            let _held = stored.folder.as_ref().map(Folder::lock).transpose()?;
            stored.folder.iter_mut().for_each(prepare);
            writer.catch_up(&mut stored).map(|()| stored)
        };
        spawn_blocking(read).await?
    }
}
