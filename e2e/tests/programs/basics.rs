//! The main job: equal keys, real traffic, and a clear word for each way that it can fail.

use std::{io::Write, sync::Barrier};

use tercet_e2e::*;

use crate::{Setup, open_tunnel, rogue, setup};

#[test]
fn field_21_both_ends_hold_the_same_key_and_show_its_id_in_every_set_and_suite() {
    let site = Site::default();
    site.tercet("keygen --psk psk").succeeds();
    let cases = ["d205", "d300", "d400", "d750"].map(|set| (format!("--params {set}"), "", "bob"));
    let others = [("--psk psk", "bob"), ("--insecure-paper-only", "anonymous")]
        .map(|(flag, who)| (flag.into(), flag, who));
    for (daemon_flags, client_flags, client) in cases.into_iter().chain(others) {
        let daemon = site.daemon(&format!("--key-dir keys {daemon_flags}"));
        let outcome = site.tercet(&format!("key {} {client_flags}", daemon.address)).run();
        let id = outcome.stderr.split_once("key id ").unwrap().1.trim_end().to_owned();
        let warned = [&outcome.stderr, &daemon.log()]
            .map(|log| log.contains("no secrecy and no authentication"));
        let key = outcome.success();
        assert_eq!((key.len(), &key), (45, &site.read(&format!("keys/{client}/{id}.key"))));
        daemon.wait_for(&format!("key client={client} key_id={id} outcome=ok"));
        assert_eq!(warned, [client == "anonymous"; 2]);
    }
    assert_eq!(site.list("keys/bob").len(), 5);
}

#[test]
fn field_1_fifty_megabytes_come_back_after_the_half_close() {
    let (site, service, data) = (Site::default(), Service::echo_after_end(), noise(50_000_000, 1));
    let daemon = site.daemon(&format!("--service late={}", service.address));
    for warm in [0, 2] {
        let forward = site.forward(&daemon.address, &format!("late --warm {warm}"));
        assert!(exchange(&forward.address, &data).unwrap() == data);
    }
    let piped = site.tercet(&format!("pipe {} late", daemon.address)).run_with(&data);
    assert!(piped.code == Some(0) && piped.stdout == data, "{}", piped.stderr);
    daemon.wait_for_count("connect client=bob service=late outcome=ok", 3);
}

#[test]
fn two_hundred_tunnels_are_open_at_once() {
    tercet_proto::internal::os::resources::raise_descriptor_limit();
    let Setup { site, daemon, echo } = setup("");
    let (forward, all_open) = (site.forward(&daemon.address, "echo"), Barrier::new(200));
    let echoed = in_parallel(200, |index| {
        let stream = connect(&forward.address).and_then(|stream| ping(&stream).map(|()| stream));
        all_open.wait();
        let (mut stream, data, mut reply) =
            (stream.unwrap(), noise(20_000, index as u64), vec![0; 20_000]);
        stream.write_all(&data).unwrap();
        std::io::Read::read_exact(&mut stream, &mut reply).unwrap();
        reply == data
    });
    assert!(echoed.iter().all(|same| *same) && echo.connections() >= 200);
}

#[test]
fn each_failure_exits_1_with_its_cause_and_fix() {
    let (dead, not_tercet) = (
        DeadPort::default(),
        Service::start(|mut stream| stream.write_all(b"SSH-2.0-OpenSSH\r\n")),
    );
    let Setup { site, daemon, echo } = setup(&format!("--service dead={}", dead.address));
    site.tercet("keygen --psk one").succeeds();
    site.tercet("keygen --psk two").succeeds();
    let (with_psk, paper) = (site.daemon("--psk one"), site.daemon("--insecure-paper-only"));
    let eve = site.fingerprint("eve");
    let cases: [(&str, &str, &[&str]); 9] = [
        (
            &daemon.address,
            "--server-key eve.pub",
            &["does not hold the server key", &eve, "--server-key"],
        ),
        (&daemon.address, "--identity eve", &["does not list your key", &eve, "authorized keys"]),
        (&daemon.address, "--psk one", &["pre-shared key", "same --psk"]),
        (&with_psk.address, "--psk two", &["pre-shared key", "same --psk"]),
        (&with_psk.address, "", &["pre-shared key", "this end has none"]),
        (&paper.address, "", &["another suite", "without --insecure-paper-only"]),
        (&daemon.address, "--insecure-paper-only", &["paper-only suite", "--server-key"]),
        (&dead.address, "", &["cannot reach the daemon", "is running"]),
        (&not_tercet.address, "", &["check that this is tercetd's port"]),
    ];
    for (server, flags, words) in cases {
        site.tercet(&format!("key {server} {flags}")).run().fails(1, words);
        // With input, so that a refusal has to survive data that is already on its way.
        site.tercet(&format!("pipe {server} echo {flags}")).run_with(&[0; 1 << 20]).fails(1, words);
    }
    let pipe = |service| {
        site.tercet(&format!("pipe {} {service}", daemon.address)).run_with(&[0; 1 << 20])
    };
    pipe("nope").fails(1, &["no service nope", "--service"]);
    pipe("dead").fails(
        1,
        &["cannot reach the target of service dead", "refused", "check that it is running"],
    );
    site.tercet(&format!("key {}", with_psk.address))
        .args(["--psk", "one"])
        .run()
        .fails(1, &["--key-dir or --key-exec"]);
    daemon.wait_for("service=nope outcome=forbidden");
    daemon.wait_for("service=dead outcome=unreachable");
    daemon.wait_for(&format!("key={eve} outcome=unauthorized"));
    assert_eq!((echo.connections(), site.list("keys")), (0, vec![]));
}

