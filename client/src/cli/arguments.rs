//! The client's commands and flags.

#![allow(rustdoc::bare_urls, reason = "this is help text")]

use std::{ffi::OsString, path::PathBuf, time::Duration};

use clap::{Args, Parser, Subcommand, error::ErrorKind, value_parser};
use tercet_core::ParamSet;
use tercet_proto::Name;
use tercet_proto::internal::io::net::{Endpoint, proxy::InvalidProxy, proxy::Proxy};
use tercet_proto::internal::os::{key_mode::KeyMode, sandbox};
use tercet_proto::internal::program::log;
use tercet_proto::internal::program::settings::{
    SocketMode, parse_duration, parse_nonzero_duration, path_parser, shown,
};
use tercet_proto::internal::protocol::wire::MAX_PARKED_PER_CLIENT;
use tercet_proto::internal::protocol::{invitation, key::parse_label, secret, timers};

use crate::settings::{Timeouts, Upkeep};
use crate::tunnel::key_sink::Format;

/// Quantum-safe tunnels and session keys, from a tercetd daemon.
///
/// An ADDR is host:port, [IPv6]:port, unix:PATH or udp:HOST:PORT. SIGHUP has up, forward, publish and
/// key --every read their files again.
#[derive(Debug, Parser)]
#[command(name = "tercet", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Make an identity as FILE and FILE.pub, or a pre-shared key; never overwrites
    Keygen {
        /// Where to write the secret [default: ~/.config/tercet/identity]
        #[arg(value_parser = path_parser())]
        file: Option<PathBuf>,
        /// The name in the .pub line [default: user@host]
        #[arg(long)]
        name: Option<Name>,
        /// Write a pre-shared key to FILE instead
        #[arg(long, value_name = "FILE", value_parser = path_parser(), conflicts_with_all = ["file", "name"])]
        psk: Option<PathBuf>,
    },
    /// Print the public line of an identity
    Pubkey {
        /// A secret or public identity [default: ~/.config/tercet/identity]
        #[arg(value_parser = path_parser())]
        file: Option<PathBuf>,
    },
    /// Print the fingerprint of an identity
    Fingerprint {
        /// A secret or public identity [default: ~/.config/tercet/identity]
        #[arg(value_parser = path_parser())]
        file: Option<PathBuf>,
    },
    /// Join a daemon with an invitation from `tercetd invite`; makes an identity if there is none
    Join(JoinArguments),
    /// Show who a daemon takes you for, and what you may use there
    Status {
        #[command(flatten)]
        daemon: DaemonArguments,
        /// Print one JSON object, for a failure too
        #[arg(long)]
        json: bool,
    },
    /// Agree on a key with the daemon; its id goes to stderr
    Key(KeyArguments),
    /// Listen here, and carry each connection to one of the daemon's services
    Forward(Confined<ForwardArguments>),
    /// Join stdin and stdout to one of the daemon's services, as for ssh's ProxyCommand
    Pipe(Confined<TunnelArguments>),
    /// Offer a service here to the visitors of an address on the daemon
    Publish(Confined<PublishArguments>),
    /// Run any number of forwards, publications and key rotations from one file
    Up(UpArguments),
    /// Compute the paper's figures for its scheme, which is broken
    Params {
        /// d205, d300, d400 or d750 [default: all four]
        set: Option<ParamSet>,
        /// Print an array with a row for each set
        #[arg(long)]
        json: bool,
    },
    /// Break the paper's scheme, as an eavesdropper on handshakes run in memory
    Audit {
        /// d205, d300, d400 or d750
        #[arg(long, value_name = "SET", default_value_t)]
        params: ParamSet,
        /// How many times to run each step
        #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..=1_000_000))]
        trials: u32,
        /// Print one object
        #[arg(long)]
        json: bool,
    },
}

