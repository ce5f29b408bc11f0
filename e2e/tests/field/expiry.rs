//! After its time, an agreed key is in no place where tercet put it, and a missing one is renewed.

use std::{fs, process::Command, time::Duration};

use tercet_e2e::*;

use crate::{each, reload, soon};

const EXPIRED: &str = "not renewed in time";
const LOG_REASON: &str = r#"echo "$TERCET_KEY_REASON" >>"#;

fn holds(site: &Site, file: &str, key: &str) -> bool {
    fs::read_to_string(site.path(file)).is_ok_and(|text| text == key)
}

fn has_run_for_expiry(site: &Site, log: &str) -> bool {
    fs::read_to_string(site.path(log)).is_ok_and(|text| text.contains("expired"))
}

/// Leaves the daemon with keys of these labels, which nobody renews.
fn agree_once(
    site: &Site,
    daemon: &Listening,
    labels: impl IntoIterator<Item = String>,
    lifetime: Duration,
) {
    let (client, runtime) = (site.client(&daemon.address), tokio::runtime::Runtime::new().unwrap());
    for label in labels {
        runtime.block_on(client.expiring_key(&label, 32, lifetime)).unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn field_62_a_key_expires_on_a_full_disk_at_both_ends_and_across_a_restart() {
    each([false, true], |restarts| {
        let (site, address) = (Site::default(), free_address());
        let disk = Mount::small_disk(&site, "disk");
        let start = || {
            let mut daemon = site.tercetd(&format!("--listen {address} --key-dir disk/keys"));
            let daemon =
                Listening::daemon(daemon.args(["--key-exec", &format!("{LOG_REASON} at_daemon")]));
            let mut client = site.tercet(&format!(
                "key {address} --label a --every 2s --expire-after 4s --out disk/mine"
            ));
            (
                client
                    .args(["--exec", &format!("{LOG_REASON} at_client")])
                    .env("HOME", site.path("disk"))
                    .start(),
                daemon,
            )
        };
        let mut programs = start();
        programs.0.wait_for("new key");
        disk.fill();
        let agreed = site.read("disk/mine");
        if restarts {
            drop(programs);
            programs = start();
        }
        soon("both files have lost the key", || {
            !holds(&site, "disk/mine", &agreed) && !holds(&site, "disk/keys/bob/a.key", &agreed)
        });
        soon("both hooks have run", || {
            has_run_for_expiry(&site, "at_client") && has_run_for_expiry(&site, "at_daemon")
        });
        programs.0.clear_log();
        fs::remove_file(site.path("disk/filler")).unwrap();
        programs.0.wait_for("new key");
    });
}

#[test]
fn field_63_keys_expire_while_either_program_drains() {
    let (site, echo) = (Site::default(), Service::echo());
    let daemon =
        site.daemon(&format!("--key-dir keys --service echo={} --drain-timeout 2m", echo.address));
    let up = site.up(&format!(
        "server = '{}'\ndrain-timeout = '2m'\n[[forward]]\nservice = 'echo'\nlisten = '127.0.0.1:0'\n\
         [[key]]\nlabel = 'a'\nevery = '2s'\nexpire-after = '3s'\nout = 'mine'",
        daemon.address
    ));
    let _tunnel = open_tunnel(&up.wait_for("listening on "));
    up.wait_for("new key");
    up.signal(Signal::TERM);
    daemon.signal(Signal::TERM);
    up.wait_for("draining");
    let agreed = site.read("mine");
    soon("the daemon's copy has expired", || daemon.count(EXPIRED) == 1);
    soon("the client's copy has expired", || up.count(EXPIRED) == 1);
    assert!(!holds(&site, "mine", &agreed) && !holds(&site, "keys/bob/a.key", &agreed));
}

#[test]
fn field_63_a_draining_daemon_leaves_alone_what_its_successor_has_stored() {
    let (site, echo) = (Site::default(), Service::echo());
    let flags = format!("--key-dir keys --service echo={} --drain-timeout 2m", echo.address);
    let first = site.daemon(&flags);
    let _tunnel = crate::tunnel(&site, "bob", &first);
    agree_once(
        &site,
        &first,
        ["renewed", "lasting", "witness"].map(Into::into),
        Duration::from_secs(4),
    );
    first.signal(Signal::TERM);
    let second = site.daemon(&flags);
    agree_once(&site, &second, ["renewed".into()], PATIENCE);
    site.tercet(&format!("key {} --label lasting", second.address)).succeeds();
    let keys = || ["renewed", "lasting"].map(|label| site.read(&format!("keys/bob/{label}.key")));
    let stored = keys();
    drop(second);
    soon("the last key has expired", || first.count("label=witness") == 2);
    assert_eq!((keys(), first.count(EXPIRED)), (stored, 1));
}

#[test]
fn field_64_a_key_expires_where_it_was_put_after_the_daemons_settings_change() {
    each([("", false), ("", true), ("state-dir = 'state'", true)], |(state, restarts)| {
        let site = Site::default();
        let configure = |name: &str| {
            let base =
                "identity = 'alice'\nauthorized-keys = 'authorized_keys'\nlisten = '127.0.0.1:0'";
            site.write(
                "config",
                format!(
                    "{base}\n{state}\nkey-dir = '{name}'\nkey-exec = '{LOG_REASON} {name}.log'"
                ),
            );
        };
        configure("old");
        let mut daemon = site.daemon("--config config");
        agree_once(&site, &daemon, ["idle", "renewed"].map(Into::into), Duration::from_secs(5));
        let agreed = ["idle", "renewed"].map(|label| site.read(&format!("old/bob/{label}.key")));
        configure("new");
        assert!(reload(&daemon));
        agree_once(&site, &daemon, ["renewed".into()], PATIENCE);
        let renewed = site.read("new/bob/renewed.key");
        if restarts {
            soon("the notes have moved", || site.list("old/.expiring/bob").is_empty());
            drop(daemon);
            daemon = site.daemon("--config config");
        }
        soon("the old folder has lost both keys", || {
            !holds(&site, "old/bob/idle.key", &agreed[0])
                && !holds(&site, "old/bob/renewed.key", &agreed[1])
        });
        daemon.wait_for(EXPIRED);
        assert!(
            holds(&site, "new/bob/renewed.key", &renewed) && has_run_for_expiry(&site, "new.log")
        );
        assert_eq!(has_run_for_expiry(&site, "old.log"), !restarts);
    });
}

#[test]
fn field_64_a_key_expires_where_it_was_put_after_the_clients_out_changes() {
    each([false, true], |restarts| {
        let site = Site::default();
        let daemon = site.daemon("--key-dir keys");
        let entry = |out| {
            format!(
                "[[key]]\nserver = '{}'\nlabel = 'a'\nevery = '3s'\nexpire-after = '4s'\nout = '{out}'",
                daemon.address
            )
        };
        let mut up = site.up(&entry("old"));
        up.wait_for("new key");
        let agreed = site.read("old");
        if restarts {
            drop(up);
            up = site.up(&entry("new"));
        } else {
            site.write("up.toml", entry("new"));
            assert!(reload(&up));
        }
        soon("the old file has lost the key", || !holds(&site, "old", &agreed));
        wait_until("the ends agree", || holds(&site, "new", &site.read("keys/bob/a.key")));
        assert_eq!(up.count(EXPIRED), 0);
    });
}

/// Has the program read its wall clock's offset from the file `clock`. A sleep looks like such a jump,
/// since the clock of ordinary timers stops meanwhile.
fn with_a_settable_clock<'a>(site: &Site, command: &'a mut Command) -> &'a mut Command {
    site.write("clock", "+0");
    let library =
        format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    command.env("LD_PRELOAD", library).env("FAKETIME_TIMESTAMP_FILE", site.path("clock"));
    command
        .env("FAKETIME_NO_CACHE", "1")
        .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
        .env("NO_FAKE_STAT", "1")
}

