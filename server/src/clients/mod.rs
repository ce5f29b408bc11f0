//! Who has been invited, and who has joined. A change is on disk before it is in force.

pub mod folder;
pub mod members;

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use std::{net::IpAddr, path::PathBuf, pin::Pin};

use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{keyfile, lock::lock, staged};
use tercet_proto::internal::protocol::{invitation, timers::CENTURY, wire::Status};
use tercet_proto::{Fingerprint, Invitation, Name};
use tokio::{sync::OwnedMutexGuard, task::spawn_blocking};

use self::members::{Invite, Members};
use crate::policy::authorized::{AuthorizedKeys, Entry};
use crate::{lifecycle::Lifecycle, policy::Policy};

/// The members, and the folder that they were read from. With no folder they live in memory.
#[derive(Default)]
pub struct Stored {
    pub folder: Option<PathBuf>,
    pub members: Members,
}

#[derive(Clone)]
pub struct ClientStore(Arc<Inner>);

struct Inner {
    life: Arc<Lifecycle>,
    folder: Option<PathBuf>,
    members: Mutex<Arc<Members>>,
    turn: Arc<tokio::sync::Mutex<()>>,
}

/// Resolves once every connection has acted on a change.
type InForce = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Whose rights a change may widen. The folder may hold an operator's edit, which must wait for a
/// reload that succeeds.
#[derive(Clone, Copy)]
enum Widens {
    Nothing,
    For(Fingerprint),
    Anything,
}

/// The members that a reload has read, which are not yet in force.
pub struct Pending {
    store: ClientStore,
    members: Arc<Members>,
    _turn: OwnedMutexGuard<()>,
}

impl Pending {
    /// Puts these members, and the policy that was given their clients, in force in one step.
    pub fn commit(self, policy: Policy) {
        drop(self.store.0.life.reload(policy));
        *lock(&self.store.0.members) = self.members;
    }
}

impl ClientStore {
    pub fn new(life: Arc<Lifecycle>, Stored { folder, members }: Stored) -> Self {
        drop(life.set_joined(Arc::clone(&members.joined), life.policy().joined_version + 1));
        let members = Mutex::new(members.into());
        Self(Arc::new(Inner { life, folder, members, turn: Arc::default() }))
    }

    pub fn members(&self) -> Arc<Members> {
        Arc::clone(&lock(&self.0.members))
    }

    /// Makes an invitation, and says whether it replaces an open one for that name.
    pub async fn invite(
        &self,
        name: &Name,
        address: &str,
        options: &str,
        lifetime: Duration,
    ) -> io::Result<(Invitation, bool)> {
        let wrong = |cause: String| io::Error::new(ErrorKind::InvalidInput, cause);
        let addresses = Endpoint::servers(address).map_err(|error| wrong(error.to_string()))?;
        let mut hosts =
            addresses.iter().filter_map(|at| at.host_and_port()?.0.parse::<IpAddr>().ok());
        if let Some(host) = hosts.find(IpAddr::is_unspecified) {
            let cause = "is no host's address; give the one that the client should call";
            return Err(wrong(format!("{host} {cause}")));
        }
        let text = format!("{name} {}", options.replace(char::is_control, " "));
        let entry = keyfile::lines(&text).next().map(|mut line| Entry::parse(&mut line));
        let entry = entry.transpose().map_err(|error| wrong(format!("the options, {error}")))?;
        let newest = self.0.life.policy().suite.newest().map(|newest| newest.fingerprint());
        let (entry, newest) =
            entry.zip(newest).ok_or_else(|| wrong("the daemon has no identity".into()))?;

        let invitation = invitation::create(address, newest)?;
        let digest = invitation::digest(invitation::token(&invitation));
        let expires = Some(SystemTime::now() + lifetime.min(CENTURY));
        let invite = Invite { digest, expires, entry };
        let invite = move |members: &mut Members, listed: &_| members.invite(invite, listed);
        let (replaces, _) = self.change(Widens::Nothing, invite).await?;
        Ok((invitation, replaces))
    }

    /// Lets a key join by a token. The outer error is the disk's, and the inner one the client's.
    pub async fn enrol(&self, token: &[u8], key: Fingerprint) -> io::Result<Result<(), Status>> {
        let digest = invitation::digest(token);
        // A stranger, or a client that has joined and asks again, causes no work for the disk.
        match self.members().judge(&digest, &key, &self.0.life.policy().authorized) {
            Ok(Some(_)) => {}
            settled => return Ok(settled.map(drop)),
        }
        let enrol = move |members: &mut Members, listed: &_| {
            let verdict = members.judge(&digest, &key, listed).map(Option::<&Entry>::cloned);
            let Ok(Some(entry)) = verdict else { return Ok(verdict.map(drop)) };
            members.enrol(&key, &entry).map(Ok).map_err(io::Error::other)
        };
        Ok(self.change(Widens::For(key), enrol).await?.0)
    }

