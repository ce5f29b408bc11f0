//! One of a client's daemons: how to open a channel to it, and how it has answered lately.

use std::sync::{Arc, Mutex, OnceLock};
use std::{future::poll_fn, time::Duration};

use tercet_proto::internal::handshake::{BobSuite, Handshake};
use tercet_proto::internal::link::{Link, Transport};
use tercet_proto::internal::net::{Endpoint, Route, proxy::Proxy};
use tercet_proto::internal::opening::{Opened, Opening};
use tercet_proto::internal::wire::{
    Code, ControlBody, DATAGRAMS, REFUSALS, STREAMS, SUCCESSOR, Status,
};
use tercet_proto::internal::{error::HandshakeError, lock::lock, record::ChannelError, timers};
use tercet_proto::{Fingerprint, PublicIdentity};
use tokio::time::{Instant, timeout};

use crate::error::{Asked, Error, ErrorKind, Explainer, Step};
use crate::keyring::{Keyring, Renewer, ServerKey};
use crate::settings::{Timeouts, Upkeep};
use crate::{pacer::Pacer, shelf::Shelf};

/// What a channel for tunnels offers.
pub const FOR_TUNNELS: u32 = STREAMS | DATAGRAMS | REFUSALS;
/// Between looks at a daemon that is away.
const PROBE_EVERY: Duration = Duration::from_secs(1);
const MAX_STARVED_RETRIES: usize = 2;

#[derive(Debug, Clone)]
pub struct Daemon {
    pub server: Arc<Endpoint>,
    pub keys: Keyring,
    pub proxy: Option<Arc<Proxy>>,
    pub timeouts: Timeouts,
    pub upkeep: Upkeep,
    pub udp_timeout: Duration,
    /// Tells the daemon which channels are one publisher's. Zero for any other client.
    pub publisher: u64,
    /// Channels that were opened with these very keys and settings.
    pub shelf: Arc<Shelf>,
    pacer: Arc<Pacer>,
    record: Arc<Mutex<Record>>,
}

#[derive(Debug, Default)]
struct Record {
    /// How long the last channel took to open, which says how long an answer should take.
    opening_time: Duration,
    /// While it is away, when to look for it again.
    next_probe: Option<Instant>,
}

impl Daemon {
    pub fn new(server: Endpoint, keys: Keyring) -> Self {
        Self {
            server: server.into(),
            keys,
            timeouts: Timeouts::default(),
            upkeep: Upkeep::default(),
            udp_timeout: timers::FLOW_IDLE,
            publisher: 0,
            pacer: Pacer::new().into(),
            proxy: None,
            shelf: Arc::default(),
            record: Arc::default(),
        }
    }

    pub fn apart(&self, keys: Keyring) -> Self {
        Self { keys, record: Arc::default(), ..self.clone() }
    }

