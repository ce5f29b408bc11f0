//! What release 2 added: reuse, renewal, resumption, UDP, joining, expiry and the admin commands.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::{fs, mem::discriminant, process::Command, thread, time::SystemTime};

use serde_json::{Value, json};
use tercet_e2e::*;

use crate::pair::{NEW, OLD, Pair, Version, of_release_2};

across_releases!(
    crate::pair::of_release_2:
    features,
    reuse,
    aborts,
    renewal,
    resumption,
    udp_forwarded,
    udp_published,
    joining,
    following_a_new_key,
    state_folder,
    expiry,
    admin_status,
    admin_invite_and_revoke,
    admin_reload,
);

const HANDSHAKES: &str = r#"handshakes_total{outcome="ok"}"#;
const EXPIRED: &str = "not renewed in time";

fn features(pair: Pair) {
    let status = json_of(&mut pair.tercet("status", "--json"));
    for feature in ["streams", "describe", "datagrams", "expiry"] {
        assert!(status["features"].as_array().unwrap().contains(&feature.into()), "{status}");
    }
    assert!(status["name"] == "bob" && status["publish"].as_array().unwrap().len() == 2);
}

/// Has a client carry the service `live`, and gives the address at which applications reach it.
type Carrier = fn(&Pair, server: &str, flags: &str) -> Listening;

const FORWARD: Carrier = |pair, server, flags| {
    let words = format!("live --listen 127.0.0.1:0 {flags}");
    Listening::of(pair.tercet_at(server, "forward", &words).start())
};

const PUBLISH: Carrier = |pair, server, flags| {
    let words = format!("web --target {} {flags}", pair.live.address);
    let process = pair.tercet_at(server, "publish", &words).start();
    process.wait_for("connected to");
    Listening { process, address: pair.daemon.published("web") }
};

fn reuse(pair: Pair) {
    for carrier in [FORWARD, PUBLISH] {
        let before = pair.daemon.metric(HANDSHAKES);
        let client = carrier(&pair, &pair.daemon.address, "--warm 2");
        for seed in 0..200 {
            let data = noise(1000, seed);
            assert!(exchange(&client.address, &data).unwrap() == data);
        }
        // The pool grows when a connection comes before the last one's channel is free.
        let handshakes = pair.daemon.metric(HANDSHAKES) - before;
        assert!((1..20).contains(&handshakes), "200 connections took {handshakes} handshakes");
    }
}

/// Only today's programs know the reset record, so neither may send it to the other.
fn aborts(pair: Pair) {
    for (carrier, flags) in [(FORWARD, ""), (PUBLISH, "--resume 1m")] {
        let client = carrier(&pair, &pair.daemon.address, flags);
        for _ in 0..10 {
            let tunnel = open_tunnel(&client.address);
            socket2::SockRef::from(&tunnel).set_linger(Some(std::time::Duration::ZERO)).unwrap();
        }
        assert_eq!(exchange(&client.address, b"after").unwrap(), b"after");
        assert_eq!(client.count("broke the protocol"), 0);
    }
    pair.tercet("pipe", "unknown").run().fails(1, &["has no service"]);
    pair.daemon.wait_for_count("tunnel aborted", 5);
    assert_eq!(pair.daemon.count("broke the protocol"), 0);
}

fn renewal(pair: Pair) {
    let renewals = |outcome| pair.daemon.metric(&format!("renewals_total{{outcome={outcome:?}}}"));
    for (carrier, warm) in [(FORWARD, 0), (PUBLISH, 1)] {
        let (path, nobody) = (Middlebox::to(&pair.daemon.address), DeadPort::default());
        let flags = format!("--warm {warm} --renew-every 10ms");
        let client = carrier(&pair, &path.service.address, &flags);
        let tunnel = open_tunnel(&client.address);
        // A renewal runs inside its channel, so it needs no new connection.
        path.redirect(&nobody.address);
        let before = renewals("ok");
        wait_until("the tunnel has been renewed many times", || {
            assert_echoes(&tunnel, 100_000, || {});
            renewals("ok") >= before + 20
        });
        assert_ends_cleanly(&tunnel);
        assert_eq!(renewals("failed"), 0);
        drop(client);
        pair.daemon.wait_for_metric("open_channels", 0);
    }
}

