//! Keys as lines of text. No error here repeats the file's contents, which may be secret.

use std::{fmt, path::Path, str::FromStr};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use zeroize::Zeroizing;

use super::text::{self, FileError, Files};
use crate::protocol::crypto::hybrid::{PUBLIC_LEN, SECRET_LEN};
use crate::protocol::identity::{Fingerprint, Identity, Psk, PublicIdentity};
use crate::protocol::{name::Name, secret::IDENTITY_TAG as SECRET_TAG};

const MAX_KEY_FILE: u64 = 64 << 10;
const PUBLIC_TAG: &str = "tercet-v1";
pub const FINGERPRINT_TAG: &str = "SHA256:";
const FINGERPRINT_FORM: &str = "a fingerprint is SHA256: and 43 characters of base64";

/// The words of one line that is neither blank nor a comment.
pub struct Line<'a> {
    pub number: usize,
    words: std::str::SplitWhitespace<'a>,
}

pub fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    (1..).zip(text.lines()).filter_map(|(number, text)| Line::new(number, text))
}

/// The public identity in a file that holds either half.
pub fn load_either(path: &Path) -> Result<PublicIdentity, FileError> {
    Files::default().load(path, MAX_KEY_FILE, false, |text| {
        match lines(text).next().and_then(|line| line.peek()) {
            Some(SECRET_TAG) => Ok(text.parse::<Identity>()?.public().clone()),
            _ => text.parse(),
        }
    })
}

impl Files {
    /// Reads an identity or a pre-shared key.
    pub fn secret<T: FromStr<Err = FileError>>(&self, path: &Path) -> Result<T, FileError> {
        self.load(path, MAX_KEY_FILE, true, str::parse)
    }

    pub fn public(&self, path: &Path) -> Result<PublicIdentity, FileError> {
        self.load(path, MAX_KEY_FILE, false, str::parse)
    }
}

impl Identity {
    /// Reads a secret identity file, as `tercet keygen` writes it.
    ///
    /// # Errors
    /// If the file cannot be read, or does not hold exactly one valid secret identity.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Files::default().secret(path.as_ref())
    }
}

impl PublicIdentity {
    /// Reads a `.pub` file.
    ///
    /// # Errors
    /// If the file cannot be read, or does not hold exactly one valid public identity.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Files::default().public(path.as_ref())
    }
}

impl Psk {
    /// Reads a file that holds 32 bytes in base64, as `tercet keygen --psk` writes it.
    ///
    /// # Errors
    /// If the file cannot be read, or holds anything else.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Files::default().secret(path.as_ref())
    }
}

impl FromStr for Identity {
    type Err = FileError;

    fn from_str(text: &str) -> Result<Self, FileError> {
        only_key(text, |line| {
            let bytes = line.tagged_key(SECRET_TAG, SECRET_LEN, "a secret identity")?;
            Self::from_bytes(&bytes, line.name()?)
                .ok_or_else(|| line.error("the key is damaged: its hash is wrong"))
        })
    }
}

impl FromStr for PublicIdentity {
    type Err = FileError;

    fn from_str(text: &str) -> Result<Self, FileError> {
        only_key(text, |line| {
            let mut public = line.public_identity()?;
            public.name = line.name()?;
            Ok(public)
        })
    }
}

impl FromStr for Psk {
    type Err = FileError;

    fn from_str(text: &str) -> Result<Self, FileError> {
        only_key(text, |line| {
            if let Some(found) = line.peek().and_then(recognize).filter(|found| *found != BARE_KEY)
            {
                return Err(line.error(format!("expected a pre-shared key, but found {found}")));
            }
            let mut psk = Self(Zeroizing::default());
            psk.0.copy_from_slice(&line.base64(32)?);
            Ok(psk)
        })
    }
}

impl FromStr for Fingerprint {
    type Err = FileError;

    fn from_str(text: &str) -> Result<Self, FileError> {
        let digest =
            text.strip_prefix(FINGERPRINT_TAG).and_then(|it| STANDARD_NO_PAD.decode(it).ok());
        let digest = digest.and_then(|bytes| bytes.try_into().ok());
        digest.map(Self).ok_or(FileError::new(FINGERPRINT_FORM))
    }
}

impl fmt::Display for PublicIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PUBLIC_TAG} {}", STANDARD.encode(&self.bytes))?;
        self.name.iter().try_for_each(|name| write!(f, " {name}"))
    }
}

impl<'a> Line<'a> {
    /// `None` if the line is blank or a comment.
    pub fn new(number: usize, text: &'a str) -> Option<Self> {
        Some(Self { number, words: text.split_whitespace() }).filter(|line| line.peek().is_some())
    }

    /// If the line's comment starts with `marker`, goes on to the words after that.
    pub fn pass_marker(&mut self, marker: &str) -> bool {
        self.words.clone().next() == Some(marker) && self.words.next().is_some()
    }

