//! An encrypted byte stream over any transport.

mod buffer;
mod closing;
mod data;
mod inbox;
mod outbox;
mod parts;
mod renewer;
mod requests;
mod transport;

use std::task::{Context, Poll, ready};
use std::{fmt, time::Duration};

use tokio::time::{Instant, sleep};

pub(crate) use self::buffer::{Buffer, RECORDS_PER_WRITE};
use self::inbox::Inbox;
pub use self::inbox::{EMPTY_RECORDS_PER_SECOND, FREE_EMPTY_RECORDS};
use self::outbox::Outbox;
pub use self::outbox::UNHURRIED;
use self::parts::{Parts, Streams};
use self::renewer::Renewer;
pub use self::renewer::{Keyholder, Renewed};
pub use self::transport::{Farewell, Transport};
use super::net::{Health, Socket};
use crate::os::clock;
use crate::protocol::record::{ChannelError, Opener, Record, Sealer};
use crate::protocol::{renewal::Parties, schedule::Secret, stream::Id};
use crate::protocol::{timers::CENTURY, wire::STREAMS};

/// A peer fails a channel whose keepalives come much faster.
const MIN_KEEPALIVE: Duration = Duration::from_millis(100);

/// A channel as our own crates see it: with its requests and failures, as well as its data.
pub struct Link {
    /// `None` once the channel has been closed. Boxed, since each future that a link is passed
    /// through keeps room for it.
    parts: Option<Box<Parts>>,
    failure: Option<ChannelError>,
    is_silent: bool,
}

impl Link {
    /// How long the peer's host may leave us unanswered.
    pub fn set_dead_peer_timeout(&mut self, patience: Duration) {
        if let Some(socket) = self.socket() {
            socket.set_dead_peer_timeout(patience);
        }
    }

    pub fn has_feature(&self, feature: u32) -> bool {
        self.parts.as_ref().is_some_and(|parts| parts.features & feature != 0)
    }

    pub fn has_streams(&self) -> bool {
        self.stream_id().is_some()
    }

    /// `wait`, or zero if its streams cannot be resumed.
    pub fn resumable_for(&self, wait: Duration) -> Duration {
        if self.has_streams() { wait } else { Duration::ZERO }
    }

    /// The id of the stream that it carries, or would carry next, if streams were agreed.
    pub fn stream_id(&self) -> Option<Id> {
        self.parts
            .as_ref()?
            .streams
            .as_ref()
            .map(|streams| Id { session: streams.session, number: streams.count })
    }

    /// The time since its handshake, with any sleep of the machine.
    pub fn age(&self) -> Duration {
        self.parts.as_ref().map_or(Duration::MAX, |parts| clock::now().since(parts.opened_at))
    }

    /// Whether the peer has shown within `span` that it holds this idle channel. Sleep counts too.
    pub fn was_heard_within(&self, span: Duration) -> bool {
        let greeted_at = self.parts.as_ref().and_then(|parts| parts.greeted_at);
        greeted_at.is_some_and(|at| clock::now().since(at) < span)
    }

    /// When the peer last sent anything, if he has since the handshake.
    pub fn heard_at(&self) -> Option<Instant> {
        self.parts.as_ref()?.inbox.heard_at
    }

    /// Bob renews `every` so often. Alice, who gives `None`, answers. Without streams, neither can.
    pub fn renew_with(&mut self, keys: impl Keyholder + 'static, every: Option<Duration>) {
        if let Some(streams) = self.parts.as_mut().and_then(|parts| parts.streams.as_mut()) {
            streams.renewer = Some(Renewer::new(streams.parties, Box::new(keys), every));
        }
    }

    /// Sends a keepalive this often, whatever the channel is doing, so that no proxy takes it for
    /// abandoned. Zero sends none.
    pub fn keep_alive(&mut self, every: Duration) {
        if let Some(parts) = self.parts.as_mut().filter(|_| !every.is_zero()) {
            let every = every.clamp(MIN_KEEPALIVE, CENTURY);
            parts.keepalive = Some((every, Box::pin(sleep(every))));
        }
    }

    pub(crate) fn agree_to(&mut self, features: u32, session: [u8; 16], parties: Parties) {
        let Some(parts) = &mut self.parts else { return };
        parts.features = features;
        if features & STREAMS != 0 {
            (parts.inbox.opener.has_streams, parts.outbox.has_streams) = (true, true);
            let (has_sent_done, has_heard_done) = (false, false);
            let streams = Streams {
                session,
                parties,
                count: 0,
                has_sent_done,
                has_heard_done,
                renewer: None,
            };
            parts.streams = Some(streams.into());
        }
    }