fn resumption(pair: Pair) {
    for carrier in [FORWARD, PUBLISH] {
        let path = Middlebox::to(&pair.daemon.address);
        let client = carrier(&pair, &path.service.address, "--resume 1m");
        let tunnel = open_tunnel(&client.address);
        for _ in 0..3 {
            let before = pair.daemon.metric("resumptions_total");
            assert_echoes(&tunnel, 2 << 20, || path.cut_connections());
            ping(&tunnel).unwrap();
            assert!(pair.daemon.metric("resumptions_total") > before);
        }
        assert_ends_cleanly(&tunnel);
    }
    assert_eq!(pair.live.connections(), 2);
}

/// Calls `midway` once half of the bytes have come back.
fn assert_echoes(mut tunnel: &TcpStream, len: usize, midway: impl FnOnce()) {
    let (data, mut reply) = (noise(len, rand::random()), vec![0; len]);
    thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || tunnel.write_all(data).unwrap());
        tunnel.read_exact(&mut reply[..len / 2]).unwrap();
        midway();
        tunnel.read_exact(&mut reply[len / 2..]).unwrap();
    });
    assert!(reply == data, "the bytes came back changed");
}

fn assert_ends_cleanly(mut tunnel: &TcpStream) {
    tunnel.shutdown(Shutdown::Write).unwrap();
    assert_eq!(tunnel.read(&mut [0]).unwrap(), 0);
}

fn udp_forwarded(pair: Pair) {
    let forward = Listening::of(pair.tercet("forward", "dns --listen udp:127.0.0.1:0").start());
    assert_carries_datagrams(&pair, &forward.address);
}

fn udp_published(pair: Pair) {
    let words = format!("game --target {}", pair.udp_echo.address);
    let publisher = pair.tercet("publish", &words).start();
    publisher.wait_for("connected to");
    assert_carries_datagrams(&pair, &pair.daemon.published("game"));
}

/// Each caller is a flow of its own, and the flows share their handshakes.
fn assert_carries_datagrams(pair: &Pair, address: &str) {
    let callers = [(); 30].map(|()| UdpCaller::to(address));
    for len in [1, 0, 1472, 65_507] {
        (0..).zip(&callers).for_each(|(seed, caller)| caller.echo(&noise(len, seed)));
    }
    assert_eq!(pair.udp_echo.sources(), callers.len());
    assert!(pair.daemon.metric(HANDSHAKES) < 10);
}

fn joining(pair: Pair) {
    let words = "carol --services echo --keys no";
    let invitation = invite(&pair, pair.daemon_version, &pair.daemon.address, words);
    let join = |who| join(&pair, who, &invitation).run();
    assert!(join("carol").success().contains("carol"));
    join("dave").fails(1, &["has been used"]);
    join("carol").success();
    // Either version reads the files that `join` wrote.
    for version in [OLD, NEW] {
        assert_gets_in(&pair, version, "carol");
        pair.user(version, "carol", "pipe alice live").run().fails(1, &["does not allow"]);
        pair.user(version, "carol", "key alice").run().fails(1, &["keys=no"]);
    }
}

fn following_a_new_key(mut pair: Pair) {
    let (path, version) = (Middlebox::to(&pair.daemon.address), pair.daemon_version);
    join(&pair, "carol", &invite(&pair, version, &path.service.address, "carol")).succeeds();
    pair.site.command(version("tercet"), "keygen newer").succeeds();
    for identities in [&["alice", "newer"][..], &["newer"]] {
        pair.restart_daemon(version, identities);
        path.redirect(&pair.daemon.address);
        assert_gets_in(&pair, pair.client_version, "carol");
    }
    let status = json_of(&mut pair.user(pair.client_version, "carol", "status alice --json"));
    assert_eq!(status["fingerprint"], pair.site.fingerprint("newer"));
}

