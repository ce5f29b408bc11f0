//! One of a client's daemons: how to open a channel to it, and how it has answered lately.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use tercet_proto::internal::io::net::{Endpoint, Route, proxy::Proxy};
use tercet_proto::internal::io::{link::Link, link::Transport, opening::Opened, opening::Opening};
use tercet_proto::internal::os::{kernel, lock::lock};
use tercet_proto::internal::protocol::handshake::{BobSuite, Handshake};
use tercet_proto::internal::protocol::search::RecentRuns;
use tercet_proto::internal::protocol::wire::{
    Code, ControlBody, DATAGRAMS, REFUSALS, RESETS, RUN_ID, STREAMS, SUCCESSOR, Status,
};
use tercet_proto::internal::protocol::{error::HandshakeError, failover::Health, timers};
use tercet_proto::{Fingerprint, PublicIdentity};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::error::{Asked, Error, ErrorKind, Explainer, Step};
use crate::keyring::{Keyring, ServerKey};
use crate::renewals::{self, Turns};
use crate::settings::{Timeouts, Upkeep};
use crate::{idle::IdleChannels, pacer::Pacer};

/// What a channel for tunnels offers.
pub const FOR_TUNNELS: u32 = STREAMS | DATAGRAMS | REFUSALS | RESETS | RUN_ID;
const MAX_STARVED_RETRIES: usize = 2;
/// Between tries to dial while the process has no descriptor to spare.
const DESCRIPTOR_RETRY: Duration = Duration::from_millis(100);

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
    pub idle: Arc<IdleChannels>,
    pacer: Arc<Pacer>,
    renewal_turns: Turns,
    pub history: Arc<History>,
}

/// How a daemon has answered lately. The times in it count from `began`.
#[derive(Debug)]
pub struct History {
    began: Instant,
    health: Mutex<Health>,
    pub runs: Mutex<RecentRuns>,
    /// Wakes the streams that are looking for a run, once one of them has found it gone.
    pub run_is_gone: Notify,
}

impl Default for History {
    fn default() -> Self {
        let (health, runs, run_is_gone) = Default::default();
        Self { began: Instant::now(), health, runs, run_is_gone }
    }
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
            idle: Arc::default(),
            renewal_turns: Turns::default(),
            history: Arc::default(),
        }
    }

    pub fn apart(&self, keys: Keyring) -> Self {
        Self { keys, history: Arc::default(), ..self.clone() }
    }

    pub fn explain(&self) -> Explainer<'_> {
        Explainer {
            server: &self.server,
            keys: self.keys.current.as_deref(),
            is_direct: self.proxy.is_none(),
        }
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        lock(&self.history.health)
    }

    pub fn is_away(&self) -> bool {
        self.health().is_away()
    }

    pub fn mark_away(&self) {
        self.health().mark_away(self.now());
    }

    /// A daemon that has answered a handshake meanwhile is busy, and not away.
    pub fn mark_away_unless_heard_since(&self, since: Instant) {
        if !self.health().was_heard_since(since - self.history.began) {
            self.mark_away();
        }
    }

    pub fn hedge_at(&self, began: Instant, stagger: Duration) -> Instant {
        self.history.began + self.health().hedge_at(began - self.history.began, stagger)
    }

    fn now(&self) -> Duration {
        self.history.began.elapsed()
    }

    /// Finds out in the background whether it has come back, unless that was tried a moment ago.
    pub fn probe(self: &Arc<Self>) {
        if self
            .health()
            .take_probe(self.timeouts.handshake_timeout.min(timers::HANDSHAKE), self.now())
        {
            let daemon = Arc::clone(self);
            tokio::spawn(async move {
                let Ok(Opened { mut channel, .. }) = daemon.open(0).await else { return };
                // A daemon that does not list us says so only after the handshake.
                let probation = daemon.health().probation();
                if timeout(probation, channel.failure()).await.is_ok() {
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
        let (began, mut queued) = (self.now(), Duration::ZERO);
        let opened =
            self.open_in_turn(features, &mut queued).await.inspect_err(|_| self.mark_away())?;
        // The wait in our own queue says nothing of how quickly the daemon answers.
        self.health().on_opened(began + queued, self.now());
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
        match timeout(limit, channel.ask(request)).await {
            Ok(Ok(ok)) => Ok((channel, ok)),
            Ok(Err(error)) => Err(self.explain().channel(&error, asked)),
            Err(_) => {
                channel.abort(Status::new(Code::Failed, "no answer in time"));
                Err(self.explain().no_answer())
            }
        }
    }

    /// Gives the channel back if the daemon has agreed to `feature`, which is needed in order to `act`.
    pub fn require(&self, mut channel: Link, feature: u32, act: &str) -> Result<Link, Error> {
        if channel.has_feature(feature) {
            return Ok(channel);
        }
        channel.abort(Status::new(Code::Expired, ""));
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

    async fn open_in_turn(&self, features: u32, queued: &mut Duration) -> Result<Opened, Error> {
        let patience = self.timeouts.handshake_timeout.saturating_mul(2);
        let route =
            Route::to(self.through().map_or(&self.server, |(proxy, _)| &proxy.endpoint), patience)
                .await;
        let route = route.map_err(|error| self.unreachable(&error).at(Step::Lookup))?;
        let (target, mut retries) = (self.timeouts.handshake_timeout / 3, 0);
        loop {
            let asked_at = Instant::now();
            let mut turn =
                self.pacer.turn(patience).await.ok_or_else(|| self.explain().no_answer())?;
            *queued += asked_at.elapsed();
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
        let limit = self.timeouts.handshake_timeout;
        let stream = with_descriptor(limit, || route.clone().connect(limit)).await;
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
            self.health().on_heard(self.now());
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
        let (keys, turns) = (self.keys.clone(), self.renewal_turns.clone());
        renewals::enable(&mut opened.channel, keys, server, turns, self.upkeep.renew_every);
        opened.channel.set_keepalive(self.upkeep.keepalive);
        Ok(opened)
    }
}

/// Runs `dial` again, for up to `limit`, while the process has no descriptor to spare.
pub async fn with_descriptor<T, F: Future<Output = std::io::Result<T>>>(
    limit: Duration,
    dial: impl Fn() -> F,
) -> std::io::Result<T> {
    let began = Instant::now();
    loop {
        match dial().await {
            Err(error) if kernel::lacks_descriptors(&error) && began.elapsed() < limit => {
                sleep(DESCRIPTOR_RETRY).await
            }
            outcome => return outcome,
        }
    }
}
