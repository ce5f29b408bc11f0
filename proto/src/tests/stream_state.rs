//! One end of a resumable stream, step by step. The simulator has both ends, and checks only the outcome.

use std::task::Poll;
use std::time::Duration;

use super::scripted::{Scripted, WAIT, ack, control};
use crate::protocol::connection::{Role, State, WINDOW};
use crate::protocol::record::Record::{Ack, Data, Done, End, Keepalive};
use crate::protocol::record::{self, ChannelError};
use crate::protocol::stream::Id;
use crate::protocol::timers::{ACK_DELAY, HEARTBEAT, SILENCE};
use crate::protocol::wire::{Connect, ControlBody, STREAMS, Status};

const TICK: Duration = Duration::from_millis(1);

fn client() -> Scripted {
    Scripted::resumable(32, b"", false)
}

fn data(bytes: &[u8]) -> (u8, Vec<u8>) {
    (record::DATA, bytes.into())
}

fn empty(kind: u8) -> (u8, Vec<u8>) {
    (kind, Vec::new())
}

#[test]
fn an_id_crosses_the_wire() {
    let id = Id { session: [7; 16], number: 9 };
    assert_eq!((Id::from_wire(Some(id.to_wire())), WINDOW), (Some(id), 4_194_304));
}

#[test]
fn an_ack_is_due_after_an_eighth_of_the_window_or_a_short_pause_or_a_heartbeat() {
    let mut end = client();
    assert_eq!((end.connection.timeout(), end.at(HEARTBEAT - TICK).said()), (HEARTBEAT, vec![]));
    assert_eq!(end.at(HEARTBEAT).said(), [Ack(0)]);
    assert_eq!(end.connection.timeout(), 2 * HEARTBEAT);
    end.hear(data(&[0; 32])).unwrap();
    end.connection.consume(4);
    assert_eq!(end.said(), [Ack(4)]);
    end.connection.consume(3);
    let due = HEARTBEAT + ACK_DELAY;
    assert_eq!((end.connection.timeout(), end.at(due - TICK).said()), (due, vec![]));
    assert_eq!(end.at(due).said(), [Ack(7)]);
}

#[test]
fn silence_counts_from_the_last_byte_and_the_wait_from_the_first_loss() {
    let (mut end, at) = (client(), Duration::from_secs(5));
    end.at(at).hear(ack(0)).unwrap();
    assert_eq!(end.at(at + SILENCE - TICK).connection.timeout(), at + SILENCE);
    let (cause, until) = (ChannelError::Silent(SILENCE), at + SILENCE + WAIT);
    assert_eq!(*end.at(at + SILENCE).connection.state(), State::Detached { cause, until });
    assert_eq!(end.at(until - TICK).connection.timeout(), until);
    assert!(end.resume(1) && !end.resume(1));
    assert!(end.at(until - 2 * TICK + SILENCE).connection.state().is_streaming());

    let mut end = client();
    end.cut(at);
    assert_eq!(end.at(at + WAIT - TICK).connection.error(), None);
    assert!(matches!(end.at(at + WAIT).connection.error(), Some(ChannelError::Unresumed(_))));
}

#[test]
fn it_is_delivered_once_acknowledged_and_finished_once_both_are_done() {
    let closed = || {
        let mut end = client();
        assert_eq!((end.write(b"abc"), end.said()), (3, vec![Data(3)]));
        end.connection.close();
        assert!(end.connection.is_closed() && end.said() == [End]);
        end.hear(ack(2)).unwrap();
        assert!(end.connection.take_progress() == Some(true) && end.connection.is_blocked());
        end.hear(ack(3)).unwrap();
        assert!(!end.connection.is_blocked());
        end
    };
    let mut end = client();
    assert_eq!([end.write(b"abc"), end.write(&[0; 99])], [3, 29]);
    assert!(closed().hear(empty(record::DONE)).is_err());
    let mut end = closed();
    end.hear(empty(record::END)).unwrap();
    assert!(end.said().is_empty() && end.hear(data(b"a")).is_err());

    let mut end = closed();
    end.hear(empty(record::END)).unwrap();
    end.connection.finish();
    assert!(end.said() == [Done] && !end.connection.is_complete());
    assert_eq!(end.at(HEARTBEAT).said(), [Keepalive]);
    end.hear(empty(record::DONE)).unwrap();
    assert!(end.connection.is_complete() && end.at(WAIT).said().is_empty());
}

#[test]
fn an_end_that_went_early_is_not_sent_again() {
    assert_eq!(Scripted::resumable(32, b"ab", true).said(), []);
}

#[test]
fn field_58_an_end_that_came_during_the_dial_is_read_after_the_ok() {
    let mut daemon = Scripted::new(Role::Daemon, STREAMS);
    let connect = ControlBody::Connect(Connect { resume_ms: 9, ..Connect::default() });
    daemon.hear(control(connect)).unwrap();
    assert!(daemon.connection.receive().is_ready());
    daemon.hear(empty(record::END)).unwrap();
    assert_eq!(daemon.connection.read(), Poll::Pending);
    daemon.connection.accept(Status::granting(WAIT));
    assert_eq!(daemon.connection.read(), Poll::Ready(Ok(&[][..])));
}

#[test]
fn only_empty_buffers_are_given_back() {
    let mut end = client();
    [&b"ab"[..], b"cde"].into_iter().for_each(|bytes| _ = end.write(bytes));
    end.hear(data(b"abc")).unwrap();
    assert_eq!(end.connection.replay_capacity(), [8, 4]);
    end.connection.consume(3);
    assert_eq!(end.at(HEARTBEAT).connection.replay_capacity(), [8, 0]);
}

#[test]
fn a_prompted_end_acknowledges_as_soon_as_its_application_has_taken_all() {
    let mut end = client();
    end.hear(data(b"abc")).and(end.hear(empty(record::KEEPALIVE))).unwrap();
    end.connection.consume(2);
    assert_eq!(end.said(), []);
    end.connection.consume(1);
    assert_eq!(end.said(), [Ack(3)]);
}

#[test]
fn a_cut_before_the_answer_to_resume_is_not_reported_as_a_failure() {
    let mut client = Scripted::new(Role::Client, STREAMS);
    client.connection.send(ControlBody::Resume(Default::default()));
    client.cut(TICK);
    assert_eq!(client.connection.error().map(|error| error.status()), Some(None));
}
