//! Keys that a handshake hands to applications.

use std::{fmt, io, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use rand::{TryRng, rngs::SysRng};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::name::{InvalidName, Name};
use super::timers::CENTURY;
use super::wire::{ExportKey, KEY_LENGTHS};

/// A key that both ends hold. It is wiped on drop, and never printed.
#[derive(Clone)]
pub struct Key {
    bytes: Zeroizing<Vec<u8>>,
    id: KeyId,
    label: Option<Name>,
    is_stand_in: bool,
}

/// A key's public name, the same at both ends. It displays as 16 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyId([u8; 8]);

/// A label and a length that the protocol allows.
#[derive(Debug, Clone)]
pub struct KeyRequest {
    pub label: Option<Name>,
    pub length: u16,
    /// How long the key may go without being renewed.
    pub lifetime: Option<Duration>,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidKeyRequest {
    #[error("a key is 16 to 1024 bytes long")]
    Length,
    #[error("the label is not valid: {0}")]
    Label(InvalidName),
    #[error("a label cannot be 16 hex digits, because that is the form of a key id")]
    LabelLikeId,
    #[error("only a key with a label can expire")]
    ExpiryWithoutLabel,
}

impl Key {
    /// The secret bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The key's id, which is safe to log or send in the clear.
    pub fn id(&self) -> KeyId {
        self.id
    }

    /// The label that the client asked for, if any.
    pub fn label(&self) -> Option<&Name> {
        self.label.as_ref()
    }

    /// Whether it is a random key that no peer holds, which takes the place of one that has expired.
    pub fn is_stand_in(&self) -> bool {
        self.is_stand_in
    }

    pub(crate) fn new(bytes: Zeroizing<Vec<u8>>, label: Option<Name>) -> Self {
        let digest =
            Sha256::new().chain_update(b"tercet/1 key id\0").chain_update(&bytes).finalize();
        let [a, b, c, d, e, f, g, h, ..] = digest.0;
        Self { bytes, id: KeyId([a, b, c, d, e, f, g, h]), label, is_stand_in: false }
    }
}

impl KeyRequest {
    /// An empty label is no label.
    pub fn new(label: &str, length: usize) -> Result<Self, InvalidKeyRequest> {
        let length = u16::try_from(length).ok().filter(|_| KEY_LENGTHS.contains(&length));
        let label = (!label.is_empty()).then(|| parse_label(label)).transpose()?;
        Ok(Self { label, length: length.ok_or(InvalidKeyRequest::Length)?, lifetime: None })
    }

    pub fn expiring(self, lifetime: Option<Duration>) -> Result<Self, InvalidKeyRequest> {
        if lifetime.is_some() && self.label.is_none() {
            return Err(InvalidKeyRequest::ExpiryWithoutLabel);
        }
        Ok(Self {
            lifetime: lifetime.map(|it| it.clamp(Duration::from_millis(1), CENTURY)),
            ..self
        })
    }

    /// The key that another process has agreed for this request.
    pub fn with_bytes(&self, bytes: Zeroizing<Vec<u8>>) -> Key {
        Key::new(bytes, self.label.clone())
    }

    /// A random key, to replace one of these that has expired.
    pub fn stand_in(&self) -> io::Result<Key> {
        let mut bytes = Zeroizing::new(vec![0; self.length.into()]);
        SysRng.try_fill_bytes(&mut bytes).map_err(io::Error::other)?;
        Ok(Key { is_stand_in: true, ..Key::new(bytes, self.label.clone()) })
    }

    pub fn label(&self) -> &str {
        self.label.as_ref().map_or("", Name::as_str)
    }

    pub fn message(&self) -> ExportKey {
        let expire_ms = self.lifetime.unwrap_or_default().as_millis() as u64;
        ExportKey { label: self.label().into(), length: self.length.into(), expire_ms }
    }
}

pub fn parse_label(label: &str) -> Result<Name, InvalidKeyRequest> {
    if looks_like_id(label) {
        return Err(InvalidKeyRequest::LabelLikeId);
    }
    label.parse().map_err(InvalidKeyRequest::Label)
}

pub fn looks_like_id(text: &str) -> bool {
    text.len() == 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Base64 and a newline: how a secret goes to a file or a hook.
pub fn base64_line(secret: &[u8]) -> Zeroizing<String> {
    // All the room is taken at once, since growing would leave a copy of the secret behind.
    let mut line = Zeroizing::new(String::with_capacity(secret.len().div_ceil(3) * 4 + 1));
    STANDARD.encode_string(secret, &mut line);
    line.push('\n');
    line
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key")
            .field("id", &self.id)
            .field("label", &self.label)
            .finish_non_exhaustive()
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
