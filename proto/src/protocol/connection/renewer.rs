//! Runs a channel's renewals, between its other records and whatever it is being used for. The times
//! here count any sleep of the machine.

use std::{fmt, time::Duration};

use super::{buffer::SMALL, outbox::Outbox, state::Role};
use crate::protocol::record::{self, ChannelError, Opener};
use crate::protocol::renewal::{self, Parties, Reaction, Renewal};
use crate::protocol::timers::RENEWAL_PATIENCE;
use crate::protocol::{error::HandshakeError, handshake::Step};

/// An honest client has read the answer to one flight before it sends another. A little data may be
/// waiting in the same place.
const MAX_UNSENT: usize = 4 * SMALL;
/// The work of a flight, where a batch of records is 1, so that no peer can keep a thread busy with them.
pub const FLIGHT_COST: usize = 32;
/// Keeps a very short `--renew-every` from repeating a failure as fast.
const MIN_RETRY: Duration = Duration::from_secs(1);

/// What a renewal needs of the program around it.
pub trait Keyholder: Send {
    /// The client's first step, for which `flight` is empty, or the daemon's answer to that flight.
    fn start(&self, flight: &[u8]) -> Result<Step<'static>, HandshakeError>;

    /// How long a renewal that is due must wait for its turn, if it must.
    fn postpone(&mut self) -> Option<Duration> {
        None
    }

    fn report(&mut self, outcome: &Renewed);
}

pub enum Renewed {
    Ok,
    Failed(HandshakeError),
    /// It may still finish.
    Late,
}

pub struct Renewer {
    renewal: Renewal,
    keys: Option<Box<dyn Keyholder>>,
    /// `None` for the daemon, which only answers.
    every: Option<Duration>,
    /// When the next renewal begins, or the one under way is late.
    due: Option<Duration>,
}

impl Renewer {
    pub fn new(parties: Parties, role: Role) -> Self {
        let renewal = Renewal::new(parties, role == Role::Daemon);
        Self { renewal, keys: None, every: None, due: None }
    }

    pub fn enable(&mut self, keys: Box<dyn Keyholder>, every: Option<Duration>, now: Duration) {
        (self.keys, self.every, self.due) = (Some(keys), every, after(now, every));
    }

    pub fn is_under_way(&self) -> bool {
        self.renewal.is_under_way()
    }

    pub fn due(&self) -> Duration {
        self.due.unwrap_or(Duration::MAX)
    }

    pub fn on_timeout(&mut self, now: Duration, outbox: &mut Outbox) -> Result<(), ChannelError> {
        let is_due = now >= self.due();
        let Some(keys) = self.keys.as_mut().filter(|_| is_due) else { return Ok(()) };
        if self.renewal.is_under_way() {
            self.due = None;
            keys.report(&Renewed::Late);
        } else if let wait @ Some(_) = keys.postpone() {
            self.due = after(now, wait);
        } else {
            let reaction = self.renewal.begin(keys.start(&[]));
            self.act(reaction, now, outbox)?;
        }
        Ok(())
    }

    pub fn take_piece(
        &mut self,
        piece: &[u8],
        now: Duration,
        outbox: &mut Outbox,
    ) -> Result<(), ChannelError> {
        let keys = self.keys.as_ref().ok_or(ChannelError::OUT_OF_PLACE)?;
        if !self.is_under_way() && outbox.tail_len() > MAX_UNSENT {
            return Err(ChannelError::Illegal("flights whose answers it does not read"));
        }
        let reaction = self.renewal.receive(piece, |flight| keys.start(flight))?;
        self.act(reaction, now, outbox)
    }

    pub fn finish(&mut self, now: Duration, opener: &mut Opener) -> Result<(), ChannelError> {
        opener.renew(&self.renewal.finish()?)?;
        self.conclude(&Renewed::Ok, after(now, self.every));
        Ok(())
    }

    fn act(
        &mut self,
        reaction: Reaction,
        now: Duration,
        outbox: &mut Outbox,
    ) -> Result<(), ChannelError> {
        renewal::pieces(&reaction.flight)
            .try_for_each(|piece| outbox.push(record::FLIGHT, piece))?;
        if let Some(fresh) = &reaction.sending {
            outbox.renew(fresh)?;
        }
        if let Some(error) = reaction.failure {
            let retry = self.every.map(|every| every.clamp(MIN_RETRY, RENEWAL_PATIENCE));
            self.conclude(&Renewed::Failed(error), after(now, retry));
        } else if !reaction.flight.is_empty() {
            self.due = Some(now + RENEWAL_PATIENCE);
        }
        Ok(())
    }

    fn conclude(&mut self, outcome: &Renewed, next: Option<Duration>) {
        self.due = next;
        self.keys.iter_mut().for_each(|keys| keys.report(outcome));
    }
}

/// A renewal is never due at once, since it could then keep a thread to itself.
fn after(now: Duration, wait: Option<Duration>) -> Option<Duration> {
    wait.map(|wait| now.saturating_add(wait.max(Duration::from_millis(1))))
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
