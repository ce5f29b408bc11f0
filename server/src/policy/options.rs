//! The options that follow a client's name. Key files, invitations, `set` and groups all use these words.

use std::str::FromStr;
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use tercet_proto::internal::os::keyfile::Line;
use tercet_proto::internal::protocol::timers::CENTURY;
use tercet_proto::{FileError, Name};

use super::date;
use super::rights::{Pattern, Rights};

/// Version 0.1.1 takes this for the start of a comment, so options that it would refuse go after it.
pub const MARKER: &str = "#tercet/3";

/// What a line shows version 0.1.1 in place of its rights. Only these may be given again after the marker.
pub const NO_RIGHTS: [&str; 2] = ["services=", "keys=no"];

pub const OF_GROUP: &[&str] = &["services", "publish", "keys"];
pub const OF_SET: &[&str] = &["services", "publish", "keys", "groups", "until", "valid-for"];
pub const OF_INVITATION: &[&str] =
    &["services", "publish", "keys", "groups", "until", "valid-for", "uses", "ephemeral"];
pub const OF_CLIENT: &[&str] =
    &["services", "publish", "keys", "groups", "until", "ephemeral", "invitation", "joined"];

/// Each field is `None` unless its option was given.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub services: Option<Vec<Pattern>>,
    pub publish: Option<Vec<Pattern>>,
    pub keys: Option<bool>,
    pub groups: Option<Vec<Name>>,
    /// `Some(None)` is `until=never`.
    pub until: Option<Option<SystemTime>>,
    pub valid_for: Option<Duration>,
    pub uses: Option<Uses>,
    pub ephemeral: Option<Duration>,
    pub invitation: Option<Name>,
    pub joined: Option<SystemTime>,
}

/// How many keys may join by a reusable invitation.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Uses {
    AtMost(u32),
    Unlimited,
}

impl Options {
    /// Reads the rest of a line.
    pub fn read(line: &mut Line<'_>, allowed: &[&str]) -> Result<Self, FileError> {
        let mut words = Vec::from_iter(&mut *line);
        if line.pass_marker(MARKER) {
            let later = Vec::from_iter(&mut *line);
            let is_replaced =
                |word: &str| later.iter().any(|it| it.split('=').next() == word.split('=').next());
            words.retain(|word| !(NO_RIGHTS.contains(word) && is_replaced(word)));
            words.extend(later);
        } else if line.has_later(MARKER) {
            return Err(line.error(format!(
                "a comment hides the options after {MARKER}; move it to the end of the line"
            )));
        }
        Self::of(&words, allowed).map_err(|cause| line.error(cause))
    }

    /// Reads options that a command or a program has given.
    pub fn given(text: &str, allowed: &[&str]) -> io::Result<Self> {
        let text = text.replace(char::is_control, " ");
        let words = Vec::from_iter(Line::new(1, &text).into_iter().flatten());
        Self::of(&words, allowed)
            .map_err(|cause| io::Error::new(io::ErrorKind::InvalidInput, cause))
    }

    /// These options' rights, and `otherwise` for those that were not given.
    pub fn rights(&self, otherwise: Rights) -> Rights {
        Rights {
            services: self.services.clone().unwrap_or(otherwise.services),
            publish: self.publish.clone().unwrap_or(otherwise.publish),
            keys: self.keys.unwrap_or(otherwise.keys),
        }
    }

    fn of(words: &[&str], allowed: &[&str]) -> Result<Self, String> {
        let (mut options, mut seen) = (Self::default(), Vec::new());
        for (position, word) in (1..).zip(words) {
            let (option, value) = word.split_once('=').unwrap_or_default();
            if !allowed.contains(&option) {
                let all = allowed.join("=, ");
                return Err(format!(
                    "word {position} after the name is an unknown option; the options are {all}=, and a comment starts with #"
                ));
            }
            if seen.contains(&option) {
                return Err(format!("the option {option} is repeated"));
            }
            seen.push(option);
            options.set(option, value).map_err(|cause| format!("the option {option}: {cause}"))?;
        }
        match options.until.is_some() && options.valid_for.is_some() {
            true => Err("give until or valid-for, and not both".into()),
            false => Ok(options),
        }
    }

    fn set(&mut self, option: &str, value: &str) -> Result<(), String> {
        match option {
            "services" => self.services = Some(list(value)?),
            "publish" => self.publish = Some(list(value)?),
            "groups" => self.groups = Some(list(value)?),
            "keys" if matches!(value, "yes" | "no") => self.keys = Some(value == "yes"),
            "keys" => return Err("write yes or no".into()),
            "until" => {
                self.until = Some((value != "never").then(|| date::parse(value)).transpose()?)
            }
            "valid-for" => self.valid_for = Some(duration(value)?),
            "uses" => self.uses = Some(value.parse()?),
            "ephemeral" => self.ephemeral = Some(duration(value)?),
            "invitation" => {
                self.invitation = Some(value.parse::<Name>().map_err(|it| it.to_string())?)
            }
            _ => self.joined = Some(date::parse(value)?),
        }
        Ok(())
    }
}

/// A duration as one word.
pub fn word_for(duration: Duration) -> String {
    humantime::format_duration(duration).to_string().replace(' ', "")
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = humantime::parse_duration(text).ok();
    let duration = duration.filter(|it| !it.is_zero() && *it <= CENTURY);
    duration.ok_or("write a duration such as 10m or 30d, of up to a century")
}

fn list<T: FromStr<Err: fmt::Display>>(text: &str) -> Result<Vec<T>, String> {
    let items: Result<_, _> =
        text.split(',').filter(|_| !text.is_empty()).map(str::parse).collect();
    items.map_err(|rule| format!("a list is names and commas, with no spaces, and {rule}"))
}

impl FromStr for Uses {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse() {
            Ok(count @ 1..) => Ok(Self::AtMost(count)),
            _ if text == "unlimited" => Ok(Self::Unlimited),
            _ => Err("write a number from 1, or unlimited"),
        }
    }
}

impl fmt::Display for Uses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(count) => count.fmt(f),
            Self::Unlimited => f.write_str("unlimited"),
        }
    }
}
