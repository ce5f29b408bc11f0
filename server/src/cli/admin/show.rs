//! The daemon's report, as text for a person.

use serde_json::Value;

pub fn status(report: &Value) -> String {
    let [version, state, started, pid] =
        ["version", "state", "started", "pid"].map(|field| text(&report[field]));
    let mut lines = format!("tercetd {version} is {state}; process {pid}, started {started}\n");
    for fingerprint in list(&report["fingerprints"]) {
        lines += &format!("identity: {}\n", text(fingerprint));
    }
    lines += &format!("last reload: {}\n", reload(&report["last_reload"]));

    let rows = |name: &str, fields: &[&str]| {
        let row = |item: &Value| fields.iter().map(|field| text(&item[field])).collect();
        list(&report[name]).map(row).collect()
    };
    let limits = report["limits"].as_object().into_iter().flatten().map(|(name, limit)| {
        vec![text(&name.replace('_', " ").into()), text(&limit["used"]), text(&limit["max"])]
    });
    let traffic = ["name", "channels", "tunnels", "bytes_to_client", "bytes_from_client"];
    lines
        + &table("LISTENER,FOR,SERVICE", rows("listeners", &["address", "for", "service"]))
        + &table("LIMIT,USED,MAX", limits.collect())
        + &table(
            "PUBLISHER,SERVICE,FROM,PARKED",
            rows("publishers", &["client", "service", "from", "parked"]),
        )
        + &table("CLIENT,CHANNELS,TUNNELS,BYTES TO,BYTES FROM", rows("clients", &traffic))
}

/// The settings that a reload left for a restart, with commas between them.
pub fn needing_restart(reload: &Value) -> String {
    list(&reload["needs_restart"]).map(text).collect::<Vec<_>>().join(", ")
}

fn reload(last: &Value) -> String {
    let (time, left) = (text(&last["time"]), needing_restart(last));
    match last["ok"].as_bool() {
        None => "none".into(),
        Some(true) if left.is_empty() => format!("ok at {time}"),
        Some(true) => format!("ok at {time}, but a restart is needed for {left}"),
        Some(false) => format!("failed at {time}: {}", text(&last["error"])),
    }
}

fn table(heading: &str, mut rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    rows.insert(0, heading.split(',').map(Into::into).collect());
    let width = |column| rows.iter().filter_map(|row| row.get(column).map(String::len)).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        format!("\n{}", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect::<String>() + "\n"
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.replace(char::is_control, " "),
        other => other.to_string(),
    }
}
