//! What a session needs done that a sandbox forbids: storing keys, enrolling clients, writing the audit
//! log and reaching services. The library does these in-process, and the daemon asks its monitor.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tercet_proto::internal::io::drain::Phase;
use tercet_proto::internal::io::net::{self, Endpoint, Socket, udp};
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::{Fingerprint, Key, Name};

use crate::audit::{activity::Activity, line::Lines, log::AuditLog, log::LogFile};
use crate::clients::{ClientStore, Stored, rules::join::Applicant, seen::LastSeen};
use crate::keystore::{Keystore, Undelivered};
use crate::lifecycle::Lifecycle;
use crate::policy::{Purpose, destinations::BoxFuture, destinations::KeyDelivery};

/// A key to store for the client that proved `peer`.
pub struct KeyToStore {
    pub peer: Option<Fingerprint>,
    pub key: Key,
    pub lifetime: Option<Duration>,
    /// The number of the key's handshake, in the order in which each `Hello` came.
    pub handshake: u64,
}

/// What the sessions have seen since the last report.
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub struct Report {
    pub activity: Vec<Activity>,
    pub sightings: Vec<(Fingerprint, LastSeen)>,
    /// Whether sightings are due to be saved.
    pub saves: bool,
}

/// The outer error means that a report was lost. The inner one says why the audit log has yet to take it.
pub type Reporting<'a> = IoFuture<'a, Result<(), String>>;

/// Runs the hook and renames. Nothing has changed until it is polled, and dropping it kills the hook.
pub type Storing = BoxFuture<'static, Result<(), Undelivered>>;

pub type Staging<'a> = BoxFuture<'a, Result<Storing, Status>>;

/// The outer error is the disk's, and the inner one the client's.
pub type Enrolling<'a> = IoFuture<'a, Result<(), Status>>;

pub type IoFuture<'a, T> = BoxFuture<'a, io::Result<T>>;

/// A client's access to a service, which was at `endpoint` when the client asked.
#[derive(Clone, Copy)]
pub struct ServiceAccess<'a> {
    pub peer: Option<Fingerprint>,
    pub service: &'a Name,
    pub endpoint: &'a Endpoint,
}

pub trait Privileged: Send + Sync {
    /// Waits for the key's turn, unless its client is `gone` first, and stages it.
    fn stage<'a>(&'a self, to_store: KeyToStore, gone: BoxFuture<'a, Status>) -> Staging<'a>;

    /// Lets a key join by a token.
    fn enrol<'a>(&'a self, token: &'a [u8], applicant: Applicant) -> Enrolling<'a>;

    /// Takes up the clients that have joined at another daemon of the same state folder.
    fn look_for_clients(&self) -> IoFuture<'_, ()>;

    fn report<'a>(&'a self, report: &'a Report) -> Reporting<'a>;

    fn dial<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Socket>;

    fn find_udp<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Vec<SocketAddr>>;

    fn local(&self) -> Option<&Local>;
}

pub struct Local {
    pub life: Arc<Lifecycle>,
    pub keystore: Keystore,
    pub client_store: ClientStore,
    pub audit: AuditLog,
}

impl Local {
    pub fn new(life: &Arc<Lifecycle>, client_store: Stored, audit_file: Option<LogFile>) -> Self {
        let (audit, mut first) = (AuditLog::default(), Lines::default());
        audit.switch_to(audit_file);
        // This line also shows at once whether the file can be written.
        first.add("start", None, None).text("version", Some(env!("CARGO_PKG_VERSION")));
        audit.add(first);
        Self {
            life: Arc::clone(life),
            keystore: Keystore::new(life),
            client_store: ClientStore::new(Arc::clone(life), audit.clone(), client_store),
            audit,
        }
    }

    /// Notes a report's sightings, and writes its activity.
    pub async fn take_report(&self, report: &Report) -> Result<(), String> {
        let mut lines = Lines::default();
        report.activity.iter().for_each(|activity| activity.write(&mut lines));
        self.audit.add(lines);
        if report.saves {
            self.keystore.forget_unlisted(&self.life.policy());
        }
        let ((), written) = tokio::join!(
            self.client_store.note(&report.sightings, report.saves),
            self.audit.write()
        );
        written.map_err(|error| error.to_string())
    }

    async fn stage_key(
        &self,
        to_store: KeyToStore,
        mut gone: BoxFuture<'_, Status>,
    ) -> Result<Storing, Status> {
        let (KeyToStore { peer, key, lifetime, handshake }, life) =
            (to_store, Arc::clone(&self.life));
        // A reload may change whose key it is, or where it goes.
        let place = move || {
            let policy = life.policy();
            let client = policy.authorize(peer.as_ref(), &Purpose::ExportKey)?;
            Ok::<_, Status>((client.clone(), policy.keys.clone()))
        };
        loop {
            let (client, _) = place()?;
            let mut permit = tokio::select! {
                biased;
                status = &mut gone => return Err(status),
                permit = self.keystore.queue(&client, key.label(), handshake) => permit?,
            };
            let (_, to) = place()?;
            // The client keeps its turn during staging even if it leaves, or it could pile up work
            // for the disk.
            let delivery = permit.stage(&to, &key, lifetime).await?;
            let is_as_staged =
                move |(now, keys): &(Name, KeyDelivery)| *now == client && keys.folder == to.folder;
            if is_as_staged(&place()?) {
                return Ok(Box::pin(async move {
                    let changed =
                        || Status::new(Code::Expired, "the daemon's settings have changed");
                    let (_, to) = Some(place()?).filter(is_as_staged).ok_or_else(changed)?;
                    permit.store(delivery, &to, &key, lifetime).await
                }));
            }
        }
    }
}

impl Privileged for Local {
    fn stage<'a>(&'a self, to_store: KeyToStore, gone: BoxFuture<'a, Status>) -> Staging<'a> {
        Box::pin(self.stage_key(to_store, gone))
    }

    fn enrol<'a>(&'a self, token: &'a [u8], applicant: Applicant) -> Enrolling<'a> {
        Box::pin(self.client_store.enrol(token, applicant))
    }

    fn look_for_clients(&self) -> IoFuture<'_, ()> {
        Box::pin(self.client_store.refresh())
    }

    fn report<'a>(&'a self, report: &'a Report) -> Reporting<'a> {
        Box::pin(async {
            let written = self.take_report(report).await;
            let (store, is_serving) =
                (self.client_store.clone(), self.life.drain.phase() == Phase::Serving);
            tokio::spawn(async move { store.maintain(|| is_serving).await });
            Ok(written)
        })
    }

    fn dial<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Socket> {
        Box::pin(net::dial(access.endpoint))
    }

    fn find_udp<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Vec<SocketAddr>> {
        Box::pin(udp::find(access.endpoint))
    }

    fn local(&self) -> Option<&Local> {
        Some(self)
    }
}
