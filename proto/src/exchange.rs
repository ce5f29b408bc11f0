//! X25519 and ML-KEM-768, side by side. Identities and Bob's ephemeral keys are each one such pair.

use aws_lc_rs::{
    agreement::{self, UnparsedPublicKey, X25519},
    digest,
    encoding::{AsBigEndian, Curve25519SeedBin},
    kem::{DecapsulationKey, EncapsulationKey, ML_KEM_768, SharedSecret},
};
use zeroize::Zeroizing;

use crate::handshake::HandshakeError::{self, Internal, InvalidKemKey, LowOrderPoint};

pub const DH_LEN: usize = 32;
pub const KEM_KEY_LEN: usize = 1184;
pub const KEM_SECRET_LEN: usize = 2400;
pub const KEM_CIPHERTEXT_LEN: usize = 1088;

/// An X25519 secret key.
pub struct DhSecret(agreement::PrivateKey);

/// An ML-KEM-768 decapsulation key.
pub struct KemSecret(DecapsulationKey);

/// An ML-KEM-768 encapsulation key that has passed the FIPS 203 check.
pub struct KemKey(EncapsulationKey);

impl DhSecret {
    pub fn generate() -> Result<Self, HandshakeError> {
        agreement::PrivateKey::generate(&X25519).map(Self).or(Err(Internal))
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        agreement::PrivateKey::from_private_key(&X25519, bytes).map(Self).ok()
    }

    pub fn to_bytes(&self) -> Result<Curve25519SeedBin<'static>, HandshakeError> {
        self.0.as_be_bytes().or(Err(Internal))
    }

    pub fn public(&self) -> Result<Vec<u8>, HandshakeError> {
        Ok(self.0.compute_public_key().or(Err(Internal))?.as_ref().to_vec())
    }

    /// The library refuses an all-zero result, which is what a low-order point gives.
    pub fn agree(&self, peer: &[u8; DH_LEN]) -> Result<Zeroizing<Vec<u8>>, HandshakeError> {
        let peer = UnparsedPublicKey::new(&X25519, peer);
        agreement::agree(&self.0, peer, LowOrderPoint, |shared| Ok(shared.to_vec().into()))
    }
}

impl KemSecret {
    pub fn generate() -> Result<Self, HandshakeError> {
        DecapsulationKey::generate(&ML_KEM_768).map(Self).or(Err(Internal))
    }

    /// Loads a FIPS 203 decapsulation key, checks its hash, and gives the encapsulation key in it.
    pub fn from_bytes(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (public, hash) = (bytes.get(1152..2336)?, bytes.get(2336..2368)?);
        if digest::digest(&digest::SHA3_256, public).as_ref() != hash {
            return None;
        }
        Some((Self(DecapsulationKey::new(&ML_KEM_768, bytes).ok()?), public))
    }

    pub fn to_bytes(&self) -> Result<Zeroizing<Vec<u8>>, HandshakeError> {
        Ok(self.0.key_bytes().or(Err(Internal))?.as_ref().to_vec().into())
    }

    /// Works only for a key from `generate`.
    pub fn public(&self) -> Result<Vec<u8>, HandshakeError> {
        let bytes = self.0.encapsulation_key().and_then(|key| key.key_bytes());
        Ok(bytes.or(Err(Internal))?.as_ref().to_vec())
    }

    pub fn decapsulate(
        &self,
        ciphertext: &[u8; KEM_CIPHERTEXT_LEN],
    ) -> Result<SharedSecret, HandshakeError> {
        self.0.decapsulate(ciphertext.as_slice().into()).or(Err(Internal))
    }
}

impl KemKey {
    pub fn new(bytes: &[u8; KEM_KEY_LEN]) -> Result<Self, HandshakeError> {
        // The library checks only when it encapsulates, which is too late for a key file.
        const MODULUS: u32 = 3329;
        let largest = bytes.as_chunks::<3>().0.iter().take(384).fold(0, |largest, &[a, b, c]| {
            let pair = u32::from_le_bytes([a, b, c, 0]);
            largest.max(pair & 0xfff).max(pair >> 12)
        });
        if largest >= MODULUS {
            return Err(InvalidKemKey);
        }
        EncapsulationKey::new(&ML_KEM_768, bytes).map(Self).or(Err(InvalidKemKey))
    }

    /// A ciphertext, and the secret in it.
    pub fn encapsulate(&self) -> Result<(Vec<u8>, SharedSecret), HandshakeError> {
        let (ciphertext, secret) = self.0.encapsulate().or(Err(InvalidKemKey))?;
        Ok((ciphertext.as_ref().to_vec(), secret))
    }
}