#[derive(Debug, Args)]
pub struct Confined<T: Args> {
    #[command(flatten)]
    pub arguments: T,
    /// Confine this process
    #[arg(long, value_name = "MODE", value_enum, default_value_t = sandbox::Mode::On)]
    pub sandbox: sandbox::Mode,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct DaemonArguments {
    /// A joined server's name, or the daemon's address: `host[:port]` (port 7433 by default) or `unix:PATH`, or several with commas
    #[arg(value_parser = parse_server)]
    pub server: String,
    /// What a file's `[server.NAME]` gives as its address.
    #[arg(skip)]
    pub addresses: Vec<Endpoint>,
    /// The daemon's .pub file, or its fingerprint; SERVER is then an address [env: TERCET_SERVER_KEY]
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    pub server_key: Option<PathBuf>,
    /// Your secret identity [env: TERCET_IDENTITY] [default: ~/.config/tercet/identity]
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    pub identity: Option<PathBuf>,
    /// A pre-shared key that the daemon also holds
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    pub psk: Option<PathBuf>,
    /// Go through http://HOST:PORT or socks5://HOST:PORT, or `none`; a password goes in the variable [env: TERCET_PROXY]
    #[arg(long, value_name = "URL", value_parser = parse_proxy)]
    pub proxy: Option<ProxyChoice>,
    /// Use only the paper's broken scheme, with no secrecy and no authentication
    #[arg(long, conflicts_with_all = ["server_key", "identity", "psk"])]
    pub insecure_paper_only: bool,
    #[command(flatten)]
    pub timeouts: Timeouts,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct JoinArguments {
    /// The word that starts with tercet1 [default: read from stdin, where other users cannot see it]
    pub invitation: Vec<OsString>,
    /// The name to use as SERVER from now on [default: the daemon's host]
    #[arg(long = "as", value_name = "NAME")]
    pub name: Option<Name>,
    /// With a reusable invitation, be INVITATION.NAME at the daemon [default: this host's name]
    #[arg(long = "name", value_name = "NAME", value_parser = own_name)]
    pub own_name: Option<Name>,
    /// The identity to join with, which is remembered [env: TERCET_IDENTITY] [default: ~/.config/tercet/identity]
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    pub identity: Option<PathBuf>,
    /// A pre-shared key that the daemon also holds; its path is remembered
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    pub psk: Option<PathBuf>,
    /// Go through http://HOST:PORT or socks5://HOST:PORT, or `none`; a password goes in the variable [env: TERCET_PROXY]
    #[arg(long, value_name = "URL", value_parser = parse_proxy)]
    pub proxy: Option<ProxyChoice>,
    /// The time allowed for dialling, and then for the handshake
    #[arg(long, value_name = "DURATION", default_value = shown(Timeouts::default().handshake_timeout), value_parser = parse_nonzero_duration)]
    pub handshake_timeout: Duration,
}

fn own_name(text: &str) -> Result<Name, String> {
    match text.parse::<Name>() {
        Ok(_) if text.contains('.') => {
            Err("the name cannot hold a dot, which parts it from the invitation's".into())
        }
        parsed => parsed.map_err(|rule| rule.to_string()),
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct TunnelArguments {
    #[command(flatten)]
    pub daemon: DaemonArguments,
    /// The service's name at the daemon
    pub service: Name,
    /// Cut a tunnel that has one direction closed after it has been idle this long
    #[arg(long, value_name = "DURATION", default_value = shown(timers::HALF_CLOSE), value_parser = parse_nonzero_duration)]
    pub half_close_timeout: Duration,
    /// Let a tunnel survive a cut path or a change of address, for an outage of up to this long [default: 0, which is off]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, conflicts_with = "insecure_paper_only")]
    pub resume: Option<Duration>,
    #[command(flatten)]
    pub upkeep: Upkeep,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct ForwardArguments {
    #[command(flatten)]
    pub tunnel: TunnelArguments,
    /// Where to accept connections, or with udp: datagrams; may be repeated
    #[arg(long, value_name = "ADDR", required = std::env::var_os("LISTEN_FDS").is_none())]
    pub listen: Vec<Endpoint>,
    /// Channels to keep open ahead of need; 0 also keeps none for reuse
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u16).range(..=MAX_PARKED_PER_CLIENT as i64))]
    pub warm: u16,
    /// The permissions of a unix socket to listen on, in octal
    #[arg(long, value_name = "MODE", default_value = "600")]
    pub socket_mode: SocketMode,
    #[command(flatten)]
    pub lasting: LastingArguments,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct PublishArguments {
    #[command(flatten)]
    pub tunnel: TunnelArguments,
    /// Where to carry each visitor
    #[arg(long, value_name = "ADDR", value_parser = Endpoint::target)]
    pub target: Endpoint,
    /// Send the target a PROXY protocol v2 header with each visitor's address
    #[arg(long)]
    pub proxy_protocol: bool,
    /// Channels to keep parked at the daemon; UDP needs only one
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=MAX_PARKED_PER_CLIENT as i64))]
    pub warm: u16,
    #[command(flatten)]
    pub lasting: LastingArguments,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct UpArguments {
    /// The file, whose keys are the flags of forward, publish and key [default: ~/.config/tercet/tercet.toml]
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    pub config: Option<PathBuf>,
    /// Check the file and the key files, then exit; binds and writes nothing
    #[arg(long)]
    pub check: bool,
    /// Serve /metrics and /healthz over HTTP
    #[arg(long, value_name = "ADDR", value_parser = Endpoint::stream_listener)]
    pub metrics: Option<Endpoint>,
    /// The form of the log on stderr; RUST_LOG sets its level [default: text]
    #[arg(long, value_name = "FORMAT", value_enum)]
    pub log_format: Option<log::Format>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct LastingArguments {
    /// Forget a UDP flow that has carried nothing for this long; the daemon has its own
    #[arg(long, value_name = "DURATION", default_value = shown(timers::FLOW_IDLE), value_parser = parse_nonzero_duration)]
    pub udp_timeout: Duration,
    /// The time that tunnels get to finish after SIGTERM or SIGINT
    #[arg(long, value_name = "DURATION", env = "TERCET_DRAIN_TIMEOUT", default_value = shown(timers::DRAIN), value_parser = parse_duration)]
    pub drain_timeout: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Args)]
pub struct KeyArguments {
    #[command(flatten)]
    pub daemon: DaemonArguments,
    /// Replace the daemon's key of this label; with none, it files the key under its id
    #[arg(long, value_name = "L", value_parser = parse_label)]
    pub label: Option<Name>,
    /// The key's length in bytes, from 16 to 1024
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u16).range(16..=1024))]
    pub length: u16,
    /// The form of the key on stdout or in --out
    #[arg(long, value_enum, default_value_t = Format::Base64)]
    pub format: Format,
    /// Write the key to FILE, whole, in place of stdout
    #[arg(long, value_name = "FILE", value_parser = path_parser())]
    pub out: Option<PathBuf>,
    /// The permissions of --out, in octal; 640 lets its folder's group read it [default: 600]
    #[arg(long, value_name = "MODE")]
    pub key_mode: Option<KeyMode>,
    /// Run a shell command with the key in base64 on stdin, and TERCET_KEY_ID, TERCET_KEY_LABEL, TERCET_KEY_REASON and TERCET_PEER set
    #[arg(long, value_name = "CMD", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub exec: Option<String>,
    /// Show the start of a failed hook's stderr, which may give the key away
    #[arg(long)]
    pub log_hook_output: bool,
    /// Renew the key this often, for ever
    #[arg(long, value_name = "DURATION", requires = "label", value_parser = parse_nonzero_duration)]
    pub every: Option<Duration>,
    /// Have each end replace the key with a random one, if it has not been renewed for this long
    #[arg(long, value_name = "DURATION", requires = "every", conflicts_with = "insecure_paper_only", value_parser = parse_nonzero_duration)]
    pub expire_after: Option<Duration>,
    /// The file's folder, if `--exec` came from one.
    #[arg(skip)]
    pub hook_folder: Option<PathBuf>,
}

