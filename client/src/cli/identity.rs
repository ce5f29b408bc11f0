//! `keygen`, `pubkey` and `fingerprint`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tercet_proto::internal::os::staged::{create_private_folder, folder_of};
use tercet_proto::internal::os::{keyfile, keygen};
use tercet_proto::{Name, PublicIdentity};

use super::paths;

pub fn keygen(file: Option<PathBuf>, name: Option<Name>) -> Result<()> {
    let path = match file {
        Some(path) => path,
        None => {
            let path = paths::default_identity()?;
            make_folder_for(&path)?;
            path
        }
    };
    let identity =
        keygen::create_identity(&path, name.unwrap_or_else(|| keygen::local_name(None)))?;
    let public = keygen::public_path(&path);
    let (secret, public) = (path.display(), public.display());
    let _ =
        writeln!(io::stderr(), "wrote {secret} (keep it secret) and {public} (give it to peers)");
    Ok(writeln!(io::stdout(), "{}", identity.public().fingerprint())?)
}

pub fn make_folder_for(identity: &Path) -> Result<()> {
    create_private_folder(folder_of(identity))
        .with_context(|| format!("cannot make {}", identity.display()))
}

pub fn public(file: Option<PathBuf>) -> Result<PublicIdentity> {
    Ok(keyfile::load_either(&paths::identity(file)?)?)
}
