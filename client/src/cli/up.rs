//! The file of `tercet up`. Each entry is turned into the command of the same name, and parsed as one.

use std::path::{Path, PathBuf};
use std::{collections::HashMap, ffi::OsString, io::Write};

use anyhow::{Context, Result, anyhow};
use clap::{Arg, Args, Command, FromArgMatches};
use tercet_proto::FileError;
use tercet_proto::internal::config::{self, DeValue, Document, Key, Setting, Table, Value};
use tercet_proto::internal::net::{Endpoint, Plan};
use tercet_proto::internal::{staged::folder_of, text::Files};

use super::arguments::{
    DaemonArguments, ForwardArguments, KeyArguments, PublishArguments, UpArguments,
};
use super::spec::{Entry, Job, Loaded, placed};
use super::{places, servers};

const KINDS: [&str; 3] = ["forward", "publish", "key"];

pub struct File {
    /// Its flags win over the file's.
    pub arguments: UpArguments,
    /// Each with its line.
    jobs: Vec<(Job, usize)>,
    path: PathBuf,
}

impl File {
    pub fn read(flags: &UpArguments, files: &Files) -> Result<Self> {
        let path = flags
            .config
            .clone()
            .map_or_else(|| anyhow::Ok(places::config_folder()?.join("tercet.toml")), Ok)?;
        let load = |is_secret| {
            files.load(&path, config::MAX_FILE, is_secret, |text| parse(text, folder_of(&path)))
        };
        let (own, jobs) = load(false)?;
        if jobs
            .iter()
            .any(|(job, _)| job.daemon().proxy.iter().flatten().any(|proxy| proxy.has_password()))
        {
            load(true)?;
        }
        let (metrics, log_format) =
            (flags.metrics.clone().or(own.metrics), flags.log_format.or(own.log_format));
        Ok(Self { arguments: UpArguments { metrics, log_format, ..flags.clone() }, jobs, path })
    }

    pub fn load(self, files: &Files) -> Result<Loaded> {
        if self.jobs.is_empty() {
            tracing::warn!("{} has no [[forward]], [[publish]] or [[key]]", self.path.display());
        }
        let place = |(job, line)| (job, Some(format!("{}, line {line}", self.path.display())));
        let mut loaded = Loaded::new(self.jobs.into_iter().map(place).collect(), files)?;
        if let Some(at) = &self.arguments.metrics {
            let metrics = Plan::new(at, &[], None)?;
            let clashes = |entry: &&Entry| entry.plans.iter().any(|plan| plan.overlaps(&metrics));
            if let Some(entry) = loaded.entries.iter().find(clashes) {
                return Err(placed(
                    anyhow!("it listens on the same address as `metrics`"),
                    &entry.place,
                ));
            }
        }
        (loaded.metrics, loaded.log_format) = (self.arguments.metrics, self.arguments.log_format);
        Ok(loaded)
    }

    /// `--check`.
    pub fn check(self, files: &Files) -> Result<()> {
        let loaded = self.load(files)?;
        for entry in &loaded.entries {
            let out = if let Job::Key(key) = &entry.spec.job { key.out.as_deref() } else { None };
            for path in entry.socket_files().chain(out) {
                let writable = rustix::fs::access(folder_of(path), rustix::fs::Access::WRITE_OK);
                writable
                    .with_context(|| format!("cannot write {}", path.display()))
                    .map_err(|error| placed(error, &entry.place))?;
            }
        }
        let [forwards, publications, keys] =
            KINDS.map(|kind| loaded.entries.iter().filter(|it| it.spec.job.kind() == kind).count());
        Ok(writeln!(
            std::io::stdout(),
            "settings ok: forwards {forwards}, publications {publications}, keys {keys}"
        )?)
    }
}

/// Checks a file's text, but none of the files that it names.
pub fn check_text(text: &str) -> Result<(), FileError> {
    parse(text, Path::new("/")).map(drop)
}

