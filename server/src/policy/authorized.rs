//! The list of clients, and what each may do.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::{fmt, str::FromStr};

use tercet_proto::internal::os::{keyfile, keyfile::Line, text::Files};
use tercet_proto::internal::protocol::name::sanitized;
use tercet_proto::{FileError, Fingerprint, Name};

pub const MAX_FILE: u64 = 256 << 20;

/// The clients that a server lets in.
///
/// Each line is a public identity or a fingerprint, a name, and any of the options `services=a,b`,
/// `publish=a,b` and `keys=no`. A `.pub` file is such a line.
#[derive(Debug, Clone, Default)]
pub struct AuthorizedKeys {
    entries: HashMap<Fingerprint, Entry>,
    path: Option<PathBuf>,
}

#[derive(Debug, Clone)]
pub(crate) struct Entry {
    pub name: Name,
    /// The services that the client may use. `None` allows them all.
    pub services: Option<Vec<Name>>,
    pub publish: Vec<Name>,
    keys: bool,
    pub line: usize,
}

impl AuthorizedKeys {
    /// Reads a file. One with no keys in it lets nobody in.
    ///
    /// # Errors
    /// If the file cannot be read or any line is wrong, so that a slip never widens access.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::read(&Files::default(), path.as_ref())
    }

    pub(crate) fn read(files: &Files, path: &Path) -> Result<Self, FileError> {
        Ok(Self { path: Some(path.into()), ..files.load(path, MAX_FILE, false, str::parse)? })
    }

    pub(crate) fn get(&self, fingerprint: &Fingerprint) -> Option<&Entry> {
        self.entries.get(fingerprint)
    }

    /// Those of these keys that `earlier` has, with their rights there, and also `newcomer`.
    pub(crate) fn no_wider_than(&self, earlier: &Self, newcomer: Option<&Fingerprint>) -> Self {
        let keep = |key: &Fingerprint| {
            let source =
                if newcomer == Some(key) && earlier.get(key).is_none() { self } else { earlier };
            Some((*key, source.get(key)?.clone()))
        };
        Self { entries: self.entries.keys().filter_map(keep).collect(), path: self.path.clone() }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Fingerprint, &Entry)> {
        self.entries.iter()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &Name> {
        self.entries.values().map(|entry| &entry.name)
    }

    /// Where the first line stands that has this name or one of these keys.
    pub(crate) fn place_of(&self, name: &Name, keys: &[Fingerprint]) -> Option<String> {
        let matching = self.iter().filter(|(key, entry)| entry.name == *name || keys.contains(key));
        let line = matching.map(|(_, entry)| entry.line).min()?;
        let file = self.path.as_deref().unwrap_or(Path::new("the authorized keys"));
        Some(format!("line {line} of {}", file.display()))
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The same list, by fingerprints.
    pub(crate) fn to_text(&self) -> String {
        self.iter().map(|(key, entry)| format!("{key} {entry}\n")).collect()
    }
}

impl FromStr for AuthorizedKeys {
    type Err = FileError;

    fn from_str(text: &str) -> Result<Self, FileError> {
        let mut entries = HashMap::new();
        for mut line in keyfile::lines(text) {
            let key = line.fingerprint()?;
            if let Some(Entry { line: first, .. }) = entries.get(&key) {
                return Err(line.error(format!("this key is already on line {first}; keep one")));
            }
            entries.insert(key, Entry::parse(&mut line)?);
        }
        Ok(Self { entries, path: None })
    }
}

impl Entry {
    /// The entry that every client has in the paper-only suite.
    pub fn anonymous() -> Self {
        Self::new(sanitized("anonymous"), 0)
    }

    pub fn may_use(&self, service: &Name) -> bool {
        self.services.as_ref().is_none_or(|allowed| allowed.contains(service))
    }

    pub fn may_publish(&self, service: &Name) -> bool {
        self.publish.contains(service)
    }

    pub fn may_export_keys(&self) -> bool {
        self.keys
    }

    fn new(name: Name, line: usize) -> Self {
        Self { name, services: None, publish: Vec::new(), keys: true, line }
    }

    /// Reads a name and its options.
    pub fn parse(line: &mut Line<'_>) -> Result<Self, FileError> {
        let name =
            if line.peek().is_some_and(|word| word.contains('=')) { None } else { line.name()? };
        let missing = "the client's name is missing; put it straight after the key";
        let name = name.ok_or_else(|| line.error(missing))?;
        let mut entry = Self::new(name, line.number);
        let mut seen = Vec::new();
        while let Some(word) = line.next() {
            let names = |list: &str| {
                let names: Result<_, _> =
                    list.split(',').filter(|_| !list.is_empty()).map(str::parse).collect();
                names.map_err(|rule| {
                    line.error(format!("a list is names and commas, with no spaces, and {rule}"))
                })
            };
            let (option, value) = word.split_once('=').unwrap_or_default();
            match (option, value) {
                ("services", list) => entry.services = Some(names(list)?),
                ("publish", list) => entry.publish = names(list)?,
                ("keys", "yes" | "no") => entry.keys = value == "yes",
                ("keys", _) => return Err(line.error("the option keys takes yes or no")),
                _ => {
                    let position = seen.len() + 1;
                    return Err(line.error(format!(
                        "word {position} after the name is an unknown option; \
                         the options are services=a,b publish=a,b keys=no, and a comment starts with #"
                    )));
                }
            }
            if seen.contains(&option) {
                return Err(line.error(format!("the option {option} is repeated")));
            }
            seen.push(option);
        }
        Ok(entry)
    }
}

/// The name and the options, as `parse` reads them.
impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |names: &[Name]| names.join(",");
        write!(f, "{}", self.name)?;
        self.services.iter().try_for_each(|names| write!(f, " services={}", list(names)))?;
        if !self.publish.is_empty() {
            write!(f, " publish={}", list(&self.publish))?;
        }
        f.write_str(if self.keys { "" } else { " keys=no" })
    }
}

