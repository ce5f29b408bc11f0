//! Configuration files. Each key is turned into the flag of the same name, so the two cannot drift
//! apart, and one parser checks both.

use std::{error::Error, ffi::OsString, path::Path, slice};

use clap::{Arg, ArgAction, Command};
use toml::Spanned;
pub use toml::de::{DeTable as Table, DeValue};

use super::settings::resolve_path;
use crate::os::keyfile::FINGERPRINT_TAG;
use crate::os::text::{self, FileError};
use crate::{io::net::Endpoint, protocol::name::Escaped, protocol::name::most_like};

pub const MAX_FILE: u64 = 1 << 20;

pub type Key<'a> = Spanned<toml::de::DeString<'a>>;
pub type Value<'a> = Spanned<DeValue<'a>>;

/// A file that is TOML.
pub struct Document<'a> {
    /// Where relative paths start.
    folder: &'a Path,
    line_ends: Vec<usize>,
    pub root: Table<'a>,
}

/// One value from a file, as a flag.
#[derive(Debug, Clone, PartialEq)]
pub struct Setting {
    pub id: clap::Id,
    /// For an entry of a table, its name.
    pub name: Option<String>,
    pub flag: OsString,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str, folder: &'a Path) -> Result<Self, FileError> {
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let mut document = Self { folder, line_ends, root: Table::new() };
        // Only the message, since the parser's own display would quote the line.
        let root = Table::parse(text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(document.line_of(offset) - 1).unwrap_or_default();
            let hint = match line.contains(['\u{a0}', '“', '”', '‘', '’']) {
                true => "; the line has a no-break space or a curly quote, so type it again",
                false => "",
            };
            document.error(offset, format!("this is not TOML: {}{hint}", error.message()))
        })?;
        document.root = root.into_inner();
        Ok(document)
    }

    pub fn line_of(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|end| *end < offset) + 1
    }

    pub fn error(&self, offset: usize, cause: impl Into<String>) -> FileError {
        text::error_at(self.line_of(offset), cause)
    }

    /// Checks each pair against the flag of its name.
    pub fn settings<'b>(
        &self,
        flags: &[Arg],
        pairs: impl IntoIterator<Item = (&'b Key<'b>, &'b Value<'b>)>,
    ) -> Result<Vec<Setting>, FileError> {
        let mut settings = Vec::new();
        for (key, value) in pairs {
            let (offset, key) = (key.span().start, key.get_ref().as_ref());
            let arg = find(flags, key).map_err(|cause| self.error(offset, cause))?;
            let misshapen = |shape| self.error(offset, format!("{key} must be {shape}"));
            for (name, value) in entries(arg, value).map_err(misshapen)? {
                let wrong = |cause: &str| self.error(value.span().start, format!("{key}: {cause}"));
                let flag = to_flag(arg, key, name, value.get_ref(), self.folder).map_err(wrong)?;
                let Some(flag) = flag else { continue };
                if let Err(mut cause) = check(arg, key, &flag) {
                    if name.is_some_and(|name| find(flags, name).is_ok()) {
                        cause += "; if this is a setting of its own, move it above the table";
                    }
                    return Err(wrong(&cause));
                }
                settings.push(Setting {
                    id: arg.get_id().clone(),
                    name: name.map(Into::into),
                    flag,
                });
            }
        }
        Ok(settings)
    }
}

/// A command's flags, less those that say what to do and are not settings.
pub fn flags_of(mut command: Command) -> Vec<Arg> {
    command.build();
    let is_setting = |arg: &&Arg| {
        arg.get_long().is_some_and(|name| !["config", "check", "help", "version"].contains(&name))
    };
    command.get_arguments().filter(is_setting).cloned().collect()
}

/// Says that `key` is none of `known`, and which it is most like.
pub fn unknown_key<'a>(key: &str, known: impl Iterator<Item = &'a str>) -> String {
    match most_like(key, known) {
        // Anything longer may be a key file, given here by mistake.
        Some((name, _)) if key.len() <= 32 => {
            format!("unknown key `{}`; did you mean `{name}`?", Escaped(key))
        }
        _ => "unknown key".into(),
    }
}

fn find<'a>(flags: &'a [Arg], key: &str) -> Result<&'a Arg, String> {
    let found = flags.iter().find(|arg| arg.get_long() == Some(key));
    found.ok_or_else(|| unknown_key(key, flags.iter().filter_map(Arg::get_long)))
}

/// Runs the flag's own parser, without the rules that tie it to other flags.
fn check(arg: &Arg, key: &str, flag: &OsString) -> Result<(), String> {
    let alone = Arg::new("value").long(key.to_owned()).action(arg.get_action().clone());
    let command = Command::new("").no_binary_name(true).disable_help_flag(true);
    let command = command.arg(alone.value_parser(arg.get_value_parser().clone()));
    let Err(error) = command.try_get_matches_from([flag]) else { return Ok(()) };
    Err(error.source().map_or_else(|| expected_values(arg), ToString::to_string))
}

