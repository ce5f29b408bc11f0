//! Runs a channel's renewals, between its other records and whatever it is being used for.

use std::task::{Context, Poll};
use std::{fmt, time::Duration};

use tokio::task::coop;

use super::{buffer::SMALL, outbox::Outbox};
use crate::os::clock::Timer;
use crate::protocol::record::{self, ChannelError, Opener};
use crate::protocol::renewal::{self, Parties, Reaction, Renewal};
use crate::protocol::timers::RENEWAL_PATIENCE;
use crate::protocol::{error::HandshakeError, handshake::Step};

/// An honest Bob has read the answer to one flight before he sends another. A little data may be
/// waiting in the same place.
const MAX_UNSENT: usize = 4 * SMALL;
/// Of a task's budget of 128, so that no peer can keep a worker busy with flights.
const FLIGHT_COST: usize = 32;
/// Keeps a very short `--renew-every` from repeating a failure as fast.
const MIN_RETRY: Duration = Duration::from_secs(1);

/// What a renewal needs of the program around it.
pub trait Keyholder: Send {
    /// Bob's first step, for which `flight` is empty, or Alice's for his flight.
    fn start(&self, flight: &[u8]) -> Result<Step<'static>, HandshakeError>;

    fn report(&self, outcome: &Renewed);
}

pub enum Renewed {
    Ok,
    Failed(HandshakeError),
    /// It may still finish.
    Late,
}

pub struct Renewer {
    renewal: Renewal,
    keys: Box<dyn Keyholder>,
    /// `None` for Alice, who only answers.
    every: Option<Duration>,
    /// For the next renewal, or for the one under way to be late.
    timer: Option<Box<Timer>>,
}

impl Renewer {
    pub fn new(parties: Parties, keys: Box<dyn Keyholder>, every: Option<Duration>) -> Self {
        let renewal = Renewal::new(parties, every.is_none());
        Self { renewal, keys, every, timer: after(every) }
    }

    pub fn is_bobs(&self) -> bool {
        self.every.is_some()
    }

    pub fn is_under_way(&self) -> bool {
        self.renewal.is_under_way()
    }

    pub fn poll_timer(
        &mut self,
        cx: &mut Context<'_>,
        outbox: &mut Outbox,
    ) -> Result<(), ChannelError> {
        while self.timer.as_mut().is_some_and(|timer| timer.poll(cx).is_ready()) {
            if self.is_under_way() {
                self.timer = None;
                self.keys.report(&Renewed::Late);
            } else {
                let reaction = self.renewal.begin(self.keys.start(&[]));
                self.act(reaction, outbox)?;
            }
        }
        Ok(())
    }

    pub fn take_piece(
        &mut self,
        cx: &mut Context<'_>,
        piece: &[u8],
        outbox: &mut Outbox,
    ) -> Result<(), ChannelError> {
        if !self.is_under_way() && outbox.tail_len() > MAX_UNSENT {
            return Err(ChannelError::Illegal("flights whose answers it does not read"));
        }
        for _ in 0..FLIGHT_COST {
            if let Poll::Ready(unit) = coop::poll_proceed(cx) {
                unit.made_progress();
            }
        }
        let reaction = self.renewal.receive(piece, |flight| self.keys.start(flight))?;
        self.act(reaction, outbox)
    }

    pub fn finish(&mut self, opener: &mut Opener) -> Result<(), ChannelError> {
        opener.renew(&self.renewal.finish()?)?;
        self.timer = after(self.every);
        self.keys.report(&Renewed::Ok);
        Ok(())
    }

    fn act(&mut self, reaction: Reaction, outbox: &mut Outbox) -> Result<(), ChannelError> {
        renewal::pieces(&reaction.flight)
            .try_for_each(|piece| outbox.push(record::FLIGHT, piece))?;
        if let Some(fresh) = &reaction.sending {
            outbox.renew(fresh)?;
        }
        if let Some(error) = reaction.failure {
            self.timer = after(self.every.map(|every| every.clamp(MIN_RETRY, RENEWAL_PATIENCE)));
            self.keys.report(&Renewed::Failed(error));
        } else if !reaction.flight.is_empty() {
            self.timer = after(Some(RENEWAL_PATIENCE));
        }
        Ok(())
    }
}

fn after(wait: Option<Duration>) -> Option<Box<Timer>> {
    wait.map(|wait| Timer::new(wait).into())
}

impl fmt::Display for Renewed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ANYWAY: &str = "the channel carries on under its old secrets";
        match self {
            Self::Ok => f.write_str("renewed a channel's secrets"),
            Self::Failed(HandshakeError::Refused(_)) => {
                write!(
                    f,
                    "a renewal was refused by the peer, whose keys may have changed; {ANYWAY}"
                )
            }
            Self::Failed(error) => write!(f, "a renewal failed: {error}; {ANYWAY}"),
            Self::Late => {
                write!(f, "a renewal is late, perhaps behind data that is not being read; {ANYWAY}")
            }
        }
    }
}