    pub fn explain(&self) -> Explainer<'_> {
        Explainer {
            server: &self.server,
            keys: self.keys.current.as_deref(),
            is_direct: self.proxy.is_none(),
        }
    }

    pub fn opening_time(&self) -> Duration {
        lock(&self.record).opening_time
    }

    /// How long a new channel must stay quiet to show that this client is listed.
    pub fn probation(&self) -> Duration {
        Duration::from_millis(250).max(2 * self.opening_time())
    }

    pub fn is_away(&self) -> bool {
        lock(&self.record).next_probe.is_some()
    }

    pub fn mark_away(&self) {
        lock(&self.record).next_probe = Some(Instant::now() + PROBE_EVERY);
    }

    /// Finds out in the background whether it has come back, unless that was tried a moment ago.
    pub fn probe(self: &Arc<Self>) {
        let mut record = lock(&self.record);
        if let Some(due) = record.next_probe.as_mut().filter(|due| **due <= Instant::now()) {
            *due = Instant::now() + self.timeouts.handshake_timeout.min(timers::HANDSHAKE);
            let daemon = Arc::clone(self);
            tokio::spawn(async move {
                let Ok(Opened { mut channel, .. }) = daemon.open(0).await else { return };
                // A daemon that does not list us says so only after the handshake.
                let refusal =
                    timeout(daemon.probation(), poll_fn(|cx| channel.poll_failure(cx))).await;
                if refusal.is_ok() {
                    daemon.mark_away();
                }
                channel.retire().await;
            });
        }
    }

    /// One that could resume this one's streams.
    pub fn for_same_client(&self) -> Self {
        Self { keys: self.keys.for_same_client(), ..self.clone() }
    }

    /// A new channel, which is renewed and can be used again if the daemon knows how.
    pub async fn open_for_streams(&self) -> Result<Link, Error> {
        Ok(self.open(FOR_TUNNELS).await?.channel)
    }

    pub async fn open(&self, features: u32) -> Result<Opened, Error> {
        let started = Instant::now();
        let opened = self.open_in_turn(features).await.inspect_err(|_| self.mark_away())?;
        *lock(&self.record) = Record { opening_time: started.elapsed(), next_probe: None };
        Ok(opened)
    }

    /// Sends a request, and waits for its OK.
    pub async fn ask(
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

    /// Gives the channel back if the daemon has agreed to `feature`, which is needed in order to `act`.
    pub async fn require(&self, channel: Link, feature: u32, act: &str) -> Result<Link, Error> {
        if channel.has_feature(feature) {
            return Ok(channel);
        }
        tokio::spawn(channel.retire());
        tokio::task::yield_now().await;
        let cause = if self.keys.current.is_some() {
            "it is too old; upgrade it"
        } else {
            "the paper-only suite cannot"
        };
        Err(Error::new(
            ErrorKind::Unsupported,
            format_args!("the daemon at {} cannot {act}: {cause}", self.server),
        ))
    }

    async fn open_in_turn(&self, features: u32) -> Result<Opened, Error> {
        let patience = self.timeouts.handshake_timeout.saturating_mul(2);
        let route =
            Route::to(self.through().map_or(&self.server, |(proxy, _)| &proxy.endpoint), patience)
                .await;
        let route = route.map_err(|error| self.unreachable(&error).at(Step::Lookup))?;
        let (target, mut retries) = (self.timeouts.handshake_timeout / 3, 0);
        loop {
            let mut turn =
                self.pacer.turn(patience).await.ok_or_else(|| self.explain().no_answer())?;
            let heard = OnceLock::new();
            let mut attempt = Box::pin(self.open_by(&route, features, &heard));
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

    pub async fn open_over(&self, transport: Transport) -> Result<Opened, Error> {
        self.handshake(Opening::new(transport), 0, &OnceLock::new()).await
    }

    /// The daemon's key, once it is more than a fingerprint.
    pub fn server_key(&self) -> Option<PublicIdentity> {
        let ServerKey::Known(key) = self.keys.current.as_ref()?.server() else { return None };
        Some(key)
    }

    async fn open_by(
        &self,
        route: &Route<'_>,
        features: u32,
        heard: &OnceLock<Instant>,
    ) -> Result<Opened, Error> {
        if let Some(keys) = &self.keys.current
            && let ServerKey::Named(wanted) = keys.server()
        {
            keys.learn(wanted, self.fetch(self.dial(route).await?, wanted).await?);
        }
        self.handshake(self.dial(route).await?, features, heard).await
    }

    async fn dial(&self, route: &Route<'_>) -> Result<Opening, Error> {
        let stream = route.clone().connect(self.timeouts.handshake_timeout).await;
        let mut stream = stream.map_err(|error| self.unreachable(&error))?;
        if let Some((proxy, target)) = self.through() {
            let asked = proxy.ask(&mut stream, target, self.timeouts.handshake_timeout).await;
            asked.map_err(|error| self.explain().proxy_refusal(proxy, &error))?;
        }
        stream.reset_on_drop(false);
        stream.set_dead_peer_timeout(self.timeouts.dead_peer_timeout);
        Ok(Opening::new(Transport::Socket(stream)))
    }

    /// The proxy, and what to ask it for. A unix socket needs none.
    fn through(&self) -> Option<(&Proxy, (&str, u16))> {
        self.proxy.as_deref().zip(self.server.host_and_port())
    }

    fn unreachable(&self, error: &std::io::Error) -> Error {
        self.through().map_or_else(
            || self.explain().dial(error),
            |(proxy, _)| self.explain().dial_proxy(proxy, error),
        )
    }

    async fn fetch(
        &self,
        mut opening: Opening,
        wanted: Fingerprint,
    ) -> Result<PublicIdentity, Error> {
        let key = timeout(self.timeouts.handshake_timeout, opening.fetch(wanted)).await;
        let key = key.unwrap_or_else(|_| Err(HandshakeError::Timeout(opening.stage())));
        key.map_err(|error| self.explain().fetch(&error))
    }

    /// `heard` is set once the daemon has begun to answer.
    async fn handshake(
        &self,
        mut opening: Opening,
        mut features: u32,
        heard: &OnceLock<Instant>,
    ) -> Result<Opened, Error> {
        let (keys, server) = (self.keys.current.as_deref(), self.server_key());
        let suite = match (keys, server.clone()) {
            (Some(keys), Some(server)) => keys.suite(server),
            (Some(_), None) => {
                return Err(Error::invalid_input("the daemon's key has not been fetched"));
            }
            (None, _) => BobSuite::InsecurePaperOnly,
        };
        if keys.is_some_and(|keys| keys.follower.is_some()) {
            features |= SUCCESSOR;
        }
        let run = async {
            let mut step = Handshake::bob_with(&suite, self.publisher, features)?;
            opening.greet(&mut step).await?;
            heard.get_or_init(Instant::now);
            opening.run(step).await
        };
        let session = timeout(self.timeouts.handshake_timeout, run).await;
        let session = session.unwrap_or_else(|_| Err(HandshakeError::Timeout(opening.stage())));
        let mut session = session.map_err(|error| self.explain().handshake(&error))?;
        if let (Some(keys), Some(old), Some(new)) = (keys, session.server, session.successor.take())
        {
            keys.learn(old, new);
        }
        let mut opened =
            opening.into_channel(session).map_err(|error| self.explain().handshake(&error))?;
        opened
            .channel
            .renew_with(Renewer { keys: self.keys.clone(), server }, Some(self.upkeep.renew_every));
        opened.channel.keep_alive(self.upkeep.keepalive);
        Ok(opened)
    }
}

/// Fails a channel whose request has met with `failure`, or with silence.
pub async fn give_up(channel: Link, failure: Option<ChannelError>) {
    let silence = || Some(Status::new(Code::Failed, "no answer in time"));
    // Lingering must not delay the caller, but the status should get out before a program exits.
    tokio::spawn(channel.fail(failure.as_ref().map_or_else(silence, ChannelError::status)));
    tokio::task::yield_now().await;
}
