use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{sync::Arc, time::Duration};

use tercet_proto::internal::io::opening::Opened;
use tercet_proto::internal::io::{channel, link::Transport, net::Endpoint, net::proxy::Proxy};
use tercet_proto::internal::protocol::key::{KeyRequest, parse_label};
use tercet_proto::internal::protocol::timers::{self, STAGGER};
use tercet_proto::internal::protocol::wire::{Connect, ControlBody, EXPIRY};
use tercet_proto::{Channel, Identity, Key, Name, Psk, PublicIdentity};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::sleep;

use crate::error::{Asked, Error, ErrorKind};
use crate::failover;
use crate::keyring::{Keyring, Keys, ServerKey};
use crate::{backoff::Backoff, daemon::Daemon};

const MAX_EXPIRED_RETRIES: usize = 32;
const MAX_LOST_RETRIES: usize = 2;

/// A client's identity, and the daemon that it connects to.
///
/// Each key has a handshake of its own, and a channel needs one only if no finished channel has left
/// its connection. A client is cheap to clone, and needs a tokio runtime with time and I/O enabled.
/// Its clones share those connections, and run only as many handshakes at once as the link can bear.
#[derive(Debug, Clone)]
pub struct Client {
    /// The daemons, in order of preference. They have the same keys and settings.
    pub(crate) daemons: Arc<[Arc<Daemon>]>,
    pub(crate) first: Arc<Daemon>,
    /// The index of the daemon that was last asked for a labelled key.
    key_holder: Arc<AtomicUsize>,
}

impl Client {
    /// A client of the daemon at `server`, which must prove `server_key`. The address is
    /// `host[:port]`, with port 7433 by default, or `unix:PATH`. Nothing is dialled yet.
    ///
    /// With several addresses, and commas between them, it uses the first that answers. A labelled
    /// key stays with one daemon for as long as that one answers.
    ///
    /// # Errors
    /// If the address is malformed.
    pub fn new(
        server: &str,
        identity: Identity,
        server_key: PublicIdentity,
    ) -> Result<Self, Error> {
        let addresses = Endpoint::servers(server).map_err(Error::invalid_input)?;
        Self::with(&addresses, Some(Keys::new(identity, ServerKey::Known(server_key), None)))
    }

    /// Mixes a pre-shared key into every handshake. The daemon must hold the same one.
    #[must_use]
    pub fn psk(self, key: Psk) -> Self {
        self.with_keyring(&self.first.keys.edited(|keys| keys.psk = Some(key)))
    }

    /// Reaches the daemon through `http://HOST:PORT` or `socks5://HOST:PORT`, which looks up its name.
    /// `USER:PASSWORD@` may come before the host, and is in no error.
    ///
    /// # Errors
    /// If the URL is malformed.
    pub fn proxy(self, url: &str) -> Result<Self, Error> {
        Ok(self.through(Some(url.parse().map_err(Error::invalid_input)?)))
    }

    /// Moves to the daemon's newest identity whenever it names one, so that its key can be changed.
    /// `save` is given each new key, which later runs should pass to [`new`](Self::new).
    #[must_use]
    pub fn follow_server_key(self, save: impl Fn(&PublicIdentity) + Send + Sync + 'static) -> Self {
        let follow = |keys: &mut Keys| *keys.follower = Some(Arc::new(move |_, new| save(new)));
        self.with_keyring(&self.first.keys.edited(follow))
    }

    /// Limits the time for dialling, and then the time for the handshake. The default is 10 s.
    /// Looking up the daemon's name may take twice as long.
    #[must_use]
    pub fn handshake_timeout(self, timeout: Duration) -> Self {
        self.changed(|daemon| daemon.timeouts.handshake_timeout = timeout)
    }

    /// Fails a connection once the daemon's host has acknowledged nothing for this long. The default
    /// is 2 min. An idle channel or a paused reader on a live path is never cut.
    #[must_use]
    pub fn dead_peer_timeout(self, timeout: Duration) -> Self {
        self.changed(|daemon| daemon.timeouts.dead_peer_timeout = timeout)
    }

