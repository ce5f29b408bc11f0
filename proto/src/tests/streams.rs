//! What a channel gains with the feature `STREAMS`: its records, and one stream after another.

use std::{future::pending, time::Duration};

use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::scripted::{Scripted, ack};
use super::{agreement, link, secret};
use crate::io::link::Link;
use crate::protocol::record::{self, ChannelError, Opener, Record, Sealer};
use crate::protocol::wire::{Code, ControlBody, STREAMS, Status};
use crate::protocol::{connection::Role, stream::Id};

const HOUR: Duration = Duration::from_secs(3600);

fn pair() -> (Link, Link) {
    let (near, far) = tokio::io::duplex(1 << 16);
    (link(near, agreement(Role::Client, STREAMS)), link(far, agreement(Role::Daemon, STREAMS)))
}

#[test]
fn the_new_records_give_their_known_answers() {
    let known: Value =
        serde_json::from_str(include_str!("../../tests/vectors/streams.json")).unwrap();
    let bytes = |value: &Value| hex::decode(value.as_str().unwrap()).unwrap();
    let [first, again, fresh] =
        ["secret", "secret", "fresh"].map(|name| secret(&bytes(&known[name])));
    let (mut sealer, mut opener) = (Sealer::new(first).unwrap(), Opener::new(again).unwrap());
    opener.has_streams = true;
    let id = Some(Id { session: std::array::from_fn(|index| index as u8), number: 1 });
    for case in known["records"].as_array().unwrap() {
        let mut sealed =
            sealer.seal(case["type"].as_u64().unwrap() as u8, &bytes(&case["payload"])).unwrap();
        assert_eq!(sealed, bytes(&case["record"]), "{case}");
        match opener.open(&mut sealed).unwrap().unwrap().0 {
            Record::Renewed => sealer.renew(&fresh).and(opener.renew(&fresh)).unwrap(),
            Record::Ack(count) => assert_eq!(count, 258),
            Record::Control(ControlBody::Connect(it)) => {
                assert_eq!((it.resume_ms, Id::from_wire(it.replaces)), (60_000, id))
            }
            Record::Control(ControlBody::Resume(it)) => {
                assert_eq!((it.attempt, Id::from_wire(it.stream)), (2, id))
            }
            _ => {}
        }
    }
}

#[tokio::test(start_paused = true)]
async fn each_stream_has_keys_of_its_own() {
    let (mut bob, mut alice) = pair();
    let converse = async |end: &mut Link, number: u8| {
        let mut heard = Vec::new();
        end.skip_request();
        end.write_u8(number).await.and(end.shutdown().await).unwrap();
        end.read_to_end(&mut heard).await.unwrap();
        assert!(heard == [number] && end.recycle(HOUR, pending()).await);
        // The client's done may be waiting for its next request.
        let _ = timeout(Duration::from_secs(1), end.failure()).await;
        (end.stream_id().unwrap().number, end.sealer().keys.counter)
    };
    for number in 1..=3 {
        let ends = tokio::join!(converse(&mut bob, number), converse(&mut alice, number));
        assert_eq!(<[_; 2]>::from(ends), [(number.into(), 0); 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_channel_is_not_idle_while_its_stream_may_yet_fail() {
    let (mut bob, mut alice) = pair();
    bob.shutdown().await.and(alice.shutdown().await).unwrap();
    assert_eq!(bob.read(&mut [0]).await.unwrap(), 0);
    let mut recycling = Box::pin(bob.recycle(HOUR, pending()));
    assert!(timeout(HOUR / 2, &mut recycling).await.is_err());
    tokio::spawn(alice.fail(Some(Status::new(Code::Failed, "late"))));
    assert!(!recycling.await);
}

#[test]
fn done_comes_only_after_an_end_and_nothing_of_the_stream_between() {
    use record::{ACK, DATA, DONE, END, KEEPALIVE, RENEWED};
    type Records<'a> = &'a [(u8, &'a [u8])];
    let cases: [(Records<'_>, bool); 7] = [
        (&[(END, b""), (KEEPALIVE, b""), (ACK, &[0; 8]), (DONE, b""), (DATA, b"x")], true),
        (&[(DONE, b"")], false),
        (&[(END, b""), (DONE, b""), (DONE, b"")], false),
        (&[(END, b""), (DATA, b"x")], false),
        (&[(END, b""), (DONE, b"x")], false),
        (&[(ACK, &[0; 7])], false),
        (&[(RENEWED, b"x")], false),
    ];
    for (records, is_legal) in cases {
        let (mut sealer, mut opener) =
            (Sealer::new(secret(&[1; 32])).unwrap(), Opener::new(secret(&[1; 32])).unwrap());
        opener.has_streams = true;
        let opens = |(kind, payload): &(u8, &[u8])| {
            opener.open(&mut sealer.seal(*kind, payload).unwrap()).is_ok()
        };
        assert_eq!(
            records.iter().map(opens).position(|ok| !ok),
            (!is_legal).then_some(records.len() - 1)
        );
    }
}

#[test]
fn a_resumable_stream_refuses_a_peer_that_breaks_its_rules() {
    type Records<'a> = &'a [(u8, Vec<u8>)];
    let data = |bytes: &[u8]| (record::DATA, bytes.to_vec());
    let (end, done) = (|| (record::END, Vec::new()), || (record::DONE, Vec::new()));
    let after = |before: Records<'_>, then: Records<'_>| -> Result<(), ChannelError> {
        let mut stream = Scripted::resumable(4, b"ab", false);
        before.iter().try_for_each(|record| stream.hear(record.clone()))?;
        if !then.is_empty() {
            assert!(stream.resume(2) && !stream.resume(1));
            assert_eq!(stream.said(), [Record::Ack(0)]);
        }
        then.iter().try_for_each(|record| stream.hear(record.clone()))
    };
    assert_eq!(after(&[data(b"abc"), ack(1), end()], &[ack(2), data(b"abc"), end()]), Ok(()));
    let misdeeds: [[Records<'_>; 2]; 8] = [
        [&[data(b"abc"), data(b"de")], &[]],
        [&[ack(3)], &[]],
        [&[ack(u64::MAX)], &[]],
        [&[end(), done()], &[]],
        [&[ack(2)], &[ack(1)]],
        [&[], &[data(b"a")]],
        [&[data(b"a"), end()], &[ack(0), data(b"ab")]],
        [&[data(b"a"), end()], &[ack(0), end()]],
    ];
    for [before, then] in misdeeds {
        assert!(after(before, then).is_err(), "{before:?} {then:?}");
    }
}
