//! The daemon's configuration file, under its flags.

use std::path::{Path, PathBuf};
use std::{any::TypeId, collections::BTreeMap, ffi::OsString};

use clap::{Arg, CommandFactory, FromArgMatches, Parser};
use clap::{error::ErrorKind, parser::ValueSource};
use tercet_proto::internal::os::{staged::folder_of, text, text::Files};
use tercet_proto::internal::program::config::{self, Document, Form, Layer, MAX_FILE, Table};
use tercet_proto::internal::program::settings::resolve_path;
use tercet_proto::{FileError, Name};

use super::options::Options;
use crate::policy::{networks::Networks, rights::Rights};

type Groups = BTreeMap<Name, Rights>;

/// The options on the command line alone.
pub fn flags(arguments: &[OsString]) -> Result<Options, clap::Error> {
    let matches = Options::command().try_get_matches_from(arguments)?;
    let mut flags = Options::from_arg_matches(&matches)?;
    let on_command_line = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
    let Some(request) = matches.subcommand_name() else { return Ok(flags) };
    // `TERCET_STATE_DIR` must not outrank what the file says.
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
    let flags = Options::try_parse_from(arguments)?;
    let Some(path) = &flags.config else { return Ok(flags) };
    let (file, groups) = files.load(path, MAX_FILE, false, |text| parse(text, folder_of(path)))?;
    let options = Options {
        tables: flags.tables.over(config::build(&file, &[])?),
        groups,
        hook_folder: flags.key_exec.is_none().then(|| folder_of(path).into()),
        ..config::build(&file, arguments)?
    };
    options.check_together().map_err(|mistake| text::error_in(path, mistake))?;
    Ok(options)
}

/// The admin socket and the state folder that a file names. The rest of it is the daemon's to judge.
pub fn admin_paths(path: &Path) -> Result<[Option<PathBuf>; 2], FileError> {
    Files::default().load(path, MAX_FILE, false, |text| {
        let (table, errors) = Table::parse_recoverable(text);
        let text_of = |key| table.get_ref().get(key)?.get_ref().as_str();
        let paths = ["admin-socket", "state-dir"]
            .map(|key| Some(resolve_path(folder_of(path), text_of(key)?.as_ref())));
        if paths == [None, None] && !errors.is_empty() {
            parse(text, folder_of(path))?;
        }
        Ok(paths)
    })
}

/// Checks every setting in `text`. Relative paths are taken to start from `folder`.
pub fn parse(text: &str, folder: &Path) -> Result<(Layer, Groups), FileError> {
    let mut document = Document::parse(text, folder)?;
    document.forms.push((TypeId::of::<(Name, Networks)>(), Form::NetworksTable));
    let (groups, settings): (Vec<_>, Vec<_>) =
        document.root.iter().partition(|(key, _)| key.get_ref() == "group");
    let groups = groups.first().map(|(_, groups)| parse_groups(&document, groups)).transpose()?;
    Ok((document.layer(&config::settings_of::<Options>(), settings)?, groups.unwrap_or_default()))
}

fn parse_groups(document: &Document<'_>, groups: &config::Value<'_>) -> Result<Groups, FileError> {
    let misshapen = |value: &config::Value<'_>| {
        document.error(
            value.span().start,
            "a group is a table [group.NAME], with any of services, publish and keys",
        )
    };
    let settings = config::settings_of::<Rights>();
    let group = |(name, table): (&config::Key<'_>, &config::Value<'_>)| {
        let wrong = |cause: String| document.error(name.span().start, cause);
        let pairs = table.get_ref().as_table().ok_or_else(|| misshapen(table))?;
        if let Some((key, _)) = pairs
            .iter()
            .find(|(key, _)| settings.iter().all(|it| it.get_id() != key.get_ref().as_ref()))
        {
            let cause = "unknown key; a group has services, publish and keys, and the daemon's own settings go above it";
            return Err(document.error(key.span().start, cause));
        }
        let rights = config::build(&document.layer(&settings, pairs)?, &[])
            .map_err(|error| wrong(error.to_string()))?;
        Ok((
            name.get_ref().parse::<Name>().map_err(|rule| wrong(format!("group: {rule}")))?,
            rights,
        ))
    };
    groups.get_ref().as_table().ok_or_else(|| misshapen(groups))?.iter().map(group).collect()
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::ffi::OsStringExt, time::Duration};

    use tercet_proto::internal::io::net::Endpoint;

    use super::*;

    fn resolved(file: &str, flags: &[OsString]) -> Options {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("tercetd.toml");
        fs::write(&path, format!("state-dir = '/state'\n{file}")).unwrap();
        let start = ["tercetd".into(), "--config".into(), path.into()];
        resolve(&[&start, flags].concat(), &Files::default()).unwrap()
    }

    #[test]
    fn a_flag_replaces_a_whole_list_but_only_one_name_of_a_table() {
        let file = "listen = ['a:1', 'a:2']\nkeepalive = '1s'\nudp-timeout = '2s'\n\
            service = { kept = 'a:3', moved = 'a:4' }\npublish = { web = 'a:5' }\n\
            allow-visitors = { web = ['10.0.0.0/8', '11.0.0.0/8'] }";
        let flags = "--listen=b:1 --keepalive=3s --publish=moved=b:2 --allow-visitors=web=::1";
        let Options { listen, settings, tables, .. } =
            resolved(file, &Vec::from_iter(flags.split(' ').map(Into::into)));
        let shown = |table: &[(Name, Endpoint)]| {
            Vec::from_iter(table.iter().map(|(name, at)| format!("{name}={at}")))
        };
        assert_eq!(Endpoint::list(&listen), "b:1");
        assert_eq!([settings.keepalive, settings.udp_timeout], [3, 2].map(Duration::from_secs));
        assert_eq!(shown(&tables.service), ["kept=a:3"]);
        assert_eq!(shown(&tables.publish), ["web=a:5", "moved=b:2"]);
        let [(_, visitors)] = &tables.allow_visitors[..] else { panic!("the lists were joined") };
        assert!(visitors.contains("::1".parse().ok()));
    }

    #[test]
    fn the_network_process_gets_the_settings_but_no_command_and_no_files_path() {
        let file = "key-exec = 'hunter2'\npsk = 'hunter2'\nparams = 'd400'\nmax-handshakes = 7";
        let not_utf8 = OsString::from_vec(b"--key-dir=hunter2\xff".into());
        let mut buffer = [0; 1024];
        let message = postcard::to_slice(&resolved(file, &[not_utf8]), &mut buffer).unwrap();
        assert!(!String::from_utf8_lossy(message).contains("hunter2"));
        let options: Options = postcard::from_bytes(message).unwrap();
        assert!(options.key_exec.is_some() && options.key_dir.is_some());
        assert_eq!(options.settings.params.to_string(), "d400");
        assert_eq!(options.caps.handshakes, 7);
    }
}
