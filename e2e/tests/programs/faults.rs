//! A bad wire between the real programs, and a peer who misbehaves towards each of them.

use std::{io::Write, net::TcpListener};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tercet_e2e::*;
use tercet_proto::Identity;
use tercet_proto::internal::protocol::record::{CONTROL, DATA, END, KEEPALIVE, UPDATE};
use tercet_proto::internal::protocol::wire::{Code, ControlBody, Visitor};

use crate::{HANDSHAKE, Setup, setup};

#[test]
fn field_18_a_bad_wire_gives_the_right_bytes_or_a_prefix_and_an_error() {
    let Setup { site, mut daemon, echo: _echo } =
        setup("--handshake-timeout 2s --max-failure-rate 0");
    let (middlebox, data, mut rng) =
        (Middlebox::to(&daemon.address), noise(3000, 1), StdRng::seed_from_u64(1));
    let pipe = |faults: [Fault; 2]| {
        middlebox.set(faults[0], faults[1]);
        site.tercet(&format!("pipe {} echo", middlebox.service.address)).run_with(&data)
    };
    let whole = pipe([Fault::OneByteSegments; 2]);
    assert!(whole.code == Some(0) && whole.stdout == data);

    for round in 0..120 {
        let (direction, kind) = (round % 2, [Fault::Flip, Fault::Cut, Fault::Stall][round % 3]);
        // Half in the handshake, and half in the payload of the data record, clear of any length.
        let region = if round % 4 < 2 {
            4..HANDSHAKE[direction]
        } else {
            HANDSHAKE[direction] + 100..HANDSHAKE[direction] + 3000
        };
        let mut faults = [Fault::None; 2];
        faults[direction] = kind(rng.random_range(region));
        let outcome = pipe(faults);
        let expected = if round % 3 == 2 { (Some(0), data.len()) } else { (Some(1), 0) };
        assert!(
            (outcome.code, outcome.stdout.len()) == expected && data.starts_with(&outcome.stdout),
            "{faults:?}: {}",
            outcome.stderr
        );
    }
    // With only the end record missing, every byte arrives, and it is still an error.
    // It follows the features, perhaps a keepalive, the OK with its run id, and the data.
    let is_whole_and_cut = |keepalives: usize| {
        let outcome =
            pipe([Fault::None, Fault::Cut(HANDSHAKE[1] + 3 + 21 * keepalives + 34 + 3021)]);
        outcome.code == Some(1) && outcome.stdout == data && outcome.stderr.contains("cut")
    };
    assert!((0..20).any(|round| is_whole_and_cut(round % 2)));
    assert!(daemon.is_running() && daemon.count("panicked") == 0);
}

#[test]
fn the_daemon_answers_each_illegal_request_and_record_with_its_code() {
    let Setup { site, daemon, echo: _echo } = setup("--publish web=127.0.0.1:0");
    site.authorize("publish=web");
    assert!(daemon.reload());
    type Misdeed = fn(&mut Peer) -> &mut Peer;
    let cases: [(Misdeed, Code); 20] = [
        (|bob| bob.send(DATA, b"before a request"), Code::Invalid),
        (|bob| bob.send(END, b""), Code::Invalid),
        (|bob| bob.send(9, b""), Code::Failed),
        (|bob| bob.send(CONTROL, b"\x32\x00"), Code::Invalid),
        (|bob| bob.status(Code::Ok, ""), Code::Invalid),
        (|bob| bob.control(ControlBody::Visitor(Visitor::default())), Code::Invalid),
        (|bob| bob.connect(""), Code::Invalid),
        (|bob| bob.connect("127.0.0.1:1"), Code::Invalid),
        (|bob| bob.send(KEEPALIVE, b"").send(UPDATE, b"").connect("other"), Code::Forbidden),
        (|bob| bob.export("", 15), Code::Invalid),
        (|bob| bob.export("", 1025), Code::Invalid),
        (|bob| bob.export("", 65_536 + 32), Code::Invalid),
        (|bob| bob.export("../x", 32), Code::Invalid),
        (|bob| bob.export("0123456789ABCDEF", 32), Code::Invalid),
        (|bob| bob.connect("echo").connect("echo"), Code::Invalid),
        (|bob| bob.connect("echo").send(DATA, b""), Code::Failed),
        (|bob| bob.export("a", 32).send(DATA, b"x"), Code::Invalid),
        (|bob| bob.publish("web").send(DATA, b"x"), Code::Invalid),
        (|bob| bob.publish("web").send(END, b""), Code::Invalid),
        (
            |bob| {
                bob.connect("echo")
                    .stream
                    .write_all(&[&[0, 0, 0, 17][..], &[0; 17]].concat())
                    .unwrap();
                bob
            },
            Code::Failed,
        ),
    ];
    for (index, (misdeed, code)) in cases.into_iter().enumerate() {
        let mut bob = Peer::bob(&site, &daemon.address);
        assert_eq!(misdeed(&mut bob).failure(), code, "case {index}");
        assert_eq!(Peer::read_frame(&bob.stream), None, "case {index}");
    }
    assert_eq!(site.list("keys/bob"), ["a.key"]);
}

