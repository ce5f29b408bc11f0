//! These run on a paused clock, where a hang shows at once as a timeout.

use std::{
    future::poll_fn,
    io::{self, Cursor},
    pin::pin,
    task::Poll,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{agreement, idle_link, link, links, noise, secret};
use crate::io::{channel::give, link::Link};
use crate::protocol::connection::Role;
use crate::protocol::record::{self, CONTROL, ChannelError, DATA, END, KEEPALIVE, Sealer, UPDATE};
use crate::protocol::wire::{Code, Connect, ControlBody, Status};

async fn without_hanging<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(3600), work).await.expect("it hung")
}

fn wire(records: &[(u8, &[u8])]) -> Vec<u8> {
    let mut sealer = Sealer::new(secret(&[2; 32])).unwrap();
    records.iter().flat_map(|(kind, payload)| sealer.seal(*kind, payload).unwrap()).collect()
}

fn receiving(wire: Vec<u8>) -> Link {
    link(tokio::io::join(Cursor::new(wire), tokio::io::sink()), agreement(Role::Client, 0))
}

fn idle_receiving(wire: Vec<u8>) -> Link {
    idle_link(tokio::io::join(Cursor::new(wire), tokio::io::sink()), agreement(Role::Client, 0))
}

fn connect() -> ControlBody {
    ControlBody::Connect(Connect { service: "echo".into(), ..Default::default() })
}

/// Polls a future once, and drops it.
async fn once<T>(work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    poll_fn(|cx| {
        Poll::Ready(if let Poll::Ready(done) = work.as_mut().poll(cx) { Some(done) } else { None })
    })
    .await
}

