//! `--key-mode` gives keys to the readers that were asked for, and to no others.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::process::Command;

use tercet_e2e::*;

use crate::{each, gate::Gate, gate::HELD_HOOK, reload, soon};

const EXPIRED: &str = "not renewed in time";
const DAEMON: &str =
    "identity = 'alice'\nauthorized-keys = 'authorized_keys'\nlisten = '127.0.0.1:0'";

// Users and groups, which need no entry in any database.
const TERCET: u32 = 61_001;
const APP: u32 = 61_002;
const STRANGER: u32 = 61_003;

fn mode(site: &Site, name: &str) -> String {
    format!("{:o}", site.path(name).metadata().unwrap().mode() & 0o777)
}

fn modes(site: &Site, names: &str) -> String {
    Vec::from_iter(names.split(' ').map(|name| mode(site, name))).join(" ")
}

fn make_folder(site: &Site, name: &str, mode: u32) {
    fs::create_dir_all(site.path(name)).unwrap();
    fs::set_permissions(site.path(name), Permissions::from_mode(mode)).unwrap();
}

/// `command`, run by `user` in the group of the same number, and in `group`.
fn run_as(site: &Site, user: u32, group: u32, command: &Command) -> Command {
    // The build's folder may be closed to other users.
    let name = command.get_program().to_str().unwrap().rsplit('/').next().unwrap();
    let mut setpriv =
        site.command("setpriv", &format!("--reuid {user} --regid {user} --groups {group}"));
    setpriv.arg(site.path(name)).args(command.get_args());
    setpriv
}

fn read_as(site: &Site, user: u32, name: &str) -> Option<String> {
    let words = format!("--reuid {user} --regid {user} --clear-groups cat {name}");
    Some(site.command("setpriv", &words).run())
        .filter(|it| it.code == Some(0))
        .map(Outcome::success)
}

/// A site of the user `TERCET`, in which the operator has given `keys` and `out` to the group `APP`.
fn shared_site() -> Site {
    let site = Site::default();
    site.command("cp", "-t .").args(["tercet", "tercetd"].map(program)).succeeds();
    for (name, mode) in [(".", 0o755), ("keys", 0o700), ("keys/bob", 0o700), ("out", 0o755)] {
        make_folder(&site, name, mode);
    }
    site.command("chown", &format!("-R {TERCET}:{TERCET} .")).succeeds();
    site.command("chgrp", &format!("{APP} keys out")).succeeds();
    site
}

#[test]
fn every_key_has_the_mode_under_any_umask_and_the_rest_stays_private() {
    let cases = [
        ("000", "", "600", "700"),
        ("077", "--key-mode 640", "640", "750"),
        ("000", "--key-mode 440", "440", "750"),
        ("027", "--key-mode 0644", "644", "755"),
    ];
    each(cases, |(umask, flag, file, folder)| {
        let site = Site::default();
        let masked = |command| site.after(&format!("umask {umask}"), &command);
        let daemon = site.tercetd(&format!("--key-dir new/keys {flag}"));
        let daemon = Listening::daemon(&mut masked(daemon));
        let key = |words| masked(site.tercet(&format!("key {} {flag} {words}", daemon.address)));

        let once = key("--out once").run();
        assert_eq!(once.stderr.contains("every user"), file == "644", "{once:?}");
        assert_eq!(daemon.count("every user"), usize::from(file == "644"));
        once.success();
        let by_id = format!("new/keys/bob/{}", site.list("new/keys/bob")[0]);
        let rotation = key("--out mine --label a --every 100ms --expire-after 1h").start();
        rotation.wait_for_count("new key", 2);

        let files = format!("once mine {by_id} new/keys/bob/a.key");
        assert_eq!(modes(&site, &files), [file; 4].join(" "));
        assert_eq!(modes(&site, "new new/keys new/keys/bob"), [folder; 3].join(" "));
        let notes = "new/keys/.expiring new/keys/.expiring/bob/a .local/state/tercet/expiring";
        assert_eq!(modes(&site, notes), "700 600 700");
    });
}