fn parse(text: &str, folder: &Path) -> Result<(UpArguments, Vec<(Job, usize)>), FileError> {
    let document = Document::parse(text, folder)?;
    let kinds =
        [command::<ForwardArguments>(), command::<PublishArguments>(), command::<KeyArguments>()];
    let own_flags = config::flags_of(command::<UpArguments>());
    let mut all_flags = kinds.iter().flat_map(keys_of).chain(own_flags.clone()).collect::<Vec<_>>();
    // Only so that a slip in one of these names draws the right hint.
    all_flags.extend(KINDS.map(|kind| Arg::new(kind).long(kind)));

    let is_table = |(key, value): &(&Key<'_>, &Value<'_>)| {
        KINDS.contains(&key.get_ref().as_ref())
            || key.get_ref() == "server" && value.get_ref().is_table()
    };
    let defaults =
        document.settings(&all_flags, document.root.iter().filter(|pair| !is_table(pair)))?;
    let own = command::<UpArguments>().try_get_matches_from(flags_in(&defaults, &own_flags));
    let own = own
        .and_then(|own| UpArguments::from_arg_matches(&own))
        .map_err(|error| document.error(0, error.to_string()))?;
    let reader = Reader { servers: servers_in(&document)?, document: &document, defaults, folder };

    let mut jobs = Vec::new();
    for (kind, mut command) in KINDS.into_iter().zip(kinds) {
        let Some(list) = document.root.get(kind) else { continue };
        let misshapen = || {
            document.error(
                list.span().start,
                format!("start each entry with [[{kind}]], in double brackets"),
            )
        };
        let flags = keys_of(&command);
        for entry in list.get_ref().as_array().ok_or_else(misshapen)?.iter() {
            let (table, offset) =
                (entry.get_ref().as_table().ok_or_else(misshapen)?, entry.span().start);
            jobs.push((
                reader.job(kind, &mut command, &flags, table, offset)?,
                document.line_of(offset),
            ));
        }
    }
    jobs.sort_by_key(|(_, line)| *line);
    Ok((own, jobs))
}

struct Reader<'a> {
    document: &'a Document<'a>,
    folder: &'a Path,
    defaults: Vec<Setting>,
    servers: HashMap<String, Vec<Setting>>,
}

impl Reader<'_> {
    /// An entry's own value comes first, then its server's, then what a join remembered, and then the default.
    fn job(
        &self,
        kind: &str,
        command: &mut Command,
        flags: &[Arg],
        table: &Table<'_>,
        offset: usize,
    ) -> Result<Job, FileError> {
        let mut settings = self.document.settings(flags, table)?;
        let mut given: Vec<String> =
            table.keys().map(|key| key.get_ref().replace('-', "_")).collect();
        let value =
            |settings: &[Setting], id: &str| settings.iter().find(|it| it.id == id).map(value_of);
        let server = value(&settings, "server")
            .or_else(|| value(&self.defaults, "server"))
            .unwrap_or_default();
        let of_server = self.servers.get(&server).map_or(&[][..], Vec::as_slice);
        settings
            .extend(of_server.iter().filter(|it| !given.iter().any(|id| it.id == *id)).cloned());
        given.extend(of_server.iter().map(|it| it.id.to_string()));
        let joined = server.parse().ok().filter(|_| !given.iter().any(|id| id == "server_key"));
        if let Some(Ok(Some(joined))) = joined.map(|name| servers::find(&name)) {
            let remembered = [
                ("server_key", true),
                ("identity", joined.identity.is_some()),
                ("psk", joined.psk.is_some()),
            ];
            given.extend(
                remembered.into_iter().filter(|(_, is_set)| *is_set).map(|(id, _)| id.into()),
            );
        }
        settings.extend(
            self.defaults.iter().filter(|it| !given.iter().any(|id| it.id == *id)).cloned(),
        );

        let required: &[&str] = match kind {
            "forward" => &["server", "service", "listen"],
            "publish" => &["server", "service", "target"],
            _ if value(&settings, "exec").is_some() => &["server", "label", "every"],
            _ => &["server", "label", "every", "out"],
        };
        if let Some(missing) = required.iter().find(|id| value(&settings, id).is_none()) {
            let or = if *missing == "out" { " or `exec`" } else { "" };
            return Err(self
                .document
                .error(offset, format!("this [[{kind}]] needs `{missing}`{or}")));
        }
        let positional = ["server", "service"].into_iter().filter(|id| required.contains(id));
        let mut words = flags_in(&settings, flags);
        words.retain(|word| {
            !["--server=", "--service="]
                .iter()
                .any(|flag| word.as_encoded_bytes().starts_with(flag.as_bytes()))
        });
        words.push("--".into());
        words.extend(positional.filter_map(|id| value(&settings, id)).map(Into::into));

        let addresses = of_server
            .iter()
            .filter(|it| it.id == "address")
            .flat_map(|it| Endpoint::servers(&value_of(it)).unwrap_or_default());
        let set_address = |daemon: &mut DaemonArguments| daemon.addresses = addresses.collect();
        let job = command.try_get_matches_from_mut(words).and_then(|matches| {
            Ok(match kind {
                "forward" => Job::Forward(edited(&matches, |it: &mut ForwardArguments| {
                    set_address(&mut it.tunnel.daemon)
                })?),
                "publish" => Job::Publish(edited(&matches, |it: &mut PublishArguments| {
                    set_address(&mut it.tunnel.daemon)
                })?),
                _ => Job::Key(edited(&matches, |it: &mut KeyArguments| {
                    set_address(&mut it.daemon);
                    it.hook_folder = Some(self.folder.into());
                })?),
            })
        });
        let job = job.and_then(|job| job.check().map(|()| job));
        job.map_err(|usage| {
            self.document.error(
                offset,
                placed(usage.into(), &Some(format!("in this [[{kind}]]"))).to_string(),
            )
        })
    }
}

