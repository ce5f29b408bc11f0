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
            let cell = |field: &&str| match (*field, &item[field]) {
                ("groups", groups) => names(groups),
                ("expires", Value::Null) => "never".into(),
                ("uses_left", Value::Null) => {
                    if item["reusable"] == true { "unlimited" } else { "1" }.into()
                }
                ("last_seen", _) if item["connected"] == true => "now".into(),
                (_, value) => text(value),
            };
            [text(&item["name"])]
                .into_iter()
                .chain(rights(item))
                .chain(fields.iter().map(cell))
                .collect()
        };
        list(&report[name]).map(row).collect()
    };
    let listed = rows(
        "clients",
        &[
            "source",
            "fingerprint",
            "groups",
            "invitation",
            "joined",
            "last_seen",
            "last_from",
            "until",
        ],
    );
    let invited =
        rows("invitations", &["expires", "groups", "uses_left", "valid_for", "until", "ephemeral"]);
    let tables = table(
        "CLIENT,SERVICES,PUBLISH,KEYS,SOURCE,FINGERPRINT,GROUPS,INVITATION,JOINED,SEEN,FROM,UNTIL",
        listed,
    ) + &table(
        "INVITED,SERVICES,PUBLISH,KEYS,EXPIRES,GROUPS,USES LEFT,VALID FOR,UNTIL,EPHEMERAL",
        invited,
    );
    match tables.strip_prefix('\n') {
        Some(tables) => tables.into(),
        None => "no clients yet; add one with `tercetd invite NAME --address HOST`\n".into(),
    }
}

/// A client as `set` has left it.
pub fn changed(answer: &Value) -> String {
    let client = &answer["client"];
    let ([services, publish, keys], name, groups) =
        (rights(client), text(&client["name"]), names(&client["groups"]));
    let until = if client["until"].is_null() { "never".into() } else { text(&client["until"]) };
    let ended = if answer["has_ended"] == true { " (its access has ended)" } else { "" };
    format!(
        "client:    {name}\ngroups:    {groups}\nservices:  {services}\npublish:   {publish}\nkeys:      {keys}\nuntil:     {until}{ended}\n"
    )
}

/// What `revoke` has done, and any warning that goes with that.
pub fn revoked(name: &str, answer: &Value) -> (String, String) {
    let count = |field| answer[field].as_u64().filter(|count| *count > 0);
    let done = match (answer["was_client"] == true, count("clients_removed")) {
        (true, None) => format!("revoked {name}\n"),
        (true, Some(count)) => {
            format!("revoked {name}, and the clients of an invitation of that name: {count}\n")
        }
        (false, None) => format!("withdrew the invitation for {name}\n"),
        (false, Some(count)) => {
            format!("withdrew the invitation for {name}, and revoked its clients: {count}\n")
        }
    };
    let open = answer["open_invitation"].as_str().map(|open| {
format!("warning: {name} joined by the invitation {open}, which is still open, so whoever holds it can join with a new key; `tercetd revoke {open}` withdraws it\n")
});
    let left = count("clients_left").map(|count| {
format!("warning: the clients that joined by {name} stay ({count} in all); `tercetd revoke {name} --with-clients` removes them\n")
});
    (done, open.into_iter().chain(left).collect())
}

/// Warnings of the names that a client was given, and that the daemon lacks.
pub fn unknown(answer: &Value) -> String {
    list(&answer["unknown"])
        .map(|it| format!("warning: the daemon has no {}\n", text(it)))
        .collect()
}

/// What to tell the operator beside an invitation.
pub fn advice(name: &str, answer: &Value) -> String {
    let address = text(&answer["address"]);
    let expires =
        if answer["expires"].is_null() { "it is revoked".into() } else { text(&answer["expires"]) };
    let (who, own_name) = match answer["uses"].as_str() {
        None => ("one client".into(), ""),
        Some("unlimited") => ("any number of machines".into(), ".NAME"),
        Some("1") => ("one machine".into(), ".NAME"),
        Some(_) => (format!("up to {} machines", text(&answer["uses"])), ".NAME"),
    };
    let psk = if answer["has_psk"] == true {
        " --psk FILE`, with a copy of the daemon's PSK"
    } else {
        "`"
    };
    let mut lines = format!(
        "This lets {who} join {address} as {name}{own_name}, until {expires}.\n\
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
    lines + &unknown(answer)
}

/// A client's services, published names and right to keys.
fn rights(client: &Value) -> [String; 3] {
    let services =
        if client["services"].is_null() { "(all)".into() } else { names(&client["services"]) };
    [services, names(&client["publish"]), if client["keys"] == true { "yes" } else { "no" }.into()]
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
