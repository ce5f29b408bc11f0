use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tercet_proto::internal::handshake::{BobSuite, Handshake};
use tercet_proto::internal::key::{KeyRequest, parse_label};
use tercet_proto::internal::net::{Endpoint, Route};
use tercet_proto::internal::opening::{Opened, Opening};
use tercet_proto::internal::wire::{Code, Connect, ControlBody, STREAMS, Status};
use tercet_proto::internal::{
    channel,
    error::HandshakeError,
    link::{Link, Transport},
    lock::lock,
    record::ChannelError,
    timers,
};
use tercet_proto::{Channel, Identity, Key, Name, Psk, PublicIdentity};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Instant, sleep, timeout};

use crate::error::{Asked, Error, ErrorKind, Explainer};
use crate::{backoff::Backoff, keyring::Keyring, pacer::Pacer, shelf::Shelf};

const MAX_EXPIRED_RETRIES: usize = 32;
const MAX_LOST_RETRIES: usize = 2;
const MAX_STARVED_RETRIES: usize = 2;

/// Bob: who he is, and which daemon he calls.
///
/// Each key has a handshake of its own, and a channel needs one only if no finished channel has left
/// its connection. A client is cheap to clone, and needs a tokio runtime with time and I/O enabled.
/// Its clones share those connections, and run only as many handshakes at once as the link can bear.
#[derive(Debug, Clone)]
pub struct Client {
    server: Arc<Endpoint>,
    pub(crate) keys: Keyring,
    handshake_timeout: Duration,
    dead_peer_timeout: Duration,
    renew_every: Duration,
    /// Tells the daemon which channels are one publisher's. Zero for any other client.
    publisher: u64,
    pacer: Arc<Pacer>,
    /// How long the last channel took to open, which says how long an answer should take.
    opening_time: Arc<Mutex<Duration>>,
    /// Channels that were opened with these very keys and settings.
    pub(crate) shelf: Arc<Shelf>,
}

impl Client {
    /// A client of the daemon at `server`, which must prove `server_key`. The address is
    /// `host[:port]`, with port 7433 by default, or `unix:PATH`. Nothing is dialled yet.
    ///
    /// # Errors
    /// If the address is malformed.
    pub fn new(
        server: &str,
        identity: Identity,
        server_key: PublicIdentity,
    ) -> Result<Self, Error> {
        let server = Endpoint::server(server).map_err(Error::invalid_input)?;
        Ok(Self::with_suite(
            server,
            BobSuite::Hybrid { identity: identity.into(), server: server_key, psk: None },
        ))
    }

    /// Mixes a pre-shared key into every handshake. The daemon must hold the same one.
    #[must_use]
    pub fn psk(self, key: Psk) -> Self {
        let mut suite = BobSuite::clone(&self.keys.suite);
        if let BobSuite::Hybrid { psk, .. } = &mut suite {
            *psk = Some(key);
        }
        Self { keys: Keyring::new(suite), shelf: Arc::default(), ..self }
    }

    /// Limits the time for dialling, and then the time for the handshake. The default is 10 s.
    /// Looking up the daemon's name may take twice as long.
    #[must_use]
    pub fn handshake_timeout(mut self, timeout: Duration) -> Self {
        self.handshake_timeout = timeout;
        self
    }

    /// Fails a connection once the daemon's host has acknowledged nothing for this long. The default
    /// is 2 min. An idle channel or a paused reader on a live path is never cut.
    #[must_use]
    pub fn dead_peer_timeout(self, timeout: Duration) -> Self {
        Self { dead_peer_timeout: timeout, shelf: Arc::default(), ..self }
    }

    /// Gives each channel from [`connect`](Self::connect) the secrets of a fresh handshake this often.
    /// The default is 1 h. A renewal that fails is logged through `tracing`, and the channel carries on.
    #[must_use]
    pub fn renew_every(self, period: Duration) -> Self {
        Self { renew_every: period, shelf: Arc::default(), ..self }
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
        let request = key_request(label, length)?;
        let mut backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(250));
        let (mut expired, mut lost) = (0, 0);
        loop {
            let outcome = match self.open(0).await {
                Ok(opened) => self.export(opened, &request).await,
                Err(error) if lost > 0 => return Err(error.after_lost_answer()),
                Err(error) => return Err(error),
            };
            let Err(error) = outcome else { return outcome };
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
        self.export(self.open_over(Transport::other(transport)).await?, &request).await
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
        let link = self.open_over(Transport::other(transport)).await?.channel;
        let request =
            ControlBody::Connect(Connect { service: service.into(), ..Connect::default() });
        let (link, _) = self.ask(link, Asked::Connect(&name), request, timers::ANSWER).await?;
        Ok(channel::lend(link).0)
    }

    pub(crate) fn with_suite(server: Endpoint, suite: BobSuite) -> Self {
        Self {
            server: server.into(),
            keys: Keyring::new(suite),
            handshake_timeout: timers::HANDSHAKE,
            dead_peer_timeout: timers::DEAD_PEER,
            renew_every: timers::RENEWAL,
            opening_time: Arc::default(),
            shelf: Arc::default(),
            publisher: 0,
            pacer: Pacer::new().into(),
        }
    }

    /// The same client, with keys that have been read again.
    pub(crate) fn with_keys(&self, suite: BobSuite) -> Self {
        Self { keys: self.keys.replaced_by(suite), shelf: Arc::default(), ..self.clone() }
    }

