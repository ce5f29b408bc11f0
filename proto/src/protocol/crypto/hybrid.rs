//! ML-KEM-768 with X25519, as one exchange. Identities and Bob's ephemeral keys are each such a pair.

use aws_lc_rs::agreement::{self, UnparsedPublicKey, X25519};
use aws_lc_rs::digest;
use aws_lc_rs::encoding::{AsBigEndian, Curve25519SeedBin};
use aws_lc_rs::kem::{DecapsulationKey, EncapsulationKey, ML_KEM_768};
use zeroize::Zeroizing;

use crate::protocol::error::HandshakeError::{
    self, BadField, Internal, InvalidKemKey, LowOrderPoint,
};

pub const PUBLIC_LEN: usize = 32 + 1184;
pub const SECRET_LEN: usize = 32 + 2400;

pub type DhKey = [u8; 32];
pub type KemKey = [u8; 1184];
pub type KemCiphertext = [u8; 1088];
/// KEM(k) ‖ DH(e, k), for a hybrid key k and the other end's ephemeral e.
pub type SharedSecrets = Zeroizing<Vec<u8>>;

/// An X25519 secret key. Alice's ephemeral key is only this, since nothing is encapsulated to it.
pub struct DhSecret(agreement::PrivateKey);

pub struct HybridSecret {
    pub dh: DhSecret,
    kem: DecapsulationKey,
}

/// A public pair, whose ML-KEM key has passed the FIPS 203 check.
pub struct HybridKey {
    pub dh: DhKey,
    kem: EncapsulationKey,
}

impl HybridSecret {
    /// A new pair, with the public keys of X25519 and of ML-KEM.
    pub fn generate() -> Result<(Self, [Vec<u8>; 2]), HandshakeError> {
        let kem = DecapsulationKey::generate(&ML_KEM_768).or(Err(Internal))?;
        let kem_key = kem.encapsulation_key().and_then(|key| key.key_bytes()).or(Err(Internal))?;
        let dh = DhSecret::generate()?;
        let public = [dh.public()?, kem_key.as_ref().to_vec()];
        Ok((Self { dh, kem }, public))
    }

    /// Like `generate`, from stored bytes. The hash in the FIPS 203 decapsulation key is checked.
    pub fn from_bytes(bytes: &[u8]) -> Option<(Self, [Vec<u8>; 2])> {
        let (dh, kem) = bytes.split_at_checked(size_of::<DhKey>())?;
        let (kem_key, hash) = (kem.get(1152..2336)?, kem.get(2336..2368)?);
        if digest::digest(&digest::SHA3_256, kem_key).as_ref() != hash {
            return None;
        }
        let dh = DhSecret::from_bytes(dh)?;
        let public = [dh.public().ok()?, kem_key.to_vec()];
        Some((Self { dh, kem: DecapsulationKey::new(&ML_KEM_768, kem).ok()? }, public))
    }

    pub fn to_bytes(&self) -> Result<Zeroizing<Vec<u8>>, HandshakeError> {
        let dh: Curve25519SeedBin<'_> = self.dh.0.as_be_bytes().or(Err(Internal))?;
        Ok([dh.as_ref(), self.kem.key_bytes().or(Err(Internal))?.as_ref()].concat().into())
    }

    pub fn decapsulate(
        &self,
        ciphertext: &KemCiphertext,
        sender: &DhKey,
    ) -> Result<SharedSecrets, HandshakeError> {
        let kem = self.kem.decapsulate(ciphertext.as_slice().into()).or(Err(Internal))?;
        Ok([kem.as_ref(), &self.dh.agree(sender)?].concat().into())
    }
}

impl HybridKey {
    pub fn new(dh: DhKey, kem: &KemKey) -> Result<Self, HandshakeError> {
        // The library checks only when it encapsulates, which is too late for a key file.
        const MODULUS: u32 = 3329;
        let largest = kem.as_chunks::<3>().0.iter().take(384).fold(0, |largest, &[a, b, c]| {
            let pair = u32::from_le_bytes([a, b, c, 0]);
            largest.max(pair & 0xfff).max(pair >> 12)
        });
        if largest >= MODULUS {
            return Err(InvalidKemKey);
        }
        Ok(Self { dh, kem: EncapsulationKey::new(&ML_KEM_768, kem).or(Err(InvalidKemKey))? })
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, HandshakeError> {
        let (dh, kem) = bytes.split_first_chunk().ok_or(BadField("public_key"))?;
        Self::new(*dh, kem.try_into().or(Err(BadField("public_key")))?)
    }

    /// An ML-KEM ciphertext, and the secrets that it and `sender`'s public key give this key's owner.
    pub fn encapsulate(
        &self,
        sender: &DhSecret,
    ) -> Result<(Vec<u8>, SharedSecrets), HandshakeError> {
        let (ciphertext, kem) = self.kem.encapsulate().or(Err(InvalidKemKey))?;
        Ok((ciphertext.as_ref().to_vec(), [kem.as_ref(), &sender.agree(&self.dh)?].concat().into()))
    }
}

impl DhSecret {
    pub fn generate() -> Result<Self, HandshakeError> {
        agreement::PrivateKey::generate(&X25519).map(Self).or(Err(Internal))
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        agreement::PrivateKey::from_private_key(&X25519, bytes).map(Self).ok()
    }

    pub fn public(&self) -> Result<Vec<u8>, HandshakeError> {
        Ok(self.0.compute_public_key().or(Err(Internal))?.as_ref().to_vec())
    }

    /// The library refuses an all-zero result, which is what a low-order point gives.
    pub fn agree(&self, peer: &DhKey) -> Result<Zeroizing<Vec<u8>>, HandshakeError> {
        let peer = UnparsedPublicKey::new(&X25519, peer);
        agreement::agree(&self.0, peer, LowOrderPoint, |shared| Ok(shared.to_vec().into()))
    }
}
