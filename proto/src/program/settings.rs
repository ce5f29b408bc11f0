//! Values that both programs take from their users.

use std::path::{Path, PathBuf};
use std::{env, str::FromStr, time::Duration};

use clap::builder::{PathBufValueParser, RangedI64ValueParser, TypedValueParser};
use serde::{Deserialize, Serialize};
use serde_plain::{derive_deserialize_from_fromstr, derive_serialize_from_display};

use crate::protocol::{identity::Fingerprint, name::Name, timers::CENTURY};
use crate::{io::net::Endpoint, os::key_mode::KeyMode};

pub const PAPER_ONLY_WARNING: &str = "--insecure-paper-only gives no secrecy and no authentication: \
    anyone who sees this traffic can read it (try `tercet audit`)";

/// A duration as a user would write it, for a flag's default.
pub fn shown(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// Reads a duration such as `30s`, `2m` or `1h 30m`, short enough to add to a clock.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= CENTURY => Ok(duration),
        Ok(_) => Err("that is more than a century".into()),
        Err(error) => Err(format!("{error}; write a duration such as 500ms, 30s, 2m or 1h")),
    }
}

pub fn parse_nonzero_duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).and_then(|duration| match duration {
        Duration::ZERO => Err("it must be longer than zero".into()),
        _ => Ok(duration),
    })
}

/// Parses a limit, which is at least 1.
pub fn count_parser() -> RangedI64ValueParser<usize> {
    (1..=i64::from(u32::MAX)).into()
}

/// Parses a path and expands its `~`, which a shell leaves alone in `--flag=~/file`, as systemd does in a
/// unit.
pub fn path_parser() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|path| resolve_path(Path::new(""), &path))
}

/// A path that a user has written, where a relative one starts from `folder` and `~` is the home folder.
/// Release 2 took `~` for a folder's name, so what it has made there is still found.
pub fn resolve_path(folder: &Path, path: &Path) -> PathBuf {
    let in_home = |rest: &Path| {
        let was_made = folder.join("~").join(rest.iter().next().unwrap_or_default()).exists();
        env::home_dir().filter(|_| !was_made).map(|home| home.join(rest))
    };
    path.strip_prefix("~").ok().and_then(in_home).unwrap_or_else(|| folder.join(path))
}

/// The path in an environment variable, unless that is unset or empty.
pub fn path_from_variable(variable: &str) -> Option<PathBuf> {
    let path = env::var_os(variable).filter(|path| !path.is_empty())?;
    Some(resolve_path("".as_ref(), path.as_ref()))
}

/// The permissions of a unix socket, which users write in octal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SocketMode(pub u32);

impl FromStr for SocketMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
        mode.map(Self).ok_or("write an octal mode, such as 660")
    }
}

// These types travel as text, so that their parsers check them on arrival.
derive_serialize_from_display!(Endpoint);
derive_deserialize_from_fromstr!(Endpoint, "an address");
derive_serialize_from_display!(Fingerprint);
derive_deserialize_from_fromstr!(Fingerprint, "a fingerprint");
derive_serialize_from_display!(KeyMode);
derive_deserialize_from_fromstr!(KeyMode, "a mode");
derive_serialize_from_display!(Name);
derive_deserialize_from_fromstr!(Name, "a name");
