//! Configuration files. A setting is one field of a struct that derives `clap::Args`. Its flag's name
//! is its key, its type decides how a file writes it, and its parser checks both, so they cannot differ.

use std::path::{Path, PathBuf};
use std::{any::TypeId, collections::HashMap, error::Error, ffi::OsString, slice, time::Duration};

use clap::{Arg, ArgAction, Args, Command, error::ErrorKind};
use toml::Spanned;
pub use toml::de::{DeTable as Table, DeValue};

use super::settings::{SocketMode, resolve_path};
use crate::io::net::Endpoint;
use crate::os::text::{self, FileError};
use crate::os::{key_mode::KeyMode, keyfile::FINGERPRINT_TAG};
use crate::protocol::name::{Escaped, Name, most_like};

pub const MAX_FILE: u64 = 1 << 20;

pub type Key<'a> = Spanned<toml::de::DeString<'a>>;
pub type Value<'a> = Spanned<DeValue<'a>>;

/// The checked values of each key in one table of a file. An empty list and `false` have none.
pub type Layer = HashMap<String, Vec<OsString>>;

/// How a file writes a value.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Text,
    Switch,
    Number,
    Duration,
    Mode,
    Path,
    Address,
    Servers,
    /// A table with an address under each name.
    AddressTable,
    /// A table with a list of networks under each name.
    NetworksTable,
}

/// The form of each type of setting. Any other type is written as text.
const FORMS: [(TypeId, Form); 11] = [
    (TypeId::of::<bool>(), Form::Switch),
    (TypeId::of::<u16>(), Form::Number),
    (TypeId::of::<u32>(), Form::Number),
    (TypeId::of::<usize>(), Form::Number),
    (TypeId::of::<Duration>(), Form::Duration),
    (TypeId::of::<SocketMode>(), Form::Mode),
    (TypeId::of::<KeyMode>(), Form::Mode),
    (TypeId::of::<PathBuf>(), Form::Path),
    (TypeId::of::<Endpoint>(), Form::Address),
    (TypeId::of::<Vec<Endpoint>>(), Form::Servers),
    (TypeId::of::<(Name, Endpoint)>(), Form::AddressTable),
];

/// A file that is TOML.
pub struct Document<'a> {
    /// Where relative paths start.
    folder: &'a Path,
    line_ends: Vec<usize>,
    pub root: Table<'a>,
    /// The form of each type, to which a program adds the types that are its own.
    pub forms: Vec<(TypeId, Form)>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str, folder: &'a Path) -> Result<Self, FileError> {
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        let mut document = Self { folder, line_ends, root: Table::new(), forms: FORMS.into() };
        // Only the parser's message is shown, since its full error would quote a line that may be secret.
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

    /// Checks each pair against the setting of its name.
    pub fn layer<'b>(
        &self,
        settings: &[Arg],
        pairs: impl IntoIterator<Item = (&'b Key<'b>, &'b Value<'b>)>,
    ) -> Result<Layer, FileError> {
        let mut layer = Layer::new();
        for (key, value) in pairs {
            let (offset, key) = (key.span().start, key.get_ref().as_ref());
            let setting = find(settings, key).map_err(|cause| self.error(offset, cause))?;
            let form = self.forms.iter().find(|it| setting.get_value_parser().type_id() == it.0);
            let form = form.map_or(Form::Text, |it| it.1);
            let misshapen = |shape| self.error(offset, format!("{key} must be {shape}"));
            let values = layer.entry(key.into()).or_default();
            for (name, value) in entries(setting, form, value).map_err(misshapen)? {
                let wrong = |cause: &str| self.error(value.span().start, format!("{key}: {cause}"));
                let Some(mut text) = self.read(key, form, value).map_err(wrong)? else { continue };
                match name {
                    Some(name) if name.contains('=') => return Err(wrong("a name cannot hold =")),
                    Some(name) => text = format!("{name}={}", text.display()).into(),
                    None => {}
                }
                if let Err(mut cause) = check(setting, &text) {
                    if name.is_some_and(|name| find(settings, name).is_ok()) {
                        cause += "; if this is a setting of its own, move it above the table";
                    }
                    return Err(wrong(&cause));
                }
                values.push(text);
            }
        }
        Ok(layer)
    }

    /// One value as its setting's parser takes it, with any path in it resolved.
    fn read(&self, key: &str, form: Form, value: &Value<'_>) -> Result<Option<OsString>, &str> {
        let resolve = |at| resolve_socket(self.folder, at);
        Ok(Some(match (form, value.get_ref()) {
            (Form::Switch, DeValue::Boolean(on)) => return Ok(on.then(|| "true".into())),
            (Form::Switch, _) => return Err("write true or false, with no quotes"),
            (_, DeValue::String(text)) if text.is_empty() => return Err("the value is empty"),
            (_, DeValue::String(text)) if text.contains(char::REPLACEMENT_CHARACTER) => {
                return Err("the value is in a legacy code page; save the file as UTF-8");
            }
            (Form::Path, DeValue::String(path))
                if !(key == "server-key" && path.starts_with(FINGERPRINT_TAG)) =>
            {
                resolve_path(self.folder, path.as_ref().as_ref()).into()
            }
            (Form::Servers, DeValue::String(text)) if let Ok(all) = Endpoint::servers(text) => {
                Endpoint::list(&Vec::from_iter(all.into_iter().map(resolve))).into()
            }
            (Form::Address | Form::AddressTable, DeValue::String(text))
                if let Ok(at) = text.parse() =>
            {
                resolve(at).to_string().into()
            }
            (_, DeValue::String(text)) => text.as_ref().into(),
            (Form::Mode, DeValue::Integer(mode)) if matches!(mode.radix(), 8 | 10) => {
                if mode.radix() == 10 && is_ambiguous_mode(mode.as_str()) {
                    return Err(
                        "that number could be decimal or octal; write the mode in quotes, such as \"640\"",
                    );
                }
                mode.as_str().into()
            }
            (Form::Number, DeValue::Integer(number)) => {
                let number = i64::from_str_radix(number.as_str(), number.radix());
                number.or(Err("the number is too large"))?.to_string().into()
            }
            (Form::Number, _) => return Err("write a whole number"),
            (Form::Duration, _) => return Err("write a duration in quotes, such as \"30s\""),
            _ => return Err("write the value in quotes"),
        }))
    }
}

