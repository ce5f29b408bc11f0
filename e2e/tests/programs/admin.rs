//! The admin socket: `tercetd status` and `tercetd reload`.

use std::io::{self, Write};
use std::os::unix::{fs::PermissionsExt, net::UnixStream};
use std::{fs, net::Shutdown};

use serde_json::{Value, json};
use tercet_e2e::*;

use crate::{Setup, configure, mode, repository, setup};

#[test]
fn status_tells_what_the_daemon_is_doing() {
    let Setup { site, daemon, echo } = setup(
        "--state-dir state --publish web=127.0.0.1:0 --max-per-client 9 --max-connections 50",
    );
    assert_eq!((mode(&site, "state"), mode(&site, "state/admin.sock")), (0o700, 0o600));
    assert_eq!(site.status()["last_reload"], Value::Null);
    site.authorize_all(&[("bob", "bob"), ("eve", "eve publish=web")]);
    assert_eq!(site.admin("reload").succeeds(), "reloaded\n");
    let words = format!("web --identity eve --warm 3 --target {}", echo.address);
    let _publisher = site.publish(&daemon.address, &words);
    let forward = site.forward(&daemon.address, "echo --warm 0");
    let _tunnels =
        [&forward.address, &forward.address, &daemon.published("web")].map(|at| open_tunnel(at));
    exchange(&forward.address, &[0; 1000]).unwrap();
    daemon.wait_for_metric("open_channels", 6);
    wait_until("all three are parked", || site.status()["publishers"][0]["parked"] == 3);

    let status = site.status();
    let version = site.command(program("tercetd"), "--version").succeeds();
    assert_eq!(version, format!("tercetd {}\n", status["version"].as_str().unwrap()));
    assert_eq!(status["fingerprints"], json!([site.fingerprint("alice")]));
    assert_eq!(status["last_reload"]["ok"], true);
    assert_eq!(
        status["listeners"],
        json!([
            { "for": "clients", "address": daemon.address },
            { "for": "visitors", "address": daemon.published("web"), "service": "web" },
            { "for": "metrics", "address": daemon.wait_for("metrics on ") },
        ])
    );
    assert_eq!(status["limits"]["connections"], json!({ "used": 6, "max": 50 }));
    assert_eq!(status["limits"]["channels_per_client"], json!({ "used": 4, "max": 9 }));
    assert_eq!(
        status["publishers"],
        json!([{ "service": "web", "client": "eve", "from": "127.0.0.1", "parked": 3 }])
    );
    assert_eq!(
        status["clients"],
        json!([
            { "name": "bob", "channels": 2, "tunnels": 2, "bytes_to_client": 1008, "bytes_from_client": 1008 },
            { "name": "eve", "channels": 4, "tunnels": 1, "bytes_to_client": 4, "bytes_from_client": 4 },
        ])
    );
    let released = fs::read_to_string(repository("e2e/fixtures/release-2/status.json")).unwrap();
    assert_has_shape(&status, &serde_json::from_str(&released).unwrap());

    let text = site.admin("status").succeeds().split_whitespace().collect::<Vec<_>>().join(" ");
    for part in [&site.fingerprint("alice"), "bob 2 2 1008 1008", "connections 6 50", "reload: ok"]
    {
        assert!(text.contains(part), "{text}");
    }
}

/// Every field of `released` is still there, with a value of the same type.
fn assert_has_shape(today: &Value, released: &Value) {
    assert_eq!(std::mem::discriminant(today), std::mem::discriminant(released), "{released}");
    for (field, value) in released.as_object().into_iter().flatten() {
        assert_has_shape(today.get(field).expect(field), value);
    }
    for (index, value) in released.as_array().into_iter().flatten().enumerate() {
        assert_has_shape(&today[index], value);
    }
}

