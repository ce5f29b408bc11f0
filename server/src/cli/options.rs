//! The daemon's flags. Each is also a key of the configuration file, and a part of the settings that the
//! monitor sends to the network process. That process is sent no file's path and no command.

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use clap::{Args, Parser};
use serde::{Deserialize, Serialize, Serializer};
use tercet_proto::Name;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{key_mode::KeyMode, sandbox};
use tercet_proto::internal::program::log;
use tercet_proto::internal::program::settings::{SocketMode, parse_nonzero_duration, path_parser};

use super::commands::AdminCommand;
use crate::limits::Caps;
use crate::policy::{networks::Networks, rights::Rights, settings::Settings};

/// Serve quantum-safe tunnels and session keys to tercet clients.
///
/// An ADDR is host:port, [IPv6]:port or unix:PATH, and for a service or a published port also
/// udp:HOST:PORT. SIGHUP reloads the configuration, the identities
/// and the authorized keys. SIGTERM or SIGINT drains and exits, and a second one exits at once.
#[derive(Debug, Clone, Parser, Serialize, Deserialize)]
#[command(name = "tercetd", version)]
#[allow(rustdoc::broken_intra_doc_links, reason = "this is help text")]
pub struct Options {
    /// Read settings from a TOML file whose keys are these flags; flags win
    #[arg(long, value_name = "FILE", value_parser = path_parser(), global = true)]
    #[serde(skip)]
    pub config: Option<PathBuf>,

    /// The daemon's own folder, for its identity, joined clients, invitations and admin socket; it makes it at its start
    #[arg(
        long,
        value_name = "DIR",
        env = "TERCET_STATE_DIR",
        value_parser = path_parser(),
        hide_env_values = true,
        global = true
    )]
    #[serde(serialize_with = "only_presence")]
    pub state_dir: Option<PathBuf>,

    /// The socket for `status` and the other commands [default: admin.sock in --state-dir; else a daemon has none, and a command tries the package's]
    #[arg(long, value_name = "FILE", value_parser = path_parser(), global = true)]
    #[serde(skip)]
    pub admin_socket: Option<PathBuf>,

    /// Check the settings and key files, then exit; binds and writes nothing
    #[arg(long)]
    pub check: bool,

    /// Where to accept clients; may be repeated [default: port 7433 on every address]
    #[arg(long, value_name = "ADDR", value_parser = Endpoint::stream_listener)]
    pub listen: Vec<Endpoint>,

    /// The daemon's secret identity; give several, oldest first, to change keys with no outage [default: one made in --state-dir]
    #[arg(long, value_name = "FILE", value_parser = path_parser(), num_args = 1..)]
    #[serde(skip)]
    pub identity: Vec<PathBuf>,

    /// Make an --identity, and its .pub file, if it is missing
    #[arg(long)]
    pub create_identity: bool,

    /// The clients to let in besides those that have joined, one public key a line
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    #[serde(skip)]
    pub authorized_keys: Option<PathBuf>,

    /// A pre-shared key that every client must also hold
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    #[serde(skip)]
    pub psk: Option<PathBuf>,

    #[command(flatten)]
    pub tables: Tables,

    /// Send this service a PROXY protocol v2 header with the client's address; may be repeated
    #[arg(long, value_name = "NAME")]
    pub proxy_protocol: Vec<Name>,

    /// Require a PROXY protocol header from these networks, and believe it; may be repeated
    #[arg(long, value_name = "CIDR,…")]
    pub accept_proxy_from: Vec<Networks>,

    /// Store the daemon's copy of each key as DIR/CLIENT/ID.key or DIR/CLIENT/LABEL.key
    #[arg(long, value_name = "DIR", value_parser = path_parser())]
    #[serde(serialize_with = "only_presence")]
    pub key_dir: Option<PathBuf>,

    /// The permissions of the files in --key-dir, in octal; 640 lets that folder's group read them [default: 600]
    #[arg(long, value_name = "MODE")]
    pub key_mode: Option<KeyMode>,

    /// Run a shell command with each key on stdin, and TERCET_KEY_ID, TERCET_KEY_LABEL, TERCET_KEY_REASON and TERCET_PEER set
    #[arg(long, value_name = "CMD", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    #[serde(serialize_with = "only_presence")]
    pub key_exec: Option<String>,

    /// Log the start of a failed hook's stderr, which may give the key away
    #[arg(long)]
    pub log_hook_output: bool,

    /// Remove keys filed by id once they are this old [default: never]
    #[arg(long, value_name = "DURATION", value_parser = parse_nonzero_duration)]
    pub key_ttl: Option<Duration>,

    /// Add a line of JSON to this file for every stream, key and change of rights; a reload reopens it
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    #[serde(serialize_with = "only_presence")]
    pub audit_log: Option<PathBuf>,
    /// Serve /metrics and /healthz over HTTP
    #[arg(long, value_name = "ADDR", value_parser = Endpoint::stream_listener)]
    pub metrics: Option<Endpoint>,

    #[command(flatten)]
    pub settings: Settings,

    #[command(flatten)]
    pub caps: Caps,

    /// The permissions of unix sockets that the daemon listens on, in octal
    #[arg(long, value_name = "MODE", default_value = "600")]
    pub socket_mode: SocketMode,

    /// The form of the log on stderr; RUST_LOG sets its level
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t = log::Format::Text)]
    pub log_format: log::Format,

    /// Confine the process that faces the network
    #[arg(long, value_name = "MODE", value_enum, default_value_t = sandbox::Mode::On)]
    pub sandbox: sandbox::Mode,

    /// Use only the paper's broken scheme, with no secrecy and no authentication
    #[arg(long)]
    pub insecure_paper_only: bool,

    /// The configuration's `[group.NAME]` tables, which have no flags.
    #[arg(skip)]
    pub groups: BTreeMap<Name, Rights>,
    /// The configuration's folder, if `--key-exec` came from there.
    #[arg(skip)]
    #[serde(skip)]
    pub hook_folder: Option<PathBuf>,

    #[command(subcommand)]
    #[serde(skip)]
    pub admin_command: Option<AdminCommand>,
}

