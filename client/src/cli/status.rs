//! `tercet status`. Programs read its JSON, so fields may be added, and never changed.

use std::{borrow::Borrow, io, io::Write, time::SystemTime};

use anyhow::Result;
use serde::Serialize;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::os::text::Files;
use tercet_proto::internal::program::log::presentable;
use tercet_proto::internal::protocol::wire::{FEATURES, FLEET};
use tercet_proto::{Fingerprint, Name};

use super::{arguments::DaemonArguments, connection_config::ConnectionConfig};
use crate::error::{Error, ErrorKind, Step};
use crate::join::{Report, Rights};

/// The fields from `name` to `keys` are null if the daemon is too old to tell them.
#[derive(Serialize)]
struct Success<'a> {
    ok: bool,
    address: &'a Endpoint,
    fingerprint: Option<Fingerprint>,
    name: Option<&'a Name>,
    services: Option<&'a Vec<Name>>,
    publish: Option<&'a Vec<Name>>,
    udp: Option<&'a Vec<Name>>,
    keys: Option<bool>,
    /// When this client's access ends, if it does.
    until: Option<String>,
    features: Vec<&'static str>,
    round_trip_ms: f64,
}

#[derive(Serialize)]
struct Failure<'a> {
    ok: bool,
    step: &'a str,
    error: &'a str,
}

pub async fn run(arguments: &DaemonArguments, json: bool) -> Result<()> {
    let ask = async {
        anyhow::Ok(ConnectionConfig::find(arguments)?.client(&Files::default())?.report().await?)
    };
    match ask.await {
        Ok(report) if json => print_json(&success(&report)),
        Ok(report) => Ok(io::stdout().write_all(show(&report).as_bytes())?),
        Err(usage) if usage.is::<clap::Error>() => Err(usage),
        Err(error) => {
            let (step, cause) =
                (error.downcast_ref().map_or("keys", step_of), format!("{error:#}"));
            if json {
                let _ = print_json(&Failure { ok: false, step, error: &presentable(&cause) });
            }
            Err(error.context(format!("failed at the step `{step}`")))
        }
    }
}

fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(value)?)?)
}

fn success(report: &Report) -> Success<'_> {
    let rights = report.rights.as_ref();
    Success {
        ok: true,
        address: &report.address,
        fingerprint: report.server,
        name: rights.map(|rights| &rights.name),
        services: rights.map(|rights| &rights.services),
        publish: rights.map(|rights| &rights.publish),
        udp: rights.map(|rights| &rights.udp),
        keys: rights.map(|rights| rights.keys),
        until: rights.and_then(|rights| rights.until).map(date),
        features: features(report),
        round_trip_ms: report.round_trip.as_micros() as f64 / 1e3,
    }
}

pub fn show_rights(Rights { name, services, publish, keys, udp, until, .. }: &Rights) -> String {
    let shown = |name: &Name| format!("{name}{}", if udp.contains(name) { " (UDP)" } else { "" });
    let list = |names: &[Name]| list(names.iter().map(shown));
    let (services, publish) = (list(services), list(publish));
    let keys = if *keys { "yes" } else { "no" };
    let until = until.map(|at| format!("until:       {}\n", date(at))).unwrap_or_default();
    format!(
        "you are:     {name}\nservices:    {services}\npublish:     {publish}\nkeys:        {keys}\n{until}"
    )
}

fn date(at: SystemTime) -> String {
    humantime::format_rfc3339_seconds(at).to_string()
}

fn list<T: Borrow<str>>(words: impl IntoIterator<Item = T>) -> String {
    let words = Vec::from_iter(words);
    if words.is_empty() { "none".into() } else { words.join(", ") }
}

fn step_of(error: &Error) -> &'static str {
    match error.step() {
        Step::Lookup => "lookup",
        Step::Connect => "connect",
        Step::Proxy => "proxy",
        Step::Fetch => "fetch",
        Step::Handshake => "handshake",
        Step::Request if error.kind() == ErrorKind::Unauthorized => "authorization",
        Step::Request => "request",
    }
}

/// `FLEET` is offered only to learn when access ends, which is shown by itself.
fn features(report: &Report) -> Vec<&'static str> {
    FEATURES
        .iter()
        .filter(|(bit, _)| report.features & !FLEET & bit != 0)
        .map(|(_, name)| *name)
        .collect()
}

fn show(report: &Report) -> String {
    let address = &report.address;
    let key = report.server.map_or("none".into(), |key| key.to_string());
    let unknown = "you are:     let in; this daemon cannot say more\n";
    let rights = report.rights.as_ref().map_or(unknown.into(), show_rights);
    let features = list(features(report));
    let round_trip = report.round_trip.as_secs_f64() * 1e3;
    format!(
        "daemon:      {address}\nits key:     {key}\n{rights}features:    {features}\nround trip:  {round_trip:.1} ms\n"
    )
}
