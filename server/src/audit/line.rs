//! Lines of the audit log, each one JSON object. Programs read them, so fields may be added, and never
//! changed.

use std::{fmt::Display, io::Write, time::SystemTime};

use tercet_proto::{Fingerprint, Name};

use crate::policy::{date, entry::Entry, rights::Rights};

/// Whole lines. Each field is added to the last of them.
#[derive(Default)]
pub struct Lines(pub Vec<u8>);

const END: &[u8] = b"}\n";

impl Lines {
    pub fn add(
        &mut self,
        event: &str,
        client: Option<&Name>,
        key: Option<&Fingerprint>,
    ) -> &mut Self {
        self.add_at(SystemTime::now(), event, client, key)
    }

    pub fn add_at(
        &mut self,
        time: SystemTime,
        event: &str,
        client: Option<&Name>,
        key: Option<&Fingerprint>,
    ) -> &mut Self {
        let _ = writeln!(self.0, r#"{{"time":"{}","event":"{event}"}}"#, date::with_millis(time));
        self.field("client", |out| text_or_null(out, client))
            .field("fingerprint", |out| text_or_null(out, key))
    }

    /// Like the other fields, this is left out if it is `None`.
    pub fn text(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        if value.is_some() { self.field(name, |out| text_or_null(out, value)) } else { self }
    }

    pub fn time(&mut self, name: &str, value: Option<SystemTime>) -> &mut Self {
        self.text(name, value.map(date::show))
    }

    /// For a number or a `bool`.
    pub fn number(&mut self, name: &str, value: Option<impl Display>) -> &mut Self {
        let Some(value) = value else { return self };
        self.field(name, |out| drop(write!(out, "{value}")))
    }

    /// A client's own rights, its groups and its limits.
    pub fn rights(&mut self, entry: &Entry) -> &mut Self {
        self.grants(&entry.rights).list("groups", &entry.groups).time("until", entry.until);
        self.number("ephemeral_seconds", entry.ephemeral.map(|it| it.as_secs_f64()))
    }

    pub fn grants(&mut self, Rights { services, publish, keys }: &Rights) -> &mut Self {
        self.list("services", services).list("publish", publish).number("keys", Some(keys))
    }

    fn list(&mut self, name: &str, items: &[impl Display]) -> &mut Self {
        let items = Vec::from_iter(items.iter().map(ToString::to_string));
        self.field(name, |out| drop(serde_json::to_writer(out, &items)))
    }

    fn field(&mut self, name: &str, value: impl FnOnce(&mut Vec<u8>)) -> &mut Self {
        self.0.truncate(self.0.len().saturating_sub(END.len()));
        self.0.extend([b",\"", name.as_bytes(), b"\":"].into_iter().flatten());
        value(&mut self.0);
        self.0.extend(END);
        self
    }
}

fn text_or_null(out: &mut Vec<u8>, value: Option<impl Display>) {
    match value {
        Some(value) => drop(serde_json::to_writer(out, &format_args!("{value}"))),
        None => out.extend(b"null"),
    }
}