#[test]
fn once_reload_has_returned_a_revoked_client_has_nothing_left() {
    let Setup { site, daemon, echo: _echo } = setup("--state-dir state");
    let mut tunnels: Vec<_> = (0..50).map(|_| Peer::bob(&site, &daemon.address)).collect();
    tunnels.iter_mut().for_each(|tunnel| _ = tunnel.connect("echo").answer());
    assert_eq!(site.status()["clients"][0]["tunnels"], 50);
    site.authorize_all(&[("eve", "eve")]);
    site.admin("reload").succeeds();
    site.tercet(&format!("key {}", daemon.address)).run().fails(1, &["does not list"]);
    // The log keeps its order, so each was cut before the reload was called done.
    daemon.wait_for("reloaded");
    assert_eq!(
        daemon.log().split_once("reloaded").unwrap().0.matches("tunnel aborted").count(),
        50
    );
}

#[test]
fn a_reload_that_fails_or_leaves_something_for_a_restart_says_so() {
    let site = Site::default();
    configure(&site, "key-dir = 'keys'");
    let daemon = site.daemon("--config config");
    let gets_a_key = || site.tercet(&format!("key {}", daemon.address)).run().code == Some(0);
    for (mistake, cause) in [("kee-dir = 1", "line 5: unknown key"), ("'", "this is not TOML")] {
        configure(&site, mistake);
        site.admin("reload --config config").run().fails(1, &["old settings stay", cause]);
        let last = &site.status()["last_reload"];
        assert!(last["ok"] == false && last["error"].as_str().unwrap().contains(cause));
        assert!(site.admin("status --config config").succeeds().contains(cause) && gets_a_key());
    }
    configure(&site, "max-connections = 5");
    site.admin("reload").run().fails(1, &["a restart is needed for max-connections"]);
    assert_eq!(site.status()["last_reload"]["needs_restart"], json!(["max-connections"]));
    assert!(!gets_a_key());
}

#[test]
fn a_reload_keeps_to_the_state_folder_that_the_daemon_started_with() {
    let site = Site::default();
    let name =
        |folder| site.write("config", format!("listen = '127.0.0.1:0'\nstate-dir = '{folder}'"));
    name("state");
    let _daemon = Listening::daemon(&mut site.command(program("tercetd"), "--config config"));
    let before = site.status()["fingerprints"].clone();
    name("elsewhere");
    site.admin("reload").run().fails(1, &["a restart is needed for state-dir"]);
    assert!(before[0].is_string() && site.status()["fingerprints"] == before);
}

#[test]
fn the_socket_is_where_the_flags_the_file_or_the_variable_say() {
    let site = Site::default();
    site.write(
        "etc/config",
        "identity = '../alice'\nauthorized-keys = '../authorized_keys'\nlisten = '127.0.0.1:0'\n",
    );
    let plain = site.daemon("--config etc/config");
    assert_eq!(plain.count("admin socket"), 0);
    site.admin("status --config etc/config").run().fails(1, &["has no admin socket"]);
    site.admin("reload").run().fails(1, &["no daemon is running at state/admin.sock"]);

    site.append("etc/config", "admin-socket = 'own'\nstate-dir = 'state'");
    site.tercetd("--config etc/config --check").succeeds();
    assert_eq!(site.list("etc"), ["config"]);
    let daemon =
        Listening::daemon(site.tercetd("--config etc/config").env("TERCET_ADMIN_SOCKET", "units"));
    let mut by_variable = site.command(program("tercetd"), "status");
    by_variable.env("TERCET_ADMIN_SOCKET", "units");
    for mut command in [
        site.admin("--config etc/config status"),
        site.admin("status --admin-socket etc/own"),
        by_variable,
    ] {
        assert!(command.succeeds().contains(&daemon.address));
    }
    assert_eq!(site.list("etc/state"), ["admin.sock"]);
    site.admin("--check reload").run().fails(2, &["--check", "cannot go with `reload`"]);
    for check in ["", "--check"] {
        let words = format!("--state-dir {} {check}", "x".repeat(110));
        site.tercetd(&words).run().fails(1, &["too long", "--admin-socket"]);
        site.tercetd(&format!("--admin-socket alice {check}")).run().fails(1, &["not a socket"]);
        site.tercetd(&format!("--state-dir alice {check}")).run().fails(1, &["not a folder"]);
    }
}