/// The settings among the fields of `T`. The other fields say what to do, and have no key.
pub fn settings_of<T: Args>() -> Vec<Arg> {
    let command = T::augment_args(Command::new(""));
    let is_setting = |arg: &&Arg| !["config", "check"].contains(&key_of(arg));
    command.get_arguments().filter(is_setting).cloned().collect()
}

/// A `T` in which each field is from `command_line`, or else from `layer`, or else from its variable
/// or its default. A list is replaced whole, and keys that `T` lacks are left out.
pub fn build<T: Args>(layer: &Layer, command_line: &[OsString]) -> Result<T, clap::Error> {
    let command = T::augment_args(Command::new("")).mut_args(|arg| match layer.get(key_of(&arg)) {
        Some(values) => arg.required(false).env(None).default_values(values),
        None => arg,
    });
    // The layer's values stand in for the defaults, which clap does not check for conflicts.
    let is_set = |arg: &&Arg| layer.get(key_of(arg)).is_some_and(|values| !values.is_empty());
    for arg in command.get_arguments().filter(is_set) {
        if let Some(other) = command.get_arg_conflicts_with(arg).into_iter().find(is_set) {
            let cause = format!("`{}` cannot be used with `{}`", key_of(arg), key_of(other));
            return Err(clap::Error::raw(ErrorKind::ArgumentConflict, cause));
        }
    }
    T::from_arg_matches(&command.try_get_matches_from(command_line)?)
}

fn key_of(setting: &Arg) -> &str {
    setting.get_long().unwrap_or(setting.get_id().as_str())
}

fn find<'a>(settings: &'a [Arg], key: &str) -> Result<&'a Arg, String> {
    let found = settings.iter().find(|setting| key_of(setting) == key);
    found.ok_or_else(|| match most_like(key, settings.iter().map(key_of)) {
        // A longer word is not echoed, since it may be from a key file that was given here by mistake.
        Some((name, _)) if key.len() <= 32 => {
            format!("unknown key `{}`; did you mean `{name}`?", Escaped(key))
        }
        _ => "unknown key".into(),
    })
}

/// Runs a setting's parser on one value. The error leaves the value out, since it may be a secret.
fn check(setting: &Arg, value: &OsString) -> Result<(), String> {
    let alone = Arg::new("value").value_parser(setting.get_value_parser().clone());
    let parsed = Command::new("").arg(alone.default_value(value)).try_get_matches_from([""]);
    let Err(error) = parsed else { return Ok(()) };
    let choices = setting.get_possible_values();
    let choices = Vec::from_iter(choices.iter().map(|choice| choice.get_name())).join(", ");
    Err(error.source().map_or(format!("write one of {choices}"), ToString::to_string))
}

/// A single value, with its name if it is in a table.
type Entry<'a> = (Option<&'a str>, &'a Value<'a>);

/// The single values in `value`, or the shape that it should have had.
fn entries<'a>(
    setting: &Arg,
    form: Form,
    value: &'a Value<'a>,
) -> Result<Vec<Entry<'a>>, &'static str> {
    match (form, value.get_ref()) {
        (Form::AddressTable, DeValue::Table(table)) => {
            Ok(table.iter().map(|(name, value)| (Some(name.get_ref().as_ref()), value)).collect())
        }
        (Form::AddressTable, _) => Err("a table, with an entry NAME = \"ADDR\" for each"),
        (Form::NetworksTable, lists) => {
            const SHAPE: &str =
                "a table, with an entry NAME = [\"CIDR\", …] of at least one network for each";
            let mut entries = Vec::new();
            for (name, list) in lists.as_table().ok_or(SHAPE)? {
                let list = list.get_ref().as_array().map_or(slice::from_ref(list), AsRef::as_ref);
                // An empty list would leave the service open to everyone.
                if list.is_empty() {
                    return Err(SHAPE);
                }
                entries.extend(list.iter().map(|value| (Some(name.get_ref().as_ref()), value)));
            }
            Ok(entries)
        }
        (_, DeValue::Array(values)) if matches!(setting.get_action(), ArgAction::Append) => {
            Ok(values.iter().map(|value| (None, value)).collect())
        }
        (_, DeValue::Array(_) | DeValue::Table(_)) => Err("a single value"),
        _ => Ok(vec![(None, value)]),
    }
}

fn resolve_socket(folder: &Path, at: Endpoint) -> Endpoint {
    if let Endpoint::Unix(path) = &at { Endpoint::Unix(resolve_path(folder, path)) } else { at }
}

/// People write the mode 0o660 as 660, and a TOML writer saves it as 432. A number that is too large
/// to be a mode's value can only be the first kind, and so are the few usual modes below it.
fn is_ambiguous_mode(digits: &str) -> bool {
    digits.parse().is_ok_and(|number: u32| !matches!(number, 0 | 400 | 440 | 444 | 500 | 0o1000..))
}