fn pass_two_hours(site: &Site) {
    site.write("later", "+2h");
    fs::rename(site.path("later"), site.path("clock")).unwrap();
}

#[test]
#[ignore = "needs libfaketime"]
fn field_65_after_a_sleep_a_key_is_renewed_within_seconds() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    let mut client = site.tercet(&format!(
        "key {} --label a --every 30m --expire-after 1h --out mine",
        daemon.address
    ));
    let client = with_a_settable_clock(&site, &mut client).start();
    client.wait_for("new key");
    pass_two_hours(&site);
    soon("it has renewed", || client.count("new key") == 2);
    assert!(holds(&site, "mine", &site.read("keys/bob/a.key")));
}

#[test]
#[ignore = "needs libfaketime"]
fn field_65_after_a_sleep_no_first_bytes_go_on_a_channel_from_before_it() {
    let (site, echo) = (Site::default(), Service::echo());
    let [first, second] =
        [(); 2].map(|()| site.daemon(&format!("--service echo={}", echo.address)));
    let path = Middlebox::to(&first.address);
    let mut forward = site.tercet(&format!(
        "forward {} echo --listen 127.0.0.1:0 --sandbox off",
        path.service.address
    ));
    let forward = Listening::of(with_a_settable_clock(&site, &mut forward).start());
    forward.wait_for("connected to");
    // While the client slept, its channels died and another daemon took over.
    path.forget_connections();
    path.redirect(&second.address);
    pass_two_hours(&site);
    assert_eq!(exchange(&forward.address, b"hi").unwrap(), b"hi");
}

fn write_overdue_notes(site: &Site, count: usize) {
    for label in 0..count {
        site.write(&format!("keys/.expiring/bob/k{label}"), "2026-01-01T00:00:00Z 32\n");
        site.write(&format!("keys/bob/k{label}.key"), "old");
    }
}

