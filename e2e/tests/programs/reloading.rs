//! The daemon's signals: reloading, and shutting down.

use std::{io, net::Shutdown};

use tercet_e2e::*;
use tercet_proto::internal::protocol::wire::Code;

use crate::{Setup, assert_reset, open_tunnel, setup};

#[test]
fn field_16_a_reload_adds_clients_and_cuts_only_what_is_no_longer_allowed() {
    let Setup { site, daemon, echo } = setup("--publish web=127.0.0.1:0");
    let bobs = site.forward(&daemon.address, "echo");
    let bobs_tunnel = open_tunnel(&bobs.address);
    let eve = site.read("eve.pub");
    let list_eve = |options: &str| {
        site.authorize("");
        site.append("authorized_keys", &format!("{} {options}", eve.trim_end()));
        assert!(daemon.reload());
    };
    list_eve("publish=web");
    let eves = site.forward(&daemon.address, "echo --identity eve");
    let publisher =
        site.publish(&daemon.address, &format!("web --identity eve --target {}", echo.address));
    let [forwarded, visiting] =
        [&eves.address, &daemon.published("web")].map(|address| open_tunnel(address));
    let mut idle = Peer::client(&site, "eve", &daemon.address).unwrap();

    list_eve("");
    assert_reset(&visiting);
    publisher.wait_for("does not allow you to publish");
    ping(&forwarded).unwrap();
    list_eve("services=");
    assert_reset(&forwarded);
    site.authorize("");
    assert!(daemon.reload());
    assert_eq!(idle.answer(), Code::Unauthorized);
    ping(&bobs_tunnel).unwrap();
}

#[test]
fn field_16_a_bad_reload_keeps_the_old_settings_and_a_good_one_names_what_needs_a_restart() {
    let (site, echo) = (Site::default(), Service::echo());
    let config = |more: &str| {
        let base = "identity = 'alice'\ncreate-identity = true\nauthorized-keys = 'authorized_keys'\nmetrics = '127.0.0.1:0'";
        site.write("config", format!("{base}\nlisten = '127.0.0.1:0'\n{more}"));
    };
    config(&format!("service.old = '{}'", echo.address));
    let daemon = site.daemon("--config config");
    let forward = site.forward(&daemon.address, "old");
    let tunnel = open_tunnel(&forward.address);

    config("servise.new = 'a:1'");
    assert!(!daemon.reload() && daemon.wait_for("reload failed").contains("line 6: unknown key"));
    config("");
    site.append("authorized_keys", "rubbish");
    assert!(!daemon.reload());
    site.authorize("");
    std::fs::rename(site.path("alice"), site.path("aside")).unwrap();
    assert!(!daemon.reload() && !site.path("alice").exists());
    assert_eq!(daemon.metric("last_reload_successful"), 0);
    ping(&tunnel).unwrap();
    open_tunnel(&forward.address);

    std::fs::rename(site.path("aside"), site.path("alice")).unwrap();
    config(&format!(
        "service.new = '{}'\nmax-connections = 5\npublish.web = '127.0.0.1:0'",
        echo.address
    ));
    assert!(daemon.reload());
    assert_reset(&tunnel);
    assert_eq!(
        site.tercet(&format!("pipe {} new", daemon.address)).run_with(b"hi").success(),
        "hi"
    );
    daemon.wait_for("`max-connections` needs a restart");
    assert_eq!((daemon.count("needs a restart"), daemon.metric("last_reload_successful")), (1, 1));
}

#[test]
fn the_daemon_changes_its_key_with_no_outage() {
    let site = Site::default();
    site.tercet("keygen next").succeeds();
    let config = |identities: &str| {
        site.write("config", format!("identity = {identities}\nauthorized-keys = 'authorized_keys'\nlisten = '127.0.0.1:0'\nkey-dir = 'keys'"));
    };
    config("['alice']");
    let daemon = site.daemon("--config config");
    for (identities, expected) in [("['alice', 'next']", [true, true]), ("['next']", [false, true])]
    {
        config(identities);
        assert!(daemon.reload());
        let works = |key| {
            site.tercet(&format!("key {} --server-key {key}.pub", daemon.address)).run().code
                == Some(0)
        };
        assert_eq!(["alice", "next"].map(works), expected);
    }
}

#[test]
fn traffic_flows_while_ten_thousand_keys_are_being_reloaded() {
    use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
    let Setup { site, daemon, echo: _echo } = setup("");
    let forward = site.forward(&daemon.address, "echo");
    let tunnel = open_tunnel(&forward.address);
    // A pipe in the file's place holds the reload open for as long as the test likes.
    std::fs::remove_file(site.path("authorized_keys")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, site.path("authorized_keys"), 0o600.into()).unwrap();
    daemon.signal(Signal::HUP);
    let mut list = std::fs::File::create(site.path("authorized_keys")).unwrap();
    for number in 1..10_000 {
        io::Write::write_all(
            &mut list,
            format!("SHA256:{} c{number}\n", STANDARD_NO_PAD.encode(noise(32, number))).as_bytes(),
        )
        .unwrap();
    }
    ping(&tunnel).unwrap();
    site.tercet(&format!("key {}", daemon.address)).succeeds();
    io::Write::write_all(&mut list, site.read("bob.pub").as_bytes()).unwrap();
    drop(list);
    daemon.wait_for("authorized_keys=10000");
    daemon.wait_for("reloaded");
    ping(&tunnel).unwrap();
}

#[test]
fn a_drain_closes_what_waits_and_exits_with_the_last_tunnel() {
    let Setup { site, mut daemon, echo: _echo } =
        setup("--publish web=unix:visitors --drain-timeout 1h --handshake-timeout 1h");
    site.authorize("publish=web");
    assert!(daemon.reload());
    let forward = site.forward(&daemon.address, "echo --warm 0");
    let (tunnel, _silent) = (open_tunnel(&forward.address), connect(&daemon.address).unwrap());
    let [mut idle, mut parked] = [(); 2].map(|()| Peer::bob(&site, &daemon.address));
    assert_eq!(parked.publish("web").answer(), Code::Ok);
    daemon.wait_for_metric("open_channels", 3);

    daemon.signal(Signal::TERM);
    assert_eq!([idle.answer(), parked.answer()], [Code::Expired; 2]);
    drop((idle, parked));
    wait_until("it has stopped accepting", || {
        connect(&daemon.address).is_err() && !site.path("visitors").exists()
    });
    assert!(daemon.get("/healthz").starts_with("HTTP/1.1 503"));
    ping(&tunnel).unwrap();
    tunnel.shutdown(Shutdown::Write).unwrap();
    assert_eq!(io::read_to_string(tunnel).unwrap(), "");
    assert!(daemon.wait().success());
}

#[test]
fn the_end_of_a_drain_or_a_second_signal_resets_tunnels() {
    for drain in ["100ms", "1h"] {
        let Setup { site, mut daemon, echo: _echo } = setup(&format!("--drain-timeout {drain}"));
        let forward = site.forward(&daemon.address, "echo --warm 0");
        let tunnel = open_tunnel(&forward.address);
        daemon.signal(Signal::INT);
        daemon.wait_for("draining");
        if drain == "1h" {
            daemon.signal(Signal::TERM);
        }
        assert_reset(&tunnel);
        assert!(daemon.wait().success());
        forward.wait_for(if drain == "1h" {
            "lost the daemon"
        } else {
            "the daemon is shutting down"
        });
    }
}
