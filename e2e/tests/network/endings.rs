//! A broken tunnel delivers what it holds to a reader who reads, and gives up on one that does not.

use std::{
    io::{ErrorKind, Read, Write},
    thread,
    time::{Duration, Instant},
};

use tercet_e2e::*;

use crate::{
    after, seconds,
    tunnel::{End, Route, Towards, Tunnel, both_ways},
};

/// 30 s with no progress and some to spare, but too little for each end to take 30 s in turn.
const GIVEN_UP: Duration = seconds(52);

#[test]
#[ignore = "needs root and iproute2"]
fn field_28_a_full_tunnel_is_freed_after_its_sender_resets() {
    both_ways(|towards| {
        // Keepalives get through the other way meanwhile, and must not pass for progress.
        let route = Route::new("--keepalive 2s");
        let Tunnel { sender, reader } = route.open(towards);
        sender.fill();
        sender.reset();
        let deadline = after(GIVEN_UP);
        route.assert_freed_by(deadline);
        reader.assert_reset_by(deadline);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_28_a_full_tunnel_is_freed_after_its_client_is_revoked() {
    both_ways(|towards| {
        let route = Route::new("");
        let Tunnel { sender, reader } = route.open(towards);
        sender.fill();
        route.site.write("authorized_keys", route.site.read("eve.pub"));
        assert!(route.daemon.reload());
        let deadline = after(GIVEN_UP);
        route.assert_freed_by(deadline);
        sender.assert_reset_by(deadline);
        reader.assert_reset_by(deadline);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_28_a_paused_reader_is_given_up_after_the_peer_has_said_failed() {
    both_ways(|towards| {
        let route = Route::new("");
        let Tunnel { sender, reader } = route.open(towards);
        // More than the reader's socket takes, but so little that FAILED gets through behind it.
        sender.send_and_reset(&noise(400 << 10, 28));
        let deadline = after(GIVEN_UP);
        route.assert_freed_by(deadline);
        reader.assert_reset_by(deadline);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_44_a_slow_reader_gets_everything_and_then_the_reset() {
    both_ways(|towards| send_to_a_slow_reader(towards, b""));
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_44_a_slow_reader_who_also_writes_gets_everything_and_then_the_reset() {
    both_ways(|towards| send_to_a_slow_reader(towards, b"more"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_44_a_slow_reader_of_a_full_tunnel_gets_all_that_tercet_had_taken() {
    both_ways(|towards| {
        let route = Route::new("");
        let Tunnel { sender, reader } = route.open(towards);
        let sent = sender.fill();
        let taken = sent.len() - sender.unacknowledged();
        sender.reset();
        let mut received = read_slowly(&reader, b"");
        let end = (&reader.stream).read_to_end(&mut received).map_err(|error| error.kind());
        assert!(received.len() >= taken, "{} of {taken} bytes, then {end:?}", received.len());
        assert!(sent.starts_with(&received), "other bytes arrived than were sent");
        assert_eq!(end, Err(ErrorKind::ConnectionReset));
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_44_a_reset_waits_until_the_last_bytes_are_acknowledged() {
    both_ways(|towards| {
        let route = Route::new("");
        let (Tunnel { sender, reader }, data) = (route.open(towards), noise(1000, 44));
        let machine: &Namespace = match towards {
            Towards::Target => &route.hub,
            Towards::Application => &route.host,
        };
        let port = reader.stream.local_addr().unwrap().port();
        machine.drop_arriving(&format!("iifname lo tcp dport {port}"));
        sender.send_and_reset(&data);
        thread::sleep(seconds(2));
        machine.stop_dropping();
        reader.stream.set_read_timeout(Some(seconds(20))).unwrap();
        assert_rest_then_reset(&reader, Vec::new(), &data);
    });
}

fn send_to_a_slow_reader(towards: Towards, reply: &[u8]) {
    let route = Route::new("");
    let (Tunnel { sender, reader }, data) = (route.open(towards), noise(4 << 20, 44));
    thread::scope(|scope| {
        scope.spawn(|| sender.send_and_reset(&data));
        assert_rest_then_reset(&reader, read_slowly(&reader, reply), &data);
    });
}

/// Reads 20 KB/s, with a `reply` to each read, until well past the 30 s that a stalled reader gets.
fn read_slowly(reader: &End, reply: &[u8]) -> Vec<u8> {
    let (start, mut received) = (Instant::now(), Vec::new());
    for tick in 1..=180 {
        let read = (&reader.stream).take(5000).read_to_end(&mut received);
        if let Err(error) = read.and_then(|_| (&reader.stream).write_all(reply)) {
            panic!("cut after {:.1?} and {} bytes: {error}", start.elapsed(), received.len());
        }
        thread::sleep((seconds(tick) / 4).saturating_sub(start.elapsed()));
    }
    received
}

#[track_caller]
fn assert_rest_then_reset(reader: &End, mut received: Vec<u8>, sent: &[u8]) {
    let end = (&reader.stream).read_to_end(&mut received).map_err(|error| error.kind());
    assert!(received == sent, "{} of {} bytes, then {end:?}", received.len(), sent.len());
    assert_eq!(end, Err(ErrorKind::ConnectionReset));
}
