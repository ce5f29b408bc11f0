//! An error names its real cause, and what is no fault is not reported as one.

use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::{fs, process::Command};

use tercet_e2e::*;

use crate::{each, soon, unshared};

#[test]
fn field_86_a_proxy_variable_that_was_not_used_is_mentioned() {
    let (site, nowhere) = (Site::default(), DeadPort::default());
    each(["key SERVER", "pipe SERVER echo"], |words| {
        let mut command = site.tercet(&words.replace("SERVER", &nowhere.address));
        let outcome = command.env("HTTPS_PROXY", "http://me:hunter2@127.0.0.1:1").run();
        assert!(!outcome.stderr.contains("hunter2"));
        outcome.fails(1, &["HTTPS_PROXY", "--proxy"]);
    });
}

#[test]
#[ignore = "needs root, and OpenSSH"]
fn field_89_a_logout_is_not_logged_as_a_cut() {
    each(["", "--resume 1m"], |flags| {
        let (site, address) = (Site::default(), free_address());
        let _sshd = site.sshd(&address);
        let daemon = site.daemon(&format!("--service ssh={address} --metrics 127.0.0.1:0"));
        site.proxy_ssh(&format!("{} ssh {flags}", daemon.address));
        for _ in 0..5 {
            site.command("ssh", "-F ssh_config far true").succeeds();
        }
        daemon.wait_for_metric("open_channels", 0);
        // The log is in order, so this line comes after any about those tunnels.
        assert!(daemon.reload());
        assert_eq!(daemon.count("aborted"), 0, "{}", daemon.log());
    });
}

#[test]
fn field_90_a_mistyped_service_is_told_at_the_start_with_what_was_meant() {
    let site = Site::default();
    site.authorize("services=redis publish=web");
    let daemon = site.daemon(
        "--service redis=127.0.0.1:1 --service redsis=127.0.0.1:1 --publish web=127.0.0.1:0",
    );
    let server = &daemon.address;
    let entry = format!("server = '{server}'\nserver-key = 'alice.pub'\nservice = 'redsi'");
    site.write("up.toml", format!("[[forward]]\n{entry}\nlisten = '127.0.0.1:0'"));
    let cases = [
        (format!("forward {server} redsi --listen 127.0.0.1:0"), "did you mean redis?"),
        (format!("forward {server} redsi --listen udp:127.0.0.1:0"), "did you mean redis?"),
        (format!("forward {server} redis --listen udp:127.0.0.1:0"), "redis is TCP"),
        (format!("pipe {server} redsi"), "did you mean redis?"),
        (format!("publish {server} wep --target 127.0.0.1:1"), "did you mean web?"),
        ("up --config up.toml".into(), "did you mean redis?"),
    ];
    each(cases, |(words, advice)| {
        let client = site.tercet(&words).start();
        soon(advice, || client.count(advice) > 0);
        assert_eq!(client.count("redsis"), 0, "a service that is not the client's was named");
    });
}

#[test]
#[ignore = "needs root, and prlimit"]
fn field_91_a_limit_on_threads_is_named_and_is_no_panic() {
    // Root has no such limit. No other process has this user, so the count is the program's alone.
    let (site, user) = (Site::default(), 2_000_000 + std::process::id());
    for name in ["tercet", "tercetd"] {
        fs::copy(program(name), site.path(name)).unwrap();
    }
    site.command("chown", &format!("-R {user} .")).succeeds();
    let commands = [
        "./tercetd --identity alice --authorized-keys authorized_keys --listen 127.0.0.1:0",
        "./tercet forward 127.0.0.1:1 echo --listen 127.0.0.1:0",
    ];
    for words in commands {
        let mut refused = 0;
        for limit in 1..=8 {
            let mut limited = site.command("prlimit", &format!("--nproc={limit} {words}"));
            let mut process = limited.uid(user).gid(user).start();
            soon("it has started or failed", || {
                !process.is_running() || process.count("listening on") > 0
            });
            if !process.is_running() {
                refused += 1;
                assert_eq!(process.wait().code(), Some(1), "{}", process.log());
                assert!(process.count("ulimit -u") > 0, "{}", process.log());
            }
            assert_eq!(process.count("panicked"), 0, "{}", process.log());
        }
        assert!(refused > 0);
    }
}

#[test]
#[ignore = "needs root, mount and unshare"]
fn field_91_a_missing_shell_is_named() {
    let site = Site::default();
    let daemon = site.daemon("--key-dir keys");
    fs::copy(program("tercet"), site.path("tercet")).unwrap();
    let key = site.command("./tercet", &format!("key {} --exec true", daemon.address));
    let without_shell: Command = site.after("mount -t tmpfs tmpfs /bin/", &key);
    unshared(&site, "--mount", &without_shell).run().fails(1, &["the shell /bin/sh"]);
}

#[test]
#[ignore = "needs root, and mount"]
fn field_91_a_secret_on_a_read_only_mount_draws_no_advice_to_chmod() {
    let site = Site::default();
    let mount = Mount::small_disk(&site, "secrets");
    for (name, mode) in [("secrets/lent", 0o440), ("secrets/open", 0o444)] {
        fs::copy(site.path("alice"), site.path(name)).unwrap();
        chown(site.path(name), Some(1), Some(rustix::process::getegid().as_raw())).unwrap();
        fs::set_permissions(site.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    mount.make_read_only();
    let check = |name| {
        site.tercetd(&format!(
            "--identity secrets/{name} --authorized-keys authorized_keys --check"
        ))
        .run()
        .stderr
    };
    let (lent, open) = (check("lent"), check("open"));
    assert!(!lent.contains("other users can read"), "{lent}");
    assert!(open.contains("mounted read-only") && !open.contains("chmod"), "{open}");
}
