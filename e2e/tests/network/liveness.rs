//! A dead path is noticed, and a live one is never taken for dead.

use std::{
    io::{Read, Write},
    net::Shutdown,
    thread,
    time::Duration,
};

use tercet_e2e::*;

use crate::{
    after, seconds,
    tunnel::{Route, Towards, Tunnel, both_ways},
    wait_by,
};

const IMPATIENT: &str = "--dead-peer-timeout 4s";
const NOTICED: Duration = seconds(20);

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_27_an_idle_tunnel_on_a_dead_path_is_reset_at_both_ends() {
    let route = Route::new(IMPATIENT);
    let tunnel = route.open(Towards::Target);
    route.cut();
    let deadline = after(NOTICED);
    tunnel.sender.assert_reset_by(deadline);
    tunnel.reader.assert_reset_by(deadline);
    route.assert_freed_by(deadline);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_27_a_tunnel_with_data_in_flight_on_a_dead_path_is_reset_at_both_ends() {
    both_ways(|towards| {
        let route = Route::new(IMPATIENT);
        let tunnel = route.open(towards);
        route.cut();
        let deadline = after(NOTICED);
        tunnel.sender.send(b"never acknowledged");
        tunnel.sender.assert_reset_by(deadline);
        tunnel.reader.assert_reset_by(deadline);
        route.assert_freed_by(deadline);
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_27_a_path_that_dies_while_the_reader_is_paused_is_noticed() {
    both_ways(|towards| {
        let route = Route::new(IMPATIENT);
        let tunnel = route.open(towards);
        tunnel.sender.fill();
        // By now the kernel probes the closed window only seldom.
        thread::sleep(seconds(10));
        route.cut();
        // The reader's end has bytes in hand, and tries for 30 s to deliver them.
        let (noticed, given_up) = (after(NOTICED), after(NOTICED + seconds(35)));
        tunnel.sender.assert_reset_by(noticed);
        tunnel.reader.assert_reset_by(given_up);
        route.assert_freed_by(given_up);
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_27_pipe_fails_on_a_dead_path() {
    let route = Route::new(IMPATIENT);
    let words = format!("pipe {} target {IMPATIENT}", route.host.address_of(&route.daemon));
    let mut pipe = route.host.within(|| route.site.tercet(&words).start());
    let mut target = route.accept();
    target.write_all(b"greeting\n").unwrap();
    pipe.wait_for("greeting");
    route.cut();
    pipe.child.stdin.as_ref().unwrap().write_all(b"never acknowledged").unwrap();
    wait_by(after(NOTICED), "pipe ended", || !pipe.is_running());
    assert_eq!(pipe.wait().code(), Some(1));
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_27_a_live_path_keeps_an_idle_tunnel_and_a_paused_reader() {
    both_ways(|towards| {
        let route = Route::new(IMPATIENT);
        let (idle, paused) = (route.open(towards), route.open(towards));
        let sent = paused.sender.fill();
        // Long enough for the kernel's probes to fall further apart than the timeout.
        thread::sleep(seconds(28));
        paused.reader.expect(&sent);
        paused.assert_works();
        idle.assert_works();
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_27_a_sender_that_closes_cleanly_while_the_reader_is_paused_loses_nothing() {
    let data = noise(12 << 20, 27);
    // The end comes to rest in the reader's tercet, between the two, or before the sender's.
    let lengths = [400 << 10, 5 << 20, data.len()];
    both_ways(|towards| {
        let route = Route::new(IMPATIENT);
        thread::scope(|scope| {
            for (len, half_closed) in
                lengths.into_iter().flat_map(|len| [(len, false), (len, true)])
            {
                let (Tunnel { sender, reader }, data) = (route.open(towards), &data[..len]);
                if half_closed {
                    reader.stream.shutdown(Shutdown::Write).unwrap();
                }
                scope.spawn(move || sender.send(data));
                scope.spawn(move || {
                    thread::sleep(seconds(42));
                    let mut received = Vec::new();
                    let end = (&reader.stream).read_to_end(&mut received);
                    assert!(
                        end.is_ok() && received == data,
                        "{towards:?}, half closed: {half_closed}: {} of {len} bytes, then {end:?}",
                        received.len()
                    );
                });
            }
        });
        route.assert_freed_by(after(NOTICED));
    });
}
