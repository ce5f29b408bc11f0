//! Long-term keys. `keyfile` reads and writes them as text.

use std::{fmt, io, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::crypto::hybrid::{HybridKey, HybridSecret};
use super::{error::HandshakeError, name::Name};

/// A secret identity: an X25519 key and an ML-KEM-768 key. Clones share one copy, which is wiped
/// when the last is dropped.
#[derive(Clone)]
pub struct Identity {
    pub(crate) secret: Arc<HybridSecret>,
    public: PublicIdentity,
}

/// The public half of an [`Identity`]. It displays as the line of a `.pub` file.
#[derive(Clone)]
pub struct PublicIdentity {
    pub(crate) key: Arc<HybridKey>,
    pub(crate) bytes: Arc<[u8]>,
    pub(crate) name: Option<Name>,
    fingerprint: Fingerprint,
}

/// The SHA-256 of a public identity. It displays as `SHA256:` and base64.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub(crate) [u8; 32]);

/// A pre-shared key, which both ends mix into every handshake. It is wiped on drop.
#[derive(Clone)]
pub struct Psk(pub(crate) Zeroizing<[u8; 32]>);

impl Identity {
    /// Makes a new identity in memory.
    ///
    /// # Errors
    /// If the system cannot supply random numbers.
    pub fn generate(name: Name) -> io::Result<Self> {
        let (secret, public) = HybridSecret::generate().map_err(io::Error::other)?;
        let public = PublicIdentity::from_bytes(&public.concat(), Some(name));
        Ok(Self { secret: secret.into(), public: public.map_err(io::Error::other)? })
    }

    /// The half to give to peers.
    pub fn public(&self) -> &PublicIdentity {
        &self.public
    }

    pub(crate) fn from_bytes(bytes: &[u8], name: Option<Name>) -> Option<Self> {
        let (secret, public) = HybridSecret::from_bytes(bytes)?;
        let public = PublicIdentity::from_bytes(&public.concat(), name).ok()?;
        Some(Self { secret: secret.into(), public })
    }
}

impl PublicIdentity {
    /// The short form by which people compare identities.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    /// The name beside the key in its file. Peers never see it.
    pub fn name(&self) -> Option<&Name> {
        self.name.as_ref()
    }

    pub(crate) fn from_bytes(bytes: &[u8], name: Option<Name>) -> Result<Self, HandshakeError> {
        let key = HybridKey::from_bytes(bytes)?.into();
        let fingerprint = Fingerprint(Sha256::digest(bytes).into());
        Ok(Self { key, bytes: bytes.into(), name, fingerprint })
    }
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SHA256:{}", STANDARD_NO_PAD.encode(self.0))
    }
}

impl fmt::Debug for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for PublicIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicIdentity({})", self.fingerprint)
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identity({})", self.public.fingerprint)
    }
}

impl fmt::Debug for Psk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Psk(..)")
    }
}
