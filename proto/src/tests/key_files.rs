use std::{fs, path::PathBuf};

use tempfile::TempDir;

use crate::os::keygen;
use crate::{Identity, Psk, PublicIdentity};

struct Files {
    folder: TempDir,
    secret: String,
    public: String,
    psk: String,
}

impl Files {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        keygen::create_identity(&folder.path().join("id"), "bob".parse().unwrap()).unwrap();
        keygen::create_psk(&folder.path().join("psk")).unwrap();
        let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
        Self { secret: read("id"), public: read("id.pub"), psk: read("psk"), folder }
    }

    fn save(&self, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join("saved");
        fs::write(&path, bytes).unwrap();
        path
    }
}

fn as_people_save(clean: &str) -> Vec<Vec<u8>> {
    let windows = format!("# clé\r\n{}", clean.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        windows.clone().into(),
        format!("# one\r{}", clean.replace('\n', "\r")).into(),
        clean.trim_end().into(),
        format!("\u{feff}{clean}").into(),
        format!("\u{feff}# joined\n\u{feff}{clean}").into(),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{windows}"), u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        clean.replace(' ', "\t").into(),
        clean.replace(' ', "\u{a0}").into(),
        format!("\n \n  {}  \t\n\n", clean.trim_end()).into(),
        [b"# cl\xe9 de Jos\xe9\n", clean.trim_end().as_bytes(), b" # \x93\xfa\x96\x7b\n"].concat(),
    ]
}

#[test]
fn field_15_key_files_read_the_same_however_they_were_saved() {
    let files = Files::new();
    for saved in as_people_save(&files.secret) {
        assert_eq!(
            format!("{}\n", Identity::load(files.save(saved)).unwrap().public()),
            files.public
        );
    }
    for saved in as_people_save(&files.public) {
        assert_eq!(format!("{}\n", PublicIdentity::load(files.save(saved)).unwrap()), files.public);
    }
    for saved in as_people_save(&files.psk) {
        assert_eq!(
            *crate::protocol::key::base64_line(&*Psk::load(files.save(saved)).unwrap().0),
            files.psk
        );
    }
}

#[test]
fn a_wrong_file_is_named_with_its_line_and_cause_and_never_echoed() {
    let files = Files::new();
    let Files { secret, public, psk, .. } = &files;
    let wrapped = |text: &str| format!("{}\n{}", &text[..76], &text[76..]);
    let changed =
        |text: &str, at: usize, to: &str| format!("{}{to}{}", &text[..at], &text[at + to.len()..]);
    let as_secret = |text: &str| Identity::load(files.save(text)).unwrap_err().to_string();
    let as_public = |text: &str| PublicIdentity::load(files.save(text)).unwrap_err().to_string();
    let as_psk = |text: &str| Psk::load(files.save(text)).unwrap_err().to_string();
    let cases = [
        (as_public(secret), "line 1: expected a public identity, but found a secret identity"),
        (
            as_secret(&format!("# mine\n{public}")),
            "line 2: expected a secret identity, but found a public identity",
        ),
        (as_psk(secret), "expected a pre-shared key, but found a secret identity"),
        (as_secret(psk), "a pre-shared key or a WireGuard key"),
        (as_public("ssh-ed25519 AAAAC3NzaC1lZDI1NTE5 a@b"), "an SSH key"),
        (as_secret("-----BEGIN OPENSSH PRIVATE KEY-----\nb3Bl"), "in PEM form"),
        (as_psk("[Interface]\nPrivateKey = x"), "a WireGuard configuration"),
        (as_public(&public.replace("-v1", "-v2")), "later version"),
        (
            as_secret(&wrapped(secret)),
            "line 1: the key has 55 of its 3244 characters; it was cut, or wrapped",
        ),
        (as_public(&public[..900]), "890 of its 1624"),
        (as_psk(&psk[..43]), "43 of its 44"),
        (as_secret(&secret[21..]), "one line that starts with TERCET-SECRET-KEY-V1"),
        (as_secret(&changed(secret, 100, "!")), "not 2432 bytes in base64"),
        (as_secret(&changed(secret, 2001, "AAAAAAAA")), "its hash is wrong"),
        (as_public(&changed(public, 110, "////////")), "FIPS 203"),
        (as_secret(&secret.replace("bob\n", psk)), "not a valid name"),
        (as_secret(&secret.replace("bob\n", &format!("bob {psk}"))), "more on the line"),
        (as_secret(&secret.repeat(2)), "line 2: this file must hold one key"),
        (as_public(&format!("{public}t\0e\0")), "line 2: this is not UTF-8 or UTF-16"),
        (as_psk(""), "empty"),
        (as_public("# nothing\n"), "empty"),
        (
            as_secret(&format!("{secret}{}", "\n".repeat(64 << 10))),
            "larger than the limit of 64 KiB",
        ),
    ];
    for (error, cause) in cases {
        assert!(error.contains("saved") && error.contains(cause), "{error}");
        assert!(!error.contains(&secret[21..31]) && !error.contains(&psk[..10]), "{error}");
    }
    assert!(Identity::load(files.folder.path()).unwrap_err().to_string().contains("a folder"));
    assert!(Psk::load("/dev/zero").unwrap_err().to_string().contains("larger than the limit"));
}

#[test]
fn keys_are_never_overwritten() {
    let files = Files::new();
    let path = files.folder.path().join("id");
    assert!(keygen::create_psk(&path).unwrap_err().to_string().contains("never overwritten"));
    assert_eq!(fs::read_to_string(&path).unwrap(), files.secret);
    fs::remove_file(&path).unwrap();
    assert!(
        keygen::create_identity(&path, "x".parse().unwrap())
            .unwrap_err()
            .to_string()
            .contains("id.pub")
    );
    assert!(!path.exists());
}

#[test]
fn two_readers_of_one_pipe_both_get_all_of_it() {
    let folder = tempfile::tempdir().unwrap();
    for round in 0..20 {
        let (files, path) =
            (crate::os::text::Files::default(), folder.path().join(round.to_string()));
        rustix::fs::mkfifoat(rustix::fs::CWD, &path, 0o600.into()).unwrap();
        let load = || files.load(&path, 1 << 20, false, |text| Ok(text.len())).unwrap();
        std::thread::scope(|scope| {
            let readers = [scope.spawn(load), scope.spawn(load)];
            std::fs::write(&path, [b'x'; 200_000]).unwrap();
            assert_eq!(readers.map(|reader| reader.join().unwrap()), [200_000; 2]);
        });
    }
}
