//! The features `RESETS` and `RUN_ID`, one record at a time.

use std::task::Poll;

use prost::Message;
use serde_json::Value;

use super::scripted::{Scripted, ack, control};
use super::secret;
use crate::protocol::connection::{MAX_DISCARDED, Role, State};
use crate::protocol::record::{self, ChannelError, Opener, Record, Sealer};
use crate::protocol::wire::{Code, Connect, ControlBody, RESETS, RUN_ID, STREAMS, Status};

fn failed() -> Status {
    Status::new(Code::Failed, "gone")
}

fn reset() -> (u8, Vec<u8>) {
    (record::RESET, failed().encode_to_vec())
}

/// A daemon that has a request to answer.
fn asked(features: u32) -> Scripted {
    let mut daemon = Scripted::new(Role::Daemon, features);
    daemon.connection.set_daemon_run(9);
    daemon.hear(control(ControlBody::Connect(Connect::default()))).unwrap();
    assert!(daemon.connection.receive().is_ready());
    daemon
}

fn open() -> Scripted {
    let mut daemon = asked(STREAMS | RESETS);
    daemon.connection.send(ControlBody::Status(Status::ok()));
    daemon.said();
    daemon
}

#[test]
fn the_reset_record_gives_its_known_answers() {
    let known: Value =
        serde_json::from_str(include_str!("../../tests/vectors/resets.json")).unwrap();
    let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
    let first = || secret(&bytes(&known["secret"]));
    let (mut sealer, mut opener) = (Sealer::new(first()).unwrap(), Opener::new(first()).unwrap());
    (opener.has_streams, opener.has_resets) = (true, true);
    let open = |case: &Value| {
        let kind = case["type"].as_u64().unwrap() as u8;
        let mut sealed = sealer.seal(kind, &bytes(&case["payload"])).unwrap();
        assert_eq!(sealed, bytes(&case["record"]), "{case}");
        opener.open(&mut sealed).unwrap().unwrap().0
    };
    let refusal = Status { run: 258, ..Status::new(Code::Unreachable, "no") };
    assert_eq!(
        Vec::from_iter(known["records"].as_array().unwrap().iter().map(open)),
        [Record::End, Record::Reset(refusal), Record::Data(2), Record::Reset(Status::default())]
    );
}

#[test]
fn a_refusal_discards_the_early_data_and_keeps_the_channel() {
    let mut daemon = asked(STREAMS | RESETS);
    daemon.hear((record::DATA, b"early".into())).unwrap();
    daemon.connection.reset(failed());
    assert_eq!(daemon.said(), [Record::Reset(failed())]);
    let _ = [(record::END, Vec::new()), reset()].map(|record| daemon.hear(record));
    assert_eq!(daemon.connection.read(), Poll::Ready(Err(ChannelError::Aborted(failed()))));
    assert!(!daemon.connection.is_complete() && daemon.connection.next_stream());
    daemon.hear(control(ControlBody::Connect(Connect::default()))).unwrap();
    assert!(daemon.connection.receive().is_ready() && !daemon.connection.has_unread());
    assert_eq!(daemon.connection.stream_id().unwrap().number, 1);
}

#[test]
fn a_reset_comes_after_its_data_and_is_replied_to_only_when_the_application_has_been_told() {
    let mut daemon = open();
    daemon.hear((record::DATA, b"last".into())).and(daemon.hear(reset())).unwrap();
    assert_eq!(daemon.connection.read(), Poll::Ready(Ok(&b"last"[..])));
    daemon.connection.consume(4);
    assert_eq!((daemon.process(), daemon.said()), (Err(ChannelError::Peer(failed())), vec![]));
    daemon.connection.finish();
    assert!(daemon.said() == [Record::Reset(Status::default())] && daemon.connection.next_stream());
}

#[test]
fn too_much_in_flight_costs_the_channel() {
    let mut daemon = open();
    daemon.connection.reset(failed());
    (0..MAX_DISCARDED >> 16).for_each(|_| _ = daemon.hear((record::DATA, vec![0; 1 << 16])));
    assert!(matches!(daemon.connection.state(), State::ResetSent { .. }));
    let error = daemon.hear((record::DATA, vec![0])).unwrap_err();
    assert_eq!(error.status().unwrap().code(), Code::Expired);
    assert!(!daemon.connection.next_stream());
}

#[test]
fn a_resumable_stream_is_reset_once_its_bytes_are_acknowledged() {
    let mut client = Scripted::resumable(32, b"ab", false);
    client.connection.reset(failed());
    assert_eq!(client.said(), [Record::Keepalive]);
    let _ = client.hear(ack(2));
    assert_eq!(client.said(), [Record::Reset(failed())]);
}

#[test]
fn unacknowledged_bytes_hold_nothing_up_once_the_peer_has_reset() {
    let mut client = Scripted::resumable(32, b"ab", true);
    assert!(client.connection.is_blocked());
    let _ = client.hear(reset());
    assert!(!client.connection.is_blocked());
}

#[test]
fn nothing_new_goes_to_or_is_taken_from_a_peer_that_did_not_agree_to_it() {
    let mut daemon = asked(STREAMS);
    daemon.connection.reset(failed());
    assert_eq!(daemon.said(), [Record::Control(ControlBody::Status(failed()))]);
    assert_eq!(asked(STREAMS).hear(reset()), Err(ChannelError::Illegal("an unknown record type")));

    let mut daemon = asked(STREAMS | RUN_ID);
    daemon.connection.send(ControlBody::Status(Status::ok()));
    let ok = ControlBody::Status(Status { run: 9, ..Status::ok() });
    assert_eq!(daemon.said(), [Record::Control(ok)]);
}

#[test]
fn a_reset_needs_a_stream_and_a_failure() {
    let mut idle = Scripted::new(Role::Daemon, STREAMS | RESETS);
    assert_eq!(idle.hear(reset()), Err(ChannelError::OUT_OF_PLACE));
    let outcome = open().hear((record::RESET, Status::ok().encode_to_vec()));
    assert!(matches!(outcome, Err(ChannelError::Illegal(_))));
}