/// The daemon's version writes the folder, the client's version takes it over, and then gives it back.
fn state_folder(mut pair: Pair) {
    let (first, second) = (pair.daemon_version, pair.client_version);
    pair.restart_daemon(first, &[]);
    let path = Middlebox::to(&pair.daemon.address);
    let [used, open, revoked] = ["carol --services echo", "dave --keys no", "erin"]
        .map(|words| invite(&pair, first, &path.service.address, words));
    join(&pair, "carol", &used).succeeds();
    join(&pair, "erin", &revoked).succeeds();
    pair.admin(first, "revoke erin").succeeds();

    let mut hand_over = |to: Version| {
        let before = pair.admin(OLD, "clients").succeeds();
        pair.restart_daemon(to, &[]);
        path.redirect(&pair.daemon.address);
        assert_eq!(pair.admin(OLD, "clients").succeeds(), before);
        assert_gets_in(&pair, second, "carol");
        pair.user(second, "carol", "pipe alice live").run().fails(1, &["does not allow"]);
        pair.user(second, "erin", "pipe alice echo").run().fails(1, &["does not list"]);
        join(&pair, "frank", &used).run().fails(1, &["has been used"]);
        join(&pair, "dave", &open).succeeds();
        assert_gets_in(&pair, second, "dave");
        pair.user(second, "dave", "key alice").run().fails(1, &["keys=no"]);
    };
    hand_over(second);
    hand_over(first);
}

fn invite(pair: &Pair, version: Version, address: &str, words: &str) -> String {
    pair.admin(version, &format!("invite {words} --address {address}")).succeeds()
}

fn join(pair: &Pair, who: &str, invitation: &str) -> Command {
    pair.user(pair.client_version, who, &format!("join {invitation} --as alice"))
}

#[track_caller]
fn assert_gets_in(pair: &Pair, version: Version, who: &str) {
    assert_eq!(pair.user(version, who, "pipe alice echo").run_with(b"hi").success(), "hi");
}

fn expiry(pair: Pair) {
    let (path, nobody) = (Middlebox::to(&pair.daemon.address), DeadPort::default());
    let words = "--label a --out mine --every 200ms --expire-after 2s";
    let hook = r#"[ "$TERCET_KEY_REASON" = expired ] || cat >>agreed"#;
    let client = pair.tercet_at(&path.service.address, "key", words).args(["--exec", hook]).start();
    client.wait_for_count("new key", 2);

    path.redirect(&nobody.address);
    let keys = || ["keys/bob/a.key", "mine"].map(|file| pair.site.read(file));
    wait_until("each end holds a key that was never agreed", || {
        let ([daemons, clients], agreed) = (keys(), pair.site.read("agreed"));
        daemons != clients && !agreed.contains(&daemons) && !agreed.contains(&clients)
    });
    client.wait_for(EXPIRED);
    wait_until("the daemon has counted it", || pair.daemon.metric("keys_expired_total") > 0);

    path.redirect(&pair.daemon.address);
    wait_until("the ends agree again", || keys()[0] == keys()[1]);
}

/// The old programs agree on the keys `stale` and `fresh`, which last for hours, and then stop.
fn with_two_notes(mut pair: Pair) -> Pair {
    for label in ["stale", "fresh"] {
        rotate(&pair, label).wait_for("new key");
    }
    pair.stop_daemon();
    pair
}

fn rotate(pair: &Pair, label: &str) -> Process {
    let words = format!("--label {label} --length 48 --out {label} --every 1h --expire-after 2h");
    pair.tercet("key", &words).start()
}

/// Moves the time in a note back to the year 2001, and leaves the rest as it was written.
fn backdate(site: &Site, note: &str) {
    site.write(note, format!("2001{}", &site.read(note)[4..]));
}

#[test]
#[ignore = "needs a release, which .ci/compatibility builds"]
fn across_releases_the_daemon_reads_an_old_daemons_notes_of_expiry() {
    for mut pair in of_release_2(OLD, OLD).map(with_two_notes) {
        backdate(&pair.site, "state/expiring/bob/stale");
        pair.restart_daemon(NEW, &["alice"]);
        pair.daemon.wait_for_metric("keys_expired_total", 1);
        pair.stop_daemon();
        let [stale, fresh] =
            ["stale", "fresh"].map(|label| pair.site.read(&format!("keys/bob/{label}.key")));
        // Only the note says that the key has 48 bytes.
        assert!(stale != pair.site.read("stale") && stale.len() == 65);
        assert_eq!(fresh, pair.site.read("fresh"));
    }
}