#[test]
fn field_66_hung_hooks_of_expiry_hold_up_no_file_and_no_new_key_and_the_log_stays_short() {
    let site = Site::default();
    write_overdue_notes(&site, 300);
    let hook = r#"[ "$TERCET_KEY_REASON" = agreed ] || until [ -e go ]; do sleep 0.2; done"#;
    let daemon = Listening::daemon(
        site.tercetd("--key-dir keys --metrics 127.0.0.1:0").args(["--key-exec", hook]),
    );
    soon("every file is replaced", || {
        (0..300).all(|label| !holds(&site, &format!("keys/bob/k{label}.key"), "old"))
    });
    let mut key = site.tercet(&format!("key {} --label new", daemon.address)).start();
    soon("the new key is stored", || !key.is_running());
    assert!(key.wait().success());
    site.write("go", "");
    daemon.wait_for_metric("keys_expired_total", 300);
    assert!(daemon.count(EXPIRED) <= 30 && site.list("keys/.expiring/bob").len() < 300);
}

#[test]
fn field_66_hung_hooks_of_new_keys_hold_up_no_expiry() {
    let site = Site::default();
    let hook = r#"case $TERCET_KEY_LABEL in hung*) echo >>hanging; exec sleep 60 ;; esac"#;
    let daemon = Listening::daemon(site.tercetd("--key-dir keys").args(["--key-exec", hook]));
    agree_once(&site, &daemon, ["a".into()], Duration::from_secs(3));
    let mut peers = Vec::from_iter((0..16).map(|_| crate::warm(&site, "bob", &daemon)));
    peers
        .iter_mut()
        .enumerate()
        .for_each(|(number, peer)| _ = peer.export(&format!("hung{number}"), 32));
    soon("the key has expired", || daemon.count(EXPIRED) == 1);
    soon("the others hang", || fs::read(site.path("hanging")).is_ok_and(|lines| lines.len() == 16));
}

#[test]
#[ignore = "needs strace"]
fn field_67_many_keys_take_linear_work_and_none_of_it_on_the_runtimes_threads() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    let configure = |count| {
        let entry = |n| format!("[[key]]\nlabel = 'k{n}'\nout = 'out/k{n}'\n");
        let top = format!("server = '{}'\nevery = '1h'\nexpire-after = '2h'\n", daemon.address);
        site.write("up.toml", top + &String::from_iter((0..count).map(entry)));
    };
    let traced = |words: &str| {
        let mut strace =
            site.command("strace", "-D -f -Y -e trace=%file,fsync,getdents64 -o trace");
        strace.arg(program("tercet")).args(words.split(' '));
        strace
    };
    fs::create_dir(site.path("out")).unwrap();
    let [few, many] = [50, 200].map(|count| {
        configure(count);
        traced("up --config up.toml --check").succeeds();
        site.read("trace").lines().count()
    });
    assert!(many < 5 * few, "{few} calls for 50 keys, and {many} for 200");

    configure(50);
    let up = traced("up --config up.toml").start();
    up.wait_for_count("new key", 50);
    let trace = site.read("trace");
    let thread_of = |line: &str| line.split('<').next().unwrap().trim().to_owned();
    // The runtime's threads are the oldest: the main one, then the log's, then a worker for each core.
    let tasks = fs::read_dir(format!("/proc/{}/task", up.child.id())).unwrap().flatten();
    let mut tasks = Vec::from_iter(tasks.map(|task| task.file_name().into_string().unwrap()));
    tasks.sort_by_key(|id| id.parse::<u32>().unwrap());
    let on_runtime = &tasks[..2 + std::thread::available_parallelism().unwrap().get()];
    let is_misplaced =
        |line: &&str| line.contains("out/k") && on_runtime.contains(&thread_of(line));
    assert!(trace.contains("out/k"));
    assert_eq!(trace.lines().find(is_misplaced), None);
}

#[test]
#[ignore = "needs root"]
fn field_88_notes_go_in_the_state_folder_and_else_beside_the_configuration() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    let read_only = Mount::small_disk(&site, "fixed");
    read_only.make_read_only();
    for [config, state, used] in [["fixed", "state", "state"], ["config", "fixed", "config"]] {
        let mut client = site.tercet(&format!(
            "key {} --label a --every 1m --expire-after 2m --out mine",
            daemon.address
        ));
        client.env("XDG_CONFIG_HOME", site.path(config)).env("XDG_STATE_HOME", site.path(state));
        client.start().wait_for("new key");
        assert_eq!(site.list(&format!("{used}/tercet/expiring")).len(), 1);
    }
}

#[test]
fn field_a_refused_client_stays_until_it_has_replaced_its_key() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    let rotate = || {
        site.tercet(&format!(
            "key {} --label a --every 2s --expire-after 3s --out mine",
            daemon.address
        ))
    };
    rotate().start().wait_for("new key");
    let agreed = site.read("mine");
    site.write("authorized_keys", "");
    assert!(reload(&daemon));
    rotate().env("NOTIFY_SOCKET", site.path("nobody")).run().fails(1, &["does not list"]);
    assert!(!holds(&site, "mine", &agreed));
}

#[test]
fn field_no_entrys_out_may_be_anothers_key_file() {
    let site = Site::default();
    let entry =
        |label, more| format!("[[key]]\nserver = 'a'\nlabel = '{label}'\nevery = '1m'\n{more}\n");
    site.write("up.toml", entry("a", "out = 'eve'") + &entry("b", "out = 'b'\nidentity = 'eve'"));
    site.tercet("up --config up.toml --check").run().fails(1, &["line 1", "a key file in use"]);
}