    /// Whether this is among the words that have not been read, or those of the comment.
    pub fn has_later(&self, word: &str) -> bool {
        self.words.clone().any(|later| later == word)
    }

    /// The words that have not been read, with those of the comment.
    pub fn rest(self) -> impl Iterator<Item = &'a str> {
        self.words
    }
    /// Reads a public identity or a fingerprint.
    pub fn fingerprint(&mut self) -> Result<Fingerprint, FileError> {
        let Some(word) = self.peek().filter(|word| word.starts_with(FINGERPRINT_TAG)) else {
            return Ok(self.public_identity()?.fingerprint());
        };
        self.next();
        word.parse().map_err(|_| self.error(FINGERPRINT_FORM))
    }

    pub fn name(&mut self) -> Result<Option<Name>, FileError> {
        let name = self.next().map(str::parse).transpose();
        name.map_err(|rule| {
            self.error(format!("the word after the key is not a valid name: {rule}"))
        })
    }

    pub fn error(&self, cause: impl Into<String>) -> FileError {
        text::error_at(self.number, cause)
    }

    pub fn peek(&self) -> Option<&'a str> {
        self.words.clone().next().filter(|word| !word.starts_with('#'))
    }

    fn public_identity(&mut self) -> Result<PublicIdentity, FileError> {
        let bytes = self.tagged_key(PUBLIC_TAG, PUBLIC_LEN, "a public identity")?;
        PublicIdentity::from_bytes(&bytes, None)
            .map_err(|cause| self.error(format!("the key is damaged: {cause}")))
    }

    fn tagged_key(
        &mut self,
        tag: &str,
        len: usize,
        expected: &str,
    ) -> Result<Zeroizing<Vec<u8>>, FileError> {
        let first = self.next().unwrap_or_default();
        if first == tag {
            return self.base64(len);
        }
        Err(self.error(match recognize(first) {
            Some(found) => format!("expected {expected}, but found {found}"),
            None => format!("expected {expected}, which is one line that starts with {tag}"),
        }))
    }

    fn base64(&mut self, len: usize) -> Result<Zeroizing<Vec<u8>>, FileError> {
        let word = self.next().unwrap_or_default();
        let (found, expected) = (word.chars().count(), len.div_ceil(3) * 4);
        if found < expected {
            return Err(self.error(format!(
                "the key has {found} of its {expected} characters; it was cut, or wrapped by an editor, and must be whole on one line"
            )));
        }
        let mut bytes = Zeroizing::new(Vec::with_capacity(word.len()));
        if STANDARD.decode_vec(word, &mut bytes).is_ok() && bytes.len() == len {
            return Ok(bytes);
        }
        Err(self.error(format!("the key is not {len} bytes in base64 ({expected} characters)")))
    }
}

impl<'a> Iterator for Line<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        self.peek().and_then(|_| self.words.next())
    }
}

fn only_key<T>(
    text: &str,
    read: impl FnOnce(&mut Line<'_>) -> Result<T, FileError>,
) -> Result<T, FileError> {
    let mut lines = lines(text);
    let empty = || FileError::new("it is empty of keys; make one with `tercet keygen`");
    let mut line = lines.next().ok_or_else(empty)?;
    let key = read(&mut line)?;
    let (line, cause) = match (line.peek(), lines.next()) {
        (Some(_), _) => (line, "there is more on the line than belongs there"),
        (None, Some(extra)) => (extra, "this file must hold one key and nothing else"),
        (None, None) => return Ok(key),
    };
    Err(line.error(format!("{cause}; start a comment with #")))
}

const BARE_KEY: &str = "a pre-shared key or a WireGuard key; make an identity with `tercet keygen`";

/// What a line that starts with `word` holds, and what to do about it.
fn recognize(word: &str) -> Option<&'static str> {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| word.starts_with(prefix));
    Some(match word {
        SECRET_TAG => {
            "a secret identity; keep that private, and share its .pub file (or `tercet pubkey FILE`)"
        }
        PUBLIC_TAG => "a public identity; the secret one is the file without .pub",
        _ if starts(&["tercet-v", "TERCET-SECRET-KEY-V"]) => {
            "a key that is damaged, or from a later version of tercet"
        }
        _ if starts(&[FINGERPRINT_TAG]) => "a fingerprint; the whole key is needed here",
        _ if starts(&["ssh-", "ecdsa-", "sk-"]) => {
            "an SSH key; tercet has its own, from `tercet keygen`"
        }
        _ if starts(&["-----BEGIN"]) => {
            "an SSH or TLS key in PEM form; tercet has its own, from `tercet keygen`"
        }
        _ if starts(&["[Interface]", "[Peer]"]) => "a WireGuard configuration",
        _ if word.len() == 44 && word.ends_with('=') => BARE_KEY,
        _ => return None,
    })
}