#[test]
fn the_client_fails_on_each_illegal_answer_and_escapes_the_daemons_text() {
    let (site, listener) = (Site::default(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (identity, address) =
        (Identity::load(site.path("alice")).unwrap(), listener.local_addr().unwrap());
    type Misdeed = fn(&mut Peer) -> &mut Peer;
    let cases: [(&str, Misdeed, &str); 8] = [
        ("pipe", |alice| alice.send(DATA, b"before the answer"), "out of place"),
        ("pipe", |alice| alice.send(END, b""), "out of place"),
        ("pipe", |alice| alice.status(Code::Ok, "").status(Code::Ok, ""), "out of place"),
        (
            "pipe",
            |alice| alice.status(Code::Ok, "").send(END, b"").send(DATA, b"x"),
            "after its end",
        ),
        ("pipe", |alice| alice.status(Code::Ok, "").send(99, b""), "unknown record type"),
        ("key", |alice| alice.connect("echo"), "out of place"),
        ("key", |alice| alice.send(CONTROL, b"\x2a\x02\x08\x63"), "no key was agreed"),
        ("key", |alice| alice.status(Code::Busy, "\x1b]0;owned\x07\n"), r"\u{1b}]0;owned\u{7}\n"),
    ];
    for (command, misdeed, cause) in cases {
        let mut client = site
            .tercet(&format!("{command} {address} {}", if command == "pipe" { "echo" } else { "" }))
            .start();
        let mut alice = Peer::alice(&identity, listener.accept().unwrap().0);
        alice.receive().unwrap();
        misdeed(&mut alice).stream.shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(client.wait().code(), Some(1));
        if cause == "out of place" {
            assert_eq!(alice.failure(), Code::Invalid);
        }
        assert!(
            client.log().lines().count() == 1 && client.log().contains(cause),
            "{}",
            client.log()
        );
    }
}

#[test]
fn oversized_frames_and_files_are_refused_under_a_memory_cap() {
    let site = Site::default();
    let capped = |command: std::process::Command| {
        let mut capped = site.after("ulimit -d 65536", &command);
        capped.env("TOKIO_WORKER_THREADS", "2");
        capped
    };
    std::fs::File::create(site.path("huge")).unwrap().set_len(8 << 30).unwrap();
    for flags in
        ["--config huge", "--psk huge", "--identity huge --authorized-keys authorized_keys"]
    {
        capped(site.tercetd(flags)).run().fails(1, &["huge", "larger than the limit"]);
    }
    capped(site.tercetd("--identity alice --authorized-keys huge"))
        .run()
        .fails(1, &["limit of 256 MiB"]);
    capped(site.tercet("pubkey huge")).run().fails(1, &["limit of 64 KiB"]);

    let daemon = Listening::daemon(&mut capped(site.tercetd("--key-dir keys")));
    assert_eq!(
        exchange(&daemon.address, &vec![0x7f; 100 << 20]).map_or(8, |refusal| refusal.len()),
        8
    );
    let mut bob = Peer::bob(&site, &daemon.address);
    bob.stream.write_all(&[0x7f; 4]).unwrap();
    assert_eq!(bob.failure(), Code::Failed);
    site.tercet(&format!("key {}", daemon.address)).succeeds();
    let boaster = Service::start(|mut stream| stream.write_all(&vec![0x7f; 100 << 20]));
    capped(site.tercet(&format!("key {}", boaster.address)))
        .run()
        .fails(1, &["over the size limit"]);
}
