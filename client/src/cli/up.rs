//! The file of `tercet up`. Each entry has the settings of the command of the same name.

use std::path::{Path, PathBuf};
use std::{collections::HashMap, io::Write};

use anyhow::{Context, Result, anyhow};
use clap::Arg;
use tercet_proto::internal::io::net::Plan;
use tercet_proto::internal::os::{staged::folder_of, text::Files};
use tercet_proto::internal::program::config::{self, Document, Key, Layer, Value, settings_of};
use tercet_proto::{FileError, Name};

use super::arguments::{
    DaemonArguments, ForwardArguments, KeyArguments, PublishArguments, UpArguments,
};
use super::spec::{Entry, Job, Loaded, placed};
use super::{paths, servers, servers::Addresses};

const KINDS: [&str; 3] = ["forward", "publish", "key"];

pub struct File {
    /// The settings of `up` itself, in which a flag outranks the file.
    pub arguments: UpArguments,
    /// Each job, with the line where it starts.
    jobs: Vec<(Job, usize)>,
    path: PathBuf,
}

impl File {
    pub fn read(flags: &UpArguments, files: &Files) -> Result<Self> {
        let default = || paths::config_folder().map(|folder| folder.join("tercet.toml"));
        let path = flags.config.clone().map_or_else(default, Ok)?;
        let load = |is_secret| {
            files.load(&path, config::MAX_FILE, is_secret, |text| parse(text, folder_of(&path)))
        };
        let (own, jobs) = load(false)?;
        let mut proxies = jobs.iter().flat_map(|(job, _)| job.daemon().proxy.iter().flatten());
        if proxies.any(|proxy| proxy.has_password()) {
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
                let clash = anyhow!("it listens on the same address as `metrics`");
                return Err(placed(clash, &entry.place));
            }
        }
        (loaded.metrics, loaded.log_format) = (self.arguments.metrics, self.arguments.log_format);
        Ok(loaded)
    }

    /// Does `--check`: loads all that a start would, and binds and writes nothing.
    pub fn check(self, files: &Files) -> Result<()> {
        let loaded = self.load(files)?;
        for entry in &loaded.entries {
            let out = if let Job::Key(key) = &entry.spec.job { key.out.as_deref() } else { None };
            for path in entry.socket_files().chain(out) {
                let writable = rustix::fs::access(folder_of(path), rustix::fs::Access::WRITE_OK);
                let writable = writable.with_context(|| format!("cannot write {}", path.display()));
                writable.map_err(|error| placed(error, &entry.place))?;
            }
        }
        let [forwards, publications, keys] =
            KINDS.map(|kind| loaded.entries.iter().filter(|it| it.spec.job.kind() == kind).count());
        let counts = format!("forwards {forwards}, publications {publications}, keys {keys}");
        Ok(writeln!(std::io::stdout(), "settings ok: {counts}")?)
    }
}

/// Checks a file's text, but none of the files that it names.
pub fn check_text(text: &str) -> Result<(), FileError> {
    parse(text, Path::new("/")).map(drop)
}

fn parse(text: &str, folder: &Path) -> Result<(UpArguments, Vec<(Job, usize)>), FileError> {
    let document = Document::parse(text, folder)?;
    let kinds = [
        settings_of::<ForwardArguments>(),
        settings_of::<PublishArguments>(),
        settings_of::<KeyArguments>(),
    ];
    // The names of the kinds are here only so that a slip in one draws the right hint.
    let at_top = [kinds.concat(), settings_of::<UpArguments>(), KINDS.map(Arg::new).into()];
    let is_table = |(key, value): &(&Key<'_>, &Value<'_>)| {
        KINDS.contains(&key.get_ref().as_ref())
            || key.get_ref() == "server" && value.get_ref().is_table()
    };
    let defaults =
        document.layer(&at_top.concat(), document.root.iter().filter(|pair| !is_table(pair)))?;
    let own =
        config::build(&defaults, &[]).map_err(|error| document.error(0, error.to_string()))?;
    let servers = servers_in(&document)?;

    let mut jobs = Vec::new();
    for (kind, settings) in KINDS.into_iter().zip(kinds) {
        let Some(list) = document.root.get(kind) else { continue };
        let misshapen = || {
            let advice = format!("start each entry with [[{kind}]], in double brackets");
            document.error(list.span().start, advice)
        };
        for entry in list.get_ref().as_array().ok_or_else(misshapen)?.iter() {
            let table = entry.get_ref().as_table().ok_or_else(misshapen)?;
            let mut layer = inherit(document.layer(&settings, table)?, &servers, &defaults);
            // A mode at the top of the file is for those entries that write a file.
            if !layer.contains_key("out") && table.get("key-mode").is_none() {
                layer.remove("key-mode");
            }
            let offset = entry.span().start;
            let job = job(kind, &layer, folder).map_err(|cause| document.error(offset, cause))?;
            jobs.push((job, document.line_of(offset)));
        }
    }
    jobs.sort_by_key(|(_, line)| *line);
    Ok((own, jobs))
}

