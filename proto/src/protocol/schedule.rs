//! The key schedule: the transcript T, the chaining key ck, and all that is derived from them.

use hkdf::{Hkdf, HkdfExtract};
use prost::Message;
use sha2::{Digest, Sha256};
use zeroize::{Zeroize, Zeroizing};

use super::crypto::cipher::{PortableCipher, TAG_LEN};
use super::key::{Key, KeyRequest};
use super::{error::HandshakeError, frame, identity::Psk, wire::FrameBody};

const PROTOCOL: &[u8] = b"tercet/1";

/// 32 secret bytes that can be expanded into more. They are boxed, so that a move leaves no copy.
pub struct Secret(pub(crate) Box<Zeroizing<[u8; 32]>>);

pub struct Schedule {
    transcript: Sha256,
    pub(crate) chaining_key: Secret,
}

/// What a finished handshake leaves.
pub struct Secrets {
    pub bob_traffic: Secret,
    pub alice_traffic: Secret,
    pub exporter: Exporter,
    /// The session id is public, and the same at both ends.
    pub session_id: [u8; 16],
}

pub struct Exporter(Secret);

impl Schedule {
    pub fn new(psk: Option<&Psk>) -> Self {
        let psk = psk.map_or(&[0; 32], |psk| &psk.0);
        Self {
            transcript: Sha256::new_with_prefix(PROTOCOL),
            chaining_key: Secret::extract(&Sha256::digest(PROTOCOL), &[psk]),
        }
    }

    /// Adds a frame, with its length, to T.
    pub fn absorb(&mut self, frame: &[u8]) {
        self.transcript.update(frame);
    }

    /// Encodes a frame to send, and adds it to T.
    pub fn send(&mut self, body: FrameBody) -> Vec<u8> {
        let frame = frame::encode(body);
        self.absorb(&frame);
        frame
    }

    /// Mix(s), where s is `parts` one after another.
    pub fn mix(&mut self, parts: &[&[u8]]) {
        let salt = self.chaining_key.derive("chain", b"");
        self.chaining_key = Secret::extract(salt.bytes(), parts);
    }

    /// Seal(label, message), added to T.
    pub fn seal(
        &mut self,
        label: &'static str,
        message: Vec<u8>,
    ) -> Result<Vec<u8>, HandshakeError> {
        let mut sealed = message;
        let tag = self.cipher(label)?.seal([0; 12], b"", &mut sealed);
        sealed.extend(tag.ok_or(HandshakeError::Internal)?);
        Ok(self.send(FrameBody::Sealed(sealed)))
    }

    /// Opens a sealed frame, and adds it to T as it arrived.
    pub fn open<M: Message + Default>(
        &mut self,
        label: &'static str,
        frame: &[u8],
    ) -> Result<M, HandshakeError> {
        let FrameBody::Sealed(mut sealed) = frame::decode(frame)? else {
            return Err(HandshakeError::OutOfOrder);
        };
        let bad_seal = || HandshakeError::BadSeal(label);
        let (text, tag) = sealed.split_last_chunk_mut::<TAG_LEN>().ok_or_else(bad_seal)?;
        self.cipher(label)?.open([0; 12], b"", text, tag).ok_or_else(bad_seal)?;
        self.absorb(frame);
        M::decode(&*text).or(Err(HandshakeError::Malformed))
    }

    pub fn finish(self) -> Secrets {
        let (key, transcript) = (self.chaining_key, self.transcript.finalize());
        let mut session_id = [0; 16];
        key.expand("session id", &transcript, &mut session_id);
        Secrets {
            bob_traffic: key.derive("bob traffic", &transcript),
            alice_traffic: key.derive("alice traffic", &transcript),
            exporter: Exporter(key.derive("exporter", &transcript)),
            session_id,
        }
    }

    /// Each of these keys seals one frame, which is why a zero nonce is safe.
    fn cipher(&self, label: &str) -> Result<PortableCipher, HandshakeError> {
        let key = self.chaining_key.derive(label, &self.transcript.clone().finalize());
        PortableCipher::new(key.bytes()).ok_or(HandshakeError::Internal)
    }
}

impl Exporter {
    pub fn export(&self, request: &KeyRequest) -> Key {
        let context = [&request.length.to_be_bytes(), request.label().as_bytes()].concat();
        let mut bytes = Zeroizing::new(vec![0; request.length.into()]);
        self.0.expand("export", &context, &mut bytes);
        Key::new(bytes, request.label.clone())
    }
}

impl Secret {
    pub(crate) fn bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Expand(self, label, context, 32).
    pub(crate) fn derive(&self, label: &str, context: &[u8]) -> Self {
        let mut derived = Self(Box::default());
        self.expand(label, context, derived.0.as_mut_slice());
        derived
    }

    /// Expand(self, label, context, the length of `output`).
    pub(crate) fn expand(&self, label: &str, context: &[u8], output: &mut [u8]) {
        self.hkdf_expand(&[PROTOCOL, b" ", label.as_bytes(), b"\0", context], output);
    }

    #[allow(clippy::expect_used, reason = "the key is 32 bytes, and no output is over 1,024")]
    pub(crate) fn hkdf_expand(&self, info: &[&[u8]], output: &mut [u8]) {
        let hkdf = Hkdf::<Sha256>::from_prk(self.bytes()).expect("the key is as long as the hash");
        hkdf.expand_multi_info(info, output).expect("HKDF gives up to 8,160 bytes");
    }

    pub(crate) fn extract(salt: &[u8], parts: &[&[u8]]) -> Self {
        let mut extract = HkdfExtract::<Sha256>::new(Some(salt));
        parts.iter().for_each(|part| extract.input_ikm(part));
        let (mut key, _) = extract.finalize();
        let mut secret = Self(Box::default());
        secret.0.copy_from_slice(&key);
        key.as_mut_slice().zeroize();
        secret
    }
}
