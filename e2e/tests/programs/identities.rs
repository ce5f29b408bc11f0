//! Making and reading key files.

use std::{fs, os::unix::fs::PermissionsExt};

use tercet_e2e::*;

use crate::mode;

#[test]
fn keygen_pubkey_and_fingerprint_agree() {
    let site = Site::default();
    let fingerprint = site.tercet("keygen carol --name carol@home").succeeds();
    assert!(fingerprint.starts_with("SHA256:") && fingerprint.len() == 51);
    assert!(site.read("carol.pub").ends_with(" carol@home\n"));
    assert_eq!((mode(&site, "carol"), mode(&site, "carol.pub")), (0o600, 0o644));
    for file in ["carol", "carol.pub"] {
        assert_eq!(site.tercet(&format!("fingerprint {file}")).succeeds(), fingerprint);
        assert_eq!(site.tercet(&format!("pubkey {file}")).succeeds(), site.read("carol.pub"));
    }
    site.tercet("keygen carol").run().fails(1, &["carol", "never overwritten"]);
    site.tercet("keygen --psk carol").run().fails(1, &["never overwritten"]);
    assert_eq!(site.tercet("fingerprint carol").succeeds(), fingerprint);
}

#[test]
fn the_default_identity_lives_in_the_configuration_folder() {
    let site = Site::default();
    let run = |words| site.tercet(words).env_remove("TERCET_IDENTITY").env("USER", "Jo Doe").run();
    run("key 127.0.0.1:1").fails(1, &[".config/tercet/identity", "tercet keygen"]);
    assert_eq!(run("keygen").success(), run("fingerprint").success());
    assert!(site.read(".config/tercet/identity.pub").contains(" Jo-Doe@"));
    assert_eq!(mode(&site, ".config/tercet"), 0o700);
}

#[test]
fn the_daemon_makes_an_identity_only_when_asked() {
    let site = Site::default();
    let flags = "--identity new/id --authorized-keys authorized_keys --key-dir keys";
    site.tercetd(flags).run().fails(1, &["new/id", "--create-identity"]);
    let made = [(); 2].map(|()| {
        let daemon = site.daemon(&format!("{flags} --create-identity"));
        site.tercet(&format!("key {} --server-key new/id.pub", daemon.address)).succeeds();
        site.read("new/id")
    });
    assert!(made[0] == made[1] && mode(&site, "new/id") == 0o600);
}

#[test]
fn field_15_all_four_kinds_of_key_file_work_as_windows_saves_them() {
    let site = Site::default();
    site.tercet("keygen --psk psk").succeeds();
    for file in ["alice", "alice.pub", "bob", "authorized_keys", "psk"] {
        let text = format!("\u{feff}# clé\r\n\r\n\t{} ", site.read(file).trim_end());
        site.write(file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    }
    let daemon = site.daemon("--psk psk --key-dir keys");
    let key = site.tercet(&format!("key {} --psk psk --label a", daemon.address)).succeeds();
    assert_eq!(key, site.read("keys/bob/a.key"));
}

#[test]
fn a_secret_that_others_can_read_draws_a_warning() {
    let site = Site::default();
    let warning = || {
        site.tercet("key unix:nowhere --identity bob").run().stderr.contains("run: chmod 600 bob")
    };
    assert!(!warning());
    fs::set_permissions(site.path("bob"), fs::Permissions::from_mode(0o640)).unwrap();
    assert!(warning());
}

#[test]
fn a_secret_among_the_authorized_keys_is_named_and_not_echoed() {
    let site = Site::default();
    site.append("authorized_keys", &site.read("eve"));
    let outcome = site.tercetd("").run();
    assert!(!outcome.stderr.contains(&site.read("eve")[21..31]));
    outcome.fails(1, &["authorized_keys, line 2", "found a secret identity"]);
}