#[test]
fn only_a_successor_of_a_draining_or_dead_daemon_gets_its_socket() {
    let Setup { site, mut daemon, echo } = setup("--state-dir state --drain-timeout 1h");
    site.tercetd("--state-dir state").run().fails(1, &["another tercetd is running"]);
    let forward = site.forward(&daemon.address, "echo --warm 0");
    let tunnel = open_tunnel(&forward.address);
    daemon.signal(Signal::TERM);
    wait_until("it has let go of its port", || connect(&daemon.address).is_err());
    site.admin("reload").succeeds();
    assert!(site.status()["state"] == "draining" && connect(&daemon.address).is_err());

    let words = format!("--state-dir state --metrics {}", echo.address);
    site.tercetd(&words).run().fails(1, &["in use"]);
    assert_eq!(site.status()["pid"], daemon.child.id());

    let mut successor = site.daemon("--state-dir state");
    site.authorize("services=");
    site.admin("reload").succeeds();
    crate::assert_reset(&tunnel);
    assert!(daemon.wait().success());
    assert_eq!(site.status()["pid"], successor.child.id());
    successor.signal(Signal::KILL);
    successor.wait();
    site.admin("status").run().fails(1, &["no daemon is running"]);
    let last = site.daemon("--state-dir state");
    assert_eq!(site.status()["pid"], last.child.id());
    assert_eq!(site.list("state"), ["admin.sock", "seen"]);
}

#[test]
fn field_a_command_that_cuts_a_drains_last_tunnel_is_answered() {
    for command in ["reload", "revoke carol"].repeat(8) {
        let Setup { site, mut daemon, echo: _echo } = setup("--state-dir state --drain-timeout 1h");
        site.join("carol", &daemon.address, "");
        let words = "forward alice echo --warm 0 --listen 127.0.0.1:0";
        let forward = match command {
            "reload" => site.forward(&daemon.address, "echo --warm 0"),
            _ => Listening::of(site.user("carol", words).start()),
        };
        let _tunnel = open_tunnel(&forward.address);
        daemon.signal(Signal::TERM);
        daemon.wait_for("draining");
        site.authorize("services=");
        site.admin(command).succeeds();
        assert!(daemon.wait().success());
    }
}

#[test]
fn careless_callers_shut_nobody_out() {
    let Setup { site, daemon: _daemon, .. } = setup("--state-dir state");
    let call = || UnixStream::connect(site.path("state/admin.sock")).unwrap();
    let _silent: Vec<_> = (0..300).map(|_| call()).collect();
    for rubbish in [&b"\xff\n"[..], b"[]\n", b"{\"command\":\"dance\"}\n", &[b'['; 4096]] {
        let mut stream = call();
        stream.write_all(rubbish).unwrap();
        let _ = stream.shutdown(Shutdown::Write);
        assert!(io::read_to_string(stream).unwrap().starts_with("{\"error\":"));
    }
    (0..100).for_each(|_| call().write_all(b"{\"command\":\"reload\"}\n").unwrap());
    in_parallel(20, |_| site.admin("reload").succeeds());
}

#[test]
#[ignore = "needs root, to be another user"]
fn another_user_is_refused_whatever_the_modes() {
    let Setup { site, daemon: _daemon, .. } = setup("--state-dir state");
    site.command("cp", "").arg(program("tercetd")).arg(".").succeeds();
    let words = "--reuid nobody --regid nogroup --clear-groups ./tercetd status --state-dir state";
    for opened in ["", "state", "state/admin.sock"] {
        fs::set_permissions(site.path(opened), fs::Permissions::from_mode(0o777)).unwrap();
        site.command("setpriv", words).run().fails(1, &["only the daemon's user and root"]);
    }
}