#[test]
#[ignore = "needs a release, which .ci/compatibility builds"]
fn across_releases_the_client_reads_an_old_clients_notes_of_expiry() {
    for mut pair in of_release_2(OLD, OLD).map(with_two_notes) {
        // A key with no note is as old as its file, so each file says the opposite of its note.
        let folder = [".config/tercet/expiring", ".local/state/tercet/expiring"]
            .into_iter()
            .find(|folder| pair.site.path(folder).exists())
            .unwrap();
        let stale = pair.site.list(folder).into_iter().find(|name| name.starts_with("stale"));
        backdate(&pair.site, &format!("{folder}/{}", stale.unwrap()));
        let fresh = fs::File::open(pair.site.path("fresh")).unwrap();
        fresh.set_modified(SystemTime::UNIX_EPOCH).unwrap();

        pair.client_version = NEW;
        rotate(&pair, "stale").wait_for(EXPIRED);
        rotate(&pair, "fresh").wait_for_count("overdue", 3);
        let is_kept =
            |label| pair.site.read(label) == pair.site.read(&format!("keys/bob/{label}.key"));
        assert!(!is_kept("stale") && is_kept("fresh"));
    }
}

// In the tests of the admin commands, the command is of the client's version.

fn admin_status(pair: Pair) {
    let client = FORWARD(&pair, &pair.daemon.address, "--warm 0");
    let _tunnel = open_tunnel(&client.address);
    let version = pair.site.command((pair.daemon_version)("tercetd"), "--version").succeeds();
    let (version, fingerprint) = (version.trim_end(), pair.site.fingerprint("alice"));

    let status = json_of(&mut pair.admin(pair.client_version, "status --json"));
    assert_eq!(format!("tercetd {}", status["version"].as_str().unwrap()), version);
    assert_eq!(status["fingerprints"], json!([fingerprint]));
    assert!(status["pid"] == pair.daemon.child.id() && status["clients"][0]["tunnels"] == 1);
    let text = pair.admin(pair.client_version, "status").succeeds();
    for part in [&format!("{version} is serving"), &fingerprint, &pair.daemon.address, "bob"] {
        assert!(text.contains(part), "{part} is not in {text}");
    }
}

fn admin_invite_and_revoke(pair: Pair) {
    let admin = |words| pair.admin(pair.client_version, words);
    let [carols, daves] = ["carol --services live --publish web --keys no", "dave --expires 2h"]
        .map(|words| invite(&pair, pair.client_version, &pair.daemon.address, words));
    join(&pair, "carol", &carols).succeeds();

    let listed = json_of(&mut admin("clients --json"));
    let carol = listed["clients"].as_array().unwrap().iter().find(|it| it["name"] == "carol");
    let rights = ["services", "publish", "keys", "source"].map(|field| &carol.unwrap()[field]);
    assert_eq!(json!(rights), json!([["live"], ["web"], false, "joined"]));
    let expires = humantime::parse_rfc3339(listed["invitations"][0]["expires"].as_str().unwrap());
    let left = expires.unwrap().duration_since(SystemTime::now()).unwrap();
    assert!((7000..=7201).contains(&left.as_secs()), "{left:?}");
    let text = admin("clients").succeeds();
    for part in ["carol", "dave", &pair.site.fingerprint("bob")] {
        assert!(text.contains(part), "{part} is not in {text}");
    }

    let words = "forward alice live --listen 127.0.0.1:0";
    let forward = Listening::of(pair.user(pair.client_version, "carol", words).start());
    let tunnel = open_tunnel(&forward.address);
    assert_eq!(admin("revoke carol").succeeds(), "revoked carol\n");
    assert!(ping(&tunnel).is_err());
    pair.user(pair.client_version, "carol", "pipe alice live").run().fails(1, &["does not list"]);
    assert!(admin("revoke dave").succeeds().contains("withdrew"));
    join(&pair, "dave", &daves).run().fails(1, &["invitation"]);
    admin("revoke bob").run().fails(1, &["bob"]);
}