    /// Gives each channel from [`connect`](Self::connect) the secrets of a fresh handshake this often.
    /// The default is 1 h. A renewal that fails is logged through `tracing`, and the channel carries on.
    #[must_use]
    pub fn renew_every(self, period: Duration) -> Self {
        self.changed(|daemon| daemon.upkeep.renew_every = period)
    }

    /// Sends a few bytes on each channel this often, so that no proxy cuts an idle one. The default is
    /// 25 s, and zero sends none.
    #[must_use]
    pub fn keepalive(self, period: Duration) -> Self {
        self.changed(|daemon| daemon.upkeep.keepalive = period)
    }

    /// Has [`forward_udp`](Self::forward_udp) forget a flow that has carried nothing for this long. The
    /// default is 60 s, and the daemon has its own.
    #[must_use]
    pub fn udp_timeout(self, timeout: Duration) -> Self {
        self.changed(|daemon| daemon.udp_timeout = timeout)
    }

    /// Agrees on a key of 16 to 1,024 bytes, and returns once the daemon has stored its copy.
    ///
    /// With a `label`, the key replaces this client's last key of that label. With none, the daemon
    /// files it under its id.
    ///
    /// # Errors
    /// If the daemon cannot be reached, refuses, or cannot store the key. A lost answer is asked for
    /// twice more. After that the daemon may hold a key that this end lacks, until you ask again.
    pub async fn key(&self, label: Option<&str>, length: usize) -> Result<Key, Error> {
        Ok(self.agree(&key_request(label, length)?).await?.0)
    }

    /// Like [`key`](Self::key), but the daemon replaces its copy with a random key unless this label is
    /// renewed within `lifetime`. The caller should stop using its own copy by then too.
    ///
    /// # Errors
    /// As for `key`, and [`ErrorKind::Unsupported`] if the daemon cannot promise that.
    pub async fn expiring_key(
        &self,
        label: &str,
        length: usize,
        lifetime: Duration,
    ) -> Result<Key, Error> {
        let request = key_request(Some(label), length)?.expiring(Some(lifetime));
        Ok(self.agree(&request.map_err(Error::invalid_input)?).await?.0)
    }

    /// Like [`key`](Self::key), over a connection that the caller has made.
    ///
    /// # Errors
    /// As for `key`. After [`ErrorKind::Expired`], ask again over a new connection.
    pub async fn key_over(
        &self,
        transport: impl AsyncRead + AsyncWrite + Send + 'static,
        label: Option<&str>,
        length: usize,
    ) -> Result<Key, Error> {
        let request = key_request(label, length)?;
        export(&self.first, self.first.open_over(Transport::other(transport)).await?, &request)
            .await
    }

    /// Like [`connect`](Self::connect), over a connection that the caller has made. That carries this one
    /// channel, and is not renewed.
    ///
    /// # Errors
    /// As for `connect`.
    pub async fn connect_over(
        &self,
        transport: impl AsyncRead + AsyncWrite + Send + 'static,
        service: &str,
    ) -> Result<Channel, Error> {
        let name: Name = service.parse().map_err(Error::invalid_input)?;
        let link = self.first.open_over(Transport::other(transport)).await?.channel;
        let request =
            ControlBody::Connect(Connect { service: service.into(), ..Connect::default() });
        let (link, _) =
            self.first.ask(link, Asked::Connect(&name), request, timers::ANSWER).await?;
        Ok(channel::give(link))
    }

    pub(crate) fn with(addresses: &[Endpoint], keys: Option<Keys>) -> Result<Self, Error> {
        let keys = Keyring::new(keys);
        let daemons: Arc<[_]> =
            addresses.iter().map(|at| Arc::new(Daemon::new(at.clone(), keys.clone()))).collect();
        let first =
            daemons.first().cloned().ok_or(Error::invalid_input("the daemon has no address"))?;
        Ok(Self { daemons, first, key_holder: Arc::default() })
    }

    /// The same client, with keys that have been read again.
    pub(crate) fn with_keys(&self, keys: Option<Keys>) -> Self {
        self.with_keyring(&self.first.keys.replaced_by(keys))
    }

    /// A client with these keys and its own channels, which shares only this one's bound on handshakes.
    pub(crate) fn apart(&self, keys: Option<Keys>) -> Self {
        let keys = Keyring::new(keys);
        let client = self.changed(|daemon| *daemon = daemon.apart(keys.clone()));
        Self { key_holder: Arc::default(), ..client }
    }