#[test]
fn a_senseless_mode_or_one_with_no_file_is_refused() {
    let site = Site::default();
    for (mode, cause) in [
        ("750", "not a program"),
        ("660", "only its owner may write"),
        ("642", "only its owner may write"),
        ("240", "must be able to read"),
        ("604", "everyone but the group"),
        ("2640", "octal"),
        ("rw", "octal"),
    ] {
        site.tercetd(&format!("--key-dir keys --key-mode {mode}")).run().fails(2, &[cause]);
        site.tercet(&format!("key unix:none --out a --key-mode {mode}")).run().fails(2, &[cause]);
    }
    site.tercetd("--key-exec true --key-mode 640").run().fails(2, &["needs --key-dir"]);
    site.tercet("key unix:none --exec true --key-mode 640").run().fails(2, &["give --out"]);
    for state in ["keys", "./keys/state"] {
        let words = format!("--key-dir keys --key-mode 640 --state-dir {state}");
        site.tercetd(&words).run().fails(1, &["--state-dir must be outside"]);
    }
    assert!(!site.path("keys").exists());

    let entry = "[[key]]\nserver = 'unix:none'\nlabel = 'a'\nevery = '1h'\nexec = 'true'\n";
    site.write("up.toml", format!("{entry}key-mode = 640"));
    site.tercet("up --config up.toml --check").run().fails(1, &["no file for key-mode"]);
    site.write("up.toml", format!("key-mode = 640\n{entry}"));
    site.tercet("up --config up.toml --check").succeeds();
}

#[test]
fn a_folder_that_shuts_the_readers_out_draws_a_warning_and_is_left_alone() {
    let site = Site::default();
    make_folder(&site, "closed", 0o700);
    let daemon = site.daemon("--key-dir closed/keys --key-mode 640");
    assert!(daemon.wait_for("only its owner may enter").ends_with("/closed"));
    let words = format!("key {} --out closed/mine --key-mode 640", daemon.address);
    assert!(site.tercet(&words).run().stderr.contains("only its owner may enter"));
    assert_eq!(modes(&site, "closed closed/mine"), "700 640");
}

#[test]
fn a_reload_changes_the_mode_at_both_ends_and_of_every_clients_folder() {
    let site = Site::default();
    let configure = |line| site.write("config", format!("{DAEMON}\nkey-dir = 'keys'\n{line}"));
    configure("");
    let daemon = site.daemon("--config config");
    for name in ["keys/idle", "keys/emptied", "keys/unrelated", "elsewhere"] {
        make_folder(&site, name, 0o700);
    }
    for name in ["keys/idle/a.key", "keys/unrelated/notes", "elsewhere/a.key"] {
        site.write(name, "old");
    }
    symlink("../elsewhere", site.path("keys/linked")).unwrap();
    let entry = format!(
        "[[key]]\nserver = '{}'\nlabel = 'a'\nevery = '1h'\nexpire-after = '2h'\nout = 'mine'",
        daemon.address
    );
    let up = site.up(&entry);
    up.wait_for("new key");

    for (line, file, folder) in
        [("key-mode = 640", "640", "750"), ("key-mode = '600'", "600", "700")]
    {
        configure(line);
        assert!(reload(&daemon));
        soon("the folders match", || {
            modes(&site, "keys/bob keys/idle keys/emptied") == [folder; 3].join(" ")
        });
        up.clear_log();
        site.write("up.toml", format!("{entry}\n{line}"));
        assert!(reload(&up));
        up.wait_for("new key");
        // The key folder is the operator's, so it is never narrowed.
        assert_eq!(modes(&site, "mine keys/bob/a.key keys"), format!("{file} {file} 750"));
        assert_eq!(modes(&site, "keys/.expiring keys/unrelated elsewhere"), "700 700 700");
    }
}

#[test]
fn a_stand_in_has_the_mode_after_a_restart_and_an_old_place_gains_no_reader() {
    let (site, address) = (Site::default(), free_address());
    let rotate = |words: &str| {
        site.tercet(&format!("key {address} --label a --every 2s --expire-after 3s {words}"))
            .start()
    };
    let daemon = site.daemon(&format!("--listen {address} --key-dir keys"));
    rotate("--out former").wait_for("new key");
    drop(daemon);

    let daemon = site.daemon("--key-dir keys --key-mode 640");
    let client = rotate("--out mine --key-mode 640");
    daemon.wait_for(EXPIRED);
    client.wait_for(EXPIRED);
    assert_eq!(modes(&site, "keys/bob keys/bob/a.key mine former"), "750 640 640 600");
}

