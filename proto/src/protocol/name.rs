//! Text that may come from a peer: checked names, and an escape for all the rest.

use std::{borrow::Borrow, fmt, fmt::Write, str::FromStr, sync::Arc};

const MAX_LEN: usize = 64;

/// The name of a service, a label or a client: 1 to 64 of `A-Za-z0-9._@-`, starting with a letter
/// or a digit. It is therefore safe in a path, a log line or an environment variable.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

/// The text is not a valid [`Name`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a name is 1 to 64 of A-Z a-z 0-9 . _ @ -, and starts with a letter or a digit")]
#[non_exhaustive]
pub struct InvalidName;

/// Shows text with all but printable ASCII escaped, so that it cannot forge a log line or drive a
/// terminal.
pub struct Escaped<'a>(pub &'a str);

impl Name {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The nearest valid name to `text`.
pub fn sanitized(text: &str) -> Name {
    let text = text.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
    let name: String =
        text.chars().take(MAX_LEN).map(|c| if is_allowed(c) { c } else { '-' }).collect();
    Name(if name.is_empty() { "tercet".into() } else { name.into() })
}

impl FromStr for Name {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let valid = text.len() <= MAX_LEN
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(is_allowed);
        if valid { Ok(Self(text.into())) } else { Err(InvalidName) }
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.0, f)
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            ' '..='~' => f.write_char(c),
            _ => write!(f, "{}", c.escape_default()),
        })
    }
}

fn is_allowed(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '@' | '-')
}

/// The one of `known` that is most like `word`, with a likeness from 0 to 1.
pub fn most_like<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<(&'a str, f64)> {
    let likeness =
        |name: &str| strsim::jaro_winkler(&name.to_ascii_lowercase(), &word.to_ascii_lowercase());
    known.map(|name| (name, likeness(name))).max_by(|a, b| a.1.total_cmp(&b.1))
}

/// What to tell a client that has asked for a name that is not among those `allowed` to it.
pub fn suggestion(wanted: &Name, allowed: &[impl Borrow<str>]) -> String {
    const MAX_LISTED: usize = 5;
    match most_like(wanted.as_str(), allowed.iter().map(Borrow::borrow)) {
        Some((name, likeness)) if likeness >= 0.8 || allowed.len() > MAX_LISTED => {
            format!("did you mean {name}?")
        }
        Some(_) => format!("allowed are: {}", allowed.join(", ")),
        None => "none is allowed".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_escape_a_folder_or_a_line() {
        for good in ["a", "0", "bob@host.example", "wg_0-a", &"x".repeat(64)] {
            assert_eq!(good.parse::<Name>().unwrap().as_str(), good);
        }
        for bad in ["", ".", "..", "-a", "_a", "a/b", "a b", "a\n", "é", "a\0", &"x".repeat(65)] {
            assert_eq!(bad.parse::<Name>(), Err(InvalidName), "{bad:?}");
            assert!(sanitized(bad).as_str().parse::<Name>().is_ok(), "{bad:?}");
        }
        assert_eq!(sanitized("_José M@lap top").as_str(), "Jos--M@lap-top");
    }

    #[test]
    fn a_peers_text_stays_on_one_harmless_line() {
        assert_eq!(Escaped("a\r\n\x1b[2J\u{202e}'b'").to_string(), r"a\r\n\u{1b}[2J\u{202e}'b'");
    }
}
