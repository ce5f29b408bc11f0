//! `tercet key`: its flags as a request and a place to keep the key, and the command that runs once.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use clap::error::ErrorKind;
use tercet_proto::Name;
use tercet_proto::internal::os::{deliver::Destination, hook::Hook, signals::StopSignals, staged};
use tercet_proto::internal::os::{systemd, text::Files};
use tercet_proto::internal::protocol::key::KeyRequest;

use super::{arguments::KeyArguments, connection_config::ConnectionConfig};
use crate::tunnel::key_sink;

pub async fn run_once(arguments: &KeyArguments) -> Result<()> {
    arguments.check()?;
    let config = ConnectionConfig::find(&arguments.daemon)?;
    let (client, destination) = (config.client(&Files::default())?, arguments.destination());
    let (key_files, _) = config.files_in_use();
    arguments.check_out(|out| key_files.iter().any(|file| staged::is_same_file(file, out)))?;
    let mut signals = StopSignals::new()?;
    let agree = async {
        arguments.out.as_deref().map(staged::tidy_beside);
        key_sink::check(&destination)?;
        let (key, daemon) = client.agree(&arguments.request()?).await?;
        let stored = key_sink::store(&destination, &key, &daemon.server.to_string()).await;
        stored.with_context(|| key_sink::only_at_daemon(&key)).map(|()| key)
    };
    // Returning, where a signal would kill us, removes a staged file and ends a hook.
    let key = tokio::select! {
        key = agree => key?,
        () = signals.next() => return Err(anyhow!("interrupted")),
    };
    let _ = writeln!(io::stderr(), "key id {}", key.id());
    // Without this notice, systemd would restart a unit that lacks --every again and again.
    systemd::notify_ready();
    Ok(())
}

impl KeyArguments {
    pub fn check(&self) -> Result<(), clap::Error> {
        let is_printed = self.out.is_none() && self.exec.is_none();
        let cause = if is_printed && systemd::is_journal(io::stdout()) {
            "the key would be printed to the journal; give --out FILE or --exec CMD\n"
        } else if self.key_mode.is_some() && self.out.is_none() {
            "there is no file for --key-mode to apply to; give --out FILE\n"
        } else if self.expire_after.is_some() && self.expire_after <= self.every {
            "--expire-after must be longer than --every, or each key would expire before its renewal\n"
        } else {
            return Ok(());
        };
        Err(clap::Error::raw(ErrorKind::ArgumentConflict, cause))
    }

    pub fn request(&self) -> Result<KeyRequest> {
        let label = self.label.as_ref().map_or("", Name::as_str);
        Ok(KeyRequest::new(label, self.length.into())?.expiring(self.expire_after)?)
    }

    pub fn check_out(&self, is_key_file: impl FnOnce(&Path) -> bool) -> Result<()> {
        let Some(out) = &self.out else { return Ok(()) };
        let shown = out.display();
        ensure!(!out.is_dir(), "--out {shown} is a folder, not a regular file; name a file");
        ensure!(!is_key_file(out), "--out would overwrite {shown}, a key file in use");
        if let Some(mode) = self.key_mode {
            let out = staged::real_file(out);
            mode.warn_about(staged::folder_of(&out));
            mode.warn_if_closed(staged::folder_of(&out));
        }
        Ok(())
    }

    pub fn destination(&self) -> Destination {
        let hook = self.exec.clone().map(|command| Hook {
            command,
            folder: self.hook_folder.clone(),
            shows_output: !systemd::is_journal(io::stdout()),
            is_quoted: self.log_hook_output,
        });
        key_sink::destination(self.format, self.out.clone(), self.key_mode, hook)
    }
}
