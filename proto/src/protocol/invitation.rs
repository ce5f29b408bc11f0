//! Invitations: one word that names a daemon, and lets one client join it.

use std::{ffi::OsStr, fmt, io, str::FromStr};

use bech32::primitives::decode::CheckedHrpstring;
use bech32::{Bech32m, Checksum, Hrp};
use rand::{TryRng, rngs::SysRng};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::identity::Fingerprint;
use super::secret::{INVITATION_LEN, INVITATION_START as START};

const KIND: Hrp = Hrp::parse_unchecked("tercet");
const FORMAT: u8 = 1;
/// The longest address that the checksum can cover.
const MAX_ADDRESS: usize = 580;

/// A daemon's address and fingerprint, and a token that lets one client join it.
///
/// It displays as one word, which is **a secret** until it has been used. That word is parsed from
/// any text that holds it, however mail or chat has wrapped and quoted it.
#[derive(Clone)]
pub struct Invitation {
    address: String,
    fingerprint: Fingerprint,
    token: Zeroizing<[u8; 16]>,
}

/// The text holds no whole [`Invitation`]. The message repeats none of it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidInvitation(&'static str);

const MISSING: InvalidInvitation = InvalidInvitation(
    "that is not an invitation, or its start is damaged; one starts with tercet1, and comes from `tercetd invite`",
);
const DAMAGED: InvalidInvitation = InvalidInvitation(
    "the invitation is damaged: a part of it is missing or changed; copy the whole of it again",
);
const LATER: InvalidInvitation =
    InvalidInvitation("the invitation is from a later version of tercet; upgrade this end");

impl Invitation {
    /// Where the daemon is.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The identity that the daemon must prove.
    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }
}

/// An invitation with a fresh token.
pub fn create(address: &str, fingerprint: Fingerprint) -> io::Result<Invitation> {
    if address.len() > MAX_ADDRESS || !is_plain(address) {
        let cause = format!("an invitation's address is up to {MAX_ADDRESS} characters of ASCII");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
    }
    let mut token = Zeroizing::new([0; 16]);
    SysRng.try_fill_bytes(token.as_mut_slice()).map_err(io::Error::other)?;
    Ok(Invitation { address: address.into(), fingerprint, token })
}

pub fn token(invitation: &Invitation) -> &[u8] {
    invitation.token.as_slice()
}

/// All that the daemon keeps of a token.
pub fn digest(token: &[u8]) -> [u8; 32] {
    Sha256::new_with_prefix(b"tercet/1 invitation\0").chain_update(token).finalize().into()
}

/// Whether these words hold an invitation, or most of one. An error must then not repeat them.
pub fn is_among<'a>(words: impl Iterator<Item = &'a OsStr>) -> bool {
    let text = Vec::from_iter(words.map(OsStr::to_string_lossy)).join(" ").to_ascii_lowercase();
    let mut parts = text.split(|c: char| !c.is_ascii_alphanumeric());
    parts.any(|part| part.len() >= INVITATION_LEN && part.contains(START))
        || text.parse::<Invitation>().is_ok()
}

impl FromStr for Invitation {
    type Err = InvalidInvitation;

    /// Only letters and digits count, and the checksum tells after which word it ends.
    fn from_str(text: &str) -> Result<Self, InvalidInvitation> {
        let mut letters = Zeroizing::new(String::with_capacity(text.len()));
        let mut ends = Vec::new();
        for word in text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|it| !it.is_empty()) {
            letters.push_str(word);
            ends.push(letters.len());
        }
        letters.make_ascii_lowercase();
        let mut failure = MISSING;
        for (start, _) in letters.match_indices(START) {
            failure = DAMAGED;
            let later = ends.split_at(ends.partition_point(|end| *end <= start)).1.iter();
            for end in later.take_while(|end| **end - start <= Bech32m::CODE_LENGTH) {
                let word = letters.get(start..*end).unwrap_or_default();
                match CheckedHrpstring::new::<Bech32m>(word) {
                    Ok(checked) if checked.hrp() == KIND => {
                        return decode(&Zeroizing::new(Vec::from_iter(checked.byte_iter())));
                    }
                    _ => {}
                }
            }
        }
        Err(failure)
    }
}

fn decode(bytes: &[u8]) -> Result<Invitation, InvalidInvitation> {
    let [FORMAT, rest @ ..] = bytes else { return Err(LATER) };
    let (fingerprint, rest) = rest.split_first_chunk().ok_or(DAMAGED)?;
    let (token, address) = rest.split_first_chunk().ok_or(DAMAGED)?;
    let address = str::from_utf8(address).ok().filter(|it| it.len() <= MAX_ADDRESS && is_plain(it));
    Ok(Invitation {
        address: address.ok_or(DAMAGED)?.into(),
        fingerprint: Fingerprint(*fingerprint),
        token: Zeroizing::new(*token),
    })
}

/// Whether an address is safe to show and to save, since it is a stranger's text.
fn is_plain(address: &str) -> bool {
    !address.is_empty() && address.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [&[FORMAT][..], &self.fingerprint.0, &*self.token, self.address.as_bytes()];
        let bytes = Zeroizing::new(parts.concat());
        bech32::encode_lower_to_fmt::<Bech32m, _>(f, KIND, &bytes).or(Err(fmt::Error))
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invitation")
            .field("address", &self.address)
            .field("fingerprint", &self.fingerprint)
            .finish_non_exhaustive()
    }
}