    /// Revokes a name, and returns once its channels are cut. Says whether it was a client's, and
    /// not an invitation's.
    pub async fn revoke(&self, name: &Name) -> io::Result<bool> {
        let own = name.clone();
        let revoke =
            move |members: &mut Members, _: &_| members.revoke(&own).map_err(io::Error::other);
        let (keys, in_force) = self.change(Widens::Nothing, revoke).await?;
        in_force.await;
        let place =
            self.0.life.policy().authorized.place_of(name, keys.as_deref().unwrap_or_default());
        if let Some(place) = place {
            let cause = format!(
                "{name} is listed on {place}, which tercet never rewrites; delete that line, and reload"
            );
            return Err(io::Error::new(ErrorKind::PermissionDenied, cause));
        }
        let unknown = format!("no client or open invitation is named {name}");
        keys.map(|keys| !keys.is_empty()).ok_or(io::Error::new(ErrorKind::NotFound, unknown))
    }

    /// Takes up what an operator or another daemon has written, and returns once that is in force.
    pub async fn read_again(&self) -> io::Result<()> {
        if self.0.folder.is_some() {
            self.change(Widens::Anything, |_, _| Ok(())).await?.1.await;
        }
        Ok(())
    }

    /// Reads the folder for a reload that may yet fail, and gives `policy` its clients. Nothing
    /// changes unless the result is committed, and no other change can come until then.
    pub async fn read_for(&self, policy: &mut Policy) -> io::Result<Pending> {
        let (turn, store) = (Arc::clone(&self.0.turn).lock_owned().await, self.clone());
        let read = move || match &store.0.folder {
            Some(folder) => {
                let _lock = staged::lock_folder(folder)?;
                let members = folder::read(folder).map_err(io::Error::other)?;
                // A used invitation that a crash left open must not outlive its client's line.
                folder::save(folder, &members, &members).map(|()| Arc::new(members))
            }
            None => Ok(store.members()),
        };
        let members = spawn_blocking(read).await??;
        (policy.joined, policy.joined_version) =
            (Arc::clone(&members.joined), self.0.life.policy().joined_version + 1);
        Ok(Pending { store: self.clone(), members, _turn: turn })
    }

    /// Applies a change on disk and then in memory. Once begun, it runs to its end even if this
    /// future is dropped.
    async fn change<T: Send + 'static>(
        &self,
        widens: Widens,
        edit: impl FnOnce(&mut Members, &AuthorizedKeys) -> io::Result<T> + Send + 'static,
    ) -> io::Result<(T, InForce)> {
        let (turn, store) = (Arc::clone(&self.0.turn).lock_owned().await, self.clone());
        let work = move || {
            let (_turn, Inner { life, folder, .. }) = (turn, &*store.0);
            let listed = Arc::clone(&life.policy().authorized);
            let Some(folder) = folder else {
                let mut members = Members::clone(&store.members());
                return Ok((edit(&mut members, &listed)?, store.put_in_force(members, widens)));
            };
            // A draining predecessor shares the folder.
            let _lock = staged::lock_folder(folder)?;
            let before = folder::read(folder).map_err(io::Error::other)?;
            let mut after = before.clone();
            let outcome = edit(&mut after, &listed)?;
            if let Err(error) = folder::save(folder, &before, &after) {
                // Part of the failed change may have been written, so the folder is read again.
                drop(folder::read(folder).map(|members| store.put_in_force(members, widens)));
                return Err(error);
            }
            Ok((outcome, store.put_in_force(after, widens)))
        };
        spawn_blocking(work).await?
    }

    fn put_in_force(&self, mut members: Members, widens: Widens) -> InForce {
        let narrowed =
            |newcomer| members.joined.no_wider_than(&self.members().joined, newcomer).into();
        match &widens {
            Widens::Nothing => members.joined = narrowed(None),
            Widens::For(key) => members.joined = narrowed(Some(key)),
            Widens::Anything => {}
        }
        let version = self.0.life.policy().joined_version + 1;
        let in_force = self.0.life.set_joined(Arc::clone(&members.joined), version);
        *lock(&self.0.members) = members.into();
        Box::pin(in_force)
    }
}