    pub(crate) fn into_publisher(self) -> Self {
        Self { publisher: rand::random_range(1..=u64::MAX), ..self }
    }

    pub(crate) fn server(&self) -> &Endpoint {
        &self.server
    }

    pub(crate) fn explain(&self) -> Explainer<'_> {
        Explainer { server: &self.server, suite: &self.keys.suite }
    }

    pub(crate) fn opening_time(&self) -> Duration {
        *lock(&self.opening_time)
    }

    /// A new channel, which is renewed and can be used again if the daemon knows how.
    pub(crate) async fn open_for_streams(&self) -> Result<Link, Error> {
        let started = Instant::now();
        let mut channel = self.open(STREAMS).await?.channel;
        *lock(&self.opening_time) = started.elapsed();
        channel.renew_with(self.keys.clone(), Some(self.renew_every));
        Ok(channel)
    }

    /// A client that could resume this one's streams.
    pub(crate) fn for_same_parties(&self) -> Self {
        Self { keys: self.keys.for_same_parties(), ..self.clone() }
    }

    async fn open(&self, features: u32) -> Result<Opened, Error> {
        let patience = self.handshake_timeout.saturating_mul(2);
        let route =
            Route::to(&self.server, patience).await.map_err(|error| self.explain().dial(&error))?;
        let (target, mut retries) = (self.handshake_timeout / 3, 0);
        loop {
            let mut turn =
                self.pacer.turn(patience).await.ok_or_else(|| self.explain().no_answer())?;
            let heard = OnceLock::new();
            let mut attempt = Box::pin(self.open_by(route.clone(), features, &heard));
            let outcome = match timeout(target, &mut attempt).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    if heard.get().is_none() {
                        turn.stand_aside();
                    }
                    attempt.await
                }
            };
            match outcome {
                Ok(opened) => {
                    turn.succeeded(target, heard.get().copied());
                    return Ok(opened);
                }
                Err(error) => {
                    let is_starved = error.kind() == ErrorKind::Connection
                        && turn.was_starved(target, heard.get().is_some());
                    if !is_starved || retries == MAX_STARVED_RETRIES {
                        return Err(error);
                    }
                    retries += 1;
                }
            }
        }
    }

    /// Sends a request, and waits for its OK.
    pub(crate) async fn ask(
        &self,
        mut channel: Link,
        asked: Asked<'_>,
        request: ControlBody,
        limit: Duration,
    ) -> Result<(Link, Status), Error> {
        let exchange = async {
            channel.request(request).await?;
            channel.answer().await
        };
        let (error, failure) = match timeout(limit, exchange).await {
            Ok(Ok(ok)) => return Ok((channel, ok)),
            Ok(Err(error)) => (self.explain().channel(&error, asked), Some(error)),
            Err(_) => (self.explain().no_answer(), None),
        };
        give_up(channel, failure).await;
        Err(error)
    }

    async fn open_by(
        &self,
        route: Route<'_>,
        features: u32,
        heard: &OnceLock<Instant>,
    ) -> Result<Opened, Error> {
        let stream = route.connect(self.handshake_timeout).await;
        let mut stream = stream.map_err(|error| self.explain().dial(&error))?;
        stream.reset_on_drop(false);
        stream.set_patience(self.dead_peer_timeout);
        self.handshake(Opening::new(Transport::Socket(stream)), features, heard).await
    }

    async fn open_over(&self, transport: Transport) -> Result<Opened, Error> {
        self.handshake(Opening::new(transport), 0, &OnceLock::new()).await
    }

    /// `heard` is set once the daemon has begun to answer.
    async fn handshake(
        &self,
        mut opening: Opening,
        features: u32,
        heard: &OnceLock<Instant>,
    ) -> Result<Opened, Error> {
        let run = async {
            let mut step = Handshake::bob_with(&self.keys.suite, self.publisher, features)?;
            opening.greet(&mut step).await?;
            heard.get_or_init(Instant::now);
            opening.run(step).await
        };
        let session = timeout(self.handshake_timeout, run).await;
        let session = session.unwrap_or_else(|_| Err(HandshakeError::Timeout(opening.stage())));
        session
            .and_then(|session| opening.into_channel(session))
            .map_err(|error| self.explain().handshake(&error))
    }

    async fn export(&self, opened: Opened, request: &KeyRequest) -> Result<Key, Error> {
        let message = ControlBody::ExportKey(request.message());
        let (channel, _) =
            self.ask(opened.channel, Asked::Key, message, timers::KEY_ANSWER).await?;
        // The daemon has stored the key, so no trouble in closing may keep it from the caller.
        channel.finish().await;
        Ok(opened.exporter.export(request))
    }
}

/// Fails a channel whose request has met with `failure`, or with silence.
pub(crate) async fn give_up(channel: Link, failure: Option<ChannelError>) {
    let silence = || Some(Status::new(Code::Failed, "no answer in time"));
    // Lingering must not delay the caller, but the status should get out before a program exits.
    tokio::spawn(channel.fail(failure.as_ref().map_or_else(silence, ChannelError::status)));
    tokio::task::yield_now().await;
}

fn key_request(label: Option<&str>, length: usize) -> Result<KeyRequest, Error> {
    // On the wire an empty label is no label, but a caller who passes `Some("")` has slipped.
    label.map(parse_label).transpose().map_err(Error::invalid_input)?;
    KeyRequest::new(label.unwrap_or_default(), length).map_err(Error::invalid_input)
}