type Entry<'a> = (Option<&'a str>, &'a Value<'a>);

/// The single values in `value`, or the shape that it should have had.
fn entries<'a>(arg: &Arg, value: &'a Value<'a>) -> Result<Vec<Entry<'a>>, &'static str> {
    match (value_name(arg), value.get_ref()) {
        ("NAME=ADDR", DeValue::Table(table)) => {
            Ok(table.iter().map(|(name, value)| (Some(name.get_ref().as_ref()), value)).collect())
        }
        ("NAME=ADDR", _) => Err("a table, with an entry NAME = \"ADDR\" for each"),
        ("NAME=CIDR,…", lists) => {
            const SHAPE: &str =
                "a table, with an entry NAME = [\"CIDR\", …] of at least one network for each";
            let mut entries = Vec::new();
            for (name, list) in lists.as_table().ok_or(SHAPE)? {
                let list = list.get_ref().as_array().map_or(slice::from_ref(list), AsRef::as_ref);
                // It would leave the service open to everyone.
                if list.is_empty() {
                    return Err(SHAPE);
                }
                entries.extend(list.iter().map(|value| (Some(name.get_ref().as_ref()), value)));
            }
            Ok(entries)
        }
        (_, DeValue::Array(values)) if matches!(arg.get_action(), ArgAction::Append) => {
            Ok(values.iter().map(|value| (None, value)).collect())
        }
        (_, DeValue::Array(_) | DeValue::Table(_)) => Err("a single value"),
        _ => Ok(vec![(None, value)]),
    }
}

fn to_flag(
    arg: &Arg,
    key: &str,
    name: Option<&str>,
    value: &DeValue<'_>,
    folder: &Path,
) -> Result<Option<OsString>, &'static str> {
    let mut flag = OsString::from(format!("--{key}"));
    let value: OsString = match (value_name(arg), value) {
        (_, DeValue::Boolean(on)) if !arg.get_action().takes_values() => {
            return Ok(on.then_some(flag));
        }
        _ if !arg.get_action().takes_values() => return Err("write true or false, with no quotes"),
        (_, DeValue::String(text)) if text.is_empty() => return Err("the value is empty"),
        (_, DeValue::String(text)) if text.contains(char::REPLACEMENT_CHARACTER) => {
            return Err("the value is in a legacy code page; save the file as UTF-8");
        }
        ("FILE", DeValue::String(text))
            if key == "server-key" && text.starts_with(FINGERPRINT_TAG) =>
        {
            text.as_ref().into()
        }
        ("SERVER", DeValue::String(text)) => Endpoint::servers(text)
            .map_or_else(
                |_| text.to_string(),
                |all| {
                    Endpoint::list(&Vec::from_iter(
                        all.into_iter().map(|at| resolve_socket(folder, at)),
                    ))
                },
            )
            .into(),
        ("FILE" | "DIR", DeValue::String(path)) => {
            resolve_path(folder, Path::new(path.as_ref())).into()
        }
        ("ADDR" | "NAME=ADDR", DeValue::String(text)) => text
            .parse()
            .map_or_else(|_| text.to_string(), |at| resolve_socket(folder, at).to_string())
            .into(),
        (_, DeValue::String(text)) => text.as_ref().into(),
        ("MODE", DeValue::Integer(mode))
            if mode.radix() == 10 && is_ambiguous_mode(mode.as_str()) =>
        {
            return Err(
                "that number could be decimal or octal; write the mode in quotes, such as \"660\"",
            );
        }
        ("MODE", DeValue::Integer(mode)) if matches!(mode.radix(), 8 | 10) => mode.as_str().into(),
        ("N", DeValue::Integer(number)) => i64::from_str_radix(number.as_str(), number.radix())
            .or(Err("the number is too large"))?
            .to_string()
            .into(),
        ("N", _) => return Err("write a whole number"),
        ("DURATION", _) => return Err("write a duration in quotes, such as \"30s\""),
        _ => return Err("write the value in quotes"),
    };
    if name.is_some_and(|name| name.contains('=')) {
        return Err("a name cannot hold =");
    }
    flag.push(name.map_or("=".into(), |name| format!("={name}=")));
    flag.push(value);
    Ok(Some(flag))
}

fn resolve_socket(folder: &Path, at: Endpoint) -> Endpoint {
    if let Endpoint::Unix(path) = &at { Endpoint::Unix(resolve_path(folder, path)) } else { at }
}

/// People write the mode 0o660 as 660, and a TOML writer saves it as 432. A number that is too large
/// to be a mode's value can only be the first kind, and so are the few usual modes below it.
fn is_ambiguous_mode(digits: &str) -> bool {
    digits.parse().is_ok_and(|number: u32| !matches!(number, 0 | 400 | 440 | 444 | 500 | 0o1000..))
}

fn value_name(arg: &Arg) -> &str {
    arg.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str())
}

fn expected_values(arg: &Arg) -> String {
    let values: Vec<_> =
        arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
    format!("write one of {}", values.join(", "))
}
