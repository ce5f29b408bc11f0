//! Where channels and keys go.

use std::{error::Error, io, path::PathBuf, pin::Pin, sync::Arc, time::Duration};

use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{hook::Hook, key_mode::KeyMode};
use tercet_proto::{Channel, Key, Name};

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

pub type Handler = Arc<dyn Fn(Name, Channel) -> BoxFuture<'static, io::Result<()>> + Send + Sync>;

#[derive(Clone)]
pub enum Service {
    Target { endpoint: Endpoint, proxy_header: bool },
    Handler(Handler),
}

/// Where the daemon's copies of keys go.
#[derive(Clone, Default)]
pub struct KeyDelivery {
    pub folder: Option<PathBuf>,
    pub mode: Option<KeyMode>,
    pub sink: Option<KeySink>,
    /// The age at which keys filed by id are removed.
    pub ttl: Option<Duration>,
    /// The state folder, which is the best place to note when keys expire.
    pub state: Option<PathBuf>,
}

type Callback =
    dyn Fn(Name, Key) -> BoxFuture<'static, Result<(), Box<dyn Error + Send + Sync>>> + Send + Sync;

#[derive(Clone)]
pub enum KeySink {
    Hook(Hook),
    Callback(Arc<Callback>),
}

impl KeyDelivery {
    pub fn has_no_destination(&self) -> bool {
        self.folder.is_none() && self.sink.is_none()
    }
}
