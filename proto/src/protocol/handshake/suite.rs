//! What each end brings to a handshake.

use crate::protocol::identity::{Identity, Psk, PublicIdentity};

#[derive(Debug, Clone)]
pub enum BobSuite {
    Hybrid { identity: Box<Identity>, server: PublicIdentity, psk: Option<Psk> },
    InsecurePaperOnly,
}

#[derive(Debug, Clone)]
pub enum AliceSuite {
    Hybrid { identities: Vec<Identity>, psk: Option<Psk> },
    InsecurePaperOnly,
}
