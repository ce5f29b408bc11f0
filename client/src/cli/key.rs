//! `tercet key`: agree on a key and deliver it, once or for ever.

use std::io::{self, Write};
use std::{fs, path::Path};

use anyhow::{Context, Result, anyhow, ensure};
use tercet_proto::internal::deliver::{DeliveryError, deliver};
use tercet_proto::internal::staged::{self, Staged};
use tercet_proto::internal::{hook::Hook, key::base64_line, signals::StopSignals};
use tercet_proto::{Key, Name};
use zeroize::Zeroizing;

use super::arguments::{Format, KeyArguments};
use crate::{client::Client, tunnel::rotate};

pub async fn run(arguments: &KeyArguments) -> Result<()> {
    let client = arguments.daemon.client()?;
    let mut signals = StopSignals::new()?;
    if let Some(out) = &arguments.out {
        ensure!(
            !arguments.daemon.uses_file(out),
            "--out would overwrite {}, a key file in use",
            out.display()
        );
    }
    if let Some(every) = arguments.every {
        check_out(arguments)?;
        let label = arguments.label.as_ref().map_or("", Name::as_str);
        rotate::run(label, every, signals, async || renew(&client, arguments).await).await;
        return Ok(());
    }
    // Returning, where a signal would kill us, removes a staged file and ends a hook.
    let key = tokio::select! {
        key = renew(&client, arguments) => key?,
        () = signals.next() => return Err(anyhow!("interrupted")),
    };
    let _ = writeln!(io::stderr(), "key id {}", key.id());
    Ok(())
}

async fn renew(client: &Client, arguments: &KeyArguments) -> Result<Key> {
    check_out(arguments)?;
    let key =
        client.key(arguments.label.as_ref().map(Name::as_str), arguments.length.into()).await?;
    let stored = store(&key, &client.server().to_string(), arguments).await;
    stored.with_context(|| format!("the daemon holds key {}, but this end does not", key.id()))?;
    Ok(key)
}

async fn store(key: &Key, peer: &str, arguments: &KeyArguments) -> Result<()> {
    let (text, out) = (encode(key, arguments.format), arguments.out.clone());
    let hook =
        arguments.exec.clone().map(|command| Hook { command, folder: None, shows_output: true });
    if out.is_none() && hook.is_none() {
        let printed = io::stdout().write_all(&text).and_then(|()| io::stdout().flush());
        return printed.context("cannot write to stdout");
    }
    let delivered = deliver(key, peer, out.clone().zip(Some(text)), hook.as_ref(), || {}).await;
    delivered.map_err(|error| match error {
        DeliveryError::Stage(error) => anyhow!(error).context(unwritable(&out.unwrap_or_default())),
        DeliveryError::Hook(error) => anyhow!("--exec {error}"),
        DeliveryError::Rename(error) => anyhow!(error).context("cannot replace --out"),
    })
}

/// The daemon must not replace its key while this end has nowhere to put the new one.
fn check_out(arguments: &KeyArguments) -> Result<()> {
    let Some(out) = &arguments.out else { return Ok(()) };
    for entry in fs::read_dir(staged::folder_of(out))
        .into_iter()
        .flatten()
        .flatten()
        .filter(staged::is_abandoned)
    {
        let _ = fs::remove_file(entry.path());
    }
    Staged::write(out, b"\n", 0o600).map(drop).with_context(|| unwritable(out))
}

fn unwritable(out: &Path) -> String {
    format!("cannot write {}", out.display())
}

fn encode(key: &Key, format: Format) -> Zeroizing<Vec<u8>> {
    let base64 = base64_line(key.as_bytes());
    Zeroizing::new(match format {
        Format::Raw => key.as_bytes().into(),
        Format::Base64 => base64.as_bytes().into(),
        Format::Hex => [Zeroizing::new(hex::encode(key.as_bytes())).as_str(), "\n"].concat().into(),
        // By hand, so that the key is copied nowhere unwiped. No field can need an escape.
        Format::Json => {
            let label = key.label().map_or("null".into(), |label| format!("\"{label}\""));
            let rest = format!("\",\"id\":\"{}\",\"label\":{label}}}\n", key.id());
            ["{\"key\":\"", base64.trim_end(), &rest].concat().into()
        }
    })
}
