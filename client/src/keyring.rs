//! A client's keys. A reload may replace them while its channels live on, and the daemon's may be
//! fetched, or succeeded by a newer one.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};

use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::handshake::BobSuite;
use tercet_proto::{Fingerprint, Identity, Psk, PublicIdentity};

/// A callback that is given the daemon's old key and its new one.
pub type Follower = Arc<dyn Fn(Fingerprint, &PublicIdentity) + Send + Sync>;

pub struct Keys {
    pub identity: Arc<Identity>,
    pub psk: Option<Psk>,
    server: Mutex<ServerKey>,
    /// Without a follower, the daemon's key never changes. It is called with no lock held.
    pub follower: AssertUnwindSafe<Option<Follower>>,
}

#[derive(Debug, Clone)]
pub enum ServerKey {
    Known(PublicIdentity),
    /// Only the key's fingerprint is known, so the key must be fetched from the daemon.
    Named(Fingerprint),
}

/// `None` stands for the paper-only suite, which has no keys.
#[derive(Debug, Clone)]
pub struct Keyring {
    pub current: Option<Arc<Keys>>,
    latest: Arc<Mutex<Option<Arc<Keys>>>>,
}

impl Keys {
    pub fn new(identity: Identity, server: ServerKey, psk: Option<Psk>) -> Self {
        let follower = AssertUnwindSafe(None);
        Self { identity: identity.into(), psk, server: server.into(), follower }
    }

    pub fn server(&self) -> ServerKey {
        lock(&self.server).clone()
    }

    pub fn suite(&self, server: PublicIdentity) -> BobSuite {
        BobSuite::Hybrid { identity: Arc::clone(&self.identity), server, psk: self.psk.clone() }
    }

    /// Takes `new` as the daemon's key, unless another handshake has already moved on from `old`.
    pub fn learn(&self, old: Fingerprint, new: PublicIdentity) {
        let mut server = lock(&self.server);
        if server.fingerprint() != old {
            return;
        }
        *server = ServerKey::Known(new.clone());
        drop(server);
        if let Some(follow) = self.follower.as_ref().filter(|_| new.fingerprint() != old) {
            follow(old, &new);
        }
    }
}

impl Clone for Keys {
    fn clone(&self) -> Self {
        Self {
            identity: Arc::clone(&self.identity),
            psk: self.psk.clone(),
            server: self.server().into(),
            follower: AssertUnwindSafe(self.follower.clone()),
        }
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys")
            .field("identity", &self.identity)
            .field("server", &self.server())
            .finish_non_exhaustive()
    }
}

impl ServerKey {
    pub fn fingerprint(&self) -> Fingerprint {
        match self {
            Self::Known(key) => key.fingerprint(),
            Self::Named(fingerprint) => *fingerprint,
        }
    }
}

impl Keyring {
    pub fn new(keys: Option<Keys>) -> Self {
        let current = keys.map(Arc::new);
        Self { latest: Arc::new(Mutex::new(current.clone())), current }
    }

    /// A keyring of its own, with a change made to these keys.
    pub fn edited(&self, edit: impl FnOnce(&mut Keys)) -> Self {
        let mut keys = self.current.as_deref().cloned();
        keys.as_mut().map(edit);
        Self::new(keys)
    }

    pub fn replaced_by(&self, keys: Option<Keys>) -> Self {
        let current = keys.map(Arc::new);
        lock(&self.latest).clone_from(&current);
        Self { current, latest: Arc::clone(&self.latest) }
    }

    pub fn is_latest(&self) -> bool {
        self.current.as_ref().map(Arc::as_ptr) == lock(&self.latest).as_ref().map(Arc::as_ptr)
    }

    /// The latest keys, and so any new PSK, unless they are another client's.
    pub fn for_same_client(&self) -> Self {
        let client = |keys: &Option<Arc<Keys>>| {
            keys.as_ref().map(|keys| keys.identity.public().fingerprint())
        };
        let latest = lock(&self.latest).clone();
        let current =
            if client(&latest) == client(&self.current) { latest } else { self.current.clone() };
        Self { current, latest: Arc::clone(&self.latest) }
    }
}
