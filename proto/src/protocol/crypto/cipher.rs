//! AES-256-GCM, from either of two libraries.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};

pub const TAG_LEN: usize = 16;
pub type Tag = [u8; TAG_LEN];
pub type Nonce = [u8; 12];

#[cfg(not(feature = "fast-records"))]
pub use PortableCipher as RecordCipher;
#[cfg(feature = "fast-records")]
pub use fast::FastCipher as RecordCipher;

/// RustCrypto's aes-gcm, which seals the handshake.
pub struct PortableCipher(Box<Aes256Gcm>);

impl PortableCipher {
    pub fn new(key: &[u8; 32]) -> Option<Self> {
        Some(Self(Box::new(Aes256Gcm::new_from_slice(key).ok()?)))
    }

    pub fn seal(&self, nonce: Nonce, associated: &[u8], text: &mut [u8]) -> Option<Tag> {
        self.0.encrypt_inout_detached(&nonce.into(), associated, text.into()).ok().map(Into::into)
    }

    pub fn open(&self, nonce: Nonce, associated: &[u8], text: &mut [u8], tag: &Tag) -> Option<()> {
        self.0.decrypt_inout_detached(&nonce.into(), associated, text.into(), tag.into()).ok()
    }
}

#[cfg(feature = "fast-records")]
mod fast {
    use aws_lc_rs::aead::{self, AES_256_GCM, Aad, LessSafeKey, UnboundKey};

    use super::{Nonce, Tag};

    /// aws-lc-rs, which is several times faster on long records.
    pub struct FastCipher(LessSafeKey);

    impl FastCipher {
        pub fn new(key: &[u8; 32]) -> Option<Self> {
            Some(Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).ok()?)))
        }

        pub fn seal(&self, nonce: Nonce, associated: &[u8], text: &mut [u8]) -> Option<Tag> {
            let nonce = aead::Nonce::assume_unique_for_key(nonce);
            let tag = self.0.seal_in_place_separate_tag(nonce, Aad::from(associated), text).ok()?;
            tag.as_ref().try_into().ok()
        }

        pub fn open(
            &self,
            nonce: Nonce,
            associated: &[u8],
            text: &mut [u8],
            tag: &Tag,
        ) -> Option<()> {
            let nonce = aead::Nonce::assume_unique_for_key(nonce);
            self.0
                .open_in_place_separate_tag(nonce, Aad::from(associated), tag, text)
                .ok()
                .map(drop)
        }
    }
}