#[cfg(test)]
mod tests {
    use tercet_proto::Identity;

    use super::*;

    fn entry(options: &str) -> Result<Entry, String> {
        let identity = Identity::generate("bob".parse().unwrap()).unwrap();
        let keys: AuthorizedKeys = format!("# clients\n\n{} {options}", identity.public())
            .parse()
            .map_err(|e: FileError| e.to_string())?;
        assert_eq!(keys.len(), 1);
        Ok(keys.get(&identity.public().fingerprint()).unwrap().clone())
    }

    #[test]
    fn options_narrow_what_a_client_may_do() {
        let (a, c) = ("a".parse().unwrap(), "c".parse().unwrap());
        let cases = [
            ("", [true, true, false, true]),
            ("# services=a", [true, true, false, true]),
            ("services=a,b", [true, false, false, true]),
            ("services=", [false, false, false, true]),
            ("publish=a\tkeys=no # why", [true, true, true, false]),
            ("publish=c keys=yes", [true, true, false, true]),
        ];
        for (options, expected) in cases {
            let entry = entry(options).unwrap();
            let allowed = [
                entry.may_use(&a),
                entry.may_use(&c),
                entry.may_publish(&a),
                entry.may_export_keys(),
            ];
            assert_eq!(allowed, expected, "{options}");
        }
    }

    #[test]
    fn a_slip_is_an_error_with_its_line() {
        let cases = [
            ("service=a", "word 1 after the name is an unknown option"),
            ("keys=no services", "word 2 after the name is an unknown option"),
            ("services= a", "unknown option"),
            ("services=a, b", "no spaces"),
            ("services=a#b", "no spaces"),
            ("keys=false", "yes or no"),
            ("keys=no keys=yes", "repeated"),
            ("services=a services=b", "repeated"),
        ];
        for (options, cause) in cases {
            let error = entry(options).unwrap_err();
            assert!(error.starts_with("line 3: ") && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn a_file_is_loaded_up_to_its_limit() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("SHA256:{} bob", "A".repeat(43))).unwrap();
        assert_eq!(AuthorizedKeys::load(&file).unwrap().len(), 1);
        file.as_file().set_len((256 << 20) + 1).unwrap();
        assert!(AuthorizedKeys::load(&file).unwrap_err().to_string().contains("limit of 256 MiB"));
    }

    #[test]
    fn a_key_needs_a_name_and_may_stand_once() {
        let public = Identity::generate("bob".parse().unwrap()).unwrap().public().clone();
        let print = public.fingerprint();
        let error = |text: String| text.parse::<AuthorizedKeys>().unwrap_err().to_string();
        assert!(error(format!("{print}")).contains("name is missing"));
        assert!(error(format!("{print} keys=no")).contains("name is missing"));
        assert!(error(format!("{print} ../up")).contains("not a valid name"));
        assert!(error(format!("{print}= bob")).contains("43 characters"));
        assert_eq!(
            error(format!("{public}\n{print} eve")),
            "line 2: this key is already on line 1; keep one"
        );
        assert_eq!("".parse::<AuthorizedKeys>().unwrap().len(), 0);
    }
}
