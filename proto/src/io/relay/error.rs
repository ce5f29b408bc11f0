use std::io;

use crate::protocol::record::ChannelError;
use crate::protocol::wire::{Code, Status};

#[derive(Debug, thiserror::Error)]
pub enum RelayError {
    #[error(transparent)]
    Channel(#[from] ChannelError),
    #[error("the application's connection failed: {0}")]
    Application(io::Error),
    #[error("{0}, and the tunnel's last bytes found no reader")]
    Stalled(Box<Self>),
    #[error("the tunnel was half closed and idle for too long")]
    HalfClosed,
    #[error("{}", .0.detail)]
    Interrupted(Status),
}

impl RelayError {
    /// Whether it was this end's application that failed, during the relay or before it.
    pub fn is_of_application(&self) -> bool {
        matches!(self, Self::Application(_) | Self::Channel(ChannelError::Aborted(_)))
    }
    /// What to tell the peer.
    pub fn status(&self) -> Option<Status> {
        match self {
            Self::Channel(error) => error.status(),
            Self::Stalled(error) => error.status(),
            Self::Interrupted(status) => Some(status.clone()),
            _ => Some(Status::new(Code::Failed, self)),
        }
    }
}
