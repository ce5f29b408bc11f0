//! What a session needs done that a sandbox forbids: storing keys, enrolling clients and reaching
//! services. The library does these in-process, and the daemon asks its monitor.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use tercet_proto::internal::io::net::{self, Endpoint, Socket, udp};
use tercet_proto::internal::protocol::wire::{Code, Status};
use tercet_proto::{Fingerprint, Key, Name};

use crate::clients::{ClientStore, Stored};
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
    fn enrol<'a>(&'a self, token: &'a [u8], key: Fingerprint) -> Enrolling<'a>;

    fn dial<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Socket>;

    fn find_udp<'a>(&'a self, access: ServiceAccess<'a>) -> IoFuture<'a, Vec<SocketAddr>>;

    fn local(&self) -> Option<&Local>;
}

pub struct Local {
    pub life: Arc<Lifecycle>,
    pub keystore: Keystore,
    pub client_store: ClientStore,
}

impl Local {
    pub fn new(life: &Arc<Lifecycle>, client_store: Stored) -> Self {
        Self {
            life: Arc::clone(life),
            keystore: Keystore::new(life),
            client_store: ClientStore::new(Arc::clone(life), client_store),
        }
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

    fn enrol<'a>(&'a self, token: &'a [u8], key: Fingerprint) -> Enrolling<'a> {
        Box::pin(self.client_store.enrol(token, key))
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