fn servers_in(document: &Document<'_>) -> Result<HashMap<String, Vec<Setting>>, FileError> {
    let mut flags = config::flags_of(command::<DaemonArguments>());
    let address =
        Arg::new("address").long("address").value_name("SERVER").value_parser(Endpoint::servers);
    flags.push(address.action(clap::ArgAction::Append));
    let tables = document.root.get("server").and_then(|value| value.get_ref().as_table());
    let read =
        |(name, value): (&Key<'_>, &Value<'_>)| match (
            value.get_ref(),
            name.get_ref().parse::<tercet_proto::Name>(),
        ) {
            (DeValue::Table(table), Ok(name)) => {
                let settings = document.settings(&flags, table)?;
                match table.get("address") {
                    Some(list) if !settings.iter().any(|it| it.id == "address") => {
                        Err(document.error(list.span().start, "`address` is empty"))
                    }
                    _ => Ok((name.to_string(), settings)),
                }
            }
            (DeValue::Table(_), Err(rule)) => Err(document
                .error(name.span().start, format!("the server's name is not valid: {rule}"))),
            _ => Err(document.error(name.span().start, "start each server with [server.NAME]")),
        };
    tables.into_iter().flatten().map(read).collect()
}

fn command<T: Args>() -> Command {
    T::augment_args(Command::new("").no_binary_name(true))
}

/// A command's flags, with its SERVER and SERVICE as two more.
fn keys_of(command: &Command) -> Vec<Arg> {
    let positional = command.get_positionals().map(|arg| {
        let name = arg.get_id().to_string();
        Arg::new(&name)
            .long(name)
            .action(clap::ArgAction::Set)
            .value_parser(arg.get_value_parser().clone())
    });
    config::flags_of(command.clone()).into_iter().chain(positional).collect()
}

fn flags_in(settings: &[Setting], flags: &[Arg]) -> Vec<OsString> {
    let known =
        settings.iter().filter(|setting| flags.iter().any(|arg| *arg.get_id() == setting.id));
    known.map(|setting| setting.flag.clone()).collect()
}

fn value_of(setting: &Setting) -> String {
    setting.flag.to_string_lossy().split_once('=').unwrap_or_default().1.into()
}

fn edited<T: FromArgMatches>(
    matches: &clap::ArgMatches,
    edit: impl FnOnce(&mut T),
) -> Result<T, clap::Error> {
    let mut arguments = T::from_arg_matches(matches)?;
    edit(&mut arguments);
    Ok(arguments)
}
