//! The configuration file. Each key is turned into the flag of the same name, so the two cannot
//! drift apart, and one parser checks both.

use std::path::{Path, PathBuf};
use std::{error::Error, ffi::OsString, slice};

use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches, Parser};
use clap::{error::ErrorKind, parser::ValueSource};
use tercet_proto::internal::{name::Escaped, net::Endpoint, staged::folder_of};
use tercet_proto::{
    FileError,
    internal::text::{self, Files},
};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::options::Options;

const MAX_FILE: u64 = 1 << 20;
/// Flags that say what to do, and are not settings.
const NOT_SETTINGS: [&str; 4] = ["config", "check", "help", "version"];

/// One value from the file, as a flag.
#[derive(Debug)]
pub struct Setting {
    id: clap::Id,
    /// For an entry of a table, its name.
    name: Option<String>,
    flag: OsString,
}

/// The options from `arguments`, over those of the file that `--config` names.
pub fn resolve(arguments: &[OsString], files: &Files) -> anyhow::Result<Options> {
    let matches = Options::command().try_get_matches_from(arguments)?;
    let flags = Options::from_arg_matches(&matches)?;
    let on_command_line = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
    if let Some(request) = matches.subcommand_name() {
        let command = Options::command();
        let own = command.get_arguments().filter(|arg| !arg.is_global_set());
        let mut stray = own.filter(|arg| on_command_line(arg.get_id().as_str()));
        let Some(flag) = stray.find_map(Arg::get_long) else { return Ok(flags) };
        let cause = format!("--{flag} is for starting a daemon, so it cannot go with `{request}`");
        return Err(Options::command().error(ErrorKind::ArgumentConflict, cause).into());
    }
    let Some(path) = &flags.config else { return Ok(flags) };
    let mut settings = files.load(path, MAX_FILE, false, |text| parse(text, folder_of(path)))?;

    // A flag replaces the file's whole list, except that a table is replaced name by name.
    settings.retain(|setting| match &setting.name {
        Some(name) if setting.id == "allow_visitors" => {
            !flags.allow_visitors.iter().any(|(given, _)| given.as_str() == name)
        }
        Some(name) => {
            !flags.service.iter().chain(&flags.publish).any(|(given, _)| given.as_str() == name)
        }
        None => !on_command_line(setting.id.as_str()),
    });
    let (program, rest) = arguments.split_at(arguments.len().min(1));
    let from_file = settings.iter().map(|setting| &setting.flag);
    let mut options = Options::try_parse_from(program.iter().chain(from_file).chain(rest))?;
    options.hook_folder = flags.key_exec.is_none().then(|| folder_of(path).into());
    Ok(options)
}

/// The admin socket and the state folder that a file names. The rest of it is the daemon's to judge.
pub fn places(path: &Path) -> Result<[Option<PathBuf>; 2], FileError> {
    Files::default().load(path, MAX_FILE, false, |text| {
        let (table, errors) = DeTable::parse_recoverable(text);
        let places = ["admin-socket", "state-dir"]
            .map(|key| Some(folder_of(path).join(table.get_ref().get(key)?.get_ref().as_str()?)));
        if places == [None, None] && !errors.is_empty() {
            parse(text, folder_of(path))?;
        }
        Ok(places)
    })
}

/// Checks every setting in `text`. Relative paths are taken to start from `folder`.
pub fn parse(text: &str, folder: &Path) -> Result<Vec<Setting>, FileError> {
    let line_index = |offset| text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
    let at = |offset: usize, cause: String| text::error_at(line_index(offset) + 1, cause);
    // Only the message, since the parser's own display would quote the line.
    let table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_index(offset)).unwrap_or_default();
        let pasted = line.contains(['\u{a0}', '“', '”', '‘', '’']);
        let hint = if pasted {
            "; the line has a no-break space or a curly quote, so type it again"
        } else {
            ""
        };
        at(offset, format!("this is not TOML: {}{hint}", error.message()))
    })?;
    let mut command = Options::command();
    command.build();
    let mut checker = command.clone();

    let mut settings = Vec::new();
    for (key, value) in table.get_ref() {
        let (offset, key) = (key.span().start, key.get_ref().as_ref());
        let arg = find(&command, key).map_err(|cause| at(offset, cause))?;
        for (name, value) in
            entries(arg, value).map_err(|shape| at(offset, format!("{key} must be {shape}")))?
        {
            let wrong = |cause: String| at(value.span().start, format!("{key}: {cause}"));
            let Some(flag) = to_flag(arg, key, name, value.get_ref(), folder)
                .map_err(|cause| wrong(cause.into()))?
            else {
                continue;
            };
            if let Err(error) =
                checker.try_get_matches_from_mut([OsString::from("tercetd"), flag.clone()])
            {
                let mut cause =
                    error.source().map_or_else(|| expected_values(arg), ToString::to_string);
                if name.is_some_and(|name| find(&command, name).is_ok()) {
                    cause += "; if this is a setting of its own, move it above the table";
                }
                return Err(wrong(cause));
            }
            settings.push(Setting { id: arg.get_id().clone(), name: name.map(Into::into), flag });
        }
    }
    Ok(settings)
}

fn find<'a>(command: &'a Command, key: &str) -> Result<&'a Arg, String> {
    let settings = command.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg)));
    let nearest = settings
        .filter(|(name, _)| !NOT_SETTINGS.contains(name))
        .map(|(name, arg)| (strsim::jaro_winkler(name, &key.to_ascii_lowercase()), name, arg))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((_, name, arg)) if name == key => Ok(arg),
        // Anything longer may be a key file, given here by mistake.
        Some((_, name, _)) if key.len() <= 32 => {
            Err(format!("unknown key `{}`; did you mean `{name}`?", Escaped(key)))
        }
        _ => Err("unknown key".into()),
    }
}

type Entry<'a> = (Option<&'a str>, &'a Spanned<DeValue<'a>>);

/// The single values in `value`, or the shape that it should have had.
fn entries<'a>(arg: &Arg, value: &'a Spanned<DeValue<'a>>) -> Result<Vec<Entry<'a>>, &'static str> {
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
        ("FILE" | "DIR", DeValue::String(path)) => folder.join(path.as_ref()).into(),
        ("ADDR" | "NAME=ADDR", DeValue::String(text)) => text
            .parse()
            .map_or_else(|_| text.to_string(), |at: Endpoint| at.relative_to(folder).to_string())
            .into(),
        (_, DeValue::String(text)) => text.as_ref().into(),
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

fn value_name(arg: &Arg) -> &str {
    arg.get_value_names().and_then(<[_]>::first).map_or("", |name| name.as_str())
}

fn expected_values(arg: &Arg) -> String {
    let values: Vec<_> =
        arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
    format!("write one of {}", values.join(", "))
}
