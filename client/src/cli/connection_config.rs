//! Makes a client from a command's flags, the joined servers and the environment.

use std::{env, path::PathBuf};

use anyhow::{Context, Result};
use clap::error::ErrorKind;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::{keyfile::FINGERPRINT_TAG, text::Files};
use tercet_proto::internal::program::settings::{PAPER_ONLY_WARNING, path_from_variable};
use tracing::warn;

use super::arguments::{DaemonArguments, ProxyChoice, TunnelArguments, parse_proxy};
use super::{paths, servers};
use crate::client::Client;
use crate::keyring::{Keys, ServerKey};
use crate::settings::{Timeouts, Upkeep};

/// All that is needed to connect to a server. Entries with equal ones can share channels.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ConnectionConfig {
    pub addresses: Vec<Endpoint>,
    /// The paper-only suite has no key files.
    files: Option<KeyFiles>,
    pub proxy: ProxyChoice,
    timeouts: Timeouts,
    upkeep: Upkeep,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct KeyFiles {
    server_key: PathBuf,
    identity: Option<PathBuf>,
    psk: Option<PathBuf>,
    /// Only a joined server's key file may be rewritten when the daemon moves to a new key.
    is_joined: bool,
}

impl ConnectionConfig {
    /// A flag comes first, then what was remembered at a join, and then the environment.
    pub fn find(arguments: &DaemonArguments) -> Result<Self> {
        let DaemonArguments { server, mut addresses, server_key, identity, psk, .. } =
            arguments.clone();
        let DaemonArguments { insecure_paper_only, timeouts, .. } = *arguments;
        let usage = |kind, cause: String| clap::Error::raw(kind, cause + "\n");
        let name = server.parse().ok().filter(|_| server_key.is_none() && !insecure_paper_only);
        let joined = name.map(|name| servers::find(&name)).transpose()?.flatten();
        if addresses.is_empty() {
            let given = || {
                Endpoint::servers(&server).map_err(|error| {
                    usage(ErrorKind::InvalidValue, format!("invalid SERVER '{server}': {error}"))
                })
            };
            addresses = joined.as_ref().map_or_else(given, |joined| Ok(joined.addresses.all()))?;
        }
        let files = match (joined, server_key.or_else(|| path_from_variable("TERCET_SERVER_KEY"))) {
            _ if insecure_paper_only => None,
            (Some(joined), _) => {
                let (identity, psk) = (identity.or(joined.identity), psk.or(joined.psk));
                Some(KeyFiles { server_key: joined.server_key, identity, psk, is_joined: true })
            }
            (None, Some(server_key)) => {
                Some(KeyFiles { server_key, identity, psk, is_joined: false })
            }
            (None, None) => {
                let hint = match servers::names().join(", ").as_str() {
                    "" => "see `tercet join`".into(),
                    joined => format!("you have joined {joined}"),
                };
                let cause = format!(
                    "{server} is not a joined server ({hint}), so --server-key FILE is required: \
                     the daemon's .pub file or fingerprint (or set TERCET_SERVER_KEY)"
                );
                return Err(usage(ErrorKind::MissingRequiredArgument, cause).into());
            }
        };
        let proxy = choose_proxy(&arguments.proxy)?;
        Ok(Self { addresses, files, proxy, timeouts, upkeep: Upkeep::default() })
    }

    pub fn for_tunnel(arguments: &TunnelArguments) -> Result<Self> {
        Ok(Self { upkeep: arguments.upkeep, ..Self::find(&arguments.daemon)? })
    }

    pub fn client(&self, files: &Files) -> Result<Client> {
        self.client_with(self.keys(files)?)
    }

    pub fn client_with(&self, keys: Option<Keys>) -> Result<Client> {
        let client = Client::with(&self.addresses, keys)?.through(self.proxy.clone());
        Ok(client.changed(|it| (it.timeouts, it.upkeep) = (self.timeouts, self.upkeep)))
    }

    pub fn identity(&self) -> Option<PathBuf> {
        self.files.as_ref()?.identity.clone().or_else(|| paths::default_identity().ok())
    }

    /// The key files, and among them a joined server's, which is replaced when its key moves.
    pub fn files_in_use(&self) -> (Vec<PathBuf>, Option<PathBuf>) {
        let Some(KeyFiles { server_key, psk, is_joined, .. }) = self.files.clone() else {
            return Default::default();
        };
        let followed = is_joined.then(|| server_key.clone());
        let files = [Some(server_key), self.identity(), psk];
        (files.into_iter().flatten().collect(), followed)
    }

    pub fn keys(&self, files: &Files) -> Result<Option<Keys>> {
        let Some(KeyFiles { server_key, identity, psk, is_joined }) = self.files.clone() else {
            warn!("{PAPER_ONLY_WARNING}");
            return Ok(None);
        };
        let server = match server_key.to_str().filter(|text| text.starts_with(FINGERPRINT_TAG)) {
            Some(text) if !server_key.exists() => {
                ServerKey::Named(text.parse().context("--server-key")?)
            }
            _ => ServerKey::Known(files.public(&server_key)?),
        };
        let identity = files.secret(&paths::identity(identity)?)?;
        let mut keys =
            Keys::new(identity, server, psk.map(|path| files.secret(&path)).transpose()?);
        *keys.follower = is_joined.then(|| servers::follower(server_key));
        Ok(Some(keys))
    }
}

/// The proxy that `--proxy` names, or else the one in `TERCET_PROXY`.
pub fn choose_proxy(flag: &Option<ProxyChoice>) -> Result<ProxyChoice> {
    match (flag, env::var_os("TERCET_PROXY").filter(|url| !url.is_empty())) {
        (Some(proxy), _) => Ok(proxy.clone()),
        (None, Some(url)) => parse_proxy(&url.to_string_lossy()).context("TERCET_PROXY"),
        (None, None) => Ok(None),
    }
}
