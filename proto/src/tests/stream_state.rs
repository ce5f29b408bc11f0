//! One end of a resumable stream, step by step. The simulator has both ends, and checks only the outcome.

use std::time::Duration;

use crate::internal::stream::{Id, Message::*, Stream, Terms, Verdict};
use crate::internal::timers::{HEARTBEAT, SILENCE};

const ZERO: Duration = Duration::ZERO;
const WAIT: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(1);

fn bob() -> Stream {
    Stream::new(Terms { is_alice: false, wait: WAIT, window: 32 }, b"", false)
}

#[test]
fn an_id_crosses_the_wire() {
    let id = Id { session: [7; 16], number: 9 };
    assert_eq!(
        (Id::from_wire(Some(id.to_wire())), crate::internal::stream::WINDOW),
        (Some(id), 4_194_304)
    );
}

#[test]
fn an_ack_is_due_after_an_eighth_of_the_window_or_a_short_pause_or_a_heartbeat() {
    let (mut stream, soon) = (bob(), HEARTBEAT / 20);
    assert_eq!(
        (stream.judge(ZERO), stream.send(HEARTBEAT - TICK, 9)),
        (Verdict::FineUntil(HEARTBEAT), None)
    );
    assert_eq!(stream.judge(HEARTBEAT), Verdict::FineUntil(SILENCE));
    assert_eq!(stream.send(HEARTBEAT, 9), Some(Ack(0)));
    stream.receive(Data(&[0; 32])).unwrap();
    stream.take(4);
    assert_eq!(stream.send(HEARTBEAT, 9), Some(Ack(4)));
    stream.take(3);
    assert_eq!(
        (stream.judge(HEARTBEAT), stream.send(HEARTBEAT + soon - TICK, 9)),
        (Verdict::FineUntil(HEARTBEAT + soon), None)
    );
    assert_eq!(stream.send(HEARTBEAT + soon, 9), Some(Ack(7)));
}

#[test]
fn silence_counts_from_the_last_byte_and_the_wait_from_the_first_loss() {
    let (mut stream, at) = (bob(), Duration::from_secs(5));
    [at, TICK].into_iter().for_each(|time| stream.heard(time));
    assert_eq!(
        [at + SILENCE - TICK, at + SILENCE].map(|now| stream.judge(now)),
        [Verdict::FineUntil(at + SILENCE), Verdict::Silent]
    );
    [at, 2 * at].into_iter().for_each(|time| stream.lose_channel(time));
    assert_eq!(
        [at + WAIT - TICK, at + WAIT].map(|now| stream.judge(now)),
        [Verdict::FineUntil(at + WAIT), Verdict::Expired]
    );
    assert!(stream.resume(1, WAIT) && !stream.resume(1, WAIT));
    assert_eq!(stream.judge(WAIT), Verdict::FineUntil(WAIT + SILENCE));
}

#[test]
fn it_is_delivered_once_acknowledged_and_finished_once_both_are_done() {
    let mut stream = bob();
    stream.write(b"abc");
    assert_eq!((stream.room(), stream.send(ZERO, 9)), (29, Some(Data(b"abc"))));
    stream.receive(Ack(2)).unwrap();
    assert_eq!(
        (stream.acknowledged(), stream.is_delivered(), stream.has_ended()),
        (2, false, false)
    );
    stream.receive(Ack(3)).unwrap();
    assert!(stream.is_delivered());
    stream.end();
    assert!(stream.has_ended() && !stream.is_delivered());
    assert!(
        stream.send(ZERO, 9) == Some(End) && stream.is_delivered() && stream.receive(Done).is_err()
    );
    stream.receive(End).unwrap();
    assert!(stream.send(ZERO, 9).is_none() && stream.receive(Data(b"a")).is_err());
    stream.settle();
    assert!(stream.send(ZERO, 9) == Some(Done) && !stream.is_finished());
    assert_eq!(stream.send(HEARTBEAT, 9), Some(Ack(0)));
    stream.receive(Done).unwrap();
    assert!(stream.is_finished() && stream.send(WAIT, 9).is_none());
}

#[test]
fn an_end_that_went_early_is_not_sent_again() {
    let mut stream = Stream::new(Terms { is_alice: false, wait: WAIT, window: 32 }, b"ab", true);
    assert_eq!(stream.send(ZERO, 9), None);
}

#[test]
fn only_empty_buffers_are_given_back() {
    let mut stream = bob();
    [&b"ab"[..], b"cde"].into_iter().for_each(|bytes| stream.write(bytes));
    stream.receive(Data(b"abc")).unwrap();
    assert_eq!(stream.held(), [8, 4]);
    stream.take(3);
    stream.tidy();
    assert_eq!(stream.held(), [8, 0]);
}

#[test]
fn a_prompted_end_acknowledges_as_soon_as_its_application_has_taken_all() {
    let mut stream = bob();
    stream.receive(Data(b"abc")).unwrap();
    stream.prompt();
    stream.take(2);
    assert_eq!(stream.send(ZERO, 9), None);
    stream.take(1);
    assert_eq!(stream.send(ZERO, 9), Some(Ack(3)));
}
