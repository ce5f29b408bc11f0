//! Delivering keys: files, hooks and the key folder.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use tercet_e2e::*;
use tercet_proto::internal::protocol::{key::KeyRequest, record::Record, wire::Code};

use crate::{HANDSHAKE, Setup, mode, setup};

fn with_hook(site: &Site, hook: &str) -> Listening {
    Listening::daemon(site.tercetd("--key-dir keys --log-hook-output").args(["--key-exec", hook]))
}

#[test]
fn every_format_carries_the_same_key() {
    let Setup { site, daemon, .. } = setup("");
    let fetch = |flags: &str| {
        let outcome = site.tercet(&format!("key {} --label wg0 {flags}", daemon.address)).run();
        assert_eq!(outcome.code, Some(0));
        (outcome, STANDARD.decode(site.read("keys/bob/wg0.key").trim_end()).unwrap())
    };
    let (raw, stored) = fetch("--format raw --length 1024");
    assert!(raw.stdout == stored && stored.len() == 1024);
    let (hex, stored) = fetch("--format hex --length 16");
    assert_eq!(hex.success(), hex::encode(stored) + "\n");
    let (json, stored) = fetch("--format json");
    let id = json.stderr.trim_end().strip_prefix("key id ").unwrap().to_owned();
    let json: serde_json::Value = serde_json::from_str(&json.success()).unwrap();
    assert_eq!(json, serde_json::json!({"key": STANDARD.encode(stored), "id": id, "label": "wg0"}));
    assert_eq!(fetch("--out mine").0.success(), "");
    assert_eq!(site.read("mine"), site.read("keys/bob/wg0.key"));
    assert_eq!(
        ["mine", "keys/bob/wg0.key", "keys/bob", "keys"].map(|name| mode(&site, name)),
        [0o600, 0o600, 0o700, 0o700]
    );
    assert_eq!(site.list("keys/bob"), ["wg0.key"]);
}

#[test]
fn hooks_get_the_key_on_stdin_before_the_rename() {
    let site = Site::default();
    let hook = |who: &str, file: &str| {
        format!(
            "cat > {who}.in; echo $TERCET_KEY_ID $TERCET_KEY_LABEL $TERCET_PEER > {who}.env; env > {who}.all; test ! -e {file}"
        )
    };
    let daemon = with_hook(&site, &hook("alice", "keys/bob/wg0.key"));
    let mut key = site.tercet(&format!("key {} --label wg0 --out mine", daemon.address));
    let outcome = key.args(["--exec", &hook("bob", "mine")]).run();
    let id = outcome.stderr.trim_end().strip_prefix("key id ").unwrap();
    let key = site.read("mine");
    assert_eq!(
        ["alice.in", "bob.in", "keys/bob/wg0.key"].map(|file| site.read(file)),
        [&key; 3].map(String::clone)
    );
    assert_eq!(site.read("alice.env"), format!("{id} wg0 bob\n"));
    assert_eq!(site.read("bob.env"), format!("{id} wg0 {}\n", daemon.address));
    assert!(!(site.read("alice.all") + &site.read("bob.all")).contains(key.trim_end()));
}

#[test]
fn a_failed_daemon_hook_keeps_the_old_key_and_gives_the_client_none() {
    let site = Site::default();
    let daemon = with_hook(
        &site,
        "tee seen; test ! -e broken || { echo no vault for $(cat seen) >&2; exit 3; }",
    );
    let mut key = site.tercet(&format!("key {} --label a --out mine", daemon.address));
    key.succeeds();
    let old = site.read("mine");
    site.write("broken", "");
    let outcome = key.run();
    assert!(!outcome.stderr.contains("vault"));
    outcome.fails(1, &["key hook failed (exit status: 3)"]);
    daemon.wait_for("the key hook failed (exit status: 3): no vault for [hidden]");
    assert_eq!(
        (site.read("mine"), site.read("keys/bob/a.key"), site.list("keys/bob").len()),
        (old.clone(), old.clone(), 1)
    );
    assert!(
        !daemon.log().contains(old.trim_end())
            && !daemon.log().contains(site.read("seen").trim_end())
    );
}

#[test]
fn a_failed_client_hook_keeps_the_old_file() {
    let Setup { site, daemon, .. } = setup("");
    site.write("mine", "old");
    let mut key = site.tercet(&format!("key {} --out mine", daemon.address));
    key.args(["--log-hook-output", "--exec", "echo oops >&2; false"])
        .run()
        .fails(1, &["--exec failed", "oops", "this end does not"]);
    assert!(site.read("mine") == "old" && !site.list("").iter().any(|name| name.starts_with('.')));
}

#[test]
fn a_daemon_that_cannot_write_keeps_the_old_key_and_runs_no_hook() {
    let site = Site::default();
    site.write("keys/bob/a.key", "old");
    // No file may grow, which is how a full disk looks to the daemon.
    let mut tercetd = site.tercetd("--key-dir keys");
    let daemon = Listening::daemon(
        &mut site.after("trap '' XFSZ; ulimit -f 0", tercetd.args(["--key-exec", "touch ran"])),
    );
    site.tercet(&format!("key {} --label a", daemon.address))
        .run()
        .fails(1, &["cannot write to its key folder", "too large"]);
    daemon.wait_for("cannot write to its key folder");
    assert!(
        site.read("keys/bob/a.key") == "old"
            && site.list("keys/bob").len() == 1
            && !site.path("ran").exists()
    );
}

