//! The handshake. Read `alice` and `bob` from top to bottom, beside `docs/protocol.md`.
//!
//! Each has one type for each frame that it waits for, consumed when that frame arrives. A and B
//! are their identities, a and b their ephemeral keys, and x the paper's secret.

mod alice;
mod bob;
mod step;
mod suite;

use tercet_core::ParamSet;

pub use self::step::Session;
pub use self::suite::{AliceSuite, BobSuite, Terms};
use super::error::{HandshakeError, Stage};

pub type Step<'a> = step::Step<Handshake<'a>>;
pub type Next<'a> = step::Next<Handshake<'a>>;

/// One end of a handshake, waiting for a frame.
pub enum Handshake<'a> {
    Alice(Box<alice::Awaiting<'a>>),
    Bob(Box<bob::Awaiting>),
}

impl<'a> Handshake<'a> {
    pub fn alice(suite: &'a AliceSuite, set: ParamSet) -> Step<'a> {
        alice::start(suite, set).map(|state| Self::Alice(state.into()))
    }

    pub fn bob(suite: &BobSuite) -> Result<Step<'a>, HandshakeError> {
        Self::bob_with(suite, 0, 0)
    }

    /// Bob, with the other fields of his `Introduction`.
    pub fn bob_with(
        suite: &BobSuite,
        publisher: u64,
        features: u32,
    ) -> Result<Step<'a>, HandshakeError> {
        Ok(bob::start(suite, publisher, features)?.map(|state| Self::Bob(state.into())))
    }

    /// Alice, once she has sent flight 2, and so borrows nothing.
    pub fn into_owned(self) -> Option<Handshake<'static>> {
        let Self::Alice(state) = self else { return None };
        state.into_owned().map(|state| Handshake::Alice(state.into()))
    }

    /// Takes one whole frame, with its length.
    pub fn receive(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        Ok(match self {
            Self::Alice(state) => state.receive(frame)?.map(|state| Self::Alice(state.into())),
            Self::Bob(state) => state.receive(frame)?.map(|state| Self::Bob(state.into())),
        })
    }

    pub fn stage(&self) -> Stage {
        match self {
            Self::Alice(state) => state.stage(),
            Self::Bob(state) => state.stage(),
        }
    }
}
