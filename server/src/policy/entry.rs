//! One client's line, apart from its key.

use std::fmt;
use std::time::{Duration, SystemTime};

use tercet_proto::internal::os::keyfile::Line;
use tercet_proto::{FileError, Name};

use super::date;
use super::options::{MARKER, NO_RIGHTS, OF_CLIENT, Options, word_for};
use super::rights::{Pattern, Rights};

#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub name: Name,
    /// Its own rights, to which its groups add theirs.
    pub rights: Rights,
    pub groups: Vec<Name>,
    pub until: Option<SystemTime>,
    /// It is removed once it has had no channel for this long.
    pub ephemeral: Option<Duration>,
    /// The invitation that it joined by, and when. Version 0.1.1 kept neither.
    pub invitation: Option<Name>,
    pub joined: Option<SystemTime>,
}

impl Entry {
    /// A client in a group has no rights of its own but those that the options give.
    pub fn new(name: Name, options: Options) -> Self {
        let has_groups = options.groups.as_ref().is_some_and(|groups| !groups.is_empty());
        let rights = options.rights(if has_groups { Rights::default() } else { Rights::usual() });
        let Options { groups, until, ephemeral, invitation, joined, .. } = options;
        let (groups, until) = (groups.unwrap_or_default(), until.flatten());
        Self { name, rights, groups, until, ephemeral, invitation, joined }
    }

    /// Reads a name and its options.
    pub fn read(line: &mut Line<'_>) -> Result<Self, FileError> {
        Ok(Self::new(read_name(line)?, Options::read(line, OF_CLIENT)?))
    }

    /// This entry, with whatever `options` change.
    pub fn changed(&self, options: &Options, now: SystemTime) -> Self {
        let until =
            options.valid_for.map(|time| Some(date::writable(now + time))).or(options.until);
        Self {
            rights: options.rights(self.rights.clone()),
            groups: options.groups.clone().unwrap_or_else(|| self.groups.clone()),
            until: until.unwrap_or(self.until),
            ..self.clone()
        }
    }

    /// Why the client is no longer let in, if its time is over.
    pub fn ending(&self) -> Option<String> {
        let until = self.until.filter(|until| *until <= SystemTime::now())?;
        Some(format!("this client's access ended at {}", date::show(until)))
    }

    /// The options that version 0.1.1 reads, and those that it does not.
    ///
    /// A draining 0.1.1 obeys a revocation only if it can read the whole file. Where it could not keep
    /// to a line's limits, it is shown no rights.
    pub fn words(&self) -> (Vec<String>, Vec<String>) {
        let Rights { services, publish, keys } = &self.rights;
        let is_usual = *services == Rights::usual().services;
        let mut patterns = services.iter().filter(|_| !is_usual).chain(publish);
        let is_plain = self.until.is_none() && patterns.all(Pattern::is_plain_name);
        let (mut old, mut new) = (Vec::new(), Vec::new());
        if !is_plain {
            old.extend(NO_RIGHTS.map(String::from));
        }
        let mut add = |is_old, word| if is_old { old.push(word) } else { new.push(word) };
        // With groups, or after those two words, a right that is left out would be read as denied.
        let is_explicit = !is_plain || !self.groups.is_empty();
        if !is_usual || is_explicit {
            add(is_plain && !is_usual, format!("services={}", services.join(",")));
        }
        if !publish.is_empty() {
            add(is_plain, format!("publish={}", publish.join(",")));
        }
        if !keys || is_explicit {
            add(is_plain, format!("keys={}", if *keys { "yes" } else { "no" }));
        }
        let others = [
            ("groups", (!self.groups.is_empty()).then(|| self.groups.join(","))),
            ("until", self.until.map(date::exact)),
            ("ephemeral", self.ephemeral.map(word_for)),
            ("invitation", self.invitation.as_ref().map(Name::to_string)),
            ("joined", self.joined.map(date::exact)),
        ];
        new.extend(
            others.into_iter().filter_map(|(option, value)| Some(format!("{option}={}", value?))),
        );
        (old, new)
    }

    /// The name and the options, with `more` among those after the marker.
    pub fn line_with(&self, more: impl IntoIterator<Item = String>) -> String {
        let (old, mut new) = self.words();
        new.extend(more);
        let marker = Vec::from_iter((!new.is_empty()).then(|| MARKER.to_owned()));
        [vec![self.name.to_string()], old, marker, new].concat().join(" ")
    }
}

pub fn read_name(line: &mut Line<'_>) -> Result<Name, FileError> {
    let name = if line.peek().is_some_and(|word| word.contains('=')) { None } else { line.name()? };
    name.ok_or_else(|| line.error("the client's name is missing; put it straight after the key"))
}

/// The name and the options, as `read` takes them.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line_with([]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Entry {
        Entry::read(&mut Line::new(1, text).unwrap()).unwrap()
    }

    #[test]
    fn a_line_reads_back_the_same_and_never_shows_an_old_daemon_more_than_it_grants() {
        let choices: [&[&str]; 5] = [
            &["", "services=", "services=a,b", "services=*", "services=a,db-*"],
            &["", "publish=a", "publish=*"],
            &["", "keys=yes", "keys=no"],
            &["", "groups=", "groups=g,h"],
            &["", "until=2027-01-31", "ephemeral=90s invitation=i joined=2026-01-01T00:00:00.001Z"],
        ];
        let extend = |lines: Vec<String>, words: &[&str]| {
            lines
                .iter()
                .flat_map(|line| words.iter().map(move |word| format!("{line} {word}")))
                .collect()
        };
        for line in choices.into_iter().fold(vec!["bob".to_owned()], extend) {
            let (entry, written) = (read(&line), read(&line).to_string());
            assert_eq!(read(&written), entry, "{written}");

            let for_old = written.split('#').next().unwrap();
            assert!(
                !["*", "groups", "until", "joined"].iter().any(|it| for_old.contains(it)),
                "{written}"
            );
            let seen = read(for_old).rights;
            assert!(
                seen == Rights::default() || (seen == entry.rights && entry.until.is_none()),
                "{written}"
            );
        }
    }

    #[test]
    fn leaving_a_group_widens_nothing() {
        let leave = Options { groups: Some(Vec::new()), ..Options::default() };
        let left = read("bob groups=dev").changed(&leave, date::now());
        assert_eq!(read(&left.to_string()).rights, Rights::default());
    }
}
