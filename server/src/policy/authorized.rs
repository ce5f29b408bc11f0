//! The clients that an operator has listed by hand.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::{str::FromStr, sync::OnceLock};

use tercet_proto::internal::os::{keyfile, text::Files};
use tercet_proto::{FileError, Fingerprint, Name};

use super::entry::Entry;

pub const MAX_FILE: u64 = 256 << 20;

/// The clients that a server lets in.
///
/// Each line is a public identity or a fingerprint, a name, and any of the options `services=a,b`,
/// `publish=a,b`, `keys=no`, `groups=a,b` and `until=2027-01-31`. A `.pub` file is such a line.
#[derive(Debug, Clone, Default)]
pub struct AuthorizedKeys {
    /// Each key's entry, and the number of its line.
    entries: HashMap<Fingerprint, (Entry, usize)>,
    by_lowercase_name: OnceLock<BTreeMap<String, Vec<Fingerprint>>>,
    path: Option<PathBuf>,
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

    pub(crate) fn get(&self, key: &Fingerprint) -> Option<&Entry> {
        self.entries.get(key).map(|(entry, _)| entry)
    }

    pub(crate) fn line_of(&self, key: &Fingerprint) -> Option<usize> {
        self.entries.get(key).map(|(_, line)| *line)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Fingerprint, &Entry)> {
        self.entries.iter().map(|(key, (entry, _))| (key, entry))
    }

    /// The keys that have this name, in any letter case.
    pub(crate) fn named_like(&self, name: &Name) -> &[Fingerprint] {
        self.by_lowercase_name().get(&lowercase(name)).map_or(&[], Vec::as_slice)
    }

    /// The clients whose names start with this, which is in lower case.
    pub(crate) fn starting_with<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a Entry> {
        let names = self.by_lowercase_name().range(prefix.to_owned()..);
        let names = names.take_while(move |(name, _)| name.starts_with(prefix));
        names.flat_map(|(_, keys)| keys).filter_map(|key| self.get(key))
    }

    fn by_lowercase_name(&self) -> &BTreeMap<String, Vec<Fingerprint>> {
        self.by_lowercase_name.get_or_init(|| {
            let mut index = BTreeMap::<_, Vec<_>>::new();
            for (key, entry) in self.iter() {
                index.entry(lowercase(&entry.name)).or_default().push(*key);
            }
            index
        })
    }

    /// Where the first line stands that has this name or one of these keys.
    pub(crate) fn place_of(&self, name: &Name, keys: &[Fingerprint]) -> Option<String> {
        let has_name = |key: &&Fingerprint| self.get(key).is_some_and(|entry| entry.name == *name);
        let matching = self.named_like(name).iter().filter(has_name).chain(keys);
        let line = matching.filter_map(|key| self.line_of(key)).min()?;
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

/// Names that differ only in case would share a key folder on some file systems.
pub fn lowercase(name: &Name) -> String {
    name.as_str().to_ascii_lowercase()
}

impl FromStr for AuthorizedKeys {
    type Err = FileError;

    fn from_str(text: &str) -> Result<Self, FileError> {
        let mut entries = HashMap::new();
        for mut line in keyfile::lines(text) {
            let key = line.fingerprint()?;
            if let Some((_, first)) = entries.get(&key) {
                return Err(line.error(format!("this key is already on line {first}; keep one")));
            }
            entries.insert(key, (Entry::read(&mut line)?, line.number));
        }
        Ok(Self { entries, ..Self::default() })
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
            ("groups=dev", [false, false, false, false]),
            ("groups=dev services=a* publish=*", [true, false, true, false]),
        ];
        for (options, expected) in cases {
            let rights = entry(options).unwrap().rights;
            let allowed =
                [rights.may_use(&a), rights.may_use(&c), rights.may_publish(&a), rights.keys];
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
            ("services=a #tercet/3 services=*", "repeated"),
            ("# why #tercet/3 until=2001-01-01", "a comment hides"),
            ("until=friday", "such as 2027-01-31"),
            ("groups=a*", "a name is"),
            ("uses=2", "unknown option"),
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
