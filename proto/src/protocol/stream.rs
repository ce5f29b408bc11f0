//! A stream is one application's connection. A channel carries one at a time.

use super::wire::StreamId;

/// A stream's name: the channel on which it began, and how many had finished there before it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Id {
    pub session: [u8; 16],
    pub number: u64,
}

impl Id {
    pub fn from_wire(id: Option<StreamId>) -> Option<Self> {
        id.and_then(|id| Some(Self { session: id.session.try_into().ok()?, number: id.number }))
    }

    pub fn to_wire(self) -> StreamId {
        StreamId { session: self.session.into(), number: self.number }
    }
}
