//! The daemon's answers, as text for a person.

use serde_json::Value;

pub fn status(report: &Value) -> String {
    let [version, state, started, pid] =
        ["version", "state", "started", "pid"].map(|field| text(&report[field]));
    let mut lines = format!("tercetd {version} is {state}; process {pid}, started {started}\n");
    for fingerprint in list(&report["fingerprints"]) {
        lines += &format!("identity: {}\n", text(fingerprint));
    }
    let parts =
        report["sandbox"].as_object().into_iter().flatten().filter(|(_, is_on)| is_on.is_boolean());
    let parts = parts.map(|(name, is_on)| {
        format!(
            "; {} {}",
            text(&name.replace('_', " ").into()),
            if is_on == true { "yes" } else { "NO" }
        )
    });
    lines += &format!(
        "sandbox: {}{}\n",
        text(report.pointer("/sandbox/mode").unwrap_or(&Value::Null)),
        parts.collect::<String>()
    );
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
    let tables =
        table(
            "CLIENT,SERVICES,PUBLISH,KEYS,SOURCE,FINGERPRINT",
            rows("clients", &["source", "fingerprint"]),
        ) + &table("INVITED,SERVICES,PUBLISH,KEYS,EXPIRES", rows("invitations", &["expires"]));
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
    Some(list(value).map(text).collect::<Vec<_>>().join(","))
        .filter(|all| !all.is_empty())
        .unwrap_or("-".into())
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
