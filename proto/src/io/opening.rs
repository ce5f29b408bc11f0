//! Runs a handshake over a connection.

use bytes::{BufMut, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::link::{Linger, Link, Transport};
use crate::protocol::connection::{Agreement, Connection, Role};
use crate::protocol::error::{HandshakeError, Stage};
use crate::protocol::handshake::{Next, Session, Step};
use crate::protocol::identity::{Fingerprint, PublicIdentity};
use crate::protocol::{fetch, frame, schedule::Exporter, timers::LINGER};

/// Bounds what can be read beyond the last frame.
const MAX_READ: usize = 32 << 10;

/// A connection whose handshake has not finished. It outlives [`run`](Self::run), so that the
/// caller can see how far a handshake got after failing it or timing it out.
pub struct Opening {
    transport: Transport,
    buffer: BytesMut,
    stage: Stage,
    silent: bool,
    worked: bool,
}

/// A channel, and what its handshake established.
pub struct Opened {
    pub channel: Link,
    pub exporter: Exporter,
    pub peer: Option<Fingerprint>,
    pub features: u32,
    /// The start of the session id, by which the two ends' logs can be matched.
    pub session: String,
}

impl Opening {
    pub fn new(transport: Transport) -> Self {
        Self {
            transport,
            buffer: BytesMut::new(),
            stage: Stage::Hello,
            silent: true,
            worked: false,
        }
    }

    /// Waits for the client's whole first frame, so that the daemon can judge it by the settings
    /// and the load at that moment.
    pub async fn first_frame(&mut self) -> Result<&[u8], HandshakeError> {
        loop {
            if let Some(len) = frame::whole_len(&self.buffer, self.stage)? {
                return Ok(self.buffer.split_at(len).0);
            }
            self.read_more().await?;
        }
    }

    /// The client's side of a fetch.
    pub async fn fetch(&mut self, wanted: Fingerprint) -> Result<PublicIdentity, HandshakeError> {
        self.stage = Stage::PublicKey;
        self.send(fetch::request(wanted)).await?;
        fetch::check(wanted, &self.receive().await?)
    }

    /// Sends the client's first flight, and waits for the first sign of an answer.
    pub async fn greet(&mut self, step: &mut Step<'_>) -> Result<(), HandshakeError> {
        self.stage = Stage::Offer;
        self.send(std::mem::take(&mut step.flight)).await?;
        self.read_more().await
    }

    /// Runs a handshake to its end.
    pub async fn run(&mut self, mut step: Step<'_>) -> Result<Session, HandshakeError> {
        loop {
            if let Next::Waiting(handshake) = &step.next {
                self.stage = handshake.stage();
            }
            self.send(step.flight).await?;
            let handshake = match step.next {
                Next::Waiting(handshake) => handshake,
                Next::Finished(session) => return Ok(session),
            };
            let frame = self.receive().await?;
            self.worked |= self.stage != Stage::Hello;
            step = handshake.receive(&frame)?;
        }
    }

    pub fn into_channel(self, session: Session) -> Result<Opened, HandshakeError> {
        let agreement = Agreement {
            role: if self.stage.is_bobs() { Role::Client } else { Role::Daemon },
            sending: session.sending,
            receiving: session.receiving,
            features: session.features,
            session: session.id,
            parties: [session.peer, session.server],
        };
        let connection =
            Connection::new(agreement, &self.buffer).or(Err(HandshakeError::Internal))?;
        Ok(Opened {
            channel: Link::new(self.transport, connection),
            exporter: session.exporter,
            peer: session.peer,
            features: session.features,
            session: hex::encode(session.id.split_at(4).0),
        })
    }

    /// Ends the daemon's side of a failed handshake, with a `Refusal` if flight 2 has not been
    /// sent.
    pub async fn refuse(self, error: &HandshakeError) {
        if matches!(self.stage, Stage::Hello | Stage::Introduction)
            && !matches!(error, HandshakeError::Timeout(_) | HandshakeError::Closed(_))
        {
            self.end_with(&frame::encode(error.refusal())).await;
        }
    }

    pub async fn end_with(self, frame: &[u8]) {
        self.transport.linger(frame, Linger::Within(LINGER)).await;
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    /// Whether the peer has sent nothing at all, like a load balancer's probe.
    pub fn is_silent(&self) -> bool {
        self.silent
    }

    /// Whether the peer has made this end do public-key work.
    pub fn has_worked(&self) -> bool {
        self.worked
    }

    async fn send(&mut self, flight: Vec<u8>) -> Result<(), HandshakeError> {
        if !flight.is_empty() {
            self.worked = true;
            let closed = HandshakeError::Closed(self.stage);
            self.transport.io().write_all(&flight).await.or(Err(closed.clone()))?;
            self.transport.io().flush().await.or(Err(closed))?;
        }
        Ok(())
    }

    async fn receive(&mut self) -> Result<BytesMut, HandshakeError> {
        loop {
            if let Some(frame) = frame::split(&mut self.buffer, self.stage)? {
                return Ok(frame);
            }
            self.read_more().await?;
        }
    }

    async fn read_more(&mut self) -> Result<(), HandshakeError> {
        // This is room for the whole of the usual flight, so that one read takes it.
        self.buffer.reserve(if self.stage == Stage::Offer { 20 << 10 } else { 4 << 10 });
        let read = self.transport.io().read_buf(&mut (&mut self.buffer).limit(MAX_READ)).await;
        let Ok(1..) = read else { return Err(HandshakeError::Closed(self.stage)) };
        self.silent = false;
        Ok(())
    }
}
