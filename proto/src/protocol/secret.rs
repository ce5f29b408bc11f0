//! Finds secrets in text that a user has given in the wrong place, so that no message repeats them.

use std::{borrow::Cow, ops::Range};

pub const IDENTITY_TAG: &str = "TERCET-SECRET-KEY-V1";
const PEM_TAG: &str = "PRIVATE KEY-----";
const HIDDEN: &str = "[hidden]";
/// A PSK is this many characters of base64, and then `=`.
const PSK_LEN: usize = 43;
/// No real path has this much mixed-case base64 in a row, and an identity has far more.
const LONG_KEY_LEN: usize = 256;
/// A line of a key that an editor has wrapped is at least this long, unless it is the last.
const WRAPPED_LINE_LEN: usize = 40;
/// No host's name has a part so long, and no invitation is so short.
pub(super) const INVITATION_LEN: usize = 65;
pub(super) const INVITATION_START: &str = "tercet1";

/// Whether `text` holds a secret identity, a PSK, an invitation or a URL's password.
pub fn is_in(text: &str) -> bool {
    text.contains(IDENTITY_TAG) || !places(text).is_empty()
}

/// `text`, with each of those secrets blanked.
pub fn hide(text: &str) -> Cow<'_, str> {
    let (mut shown, mut done) = (String::new(), 0);
    for place in places(text) {
        if let Some(before) = text.get(done..place.start) {
            shown.extend([before, HIDDEN]);
        }
        done = done.max(place.end);
    }
    if done == 0 { text.into() } else { (shown + text.get(done..).unwrap_or_default()).into() }
}

/// The byte ranges of the secrets, by where they start.
fn places(text: &str) -> Vec<Range<usize>> {
    let mut places = Vec::from_iter(passwords(text));
    let (mut end, mut is_in_wrapped_key) = (0, false);
    for run in text.as_bytes().split(|byte| !byte.is_ascii_alphanumeric() && !b"+/".contains(byte))
    {
        let place = end..end + run.len();
        end = place.end + 1;
        if run.len() >= WRAPPED_LINE_LEN {
            let before = text.get(..place.start).unwrap_or_default().trim_end();
            is_in_wrapped_key |= before.ends_with(IDENTITY_TAG) || before.ends_with(PEM_TAG);
        }
        if is_in_wrapped_key && run.len() >= 8 || is_long_key(run) || is_invitation(run) {
            places.push(place);
        } else if run.len() >= PSK_LEN && text.as_bytes().get(place.end) == Some(&b'=') {
            places.push(place.end - PSK_LEN..end);
        }
    }
    places.sort_by_key(|place| place.start);
    places
}

fn is_long_key(run: &[u8]) -> bool {
    let is_common =
        |kind: fn(&u8) -> bool| run.iter().filter(|it| kind(it)).count() > run.len() / 5;
    run.len() >= LONG_KEY_LEN
        && is_common(u8::is_ascii_uppercase)
        && is_common(u8::is_ascii_lowercase)
}

fn is_invitation(run: &[u8]) -> bool {
    let start = INVITATION_START.as_bytes();
    run.windows(INVITATION_LEN).any(|word| {
        word.split_at(start.len()).0.eq_ignore_ascii_case(start)
            && word.iter().all(u8::is_ascii_alphanumeric)
    })
}

/// What stands between each `://` and the last `@` of that word.
fn passwords(text: &str) -> impl Iterator<Item = Range<usize>> {
    text.match_indices("://").filter_map(|(at, mark)| {
        let start = at + mark.len();
        Some(start..start + text.get(start..)?.split(char::is_whitespace).next()?.rfind('@')?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_secret_is_blanked_and_the_words_around_it_stay() {
        let (psk, line) = ("aB3/".repeat(11)[..43].to_owned() + "=", "aB3+".repeat(16));
        for (text, shown) in [
            (format!("/etc/x/{psk}: gone"), "/etc/x/[hidden]: gone".to_owned()),
            (format!("'{}' é", line.repeat(50)), "'[hidden]' é".into()),
            (
                format!("{IDENTITY_TAG} {line}\n{line} bob"),
                format!("{IDENTITY_TAG} [hidden]\n[hidden] bob"),
            ),
            (format!("no TERCET1{} here", "q".repeat(80)), "no [hidden] here".into()),
            ("'http://me:a@b/c@proxy:1' is".into(), "'http://[hidden]@proxy:1' is".into()),
            (format!("socks5://me:{psk}@proxy"), "socks5://[hidden]@proxy".into()),
        ] {
            assert!(is_in(&text));
            assert_eq!(hide(&text), shown);
        }
    }

    #[test]
    fn ordinary_messages_are_left_alone() {
        for text in [
            format!("key=SHA256:{} outcome=ok", "aB3".repeat(15).split_at(43).0),
            format!("cannot write /{}", "Folder/".repeat(60)),
            "write http://HOST:PORT, with any USER:PASSWORD@ before the host".into(),
            format!("one line that starts with {IDENTITY_TAG} is expected"),
        ] {
            assert_eq!(hide(&text), text);
        }
    }
}
