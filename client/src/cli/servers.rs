//! The joined servers. Each is `servers/NAME.toml`, beside the `NAME.pub` that it names.

use std::path::{Path, PathBuf, absolute};
use std::{fs, io, sync::Arc};

use anyhow::{Context, Result, bail};
use clap::Args;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::staged::{self, Staged, folder_of};
use tercet_proto::internal::os::text::Files;
use tercet_proto::internal::program::config::{self, Document, MAX_FILE};
use tercet_proto::{FileError, Fingerprint, Invitation, Name, PublicIdentity};
use tracing::{info, warn};

use super::{monitor_client, paths};
use crate::keyring::Follower;

/// Starts a line that shows a join to have been made. It is a comment, since release 2 takes no other key.
const RECEIPT: &str = "# receipt ";

/// The keys of a joined server's file.
#[derive(Debug, Clone, Args)]
pub struct Server {
    #[command(flatten)]
    pub addresses: Addresses,
    #[arg(long)]
    pub server_key: PathBuf,
    #[arg(long)]
    pub identity: Option<PathBuf>,
    #[arg(long)]
    pub psk: Option<PathBuf>,
}

/// The key `address`, in a joined server's file and in a `[server.NAME]` of `tercet up`.
#[derive(Debug, Clone, Args)]
pub struct Addresses {
    #[arg(long, value_parser = Endpoint::servers)]
    address: Vec<WithCommas>,
}

/// One value that lists several addresses. Without the alias, clap would take it for several values.
type WithCommas = Vec<Endpoint>;

impl Addresses {
    pub fn all(&self) -> Vec<Endpoint> {
        self.address.concat()
    }
}

/// A server's file, which has been written but is not yet in place.
pub struct Draft {
    name: Name,
    fingerprint: Fingerprint,
    file: Staged,
}

pub fn find(name: &Name) -> Result<Option<Server>> {
    let Ok(path) = path_of(name) else { return Ok(None) };
    let load =
        || Files::default().load(&path, MAX_FILE, false, |text| parse(text, folder_of(&path)));
    Ok(path.symlink_metadata().is_ok().then(load).transpose()?)
}

/// The receipts of the joins that have succeeded under this name.
pub fn receipts(name: &Name) -> Vec<String> {
    let Ok(path) = path_of(name) else { return Vec::new() };
    let receipt = |line: &str| Some(line.strip_prefix(RECEIPT)?.trim().into());
    let read = |text: &str| Ok(text.lines().filter_map(receipt).collect());
    Files::default().load(&path, MAX_FILE, false, read).unwrap_or_default()
}

pub fn path_of(name: &Name) -> Result<PathBuf> {
    Ok(folder()?.join(format!("{name}.toml")))
}

pub fn names() -> Vec<Name> {
    let entries = folder().ok().and_then(|folder| fs::read_dir(folder).ok()).into_iter().flatten();
    let name = |entry: fs::DirEntry| {
        entry.file_name().to_str()?.strip_suffix(".toml")?.parse::<Name>().ok()
    };
    let mut names: Vec<_> = entries.flatten().filter_map(name).collect();
    names.sort();
    names
}

/// Checks a joined server's file, whose relative paths start from `folder`.
pub fn parse(text: &str, folder: &Path) -> Result<Server, FileError> {
    let document = Document::parse(text, folder)?;
    let layer = document.layer(&config::settings_of::<Server>(), &document.root)?;
    let server = config::build::<Server>(&layer, &[]).ok();
    let server = server.filter(|server| !server.addresses.address.is_empty());
    server.ok_or_else(|| document.error(0, "it needs both `address` and `server-key`"))
}

/// The server that has this name already, unless a join would change whom a server's file trusts.
pub fn same_server(name: &Name, keys: &[Fingerprint]) -> Result<Option<Server>> {
    let folder = folder()?;
    let own_key = folder.join(format!("{name}.pub"));
    for other in names() {
        let found = find(&other);
        let Some(server) = (if other == *name { found? } else { found.ok().flatten() }) else {
            continue;
        };
        let held = PublicIdentity::load(&server.server_key).map(|held| held.fingerprint());
        if (other == *name || server.server_key == own_key)
            && !held.is_ok_and(|held| keys.contains(&held))
        {
            bail!(
                "the server {other} has another key than this invitation's, in {}; choose another name with --as, \
                 or to replace that server, delete {}. If it is the same daemon with a new key, and `tercet status {other}` \
                 works, you have joined it already",
                server.server_key.display(),
                folder.join(format!("{other}.toml")).display()
            );
        }
    }
    find(name)
}

