//! The daemon under pressure.

use std::{net::TcpStream, time::Duration};

use tercet_e2e::*;
use tercet_proto::internal::protocol::{error::HandshakeError, wire::Code, wire::Reason};

use crate::{Setup, open_tunnel, setup};

fn refusals(daemon: &Listening, reason: &str) -> u64 {
    daemon.metric(&format!(r#"refusals_total{{reason="{reason}"}}"#))
}

#[test]
fn field_9_at_the_cap_a_client_is_refused_at_once_with_a_warning_and_a_count() {
    let Setup { site, daemon, .. } = setup("--max-connections 2");
    let _unfinished = [(); 5].map(|()| connect(&daemon.address).unwrap());
    let mut held = [(); 2].map(|()| Peer::bob(&site, &daemon.address));
    daemon.wait_for_metric("open_channels", 2);
    for _ in 0..20 {
        assert_eq!(
            Peer::client(&site, "bob", &daemon.address).err(),
            Some(HandshakeError::Refused(Reason::Busy))
        );
    }
    site.tercet(&format!("key {}", daemon.address)).run().fails(1, &["busy"]);
    daemon.wait_for("--max-connections");
    assert!(refusals(&daemon, "connection_limit") == 21 && daemon.count("--max-connections") < 20);
    held[0].status(Code::Expired, "");
    daemon.wait_for_metric("open_channels", 1);
    site.tercet(&format!("key {}", daemon.address)).succeeds();
}

#[test]
fn three_thousand_silent_connections_keep_nobody_out() {
    tercet_proto::internal::os::resources::raise_descriptor_limit();
    // With no timeout to clear them, only eviction can let a client in.
    let Setup { site, daemon, .. } = setup("--handshake-timeout 1h");
    let _silent: Vec<_> = (0..3000).map(|_| TcpStream::connect(&daemon.address).unwrap()).collect();
    site.tercet(&format!("key {}", daemon.address)).succeeds();
    wait_until("the oldest are evicted", || refusals(&daemon, "handshake_limit") >= 3001 - 1024);
    assert!(daemon.metric("open_handshakes") <= 1024);
    assert!(daemon.resident_kib() < 64_000, "{} KiB", daemon.resident_kib());
    assert!(daemon.log().lines().count() < 50 && daemon.count("--max-handshakes") > 0);
}

#[test]
fn a_source_that_keeps_failing_is_refused_unless_that_is_turned_off() {
    for rate in [1, 0] {
        let Setup { site, daemon, .. } = setup(&format!("--max-failure-rate {rate}"));
        // Neither listed clients nor connections that ask for no work count against it.
        for _ in 0..60 {
            Peer::bob(&site, &daemon.address);
            exchange(&daemon.address, b"junk junk").unwrap();
        }
        assert_eq!(refusals(&daemon, "failure_rate"), 0);
        let refused = (0..100).any(|_| match Peer::client(&site, "eve", &daemon.address) {
            Ok(mut eve) => eve.answer() != Code::Unauthorized,
            Err(error) => error == HandshakeError::Refused(Reason::Busy),
        });
        assert_eq!((refused, refusals(&daemon, "failure_rate")), (rate == 1, rate));
        daemon.wait_for_count("--max-failure-rate", rate as usize);
        wait_until("the source is let in again", || {
            Peer::client(&site, "bob", &daemon.address).is_ok()
        });
    }
}

#[test]
fn field_8_the_caps_fit_a_low_descriptor_limit() {
    let (site, echo) = (Site::default(), Service::echo());
    let tercetd = site
        .tercetd(&format!("--service echo={} --key-dir keys --metrics 127.0.0.1:0", echo.address));
    let daemon = Listening::daemon(&mut site.after("ulimit -n 128; ulimit -S -n 32", &tercetd));
    daemon.wait_for("max_connections=36 max_handshakes=24 descriptors=128");
    let forward = site.forward(&daemon.address, "echo --warm 0");
    let tunnels: Vec<_> = (0..36).map(|_| open_tunnel(&forward.address)).collect();
    let _silent: Vec<_> = (0..300).map(|_| TcpStream::connect(&daemon.address).unwrap()).collect();
    assert!(exchange(&forward.address, b"one too many").is_err());
    tunnels.iter().try_for_each(ping).unwrap();
    drop(tunnels);
    daemon.wait_for_metric("open_channels", 0);
    site.tercet(&format!("key {}", daemon.address)).succeeds();
}

#[test]
fn field_8_out_of_descriptors_it_neither_exits_nor_spins_and_it_recovers() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let Setup { site, mut daemon, .. } = setup("--handshake-timeout 1h");
    // Lowered behind its back, so that its caps no longer protect it.
    let limit = Rlimit { current: Some(128), maximum: Some(128) };
    prlimit(Some(Pid::from_child(&daemon.child)), Resource::Nofile, limit).unwrap();
    let silent: Vec<_> = (0..200).map(|_| TcpStream::connect(&daemon.address).unwrap()).collect();
    daemon.wait_for("cannot accept connections");
    let before = daemon.cpu_time();
    daemon.wait_for_count("cannot accept connections", 5);
    assert!(daemon.cpu_time() - before < Duration::from_millis(100) && daemon.is_running());
    drop(silent);
    site.tercet(&format!("key {}", daemon.address)).succeeds();
    // A loop with no pause would have counted many thousands.
    assert!((5..2000).contains(&refusals(&daemon, "accept_error")));
}

#[test]
fn field_19_probes_are_counted_quietly_and_junk_is_logged_sparingly() {
    let Setup { daemon, .. } = setup("");
    let lines = daemon.log().lines().count();
    (0..200).for_each(|_| drop(exchange(&daemon.address, b"")));
    daemon.wait_for_metric(r#"handshakes_total{outcome="empty"}"#, 200);
    assert_eq!(daemon.log().lines().count(), lines);
    (0..200).for_each(|_| drop(exchange(&daemon.address, b"GET / HTTP/1.0\r\n\r\n")));
    daemon.wait_for_metric(r#"handshakes_total{outcome="failed"}"#, 200);
    daemon.wait_for("handshake failed");
    assert!(daemon.count("handshake failed") <= 20);
}
