//! The daemon's answers, as text for a person.

use serde_json::Value;

pub fn status(report: &Value) -> String {
    let [version, state, started, pid] =
        ["version", "state", "started", "pid"].map(|field| text(&report[field]));
    let mut lines = format!("tercetd {version} is {state}; process {pid}, started {started}\n");
    for fingerprint in list(&report["fingerprints"]) {
        lines += &format!("identity: {}\n", text(fingerprint));
    }
    lines += &format!("sandbox: {}", text(report.pointer("/sandbox/mode").unwrap_or(&Value::Null)));
    for (name, is_on) in fields(&report["sandbox"]).filter(|(_, is_on)| is_on.is_boolean()) {
        lines += &format!("; {name} {}", if is_on == true { "yes" } else { "NO" });
    }
    lines += &format!("\nlast reload: {}\n", reload(&report["last_reload"]));

    let rows = |name: &str, fields: &[&str]| {
        let row = |item: &Value| fields.iter().map(|field| text(&item[field])).collect();
        list(&report[name]).map(row).collect()
    };
    let limits = fields(&report["limits"])
        .map(|(name, limit)| vec![name, text(&limit["used"]), text(&limit["max"])]);
    let publishers = rows("publishers", &["client", "service", "from", "parked"]);
    let traffic = ["name", "channels", "tunnels", "bytes_to_client", "bytes_from_client"];
    lines
        + &table("LISTENER,FOR,SERVICE", rows("listeners", &["address", "for", "service"]))
        + &table("LIMIT,USED,MAX", limits.collect())
        + &table("PUBLISHER,SERVICE,FROM,PARKED", publishers)
        + &table("CLIENT,CHANNELS,TUNNELS,BYTES TO,BYTES FROM", rows("clients", &traffic))
}

pub fn clients(report: &Value) -> String {
    let rows = |name: &str, fields: &[&str]| {
        let row = |item: &Value| {
            let services =
                if item["services"].is_null() { "(all)".into() } else { names(&item["services"]) };
            let keys = if item["keys"] == true { "yes" } else { "no" };
            let rights = [text(&item["name"]), services, names(&item["publish"]), keys.into()];
            rights.into_iter().chain(fields.iter().map(|field| text(&item[field]))).collect()
        };
        list(&report[name]).map(row).collect()
    };
    let listed = rows("clients", &["source", "fingerprint"]);
    let tables = table("CLIENT,SERVICES,PUBLISH,KEYS,SOURCE,FINGERPRINT", listed)
        + &table("INVITED,SERVICES,PUBLISH,KEYS,EXPIRES", rows("invitations", &["expires"]));
    match tables.strip_prefix('\n') {
        Some(tables) => tables.into(),
        None => "no clients yet; add one with `tercetd invite NAME --address HOST`\n".into(),
    }
}

/// What to tell the operator beside an invitation.
pub fn advice(name: &str, answer: &Value) -> String {
    let [address, expires] = ["address", "expires"].map(|field| text(&answer[field]));
    let psk = if answer["has_psk"] == true {
        " --psk FILE`, with a copy of the daemon's PSK"
    } else {
        "`"
    };
    let mut lines = format!(
        "This lets one client join {address} as {name}, until {expires}.\n\
         Send it privately. The client then runs `tercet join INVITATION{psk}.\n"
    );
    if answer["replaces"] == true {
        lines += &format!("The earlier invitation for {name} no longer works.\n");
    }
    if answer["old_keys"].is_string() {
        let folder = text(&answer["old_keys"]);
        lines += &format!(
            "warning: {folder} holds the keys of an earlier {name}, which will pass for the new client's; \
         remove that folder unless this is the same client\n"
        );
    }
    list(&answer["unknown"])
        .fold(lines, |lines, flag| lines + &format!("warning: the daemon has no {}\n", text(flag)))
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

fn names(value: &Value) -> String {
    let all = Vec::from_iter(list(value).map(text)).join(",");
    if all.is_empty() { "-".into() } else { all }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// An object's fields, with their names as words.
fn fields(object: &Value) -> impl Iterator<Item = (String, &Value)> {
    let fields = object.as_object().into_iter().flatten();
    fields.map(|(name, value)| (text(&name.replace('_', " ").into()), value))
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.replace(char::is_control, " "),
        other => other.to_string(),
    }
}
