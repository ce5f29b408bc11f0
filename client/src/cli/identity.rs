//! Finding, making and loading the user's key files.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{convert::Infallible, env};

use anyhow::{Context, Result, ensure};
use clap::error::ErrorKind;
use tercet_proto::internal::staged::{create_private_folder, folder_of};
use tercet_proto::internal::{handshake::BobSuite, keyfile, keygen, settings::PAPER_ONLY_WARNING};
use tercet_proto::internal::{reload::Reloads, text::Files};
use tercet_proto::{Name, PublicIdentity};
use tracing::warn;

use super::arguments::DaemonArguments;
use crate::client::Client;

pub fn keygen(file: Option<PathBuf>, name: Option<Name>) -> Result<()> {
    let path = match file {
        Some(path) => path,
        None => {
            let path = default_path()?;
            create_private_folder(folder_of(&path))
                .with_context(|| format!("cannot make {}", path.display()))?;
            path
        }
    };
    let identity =
        keygen::create_identity(&path, name.unwrap_or_else(|| keygen::local_name(None)))?;
    let public = keygen::public_path(&path);
    let _ = writeln!(
        io::stderr(),
        "wrote {} (keep it secret) and {} (give it to peers)",
        path.display(),
        public.display()
    );
    Ok(writeln!(io::stdout(), "{}", identity.public().fingerprint())?)
}

pub fn public(file: Option<PathBuf>) -> Result<PublicIdentity> {
    Ok(keyfile::load_either(&file_or_default(file)?)?)
}

impl DaemonArguments {
    pub fn client(&self, files: &Files) -> Result<Client> {
        let client = Client::with_suite(self.server.clone(), self.suite(files)?);
        Ok(client
            .handshake_timeout(self.handshake_timeout)
            .dead_peer_timeout(self.dead_peer_timeout))
    }

    /// For each SIGHUP, reads the key files again, and gives `apply` a client that uses them.
    pub async fn reload_for_ever(
        &self,
        reloads: Reloads,
        files: Files,
        client: Client,
        apply: impl Fn(Client),
    ) -> Infallible {
        let arguments = self.clone();
        let apply = async |suite: Result<BobSuite, String>| {
            apply(client.with_keys(suite?));
            Ok(Vec::new())
        };
        reloads.for_ever(move || arguments.suite(&files), apply).await
    }

    fn suite(&self, files: &Files) -> Result<BobSuite> {
        if self.insecure_paper_only {
            warn!("{PAPER_ONLY_WARNING}");
            return Ok(BobSuite::InsecurePaperOnly);
        }
        let missing =
            "--server-key FILE is required: the daemon's .pub file (or set TERCET_SERVER_KEY)\n";
        let server_key = self
            .server_key_path()
            .ok_or_else(|| clap::Error::raw(ErrorKind::MissingRequiredArgument, missing))?;
        Ok(BobSuite::Hybrid {
            server: files.public(&server_key)?,
            identity: std::sync::Arc::new(files.secret(&file_or_default(self.identity.clone())?)?),
            psk: self.psk.as_ref().map(|path| files.secret(path)).transpose()?,
        })
    }

    /// Whether `path` is one of the key files in use.
    pub fn uses_file(&self, path: &Path) -> bool {
        let files =
            [self.server_key_path(), file_or_default(self.identity.clone()).ok(), self.psk.clone()];
        let real = |path: &Path| path.canonicalize().ok();
        real(path).is_some_and(|path| {
            files.iter().flatten().any(|file| real(file).as_ref() == Some(&path))
        })
    }

    fn server_key_path(&self) -> Option<PathBuf> {
        self.server_key.clone().or_else(|| path_from("TERCET_SERVER_KEY"))
    }
}

fn file_or_default(file: Option<PathBuf>) -> Result<PathBuf> {
    if let Some(file) = file {
        return Ok(file);
    }
    let path = default_path()?;
    ensure!(
        path.exists(),
        "there is no identity at {}; run `tercet keygen`, or name one",
        path.display()
    );
    Ok(path)
}

fn default_path() -> Result<PathBuf> {
    let config = || path_from("XDG_CONFIG_HOME").filter(|path| path.is_absolute());
    let home = || env::home_dir().map(|home| home.join(".config"));
    path_from("TERCET_IDENTITY")
        .or_else(|| Some(config().or_else(home)?.join("tercet/identity")))
        .context("there is no home folder to keep an identity in; name a file")
}

fn path_from(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}
