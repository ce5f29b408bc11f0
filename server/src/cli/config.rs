//! The daemon's configuration file, under its flags.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Arg, CommandFactory, FromArgMatches, Parser};
use clap::{error::ErrorKind, parser::ValueSource};
use tercet_proto::FileError;
use tercet_proto::internal::config::{Document, MAX_FILE, Setting, Table, flags_of};
use tercet_proto::internal::{settings::resolve_path, staged::folder_of, text, text::Files};

use super::options::Options;

/// The options on the command line alone.
pub fn flags(arguments: &[OsString]) -> Result<Options, clap::Error> {
    let matches = Options::command().try_get_matches_from(arguments)?;
    let mut flags = Options::from_arg_matches(&matches)?;
    let on_command_line = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
    let Some(request) = matches.subcommand_name() else { return Ok(flags) };
    // The variable must not outrank what the file says.
    flags.state_dir.take_if(|_| flags.config.is_some() && !on_command_line("state_dir"));
    let command = Options::command();
    let own = command.get_arguments().filter(|arg| !arg.is_global_set());
    let mut stray = own.filter(|arg| on_command_line(arg.get_id().as_str()));
    let Some(flag) = stray.find_map(Arg::get_long) else { return Ok(flags) };
    let cause = format!("--{flag} is for starting a daemon, so it cannot go with `{request}`");
    Err(Options::command().error(ErrorKind::ArgumentConflict, cause))
}

/// The options from `arguments`, over those of the file that `--config` names, checked as a whole.
pub fn resolve(arguments: &[OsString], files: &Files) -> anyhow::Result<Options> {
    let matches = Options::command().try_get_matches_from(arguments)?;
    let flags = Options::from_arg_matches(&matches)?;
    let on_command_line = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
    let Some(path) = &flags.config else { return Ok(Options { words: arguments.into(), ..flags }) };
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
    let words = Vec::from_iter(program.iter().chain(from_file).chain(rest).cloned());
    let hook_folder = flags.key_exec.is_none().then(|| folder_of(path).into());
    let options = Options { hook_folder, words: words.clone(), ..Options::try_parse_from(words)? };
    options.check_together().map_err(|mistake| text::error_in(path, mistake))?;
    Ok(options)
}

/// The admin socket and the state folder that a file names. The rest of it is the daemon's to judge.
pub fn places(path: &Path) -> Result<[Option<PathBuf>; 2], FileError> {
    Files::default().load(path, MAX_FILE, false, |text| {
        let (table, errors) = Table::parse_recoverable(text);
        let places = ["admin-socket", "state-dir"].map(|key| {
            Some(resolve_path(
                folder_of(path),
                table.get_ref().get(key)?.get_ref().as_str()?.as_ref(),
            ))
        });
        if places == [None, None] && !errors.is_empty() {
            parse(text, folder_of(path))?;
        }
        Ok(places)
    })
}

/// Checks every setting in `text`. Relative paths are taken to start from `folder`.
pub fn parse(text: &str, folder: &Path) -> Result<Vec<Setting>, FileError> {
    let document = Document::parse(text, folder)?;
    document.settings(&flags_of(Options::command()), &document.root)
}
