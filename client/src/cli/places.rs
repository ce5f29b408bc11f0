//! Where the user's files are, unless a flag says.

use std::{env, path::PathBuf};

use anyhow::{Context, Result, ensure};
use tercet_proto::internal::text::check_is_path;

pub fn config_folder() -> Result<PathBuf> {
    let config = path_from("XDG_CONFIG_HOME").filter(|path| path.is_absolute());
    let config = config.or_else(|| env::home_dir().map(|home| home.join(".config")));
    Ok(config
        .context("there is no home folder to keep files in; set XDG_CONFIG_HOME")?
        .join("tercet"))
}

pub fn default_identity() -> Result<PathBuf> {
    let Some(path) = path_from("TERCET_IDENTITY") else {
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
    ensure!(
        path.exists(),
        "there is no identity at {}; run `tercet keygen`, or name one",
        path.display()
    );
    Ok(path)
}

pub fn path_from(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}
