//! Where the user's files are, unless a flag says.

use std::{env, path::PathBuf};

use anyhow::{Context, Result, ensure};
use tercet_proto::internal::os::text::check_is_path;
use tercet_proto::internal::program::settings::path_from_variable;

pub fn config_folder() -> Result<PathBuf> {
    own_folder("XDG_CONFIG_HOME", ".config")
}

/// The folder for what tercet writes as it runs.
pub fn state_folder() -> Result<PathBuf> {
    own_folder("XDG_STATE_HOME", ".local/state")
}

fn own_folder(variable: &str, under_home: &str) -> Result<PathBuf> {
    let base = path_from_variable(variable).filter(|path| path.is_absolute());
    let base = base.or_else(|| env::home_dir().map(|home| home.join(under_home)));
    let homeless = || format!("there is no home folder to keep files in; set {variable}");
    Ok(base.with_context(homeless)?.join("tercet"))
}

pub fn default_identity() -> Result<PathBuf> {
    let Some(path) = path_from_variable("TERCET_IDENTITY") else {
        return Ok(config_folder()?.join("identity"));
    };
    check_is_path(&path).context("TERCET_IDENTITY")?;
    Ok(path)
}

/// `file`, or else the default identity, which must exist.
pub fn identity(file: Option<PathBuf>) -> Result<PathBuf> {
    if let Some(file) = file {
        return Ok(file);
    }
    let path = default_identity()?;
    let shown = path.display();
    ensure!(path.exists(), "there is no identity at {shown}; run `tercet keygen`, or name one");
    Ok(path)
}