#[test]
fn options_in_the_authorized_keys_are_enforced() {
    let Setup { site, daemon, echo } = setup("");
    site.authorize("services=other keys=no");
    assert!(daemon.reload());
    site.tercet(&format!("pipe {} echo", daemon.address)).run().fails(1, &["does not allow it"]);
    site.tercet(&format!("key {}", daemon.address)).run().fails(1, &["keys=no"]);
    assert_eq!((echo.connections(), site.list("keys")), (0, vec![]));
}

#[test]
fn presenting_anothers_public_identity_gets_nothing() {
    use tercet_proto::internal::protocol::{record, wire};
    let Setup { site, daemon, echo } = setup("");
    let [alice, bob] = ["alice.pub", "bob.pub"].map(|file| rogue::public_bytes(&site.read(file)));
    let (eve, mut stream) = (rogue::Keys::generate(), connect(&daemon.address).unwrap());
    let claim_bob = |part: rogue::Part<'_>| {
        if let rogue::Part::PublicKey(key) = part {
            key.clone_from(&bob);
        }
    };
    let (impostor, flight) = rogue::Bob::flight_1(&eve, &alice, &claim_bob);
    stream.write_all(&flight).unwrap();
    let answer = [(); 2].map(|()| Peer::read_frame(&stream).unwrap()).concat();
    let (secrets, mut flight) = impostor.flight_3(&answer, &claim_bob).unwrap();
    let request = record::encode_control(wire::ControlBody::Connect(wire::Connect {
        service: "echo".into(),
        ..Default::default()
    }));
    flight.extend(
        record::Sealer::new(secrets.bob_traffic).unwrap().seal(record::CONTROL, &request).unwrap(),
    );
    stream.write_all(&flight).unwrap();

    assert_eq!(Peer::read_frame(&stream), None);
    daemon.wait_for("the sealed confirm does not open");
    assert_eq!(echo.connections(), 0);
    assert!(!daemon.log().contains("bob") && !daemon.log().contains(&site.fingerprint("bob")));
}

#[test]
fn field_6_and_18_a_malformed_oversized_or_slow_peer_ends_only_its_own_connection() {
    use tercet_proto::internal::protocol::frame;
    use tercet_proto::internal::protocol::wire::*;
    let Setup { site, daemon, echo: _echo } = setup("");
    let forward = site.forward(&daemon.address, "echo");
    let bystander = open_tunnel(&forward.address);
    let refusal =
        |reason: Reason| frame::encode(FrameBody::Refusal(Refusal { reason: reason.into() }));
    let cases = [
        (vec![0xff; 4], Reason::BadHandshake),
        (noise(1 << 20, 1), Reason::BadHandshake),
        (b"GET / HTTP/1.1\r\n\r\n".into(), Reason::BadHandshake),
        (vec![0, 0, 0, 2, 0xff, 0xff], Reason::BadHandshake),
        (frame::encode(FrameBody::Sealed(vec![0; 16])), Reason::BadHandshake),
        (
            frame::encode(FrameBody::Hello(Hello { version: 2, ..Hello::default() })),
            Reason::Version,
        ),
    ];
    for (bytes, reason) in cases {
        assert_eq!(exchange(&daemon.address, &bytes).unwrap(), refusal(reason));
    }
    ping(&bystander).unwrap();

    let hasty = site.daemon("--handshake-timeout 200ms");
    let mut slow = connect(&hasty.address).unwrap();
    slow.write_all(&[0, 0, 1, 0, 1]).unwrap();
    assert_eq!(Peer::read_frame(&slow), None);
    hasty.wait_for("timed out waiting for the client's Hello");
    let mute =
        Service::start(|mut stream| std::io::copy(&mut stream, &mut std::io::sink()).map(drop));
    let key = format!("key {} --handshake-timeout 200ms", mute.address);
    site.tercet(&key).run().fails(1, &["timed out waiting for the daemon's Offer"]);
}

#[test]
fn wrong_usage_exits_2() {
    let site = Site::default();
    let cases = [
        ("", "Usage"),
        ("key host --length 15", "--length"),
        ("key host --every 1m", "--label"),
        ("key host --label a --every 0s", "longer than zero"),
        ("key host --label 0123456789abcdef", "key id"),
        ("key host --label ../up", "a name is"),
        ("key host --insecure-paper-only --psk x", "cannot be used with"),
        ("key host:port", "not a number"),
        ("forward host db", "--listen"),
        ("forward host db --listen 8080", "host is missing"),
        ("publish host db --target host:1 --warm 0", "--warm"),
        ("publish host db --target host:1 --insecure-paper-only", "only a listed identity"),
        ("params d1", "choose d205"),
        ("audit --trials 0", "--trials"),
    ];
    for (words, cause) in cases {
        site.tercet(words).run().fails(2, &[cause]);
    }
    site.tercet("key host").env_remove("TERCET_SERVER_KEY").run().fails(2, &["--server-key"]);
    let cases = [
        ("--identity alice", "--authorized-keys"),
        ("--service db", "NAME=ADDR"),
        ("--service db=host:1 --publish db=127.0.0.1:0", "more than one"),
        ("--proxy-protocol db", "not a --service"),
        ("--key-ttl 1h", "--key-dir"),
        ("--insecure-paper-only --authorized-keys authorized_keys", "checks no keys"),
        ("--handshake-timeout 10", "such as"),
    ];
    for (words, cause) in cases {
        site.tercetd(words).run().fails(2, &[cause]);
    }
}
