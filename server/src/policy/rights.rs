//! What a client or a group may do.

use std::{borrow::Borrow, fmt, str::FromStr};

use tercet_proto::Name;

/// Each field is also a key of a `[group.NAME]` in the configuration file.
#[derive(Debug, Clone, Default, PartialEq)]
#[cfg_attr(feature = "cli", derive(clap::Args, serde::Serialize, serde::Deserialize))]
pub struct Rights {
    #[cfg_attr(feature = "cli", arg(long))]
    pub services: Vec<Pattern>,
    #[cfg_attr(feature = "cli", arg(long))]
    pub publish: Vec<Pattern>,
    #[cfg_attr(feature = "cli", arg(long))]
    pub keys: bool,
}

/// A name in which `*` stands for any characters but `/`. It is never sent to a client, and never
/// put in a path.
#[derive(Debug, Clone, PartialEq)]
#[cfg_attr(feature = "cli", derive(serde::Serialize, serde::Deserialize))]
pub struct Pattern(Box<str>);

impl Rights {
    /// The rights of a line that has no options.
    pub fn usual() -> Self {
        Self { services: vec![Pattern("*".into())], publish: Vec::new(), keys: true }
    }

    pub fn may_use(&self, service: &Name) -> bool {
        self.services.iter().any(|pattern| pattern.matches(service.as_str()))
    }

    pub fn may_publish(&self, service: &Name) -> bool {
        self.publish.iter().any(|pattern| pattern.matches(service.as_str()))
    }

    pub fn has_all_services(&self) -> bool {
        self.services.iter().any(Pattern::is_for_all)
    }

    pub fn with(mut self, more: &Self) -> Self {
        for (own, more) in
            [(&mut self.services, &more.services), (&mut self.publish, &more.publish)]
        {
            let new = Vec::from_iter(more.iter().filter(|it| !own.contains(it)).cloned());
            own.extend(new);
        }
        Self { keys: self.keys || more.keys, ..self }
    }
}

impl Pattern {
    pub fn is_for_all(&self) -> bool {
        &*self.0 == "*"
    }
    pub fn is_plain_name(&self) -> bool {
        !self.0.contains(['*', '/'])
    }

    pub fn matches(&self, name: &str) -> bool {
        match (self.0.split_once('/'), name.split_once('/')) {
            (None, None) => fits(&self.0, name),
            (Some(own), Some(name)) => fits(own.0, name.0) && fits(own.1, name.1),
            _ => false,
        }
    }
}

fn fits(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = name.strip_prefix(start).and_then(|name| name.strip_suffix(end));
    let find =
        |name| middle.split('*').try_fold(name, |name: &str, part| Some(name.split_once(part)?.1));
    between.and_then(find).is_some()
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let check = |part: &str| part.replace('*', "x").parse::<Name>().map(drop);
        let checked = text.splitn(2, '/').try_for_each(check);
        checked
            .map(|()| Self(text.into()))
            .map_err(|rule| format!("{rule}; a * matches any part of one"))
    }
}

impl Borrow<str> for Pattern {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_matches_any_part_of_a_name_but_never_a_slash() {
        let names = ["db", "db-", "db-1", "a-db-1", "aba", "a", "nas/ssh"];
        for (pattern, expected) in [
            ("db", "db"),
            ("db-*", "db- db-1"),
            ("*-1", "db-1 a-db-1"),
            ("*db*1", "db-1 a-db-1"),
            ("a*a", "aba"),
            ("*", "db db- db-1 a-db-1 aba a"),
            ("*/ssh", "nas/ssh"),
            ("n*h", ""),
        ] {
            let pattern: Pattern = pattern.parse().unwrap();
            let matching = Vec::from_iter(names.into_iter().filter(|name| pattern.matches(name)));
            assert_eq!(matching.join(" "), expected, "{pattern}");
        }
        for wrong in ["", "/", "a/", "a/b/c", "../a", "a b", "a?", "a,b"] {
            assert!(wrong.parse::<Pattern>().is_err(), "{wrong}");
        }
    }
}
