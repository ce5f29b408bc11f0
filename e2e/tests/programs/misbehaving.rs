//! A listed peer who has agreed to streams, and then breaks their rules.

use std::net::TcpListener;

use tercet_e2e::*;
use tercet_proto::Identity;
use tercet_proto::internal::protocol::record::{ACK, DATA, DONE, END, FLIGHT, RENEWED, Record};
use tercet_proto::internal::protocol::stream::Id;
use tercet_proto::internal::protocol::wire::{
    Code, Connect, ControlBody, Resume, Status, StreamId,
};

use crate::{Setup, setup};

fn connect_with(resume_ms: u64, replaces: Option<StreamId>) -> ControlBody {
    ControlBody::Connect(Connect { service: "echo".into(), resume_ms, replaces, udp: false })
}

fn resumable(bob: &mut Peer) -> &mut Peer {
    bob.control(connect_with(u64::MAX, None))
}

fn resume(of: &Peer, number: u64) -> ControlBody {
    ControlBody::Resume(Resume {
        stream: Some(Id { session: of.session, number }.to_wire()),
        attempt: 1,
    })
}

/// Takes a channel through one empty stream.
fn used(bob: &mut Peer) -> &mut Peer {
    assert_eq!(bob.connect("echo").send(END, b"").answer(), Code::Ok);
    assert_eq!([bob.receive(), bob.receive()], [Ok(Record::End), Ok(Record::Done)]);
    bob.send(DONE, b"")
}

#[test]
fn the_daemon_fails_each_misuse_of_a_channel_with_its_code() {
    let Setup { site, daemon, echo: _echo } = setup("");
    type Misdeed = fn(&mut Peer) -> &mut Peer;
    let cases: [(Misdeed, Code); 14] = [
        (|bob| bob.send(DONE, b""), Code::Invalid),
        (|bob| bob.send(RENEWED, b""), Code::Invalid),
        (|bob| bob.send(ACK, &[0; 8]), Code::Invalid),
        (|bob| bob.send(FLIGHT, &[0; 20_000]), Code::Failed),
        (|bob| bob.connect("echo").send(DONE, b""), Code::Invalid),
        (|bob| bob.connect("echo").send(ACK, &[0; 8]), Code::Invalid),
        (|bob| bob.connect("echo").send(END, b"").connect("echo"), Code::Invalid),
        (|bob| used(bob).send(DATA, b"late"), Code::Invalid),
        (|bob| used(bob).send(END, b""), Code::Invalid),
        (|bob| used(used(bob)).export("", 32), Code::Invalid),
        (|bob| bob.control(connect_with(0, Some(StreamId::default()))), Code::Invalid),
        (|bob| bob.control(ControlBody::Resume(Resume::default())), Code::Invalid),
        (|bob| resumable(bob).send(ACK, &1u64.to_be_bytes()), Code::Failed),
        // The client never acknowledges the echo, which backs up, and still it sends.
        (
            |bob| (0..2000).fold(resumable(bob), |bob, _| bob.send(DATA, &[0; 1 << 16])),
            Code::Failed,
        ),
    ];
    in_parallel(cases.len(), |index| {
        let (misdeed, code) = cases[index];
        let mut bob = Peer::with_streams(&site, "bob", &daemon.address);
        assert_eq!(misdeed(&mut bob).failure(), code, "case {index}");
    });
    assert!(site.list("keys/bob").is_empty());
}

#[test]
fn nothing_new_is_taken_from_a_client_who_did_not_agree_to_it() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let bob = || Peer::bob(&site, &daemon.address);
    for kind in [DONE, FLIGHT, RENEWED, ACK] {
        assert_eq!(bob().send(kind, b"").failure(), Code::Failed);
    }
    assert_eq!(
        resumable(&mut bob()).receive(),
        Ok(Record::Control(ControlBody::Status(Status::ok())))
    );
}

#[test]
fn only_its_own_key_can_resume_or_replace_a_stream() {
    let Setup { site, daemon, echo: _echo } = setup("");
    // Even under the same name.
    site.authorize_all(&[("bob", "bob"), ("eve", "bob")]);
    assert!(daemon.reload());
    let call = |who| Peer::with_streams(&site, who, &daemon.address);
    let (mut first, mut idle) = (call("bob"), call("bob"));
    assert_eq!(resumable(&mut first).answer(), Code::Ok);
    used(&mut idle);
    let replacement = connect_with(0, Some(Id { session: idle.session, number: 1 }.to_wire()));
    for request in [resume(&first, 0), replacement] {
        assert_eq!(call("eve").control(request.clone()).answer(), Code::Unknown);
        assert_eq!(call("bob").control(request).answer(), Code::Ok);
    }
    assert_eq!(call("bob").control(resume(&first, 1)).answer(), Code::Failed);
    assert_eq!(idle.connect("echo").answer(), Code::Failed);
}

#[test]
fn a_flood_of_flights_whose_answers_are_not_read_is_cut() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let mut bob = Peer::with_streams(&site, "bob", &daemon.address);
    assert_eq!(bob.connect("echo").answer(), Code::Ok);
    for _ in (0..2000).take_while(|_| daemon.count("tunnel aborted") == 0) {
        (0..1000).for_each(|_| _ = bob.send(FLIGHT, b"x"));
    }
    assert!(daemon.wait_for("tunnel aborted").contains("flights"));
}

#[test]
fn the_client_fails_on_each_misuse() {
    let (site, listener) = (Site::default(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (identity, address) =
        (Identity::load(site.path("alice")).unwrap(), listener.local_addr().unwrap());
    let cases: [(u8, &[u8], &str); 5] = [
        (DONE, b"", "out of place"),
        (RENEWED, b"", "out of place"),
        (FLIGHT, b"unasked", "out of place"),
        (ACK, &[1; 8], "impossible acknowledgement"),
        (ACK, b"", "wrong size"),
    ];
    for (kind, payload, cause) in cases {
        let mut client = site.tercet(&format!("pipe {address} echo --resume 1h")).start();
        let mut alice = Peer::alice(&identity, listener.accept().unwrap().0);
        alice.receive().unwrap();
        alice.control(ControlBody::Status(Status { resume_ms: u64::MAX, ..Status::ok() }));
        alice.send(kind, payload).stream.shutdown(std::net::Shutdown::Write).unwrap();
        assert!(
            client.wait().code() == Some(1) && client.log().contains(cause),
            "{}",
            client.log()
        );
    }
}