/// An entry's own value comes first, then its server's, then what a join remembered, and then the default.
fn inherit(entry: Layer, servers: &HashMap<Name, Layer>, defaults: &Layer) -> Layer {
    let server = entry.get("server").or(defaults.get("server"));
    let server = server.and_then(|values| values.first()?.to_str()?.parse::<Name>().ok());
    let mut given = server.as_ref().and_then(|name| servers.get(name)).cloned().unwrap_or_default();
    given.extend(entry);
    let mut layer = defaults.clone();
    let may_have_joined = server.filter(|_| !given.contains_key("server-key"));
    if let Some(Ok(Some(joined))) = may_have_joined.map(|name| servers::find(&name)) {
        // `ConnectionConfig` takes these from the joined server's file, if no default hides them.
        layer.remove("server-key");
        joined.identity.and_then(|_| layer.remove("identity"));
        joined.psk.and_then(|_| layer.remove("psk"));
    }
    layer.extend(given);
    layer
}

fn job(kind: &str, layer: &Layer, folder: &Path) -> Result<Job, String> {
    let has = |key: &str| layer.get(key).is_some_and(|values| !values.is_empty());
    let required: &[&str] = match kind {
        "forward" => &["server", "service", "listen"],
        "publish" => &["server", "service", "target"],
        _ if has("exec") => &["server", "label", "every"],
        _ => &["server", "label", "every", "out"],
    };
    if let Some(missing) = required.iter().find(|key| !has(key)) {
        let or = if *missing == "out" { " or `exec`" } else { "" };
        return Err(format!("this [[{kind}]] needs `{missing}`{or}"));
    }
    let build = || {
        let hook_folder = Some(folder.into());
        let job = match kind {
            "forward" => Job::Forward(config::build(layer, &[])?),
            "publish" => Job::Publish(config::build(layer, &[])?),
            _ => Job::Key(KeyArguments { hook_folder, ..config::build(layer, &[])? }),
        };
        job.check()?;
        anyhow::Ok(job.with_addresses(config::build::<Addresses>(layer, &[])?.all()))
    };
    build().map_err(|usage| placed(usage, &Some(format!("in this [[{kind}]]"))).to_string())
}

fn servers_in(document: &Document<'_>) -> Result<HashMap<Name, Layer>, FileError> {
    let mut settings = [settings_of::<DaemonArguments>(), settings_of::<Addresses>()].concat();
    settings.retain(|setting| !setting.is_positional());
    let read = |(name, value): (&Key<'_>, &Value<'_>)| {
        let wrong = |cause: &str| document.error(name.span().start, cause);
        let table = value.get_ref().as_table();
        let table = table.ok_or_else(|| wrong("start each server with [server.NAME]"))?;
        let name = name.get_ref().parse();
        let name =
            name.map_err(|rule| wrong(&format!("the server's name is not valid: {rule}")))?;
        let layer = document.layer(&settings, table)?;
        match table.get("address").filter(|_| layer.get("address").is_some_and(Vec::is_empty)) {
            Some(list) => Err(document.error(list.span().start, "`address` is empty")),
            None => Ok((name, layer)),
        }
    };
    let tables = document.root.get("server").and_then(|value| value.get_ref().as_table());
    tables.into_iter().flatten().map(read).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENTRY: &str = "[[forward]]\nserver = 'a'\nservice = 'echo'\nlisten = 'unix:socket'\n";

    fn forward(text: &str) -> Result<ForwardArguments, FileError> {
        match parse(text, Path::new("/etc"))?.1.pop() {
            Some((Job::Forward(forward), _)) => Ok(forward),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn an_entry_outranks_its_server_which_outranks_the_top_of_the_file() {
        let text = format!(
            "identity = 'top'\npsk = 'top'\nserver-key = 'top'\nrenew-every = '5s'\n\
             insecure-paper-only = true\nlisten = ['a:1', 'a:2']\n\
             [server.a]\nidentity = 'server'\nserver-key = 'server'\ninsecure-paper-only = false\n\
             address = ['b:1,c:1', 'unix:d']\n{ENTRY}identity = 'entry'"
        );
        let ForwardArguments { tunnel, listen, .. } = forward(&text).unwrap();
        let DaemonArguments { identity, server_key, psk, addresses, .. } = tunnel.daemon;
        let expected = ["/etc/entry", "/etc/server", "/etc/top"].map(|path| Some(path.into()));
        assert_eq!([identity, server_key, psk], expected);
        assert_eq!(tunnel.upkeep.renew_every.as_secs(), 5);
        let all = Vec::from_iter(addresses.iter().chain(&listen).map(ToString::to_string));
        assert_eq!(all, ["b:1", "c:1", "unix:/etc/d", "unix:/etc/socket"]);
    }

    #[test]
    fn settings_that_exclude_each_other_do_so_from_any_two_tables() {
        for other in ["server-key = 'a.pub'", "identity = 'b'", "psk = 'c'", "resume = '1m'"] {
            let error =
                forward(&format!("insecure-paper-only = true\n{ENTRY}{other}")).unwrap_err();
            let error = error.to_string();
            assert!(
                error.starts_with("line 2") && error.contains("cannot be used with"),
                "{error}"
            );
        }
    }
}