#[test]
#[ignore = "needs a release, which .ci/compatibility builds"]
fn across_releases_a_draining_daemon_obeys_revocations_in_a_list_of_todays_clients() {
    let pair = of_release_2(OLD, OLD).next().unwrap();
    let words = "forward alice live --listen 127.0.0.1:0";
    let forwards = ["carol", "dave"].map(|who| {
        join(&pair, who, &invite(&pair, OLD, &pair.daemon.address, who)).succeeds();
        Listening::of(pair.user(OLD, who, words).start())
    });
    let [carols, daves] = forwards.each_ref().map(|forward| open_tunnel(&forward.address));
    pair.admin(NEW, "invite web --address host --uses 2 --expires 1h").run().fails(1, &["older"]);
    pair.admin(NEW, "invite web --address host --expires never").run().fails(1, &["--uses"]);
    pair.daemon.signal(Signal::TERM);
    pair.daemon.wait_for("draining");

    let successor = pair.site.daemon(&format!(
        "--state-dir state --service live={0} --service echo={0}",
        pair.live.address
    ));
    let rights = "web --uses 2 --expires never --groups dev --services li*,echo --valid-for 1d --ephemeral 1h";
    let report = join(&pair, "erin", &invite(&pair, NEW, &successor.address, rights)).succeeds();
    assert!(report.contains("web.client") && report.contains("live"), "{report}");
    assert_gets_in(&pair, OLD, "erin");
    pair.admin(NEW, "set dave --groups dev").succeeds();
    pair.admin(NEW, "revoke carol").succeeds();
    assert!(ping(&carols).is_err() && ping(&daves).is_ok());
    pair.admin(NEW, "set dave --services other").succeeds();
    assert!(ping(&daves).is_err());
}

fn admin_reload(pair: Pair) {
    let reload = || pair.admin(pair.client_version, "reload").run();
    let pipe = |who| pair.tercet("pipe", &format!("echo --identity {who}")).run_with(b"hi");
    pair.site.authorize_all(&[("eve", "eve")]);
    assert_eq!(reload().success(), "reloaded\n");
    pipe("bob").fails(1, &["does not list"]);
    assert_eq!(pipe("eve").success(), "hi");

    fs::remove_file(pair.site.path("alice")).unwrap();
    reload().fails(1, &["old settings stay", "alice"]);
    assert_eq!(pipe("eve").success(), "hi");
}

#[test]
#[ignore = "needs a release, which .ci/compatibility builds"]
fn across_releases_every_field_of_the_json_keeps_its_type() {
    let reports = |client, daemon| reports(&of_release_2(client, daemon).next().unwrap());
    let released = reports(OLD, OLD);
    for (client, daemon) in [(NEW, NEW), (NEW, OLD), (OLD, NEW)] {
        assert_has_shape(&reports(client, daemon), &released, "");
    }
}

/// All the JSON that the programs print, with something in each list.
fn reports(pair: &Pair) -> Value {
    let (version, address) = (pair.client_version, &pair.daemon.address);
    let [carols, _] = ["carol", "dave"]
        .map(|who| invite(pair, version, address, &format!("{who} --services echo --publish web")));
    join(pair, "carol", &carols).succeeds();
    let publisher = PUBLISH(pair, address, "");
    let _tunnel = open_tunnel(&publisher.address);
    let status = || json_of(&mut pair.admin(version, "status --json"));
    wait_until("the publisher is listed", || status()["publishers"][0].is_object());
    pair.admin(version, "reload").succeeds();
    let refusal = pair.tercet("status", "--json --identity eve").run().stdout;
    let mut reports = json!({
        "tercetd status": status(),
        "tercetd clients": json_of(&mut pair.admin(version, "clients --json")),
        "tercet status": json_of(&mut pair.tercet("status", "--json")),
        "tercet status, refused": serde_json::from_slice::<Value>(&refusal).unwrap(),
        "tercet key": json_of(&mut pair.tercet("key", "--label a --format json")),
    });
    fs::remove_file(pair.site.path("alice")).unwrap();
    pair.admin(version, "reload").run().fails(1, &[]);
    reports["a failed reload"] = status()["last_reload"].take();
    reports
}

/// Every field of `released` is still there, with a value of the same type.
fn assert_has_shape(today: &Value, released: &Value, path: &str) {
    let is_alike =
        discriminant(today) == discriminant(released) && today.is_f64() == released.is_f64();
    assert!(is_alike, "{path} was {released}, and is {today}");
    for (field, value) in released.as_object().into_iter().flatten() {
        let path = format!("{path}/{field}");
        let today = today.get(field).unwrap_or_else(|| panic!("{path} is gone"));
        assert_has_shape(today, value, &path);
    }
    for (index, value) in released.as_array().into_iter().flatten().enumerate() {
        assert_has_shape(&today[index], value, &format!("{path}/{index}"));
    }
}

#[track_caller]
fn json_of(command: &mut Command) -> Value {
    serde_json::from_str(&command.succeeds()).unwrap()
}