#[test]
fn the_client_checks_out_before_it_asks() {
    let Setup { site, daemon, .. } = setup("");
    let cases = [
        ("missing/key", "cannot write"),
        ("keys", "not a regular file"),
        ("/dev/null", "not a regular file"),
        ("./bob", "overwrite"),
    ];
    for (out, cause) in cases {
        for flags in ["", "--label a --every 1s"] {
            site.tercet(&format!("key {} --out {out} {flags}", daemon.address))
                .run()
                .fails(1, &[out, cause]);
        }
    }
    assert_eq!(daemon.metric("handshake_seconds_count"), 0);
}

#[test]
fn the_daemon_runs_a_bounded_number_of_hooks_at_once() {
    let site = Site::default();
    let hook = "mkdir -p running/$TERCET_KEY_ID; ls running | wc -l >> counts; \
                for _ in $(seq 1000); do test -e go || sleep 0.02; done; rmdir running/$TERCET_KEY_ID";
    let daemon =
        Listening::daemon(site.tercetd("--metrics 127.0.0.1:0").args(["--key-exec", hook]));
    let mut peers: Vec<_> = (0..24).map(|_| Peer::bob(&site, &daemon.address)).collect();
    peers.iter_mut().for_each(|peer| _ = peer.export("", 32));
    daemon.wait_for_metric("open_channels", 24);
    wait_until("16 hooks run", || site.list("running").len() >= 16);
    site.write("go", "");
    assert!(peers.iter_mut().all(|peer| peer.answer() == Code::Ok));
    assert!(site.read("counts").lines().all(|count| count.trim().parse::<u32>().unwrap() <= 16));
}

#[test]
fn a_label_ends_up_with_the_key_of_the_latest_handshake() {
    let Setup { site, daemon, .. } = setup("");
    let mut peers: Vec<_> = (0..20).map(|_| Peer::bob(&site, &daemon.address)).collect();
    let mut oldest = peers.remove(0);
    for index in (0..19).map(|step| step * 7 % 19) {
        peers[index].export("race", 32);
    }
    assert!(peers.iter_mut().all(|peer| matches!(peer.answer(), Code::Ok | Code::Expired)));
    assert_eq!(oldest.export("race", 32).answer(), Code::Expired);
    let latest = peers.last_mut().unwrap();
    let key = latest.exporter.export(&KeyRequest::new("race", 32).unwrap());
    assert_eq!(site.read("keys/bob/race.key").trim_end(), STANDARD.encode(key.as_bytes()));
    assert_eq!(latest.receive(), Ok(Record::End));

    // Real clients who lose the race ask again by themselves.
    let keys =
        in_parallel(8, |_| site.tercet(&format!("key {} --label race", daemon.address)).succeeds());
    assert!(keys.contains(&site.read("keys/bob/race.key")));
}

#[test]
fn a_client_may_hold_ten_thousand_files() {
    let Setup { site, daemon, .. } = setup("");
    (1..9999).for_each(|number| site.write(&format!("keys/bob/{number:016x}.key"), "k"));
    let key = |flags: &str| site.tercet(&format!("key {} {flags}", daemon.address)).run();
    key("--label kept").success();
    key("").success();
    key("").fails(1, &["busy", "10,000 key files", "--key-ttl"]);
    key("--label new").fails(1, &["busy"]);
    key("--label kept").success();
    fs::remove_file(site.path("keys/bob/0000000000000001.key")).unwrap();
    key("").success();
    assert_eq!(site.list("keys/bob").len(), 10_000);
}

#[test]
fn only_old_keys_filed_by_id_expire_and_only_with_a_ttl() {
    let site = Site::default();
    let plant = |name: &str, hours: u64| {
        let name = format!("keys/bob/{name}");
        site.write(&name, "k");
        let then = SystemTime::now() - Duration::from_secs(3600 * hours);
        fs::File::open(site.path(&name)).unwrap().set_modified(then).unwrap();
    };
    let kept = ["0000000000000001.key", "0000000000000002.txt", "wg0.key"];
    for (name, hours) in kept
        .into_iter()
        .zip([0, 9, 9])
        .chain([("00000000000000ff.key", 9), (".tercet-staged-crashed", 9)])
    {
        plant(name, hours);
    }
    let without_ttl = site.daemon("--key-dir keys");
    wait_until("the staged file has gone", || site.list("keys/bob").len() < 5);
    drop(without_ttl);
    assert!(site.path("keys/bob/00000000000000ff.key").exists());
    site.daemon("--key-dir keys --key-ttl 1h").wait_for("removed=1");
    assert_eq!(site.list("keys/bob"), kept);

    let daemon = site.daemon("--key-dir keys --key-ttl 300ms");
    site.tercet(&format!("key {}", daemon.address)).succeeds();
    wait_until("the new key has expired too", || site.list("keys/bob") == kept[1..]);
}

#[test]
fn a_lost_answer_is_asked_for_again_and_then_owned_up_to() {
    let Setup { site, daemon, .. } = setup("");
    let middlebox = Middlebox::to(&daemon.address);
    middlebox.set(Fault::None, Fault::Cut(HANDSHAKE[1]));
    site.tercet(&format!("key {} --label a", middlebox.service.address))
        .run()
        .fails(1, &["may hold a key that this end lacks"]);
    assert_eq!(daemon.metric("keys_exported_total"), 3);
}
