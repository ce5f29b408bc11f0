//! Where this end's copy of a key goes: a file, a hook, or stdout.

use std::io::{self, Write};
use std::{path::Path, path::PathBuf, sync::Arc};

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;
use tercet_proto::Key;
use tercet_proto::internal::os::deliver::{Delivery, DeliveryError, Destination, Sink};
use tercet_proto::internal::os::{hook::Hook, key_mode::KeyMode, staged::Staged};
use tercet_proto::internal::program::process::off_thread;
use tercet_proto::internal::protocol::key::base64_line;
use zeroize::Zeroizing;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, ValueEnum)]
pub enum Format {
    Hex,
    Base64,
    Raw,
    Json,
}

/// With no file and no hook, the key is printed.
pub fn destination(
    format: Format,
    file: Option<PathBuf>,
    mode: Option<KeyMode>,
    hook: Option<Hook>,
) -> Destination {
    let encode = format.encoder();
    let print = Sink::Callback(Arc::new(move |key| {
        let text = encode(&key);
        let print = move || io::stdout().write_all(&text).and_then(|()| io::stdout().flush());
        Box::pin(async {
            // The reader of stdout may be stuck, and signals must still be handled meanwhile.
            let printed = off_thread(print).await.flatten();
            printed.map_err(|error| {
                DeliveryError::Callback(format!("cannot write to stdout: {error}").into())
            })
        })
    }));
    let sink = hook.map(Sink::Hook).or(file.is_none().then_some(print));
    Destination { file, mode, is_in_client_folder: false, encode, sink }
}

/// Checks that a key could be stored, since the daemon must not replace its key while this end has
/// nowhere to put the new one. This blocks.
pub fn check(to: &Destination) -> Result<()> {
    let mode = to.mode.unwrap_or_default();
    to.file.iter().try_for_each(|out| Staged::probe(out, mode).with_context(|| unwritable(out)))
}

pub async fn stage(to: &Destination, key: &Key) -> Result<Delivery> {
    let staged = Delivery::stage(to, key).await;
    staged.with_context(|| unwritable(&to.file.clone().unwrap_or_default()))
}

/// Stores a key that does not expire.
pub async fn store(to: &Destination, key: &Key, peer: &str) -> Result<()> {
    stage(to, key).await?.finish(key, peer, to.sink.as_ref(), || {}).await.map_err(explain)
}

pub fn explain(error: DeliveryError) -> anyhow::Error {
    match error {
        DeliveryError::Hook(error) => anyhow!("--exec {error}"),
        DeliveryError::File(error) => anyhow!(error).context("cannot replace --out"),
        other => anyhow!("{other}"),
    }
}

/// What it means that this end has failed to store a key.
pub fn only_at_daemon(key: &Key) -> String {
    format!("the daemon holds key {}, but this end does not", key.id())
}

fn unwritable(out: &Path) -> String {
    format!("cannot write {}", out.display())
}

impl Format {
    fn encoder(self) -> fn(&Key) -> Zeroizing<Vec<u8>> {
        match self {
            Self::Raw => |key| key.as_bytes().to_vec().into(),
            Self::Base64 => |key| joined(&[&base64_line(key.as_bytes())]),
            Self::Hex => |key| joined(&[&Zeroizing::new(hex::encode(key.as_bytes())), "\n"]),
            // The JSON is written by hand, so that no unwiped copy of the key is made. No field can
            // need an escape.
            Self::Json => |key| {
                let label = key.label().map_or("null".into(), |label| format!("\"{label}\""));
                let rest = format!("\",\"id\":\"{}\",\"label\":{label}}}\n", key.id());
                joined(&["{\"key\":\"", base64_line(key.as_bytes()).trim_end(), &rest])
            },
        }
    }
}

fn joined(parts: &[&str]) -> Zeroizing<Vec<u8>> {
    parts.concat().into_bytes().into()
}