/// Puts `new` in a joined server's key file, unless that has changed from `old` meanwhile.
pub fn save_key(path: &Path, old: Fingerprint, new: &PublicIdentity) -> io::Result<()> {
    let _lock = staged::lock_folder(folder_of(path))?;
    let is_unchanged =
        path.exists() && PublicIdentity::load(path).map_err(io::Error::other)?.fingerprint() == old;
    if is_unchanged { write_key(path, new) } else { Ok(()) }
}

/// Saves each new key of a joined server.
pub fn follower(path: PathBuf) -> Follower {
    Arc::new(move |old, new| {
        let saved = monitor_client::save_key(old, new).unwrap_or_else(|| save_key(&path, old, new));
        let (new, shown) = (new.fingerprint(), path.display());
        match saved {
            Ok(()) => info!("the daemon has moved from the key {old} to {new}"),
            Err(error) => warn!(
                "the daemon has moved to the key {new}, which cannot be saved in {shown}: {error}"
            ),
        }
    })
}

impl Draft {
    /// Finds out whether the file can be written, before an invitation is spent.
    pub fn new(
        name: &Name,
        invitation: &Invitation,
        identity: &Path,
        psk: Option<&Path>,
        receipts: &[String],
    ) -> Result<Self> {
        let (folder, fingerprint, address) =
            (folder()?, invitation.fingerprint(), invitation.address());
        // The default identity is saved as a relative path, so that the client's whole folder can be moved.
        let is_own = staged::real_place(identity)
            == staged::real_place(&paths::config_folder()?.join("identity"));
        let identity = if is_own { "../identity".into() } else { absolute(identity)? };
        let here = absolute(".")?;
        let addresses = Endpoint::servers(address)?.into_iter().map(|at| at.relative_to(&here));
        let address = Endpoint::list(&Vec::from_iter(addresses));
        let values: [(_, Option<PathBuf>); _] = [
            ("address", Some(address.into())),
            ("server-key", Some(format!("{name}.pub").into())),
            ("identity", Some(identity)),
            ("psk", psk.map(absolute).transpose()?),
        ];
        let mut text =
            String::from("# From `tercet join`. Delete this file to forget the server.\n");
        for (key, value) in values {
            let Some(value) = value else { continue };
            let plain = value.to_str().filter(|text| !text.contains(char::is_control));
            let plain =
                plain.with_context(|| format!("the path of the {key} cannot be saved as text"))?;
            text += &format!("{key} = \"{}\"\n", plain.replace('\\', "\\\\").replace('"', "\\\""));
        }
        text.extend(receipts.iter().map(|receipt| format!("{RECEIPT}{receipt}\n")));
        let path = path_of(name)?;
        let write = || {
            staged::create_private_folder(&folder)?;
            staged::tidy_beside(&path);
            Staged::write(&path, text.as_bytes(), 0o600)
        };
        let file = write().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { name: name.clone(), fingerprint, file })
    }

    /// The key comes first, since it means nothing until the other file names it.
    pub fn commit(self, key: &PublicIdentity) -> Result<()> {
        let folder = folder()?;
        let _lock = staged::lock_folder(&folder)?;
        same_server(&self.name, &[self.fingerprint, key.fingerprint()])?;
        write_key(&folder.join(format!("{}.pub", self.name)), key)
            .and_then(|()| self.file.commit())
            .with_context(|| format!("cannot write to {}", folder.display()))
    }
}

fn write_key(path: &Path, key: &PublicIdentity) -> io::Result<()> {
    Staged::write(path, format!("{key}\n").as_bytes(), 0o600)?.commit()
}

pub fn folder() -> Result<PathBuf> {
    Ok(paths::config_folder()?.join("servers"))
}