// The settings that are tables in the file, where a flag replaces only the entry of its name.
#[derive(Debug, Clone, Args, Serialize, Deserialize)]
pub struct Tables {
    /// Let clients reach ADDR under NAME; may be repeated
    #[arg(long, value_name = "NAME=ADDR", value_parser = |text: &str| named(text, ADDRESS_FORM, Endpoint::target))]
    pub service: Vec<(Name, Endpoint)>,

    /// Accept visitors on ADDR for a client that publishes NAME; may be repeated
    #[arg(long, value_name = "NAME=ADDR", value_parser = |text: &str| named(text, ADDRESS_FORM, str::parse::<Endpoint>))]
    pub publish: Vec<(Name, Endpoint)>,

    /// Let only these networks visit the published service NAME; may be repeated [default: everyone]
    #[arg(long, value_name = "NAME=CIDR,…", value_parser = |text: &str| named(text, NETWORKS_FORM, str::parse::<Networks>))]
    pub allow_visitors: Vec<(Name, Networks)>,
}

type Named<T> = Result<(Name, T), String>;

const ADDRESS_FORM: &str = "write NAME=ADDR, such as redis=127.0.0.1:6379";
const NETWORKS_FORM: &str = "write NAME=CIDR, such as web=192.0.2.0/24";

