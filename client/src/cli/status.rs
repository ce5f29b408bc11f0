//! `tercet status`. Programs read its JSON, so fields may be added, and never changed.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Value, json};
use tercet_proto::Name;
use tercet_proto::internal::{log::presentable, text::Files, wire::FEATURES};

use super::{arguments::DaemonArguments, calling::Calling};
use crate::error::{Error, ErrorKind, Step};
use crate::join::{Report, Rights};

pub async fn run(arguments: &DaemonArguments, json: bool) -> Result<()> {
    let ask = async {
        let report = Calling::find(arguments)?.client(&Files::default())?.report().await?;
        let address = report.address.to_string();
        anyhow::Ok((report, address))
    };
    match ask.await {
        Ok((report, address)) if json => writeln!(io::stdout(), "{}", to_json(&report, &address))?,
        Ok((report, address)) => io::stdout().write_all(show(&report, &address).as_bytes())?,
        Err(usage) if usage.is::<clap::Error>() => return Err(usage),
        Err(error) => {
            let step = error.downcast_ref().map_or("keys", step_of);
            if json {
                let _ = writeln!(
                    io::stdout(),
                    "{}",
                    json!({ "ok": false, "step": step, "error": presentable(&format!("{error:#}")) })
                );
            }
            return Err(error.context(format!("failed at the step `{step}`")));
        }
    }
    Ok(())
}

pub fn show_rights(Rights { name, services, publish, keys, udp }: &Rights) -> String {
    let shown = |name: &Name| format!("{name}{}", if udp.contains(name) { " (UDP)" } else { "" });
    let list = |names: &[Name]| {
        if names.is_empty() {
            "none".into()
        } else {
            Vec::from_iter(names.iter().map(shown)).join(", ")
        }
    };
    let (services, publish, keys) =
        (list(services), list(publish), if *keys { "yes" } else { "no" });
    format!(
        "you are:     {name}\nservices:    {services}\npublish:     {publish}\nkeys:        {keys}\n"
    )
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

fn features(report: &Report) -> Vec<&'static str> {
    FEATURES.iter().filter(|(bit, _)| report.features & bit != 0).map(|(_, name)| *name).collect()
}

fn show(report: &Report, address: &str) -> String {
    let key = report.server.map_or("none".into(), |key| key.to_string());
    let rights = report
        .rights
        .as_ref()
        .map_or("you are:     let in; this daemon cannot say more\n".into(), show_rights);
    let features =
        Some(features(report).join(", ")).filter(|all| !all.is_empty()).unwrap_or("none".into());
    let round_trip = report.round_trip.as_secs_f64() * 1e3;
    format!(
        "daemon:      {address}\nits key:     {key}\n{rights}features:    {features}\nround trip:  {round_trip:.1} ms\n"
    )
}

fn to_json(report: &Report, address: &str) -> Value {
    let (rights, names) = (report.rights.as_ref(), |names: &[Name]| {
        Vec::from_iter(names.iter().map(Name::to_string))
    });
    json!({
        "ok": true,
        "address": address,
        "fingerprint": report.server.map(|key| key.to_string()),
        "name": rights.map(|rights| rights.name.as_str()),
        "services": rights.map(|rights| names(&rights.services)),
        "publish": rights.map(|rights| names(&rights.publish)),
        "udp": rights.map(|rights| names(&rights.udp)),
        "keys": rights.map(|rights| rights.keys),
        "features": features(report),
        "round_trip_ms": report.round_trip.as_micros() as f64 / 1e3,
    })
}
