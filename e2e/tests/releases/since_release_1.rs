//! What every release can do, and what today's client says where release 1 cannot.

use std::fs;

use tercet_e2e::*;

use crate::pair::{NEW, OLD, Pair, of_release_1};

across_releases!(crate::pair::of_release_1: key, key_every, forward, pipe, publish);

#[test]
#[ignore = "needs a release, which .ci/compatibility builds"]
fn across_releases_the_newest_flags_do_no_harm() {
    for pair in of_release_1(NEW, OLD) {
        let words = "echo --listen 127.0.0.1:0 --resume 1m --renew-every 1ms";
        assert_carries(&Listening::of(pair.tercet("forward", words).start()).address);
        let piped = pair.tercet("pipe", "echo --resume 1m --renew-every 1ms").run_with(b"hi");
        // Version 1 is the one that lacks them.
        let is_first = pair.site.command(OLD("tercetd"), "--version").succeeds().contains(" 0.1.0");
        assert_eq!(piped.stderr.contains("--resume has no effect"), is_first);
        assert_eq!(piped.success(), "hi");
    }
}

#[test]
#[ignore = "needs a release, which .ci/compatibility builds"]
fn across_releases_status_works_and_a_fetch_says_what_it_lacks() {
    for pair in of_release_1(NEW, OLD) {
        assert!(pair.tercet("status", "").succeeds().contains("round trip"));
        pair.tercet("status", "--identity eve").run().fails(1, &["authorization"]);
        let fetched =
            pair.tercet("key", &format!("--server-key {}", pair.site.fingerprint("alice"))).run();
        assert!(fetched.code == Some(0) || fetched.stderr.contains("too old"), "{fetched:?}");
    }
}

#[test]
#[ignore = "needs a release, which .ci/compatibility builds"]
fn across_releases_what_version_1_cannot_do_is_an_error() {
    for pair in of_release_1(NEW, OLD) {
        if pair.site.command(OLD("tercetd"), "--version").succeeds().contains(" 0.1.0") {
            pair.tercet("key", "--label a --every 1m --expire-after 2m --out mine")
                .run()
                .fails(1, &["too old"]);
            assert!(pair.site.list("keys").is_empty());
            pair.tercet("publish", "web --target udp:127.0.0.1:9")
                .start()
                .wait_for("cannot carry UDP");
        }
    }
}

/// Many records long.
const LEN: usize = 1 << 20;

fn key(pair: Pair) {
    let key = pair.tercet("key", "--label wg0 --length 48").succeeds();
    assert_eq!((key.len(), key), (65, pair.site.read("keys/bob/wg0.key")));
}

fn key_every(pair: Pair) {
    let mut client = pair.tercet("key", "--label wg0 --every 20ms --out mine").start();
    let read = |file| fs::read(pair.site.path(file)).ok();
    let mut last = None;
    for _ in 0..3 {
        wait_until("both ends hold one new key", || {
            let mine = read("mine");
            let is_new = mine != last && mine == read("keys/bob/wg0.key");
            if is_new {
                last = mine;
            }
            is_new
        });
    }
    client.signal(Signal::TERM);
    assert!(client.wait().success());
}

fn forward(pair: Pair) {
    for warm in [0, 2] {
        let words = format!("echo --listen 127.0.0.1:0 --warm {warm}");
        assert_carries(&Listening::of(pair.tercet("forward", &words).start()).address);
    }
}

fn pipe(pair: Pair) {
    let data = noise(LEN, 0);
    let outcome = pair.tercet("pipe", "echo").run_with(&data);
    assert!(outcome.code == Some(0) && outcome.stdout == data, "{}", outcome.stderr);
    pair.tercet("pipe", "absent").run().fails(1, &["absent"]);
}

fn publish(pair: Pair) {
    let words = format!("web --target {} --warm 2", pair.echo.address);
    let publisher = pair.tercet("publish", &words).start();
    publisher.wait_for("connected to");
    assert_carries(&pair.daemon.published("web"));
}

/// More connections than there are warm channels, so that replacements are used too.
fn assert_carries(address: &str) {
    for seed in 0..3 {
        let data = noise(LEN, seed);
        assert!(exchange(address, &data).unwrap() == data, "the bytes came back changed");
    }
}