#[tokio::test(start_paused = true)]
async fn a_reply_follows_a_half_close_under_any_segmentation() {
    for (capacity, len) in [(1, 300), (7, 70_000), (65_557, 1 << 20), (1 << 20, 3 << 20)] {
        let (mut bob, mut alice) = links(capacity);
        let (request, mut reply) = (noise(len, 1), Vec::new());
        let echo = async {
            let mut heard = Vec::new();
            alice.read_to_end(&mut heard).await?;
            alice.write_all(&heard).await?;
            alice.shutdown().await
        };
        let ask = async {
            bob.write_all(&request).await?;
            bob.shutdown().await?;
            bob.read_to_end(&mut reply).await
        };
        without_hanging(async { tokio::try_join!(echo, ask) }).await.unwrap();
        assert!(reply == request && !bob.holds_buffers() && !alice.holds_buffers());
        assert_eq!(bob.write(b"late").await.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_sends_what_a_write_left_behind() {
    let (mut bob, mut alice) = links(16);
    let ask = async {
        bob.write_all(&[7; 1000]).await?;
        bob.read_u8().await
    };
    let answer = async {
        alice.read_exact(&mut [0; 1000]).await?;
        alice.write_u8(42).await?;
        alice.flush().await
    };
    assert_eq!(without_hanging(async { tokio::try_join!(ask, answer) }).await.unwrap().0, 42);
    assert!(once(bob.read_u8()).await.is_none() && !bob.holds_buffers());
}

#[tokio::test(start_paused = true)]
async fn split_halves_in_their_own_tasks_do_not_steal_each_others_wake_ups() {
    let (bob, mut alice) = links(1000);
    let (mut reader, mut writer) = tokio::io::split(give(bob));
    let writing =
        tokio::spawn(
            async move { writer.write_all(&[1; 600_000]).await.and(writer.shutdown().await) },
        );
    tokio::task::yield_now().await;
    // The reader is now the last to have polled the transport, and it never comes back.
    assert!(tokio::spawn(async move { once(reader.read_u8()).await }).await.unwrap().is_none());
    assert_eq!(without_hanging(alice.read_to_end(&mut Vec::new())).await.unwrap(), 600_000);
    without_hanging(writing).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn dropped_futures_lose_and_repeat_nothing_while_key_updates_cross() {
    for seed in 0..8 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (bob, alice) = links(rng.random_range(100..100_000));
        let data = [noise(1 << 20, seed), noise(1 << 20, !seed)];
        let (mut ends, mut sent, mut heard) =
            ([bob, alice], [0; 2], [Vec::<u8>::new(), Vec::new()]);
        let (mut ended, mut updates) = ([false; 2], [0; 2]);
        while ended != [true; 2] {
            let (side, len) = (rng.random_range(0..2), 1 << rng.random_range(0..17));
            let (end, left) = (&mut ends[side], &data[side][sent[side]..]);
            match rng.random_range(0..4) {
                0 if left.is_empty() => drop(once(end.shutdown()).await.transpose().unwrap()),
                0 => {
                    let force = rng.random_bool(0.3);
                    end.sealer().bytes_sealed = u64::from(force) << 30;
                    let written =
                        once(end.write(&left[..len.min(left.len())])).await.transpose().unwrap();
                    sent[side] += written.unwrap_or(0);
                    updates[side] += usize::from(force && !end.sealer().wants_update());
                }
                1 => drop(once(end.flush()).await.transpose().unwrap()),
                _ => {
                    let mut buffer = vec![0; len];
                    if let Some(read) = once(end.read(&mut buffer)).await.transpose().unwrap() {
                        heard[1 - side].extend(&buffer[..read]);
                        ended[1 - side] |= read == 0;
                    }
                }
            }
            tokio::task::yield_now().await;
        }
        assert!(
            heard == data && updates.iter().all(|count| *count > 10),
            "seed {seed}, {updates:?}"
        );
    }
}

#[tokio::test]
async fn bad_wire_gives_a_prefix_and_an_error_and_never_a_clean_end() {
    let good = wire(&[
        (DATA, b"first "),
        (KEEPALIVE, b""),
        (UPDATE, b""),
        (DATA, b"second "),
        (DATA, b"third"),
        (END, b""),
    ]);
    let mut whole = Vec::new();
    receiving(good.clone()).read_to_end(&mut whole).await.unwrap();
    assert_eq!(whole, b"first second third");

    let flipped = (0..8 * good.len()).map(|bit| {
        let mut bad = good.clone();
        bad[bit / 8] ^= 1 << (bit % 8);
        (bit / 8, bad)
    });
    for (offset, bad) in flipped.chain((0..good.len()).map(|len| (len, good[..len].to_vec()))) {
        let (mut channel, mut heard) = (receiving(bad), Vec::new());
        let error = channel.read_to_end(&mut heard).await.unwrap_err();
        assert!(whole.starts_with(&heard) && error.kind() != io::ErrorKind::UnexpectedEof);
        assert!(offset < 27 || heard.starts_with(b"first "), "good data was held back");
        assert_eq!(channel.read(&mut [0]).await.unwrap_err().to_string(), error.to_string());
        assert_eq!(channel.write(b"x").await.unwrap_err().to_string(), error.to_string());
    }
}

#[tokio::test]
async fn records_out_of_place_fail_the_channel() {
    let [ok, request] = [ControlBody::Status(Status::ok()), connect()].map(record::encode_control);
    for record in [(DATA, &b"x"[..]), (END, b"")] {
        assert_eq!(
            idle_receiving(wire(&[record])).receive().await,
            Err(ChannelError::OUT_OF_PLACE)
        );
    }
    assert_eq!(
        idle_receiving(wire(&[(CONTROL, &request)])).ask(connect()).await,
        Err(ChannelError::OUT_OF_PLACE)
    );
    let error = idle_receiving(wire(&[(KEEPALIVE, b""), (CONTROL, &ok)])).failure().await;
    assert_eq!(error, ChannelError::OUT_OF_PLACE);

    type Records<'a> = &'a [(u8, &'a [u8])];
    let after_a_request: [(Records<'_>, bool); 5] = [
        (&[(KEEPALIVE, b""), (CONTROL, &ok), (DATA, b"x"), (END, b"")], true),
        (&[(DATA, b"x"), (CONTROL, &ok)], false),
        (&[(END, b"")], false),
        (&[(CONTROL, &ok), (CONTROL, &ok), (END, b"")], false),
        (&[(CONTROL, &request), (END, b"")], false),
    ];
    for (records, allowed) in after_a_request {
        let mut channel = idle_receiving(wire(records));
        let read = async {
            channel.ask(connect()).await?;
            channel.read_to_end(&mut Vec::new()).await
        };
        let outcome = read.await.map_err(|error: io::Error| error.kind());
        assert_eq!(outcome, if allowed { Ok(1) } else { Err(io::ErrorKind::InvalidData) });
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_comes_after_the_data_before_it_and_takes_five_seconds_at_most() {
    let (mut bob, mut alice) = links(100);
    alice.write_all(&[1; 5000]).await.unwrap();
    let started = tokio::time::Instant::now();
    let failing = tokio::spawn(alice.fail(Some(Status::new(Code::Busy, "full\n"))));
    let mut heard = Vec::new();
    let error = bob.read_to_end(&mut heard).await.unwrap_err();
    assert_eq!(
        (heard.len(), error.to_string().as_str()),
        (5000, r"the peer gave up (busy: full\n)")
    );
    failing.await.unwrap();
    assert_eq!(started.elapsed(), Duration::from_secs(5));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_channel_is_a_failure_unless_it_was_shut_down() {
    for shut_down in [false, true] {
        let (mut bob, alice) = links(100);
        let mut alice = give(alice);
        alice.write_all(&[1; 5000]).await.unwrap();
        if shut_down {
            assert!(once(alice.shutdown()).await.is_none());
        }
        drop(alice);
        let mut heard = Vec::new();
        let outcome =
            without_hanging(bob.read_to_end(&mut heard)).await.map_err(|error| error.to_string());
        let failure = Err("the peer gave up (failed: the application dropped the channel)".into());
        assert_eq!((heard.len(), outcome), (5000, if shut_down { Ok(5000) } else { failure }));
        assert_eq!(bob.shutdown().await.is_ok(), shut_down);
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_that_is_already_waiting_sends_what_a_later_write_leaves_behind() {
    let (bob, mut alice) = links(16);
    let (mut reader, mut writer) = tokio::io::split(give(bob));
    let reading = tokio::spawn(async move { reader.read_u8().await });
    tokio::task::yield_now().await;
    writer.write_all(&[7; 1000]).await.unwrap();
    without_hanging(alice.read_exact(&mut [0; 1000])).await.unwrap();
    assert!(!reading.is_finished());
}

#[tokio::test]
async fn field_24_a_flood_of_tiny_records_lets_other_tasks_run() {
    let mut flooded = receiving(wire(&[(DATA, &b"x"[..]); 20_000]));
    let mut heard = Vec::new();
    assert!(once(flooded.read_to_end(&mut heard)).await.is_none());
    assert!((1..10_000).contains(&heard.len()), "{} records in one poll", heard.len());
}

#[tokio::test(start_paused = true)]
async fn a_channel_dropped_after_its_shutdown_waits_for_a_slow_peer_but_takes_no_more_data() {
    for sends_more in [false, true] {
        // Lives as long as Alice's transport does.
        let ((near, far), (watched, mut watcher)) = (tokio::io::duplex(100), tokio::io::duplex(1));
        let (reader, writer) = tokio::io::split(far);
        let far = tokio::io::join(reader.chain(watched), writer);
        let mut bob = link(near, agreement(Role::Client, 0));
        let mut alice = give(link(far, agreement(Role::Daemon, 0)));
        alice.shutdown().await.unwrap();
        drop(alice);
        tokio::time::sleep(Duration::from_secs(600)).await;
        assert_eq!(bob.read(&mut [0]).await.unwrap(), 0);
        if sends_more {
            bob.write_u8(1).await.unwrap();
            assert!(bob.failure().await.to_string().contains("dropped the channel"));
        } else {
            bob.shutdown().await.unwrap();
        }
        assert_eq!(without_hanging(watcher.read(&mut [0])).await.unwrap(), 0);
    }
}