/// Through a proxy, or straight to the daemon.
pub type ProxyChoice = Option<Proxy>;

pub fn parse_proxy(text: &str) -> Result<ProxyChoice, InvalidProxy> {
    (text != "none").then(|| text.parse()).transpose()
}

/// Errors repeat arguments, so a secret in the wrong place is refused before it can reach one.
pub fn parse(words: &[OsString]) -> Result<Command, clap::Error> {
    let parsed = Arguments::try_parse_from(words).map(|arguments| arguments.command);
    let own = match &parsed {
        Ok(Command::Join(join)) => &join.invitation[..],
        // The mistake is in another word, which clap's own error names.
        Err(usage)
            if words.get(1).is_some_and(|it| it == "join")
                && !secret::is_in(&usage.to_string()) =>
        {
            words
        }
        _ => &[],
    };
    if invitation::is_among(words.iter().filter(|word| !own.contains(word)).map(AsRef::as_ref)) {
        let cause = "an invitation goes only in `tercet join INVITATION [--as NAME]`; other commands take that NAME\n";
        return Err(clap::Error::raw(ErrorKind::InvalidValue, cause));
    }
    let after_flag = words
        .iter()
        .zip(words.iter().skip(1))
        .filter(|(flag, _)| *flag == "--proxy")
        .map(|(_, url)| url);
    let joined = words.iter().filter(|word| word.as_encoded_bytes().starts_with(b"--proxy="));
    if after_flag.chain(joined).any(|url| url.as_encoded_bytes().contains(&b'@')) {
        let cause = "other users can see a command line, so give a proxy with a password in TERCET_PROXY, or in the file of `tercet up`\n";
        return Err(clap::Error::raw(ErrorKind::InvalidValue, cause));
    }
    parsed
}

/// Whether a name is a joined server's is found out later.
fn parse_server(text: &str) -> Result<String, String> {
    if text.parse::<Name>().is_err() {
        Endpoint::servers(text).map_err(|error| error.to_string())?;
    }
    Ok(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_timeouts_are_the_librarys() {
        let words = ["tercet", "pipe", "alice", "echo", "--server-key", "alice.pub"];
        let Command::Pipe(Confined { arguments: tunnel, .. }) =
            Arguments::parse_from(words).command
        else {
            panic!("not pipe")
        };
        assert_eq!(tunnel.daemon.timeouts.handshake_timeout, timers::HANDSHAKE);
        assert_eq!(tunnel.half_close_timeout, timers::HALF_CLOSE);
    }
}
