//! `tercet key`: agree on a key and deliver it, once or for ever.

use std::{
    fs,
    io::{self, Write},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use humantime::format_duration;
use tercet_proto::{
    Key, Name,
    key::base64_line,
    os::{
        hook::Hook,
        process::{self, StopSignals},
        staged::{self, Staged},
    },
};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};
use zeroize::Zeroizing;

use super::arguments::{Format, KeyArguments};
use crate::{Client, backoff::Backoff};

/// How long a renewal under way may delay a stop. Cutting it short could leave the ends apart.
const STOP_GRACE: Duration = Duration::from_secs(5);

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
        rotate(&client, arguments, every, signals).await;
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

async fn rotate(
    client: &Client,
    arguments: &KeyArguments,
    every: Duration,
    mut signals: StopSignals,
) {
    let label = arguments.label.as_ref().map_or("", Name::as_str);
    let mut backoff = Backoff::for_reconnecting();
    let mut due = Instant::now();
    process::notify_ready();
    loop {
        let overdue = || format_duration(Duration::from_secs(due.elapsed().as_secs()));
        let started = Instant::now();
        let mut renewal = Box::pin(renew(client, arguments));
        let outcome = loop {
            tokio::select! {
                outcome = &mut renewal => break outcome,
                () = sleep(every.clamp(Duration::from_secs(1), Duration::from_secs(10))) => {
                    warn!(%label, "the key is overdue by {}; still waiting", overdue());
                }
                () = signals.next() => {
                    process::notify_stopping();
                    tokio::select! {
                        outcome = timeout(STOP_GRACE, renewal) => match outcome {
                            Ok(Ok(key)) => info!(%label, key_id = %key.id(), "new key"),
                            _ => warn!(%label, "stopped during a renewal, so the two ends may differ"),
                        },
                        () = signals.next() => {}
                    }
                    return;
                }
            }
        };
        let next = match outcome {
            Ok(key) => {
                info!(%label, key_id = %key.id(), "new key");
                backoff.reset();
                due = started + every;
                due
            }
            Err(error) => {
                warn!(%label, "the key is overdue by {}: {error:#} (retrying)", overdue());
                Instant::now() + backoff.next_delay()
            }
        };
        tokio::select! {
            () = sleep_until(next) => {}
            () = signals.next() => return process::notify_stopping(),
        }
    }
}

/// Asks for a key, stages the file, runs the hook, then renames, in the same order as the daemon.
async fn renew(client: &Client, arguments: &KeyArguments) -> Result<Key> {
    check_out(arguments)?;
    let key =
        client.key(arguments.label.as_ref().map(Name::as_str), arguments.length.into()).await?;
    let deliver = async {
        let text = encode(&key, arguments.format);
        let staged = arguments.out.as_ref().map(|out| stage(out, &text)).transpose()?;
        if let Some(command) = arguments.exec.clone() {
            let hook = Hook { command, folder: None, shows_output: true };
            hook.run(&key, &client.server().to_string())
                .await
                .map_err(|error| anyhow!("--exec {error}"))?;
        } else if staged.is_none() {
            let mut stdout = io::stdout();
            stdout
                .write_all(&text)
                .and_then(|()| stdout.flush())
                .context("cannot write to stdout")?;
        }
        staged.map(Staged::commit).transpose().context("cannot replace --out")
    };
    deliver
        .await
        .with_context(|| format!("the daemon holds key {}, but this end does not", key.id()))?;
    Ok(key)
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
    stage(out, b"\n").map(drop)
}

fn stage(out: &Path, text: &[u8]) -> Result<Staged> {
    Staged::write(out, text, 0o600).with_context(|| format!("cannot write {}", out.display()))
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