#[test]
#[ignore = "needs root"]
fn field_an_application_under_another_user_reads_its_keys_and_a_stranger_does_not() {
    let site = shared_site();
    let start = |command| run_as(&site, TERCET, APP, &command);
    let daemon = site.tercetd("--key-dir keys --key-mode 640 --state-dir state");
    let daemon = Listening::daemon(&mut start(daemon));
    let words = "--label a --every 2s --expire-after 3s --out out/a.key --key-mode 640";
    let client = start(site.tercet(&format!("key {} {words}", daemon.address))).start();
    let read = || {
        ["keys/bob/a.key", "out/a.key"].map(|name| {
            assert_eq!(read_as(&site, STRANGER, name), None);
            read_as(&site, APP, name).unwrap()
        })
    };
    client.wait_for("new key");
    wait_until("the application reads one key at both ends", || matches!(read(), [a, b] if a == b));
    assert_eq!(read_as(&site, APP, "state/expiring/bob/a"), None);

    site.authorize("keys=no");
    assert!(reload(&daemon));
    let agreed = read();
    daemon.wait_for(EXPIRED);
    client.wait_for(EXPIRED);
    assert!(read().iter().all(|stand_in| !agreed.contains(stand_in)));
}

#[test]
#[ignore = "needs root"]
fn field_a_staged_key_has_its_group_already_and_a_new_group_takes_over() {
    let site = shared_site();
    let gate = Gate::new(&site);
    let mut daemon = site.tercetd("--key-dir keys --key-mode 640");
    let daemon = Listening::daemon(daemon.args(["--key-exec", HELD_HOOK]));
    // A folder of the daemon's own user follows the key folder.
    site.command("chown", "0 keys keys/bob").succeeds();
    let mut key = site.tercet(&format!("key {} --label a", daemon.address));
    let mut first = key.start();
    gate.wait_for_hooks(1);
    let staged = site.path("keys/bob").join(&site.list("keys/bob")[0]).metadata().unwrap();
    assert_eq!((staged.mode() & 0o777, staged.gid()), (0o640, APP));
    gate.open();
    assert!(first.wait().success());

    chown(site.path("keys"), None, Some(STRANGER)).unwrap();
    key.succeeds();
    let can_read = [APP, STRANGER].map(|user| read_as(&site, user, "keys/bob/a.key").is_some());
    assert_eq!(can_read, [false, true]);
}

#[test]
#[ignore = "needs root"]
fn field_a_group_that_cannot_be_set_is_an_error_and_no_key_goes_to_another() {
    let site = shared_site();
    let outside_group = |command| run_as(&site, TERCET, TERCET, &command);
    let daemon = site.tercetd("--key-dir keys --key-mode 640");
    let daemon = Listening::daemon(&mut outside_group(daemon));
    let advice = format!("add user {TERCET} to group {APP}");
    daemon.wait_for(&advice);
    let key = |words| outside_group(site.tercet(&format!("key {} {words}", daemon.address))).run();
    key("").fails(1, &["the daemon cannot write", &advice]);
    key("--out out/a.key --key-mode 640").fails(1, &["cannot write out/a.key", &advice]);
    assert!(site.list("keys/bob").is_empty() && site.list("out").is_empty());
    assert_eq!(mode(&site, "keys/bob"), "700");
}

#[test]
#[ignore = "needs root"]
fn field_a_stand_in_on_a_full_disk_has_the_mode_and_the_group() {
    each([("400", "440", true), ("640", "600", false)], |(before, after, is_readable)| {
        let site = shared_site();
        let disk = Mount::small_disk(&site, "disk");
        make_folder(&site, "disk", 0o750);
        chown(site.path("disk"), Some(TERCET), Some(APP)).unwrap();
        let address = free_address();
        let start = |mode| {
            let daemon =
                site.tercetd(&format!("--listen {address} --key-dir disk --key-mode {mode}"));
            let daemon = Listening::daemon(&mut run_as(&site, TERCET, APP, &daemon));
            let words = "--label a --every 2s --expire-after 3s --out disk/mine";
            let client = site.tercet(&format!("key {address} {words} --key-mode {mode}"));
            (run_as(&site, TERCET, APP, &client).start(), daemon)
        };
        start(before).0.wait_for("new key");
        disk.fill();
        let files = ["disk/mine", "disk/bob/a.key"];
        let old = files.map(|name| (site.read(name), site.path(name).metadata().unwrap().ino()));

        let (client, daemon) = start(after);
        client.wait_for(EXPIRED);
        daemon.wait_for(EXPIRED);
        for (name, (key, inode)) in files.into_iter().zip(old) {
            assert_eq!(site.path(name).metadata().unwrap().ino(), inode, "it was not overwritten");
            assert!(site.read(name) != key && mode(&site, name) == after, "{name}");
            assert_eq!(read_as(&site, APP, name).is_some(), is_readable);
        }
    });
}