    /// Both ends of its stream have gone through.
    pub(crate) fn is_complete(&self) -> bool {
        self.parts.as_deref().is_some_and(Parts::is_complete)
    }

    pub(crate) fn has_sent_end(&self) -> bool {
        self.parts.as_ref().is_some_and(|parts| parts.outbox.ended)
    }

    pub(crate) fn has_heard_end(&self) -> bool {
        self.parts.as_ref().is_some_and(|parts| parts.has_heard_end)
    }

    /// Moves the channel out, and leaves `error` for whoever still holds this one.
    pub(crate) fn take(&mut self, error: ChannelError) -> Self {
        std::mem::replace(self, Self { parts: None, failure: Some(error), is_silent: false })
    }

    /// Whether bytes are waiting for the application, and whether some are waiting for the peer.
    pub(crate) fn backlog(&self) -> [bool; 2] {
        let backlog = |parts: &Parts| [!parts.inbox.data().is_empty(), !parts.outbox.is_sent()];
        self.parts.as_deref().map(backlog).unwrap_or_default()
    }

    /// A failure that has arrived, though data before it may not have been taken yet.
    pub(crate) fn known_failure(&self) -> Option<ChannelError> {
        self.failure.as_ref().or_else(|| self.parts.as_ref()?.inbox.failure()).cloned()
    }

    pub(crate) fn examine(&mut self) -> Health {
        self.socket().map(Socket::examine).unwrap_or_default()
    }

    pub(crate) fn set_reader_is_slow(&mut self, sips: bool) {
        if let Some(parts) = &mut self.parts {
            parts.inbox.sips = sips;
            parts.transport.socket().into_iter().for_each(|socket| socket.set_reader_is_slow(sips));
        }
    }

    pub(crate) fn new(
        transport: Transport,
        sending: Secret,
        receiving: Secret,
        early: &[u8],
    ) -> Result<Self, ChannelError> {
        let inbox = Inbox::new(Opener::new(receiving)?, early)?;
        let outbox = Outbox::new(Sealer::new(sending)?);
        let parts = Parts {
            transport,
            inbox,
            outbox,
            opened_at: clock::now(),
            greeted_at: None,
            keepalive: None,
            has_heard_end: false,
            features: 0,
            streams: None,
        };
        Ok(Self { parts: Some(parts.into()), failure: None, is_silent: false })
    }

    pub(crate) fn socket(&mut self) -> Option<&mut Socket> {
        self.parts.as_mut()?.transport.socket()
    }

    fn poll_record(&mut self, cx: &mut Context<'_>) -> Poll<Result<Record, ChannelError>> {
        self.poll_unless(cx, Parts::is_complete)
    }

    /// Also once the stream is complete, when TCP's end is no fault of the stream's.
    pub(crate) fn poll_any_record(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Record, ChannelError>> {
        self.poll_unless(cx, |_| false)
    }

    fn poll_unless(
        &mut self,
        cx: &mut Context<'_>,
        is_over: fn(&Parts) -> bool,
    ) -> Poll<Result<Record, ChannelError>> {
        let parts = self.parts()?;
        parts.send_for_reader(cx)?;
        if is_over(parts) {
            return Poll::Pending;
        }
        let record = ready!(parts.poll_record(cx));
        Poll::Ready(record.inspect_err(|error| self.failure = Some(error.clone())))
    }

    fn out_of_place(&mut self) -> ChannelError {
        self.failure.insert(ChannelError::OUT_OF_PLACE).clone()
    }

    fn parts(&mut self) -> Result<&mut Parts, ChannelError> {
        match &self.failure {
            Some(error) => Err(error.clone()),
            None => self.parts.as_deref_mut().ok_or(ChannelError::Closed),
        }
    }

    #[cfg(test)]
    pub(crate) fn sealer(&mut self) -> &mut Sealer {
        &mut self.parts.as_mut().unwrap().outbox.sealer
    }

    #[cfg(test)]
    pub(crate) fn holds_buffers(&self) -> bool {
        let parts = self.parts.as_ref().unwrap();
        parts.inbox.buffer.holds_memory() || parts.outbox.buffer.holds_memory()
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").field("failure", &self.failure).finish_non_exhaustive()
    }
}