    pub(crate) fn through(self, proxy: Option<Proxy>) -> Self {
        let proxy = proxy.map(Arc::new);
        self.changed(|daemon| daemon.proxy.clone_from(&proxy))
    }

    pub(crate) fn into_publisher(self) -> Self {
        let number = rand::random_range(1..=u64::MAX);
        self.changed(|daemon| daemon.publisher = number)
    }

    /// A key, and the daemon that holds it too.
    pub(crate) async fn agree(&self, request: &KeyRequest) -> Result<(Key, Arc<Daemon>), Error> {
        let mut backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(250));
        let (mut expired, mut lost, mut candidates) = (0, 0, self.daemons.to_vec());
        loop {
            let error = match self.open_for_key(request, &candidates).await {
                Ok((daemon, opened)) => match export(&daemon, opened, request).await {
                    Ok(key) => return Ok((key, daemon)),
                    Err(error) if failover::passes_over(&mut candidates, &daemon, &error) => {
                        continue;
                    }
                    Err(error) => error,
                },
                Err(error) if lost > 0 => return Err(error.after_lost_answer()),
                Err(error) => return Err(error),
            };
            match error.kind() {
                // Another request for this label got in first.
                ErrorKind::Expired if expired < MAX_EXPIRED_RETRIES => expired += 1,
                ErrorKind::Connection if lost < MAX_LOST_RETRIES => lost += 1,
                _ if lost > 0 => return Err(error.after_lost_answer()),
                _ => return Err(error),
            }
            sleep(backoff.next_delay()).await;
        }
    }

    /// To move a labelled key leaves an old one behind, so its daemon is given longer.
    async fn open_for_key(
        &self,
        request: &KeyRequest,
        candidates: &[Arc<Daemon>],
    ) -> Result<(Arc<Daemon>, Opened), Error> {
        let (mut order, features) =
            (failover::in_order(candidates), request.lifetime.map_or(0, |_| EXPIRY));
        let holder = self.daemons.get(self.key_holder.load(Relaxed));
        let Some(holder) = holder.filter(|_| request.label.is_some()) else {
            return failover::open(&order, features, STAGGER).await;
        };
        order.sort_by_key(|daemon| !Arc::ptr_eq(daemon, holder));
        let (daemon, opened) = failover::open(&order, features, 2 * STAGGER).await?;
        let index = self.daemons.iter().take_while(|other| !Arc::ptr_eq(other, &daemon)).count();
        self.key_holder.store(index, Relaxed);
        Ok((daemon, opened))
    }

    fn with_keyring(&self, keys: &Keyring) -> Self {
        self.changed(|daemon| daemon.keys = keys.clone())
    }

    pub(crate) fn changed(&self, change: impl Fn(&mut Daemon)) -> Self {
        let changed = |daemon: &Arc<Daemon>| {
            let mut daemon = Daemon::clone(daemon);
            daemon.idle = Arc::default();
            change(&mut daemon);
            Arc::new(daemon)
        };
        let daemons: Arc<[_]> = self.daemons.iter().map(changed).collect();
        let first = Arc::clone(daemons.first().unwrap_or(&self.first));
        Self { daemons, first, key_holder: Arc::clone(&self.key_holder) }
    }
}

async fn export(
    daemon: &Daemon,
    Opened { mut channel, exporter, .. }: Opened,
    request: &KeyRequest,
) -> Result<Key, Error> {
    if request.lifetime.is_some() {
        channel = daemon.require(channel, EXPIRY, "promise --expire-after")?;
    }
    let message = ControlBody::ExportKey(request.message());
    let (channel, _) = daemon.ask(channel, Asked::Key, message, timers::KEY_ANSWER).await?;
    // The daemon has stored the key, so no trouble in closing may keep it from the caller.
    channel.exchange_ends().await;
    Ok(exporter.export(request))
}

fn key_request(label: Option<&str>, length: usize) -> Result<KeyRequest, Error> {
    // On the wire an empty label is no label, but a caller who passes `Some("")` has slipped.
    label.map(parse_label).transpose().map_err(Error::invalid_input)?;
    KeyRequest::new(label.unwrap_or_default(), length).map_err(Error::invalid_input)
}