impl Options {
    /// Checks what no single flag can. It comes after the configuration file, which may supply any part.
    pub fn check_together(&self) -> Result<(), String> {
        let Tables { service, publish, allow_visitors } = &self.tables;
        let has_keys =
            !self.identity.is_empty() || self.authorized_keys.is_some() || self.psk.is_some();
        let needs_files = !self.insecure_paper_only && self.state_dir.is_none();
        let mut names: Vec<_> = service.iter().chain(publish).map(|(name, _)| name).collect();
        names.sort();
        let is_service =
            |name: &&Name| service.iter().any(|(own, at)| own == *name && !at.is_udp());
        let has_addresses = |name: &Name| {
            publish.iter().any(|(own, at)| own == name && at.host_and_port().is_some())
        };

        Err(if self.insecure_paper_only && (has_keys || self.create_identity) {
            "--insecure-paper-only checks no keys, so it cannot go with --identity, --authorized-keys or --psk".into()
        } else if self.insecure_paper_only && !publish.is_empty() {
            "--publish needs identities, so it cannot go with --insecure-paper-only".into()
        } else if needs_files && self.identity.is_empty() {
            "--state-dir DIR or --identity FILE is required; the daemon makes its own identity in the first".into()
        } else if needs_files && self.authorized_keys.is_none() {
            "--authorized-keys FILE is required, with the .pub line of each client; or give --state-dir DIR, and invite them".into()
        } else if let Some([name, _]) = names.windows(2).find(|pair| pair.first() == pair.last()) {
            format!("the name {name} is given to more than one --service or --publish")
        } else if let Some(name) = self.proxy_protocol.iter().find(|name| !is_service(name)) {
            format!(
                "--proxy-protocol names {name}, which is not a --service that takes connections"
            )
        } else if let Some((name, _)) = allow_visitors.iter().find(|(name, _)| !has_addresses(name))
        {
            format!("--allow-visitors names {name}, which is not a --publish on a TCP or UDP port")
        } else if self.key_ttl.is_some() && self.key_dir.is_none() {
            "--key-ttl needs --key-dir".into()
        } else if self.key_mode.is_some() && self.key_dir.is_none() {
            "--key-mode needs --key-dir".into()
        } else {
            return Ok(());
        })
    }

    pub fn style(&self) -> log::Style {
        if self.log_format == log::Format::Json { log::Style::Json } else { log::Style::Text }
    }

    /// The settings that differ from `running`, and that a reload cannot change.
    pub fn needing_restart(&self, running: &Self) -> Vec<String> {
        let changes = [
            ("state-dir", self.state_dir != running.state_dir),
            ("admin-socket", self.admin_socket != running.admin_socket),
            ("metrics", self.metrics != running.metrics),
            ("max-connections", self.caps.connections != running.caps.connections),
            ("max-handshakes", self.caps.handshakes != running.caps.handshakes),
            ("socket-mode", self.socket_mode != running.socket_mode),
            ("sandbox", self.sandbox != running.sandbox),
            ("log-format", self.log_format != running.log_format),
            ("insecure-paper-only", self.insecure_paper_only != running.insecure_paper_only),
        ];
        changes.into_iter().filter(|(_, changed)| *changed).map(|(name, _)| name.into()).collect()
    }
}

impl Tables {
    /// These entries, after those of `file` whose names they lack. Services and published ports share names.
    pub fn over(self, mut file: Self) -> Self {
        let is_free =
            |name: &Name| self.service.iter().chain(&self.publish).all(|it| it.0 != *name);
        file.service.retain(|(name, _)| is_free(name));
        file.publish.retain(|(name, _)| is_free(name));
        file.allow_visitors.retain(|(name, _)| self.allow_visitors.iter().all(|it| it.0 != *name));
        Self {
            service: [file.service, self.service].concat(),
            publish: [file.publish, self.publish].concat(),
            allow_visitors: [file.allow_visitors, self.allow_visitors].concat(),
        }
    }
}

/// The network process need only know that there is such a setting. A hook's command may hold a password.
fn only_presence<T, S: Serializer>(setting: &Option<T>, to: S) -> Result<S::Ok, S::Error> {
    setting.as_ref().map(|_| "-").serialize(to)
}

fn named<T, E: ToString>(text: &str, form: &str, parse: fn(&str) -> Result<T, E>) -> Named<T> {
    let (name, value) = text.split_once('=').ok_or(form)?;
    let name = name.parse::<Name>().map_err(|rule| rule.to_string())?;
    Ok((name, parse(value).map_err(|error| error.to_string())?))
}

#[cfg(test)]
mod tests {
    use tercet_proto::internal::protocol::timers;

    use super::*;

    #[test]
    fn the_default_timeouts_are_the_librarys() {
        let options = Options::parse_from(["tercetd"]);
        assert_eq!(options.settings.handshake_timeout, timers::HANDSHAKE);
        assert_eq!(options.settings.half_close_timeout, timers::HALF_CLOSE);
    }
}
