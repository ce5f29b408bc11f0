//! Who may visit, and the PROXY headers that carry a true address.

use std::io::{Read, Write};
use std::net::TcpStream;

use tercet_e2e::*;
use tercet_proto::internal::io::net::proxy_header;

use crate::{Setup, assert_reset, assert_turned_away, configure, setup};

fn header(remote: &str) -> Vec<u8> {
    proxy_header::encode(Some((remote.parse().unwrap(), "192.0.2.1:80".parse().unwrap())))
}

fn sending(bytes: &[u8], address: &str) -> TcpStream {
    let mut stream = connect(address).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

#[track_caller]
fn assert_reads(mut stream: &TcpStream, expected: &[u8]) {
    let mut bytes = vec![0; expected.len()];
    stream.read_exact(&mut bytes).unwrap();
    assert_eq!(bytes, expected);
}

/// Has `bob` publish the echo service as `web`.
fn publish(Setup { site, daemon, echo }: &Setup, flags: &str) -> Process {
    site.authorize("publish=web");
    assert!(daemon.reload());
    site.publish(&daemon.address, &format!("web --target {} {flags}", echo.address))
}

#[test]
fn only_allowed_addresses_visit_and_a_reload_cuts_the_others() {
    let (site, echo) = (Site::default(), Service::echo());
    let allow = |list| {
        let published = "publish.web = '127.0.0.1:0'\nmetrics = '127.0.0.1:0'";
        configure(&site, &format!("{published}\nallow-visitors.web = {list}"));
    };
    site.authorize("publish=web");
    allow("['127.0.0.2/31', '::1']");
    let daemon = site.daemon("--config config");
    let publisher = site.publish(&daemon.address, &format!("web --target {}", echo.address));
    let visit = |ip| connect_from(ip, &daemon.published("web"));
    assert_turned_away(visit("127.0.0.1"));
    assert_eq!(
        (daemon.metric(r#"refusals_total{reason="visitor_address"}"#), echo.connections()),
        (1, 0)
    );
    let [second, third] = ["127.0.0.2", "127.0.0.3"].map(|ip| visit(ip).unwrap());
    ping(&second).and(ping(&third)).unwrap();

    for mistake in ["[]", "''", "'127.0.0.3/33'", "'localhost'"] {
        allow(mistake);
        site.admin("reload").run().fails(1, &["line 7: allow-visitors"]);
    }
    allow("'127.0.0.3'");
    site.admin("reload").succeeds();
    assert_reset(&second);
    assert_turned_away(visit("127.0.0.2"));
    ping(&third).unwrap();
    assert_eq!(publisher.count("does not allow"), 0);

    let overridden =
        site.daemon("--config config --state-dir other --allow-visitors web=127.0.0.2");
    assert_turned_away(connect_from("127.0.0.3", &overridden.published("web")));
}

#[test]
fn a_list_that_could_not_apply_is_an_error() {
    let site = Site::default();
    for other in ["", "--service web=a:1", "--publish web=unix:web"] {
        let words = format!("--allow-visitors web=10.0.0.0/8 {other}");
        site.tercetd(&words).run().fails(2, &["not a --publish on a TCP or UDP port"]);
    }
    site.tercetd("--accept-proxy-from 10.0.0.0/8,").run().fails(2, &["is not a network"]);
}

#[test]
fn a_target_is_told_the_visitors_address_and_the_one_that_it_called() {
    let setup = setup("--publish web=127.0.0.1:0");
    let _publisher = publish(&setup, "--proxy-protocol");
    let visitor = sending(b"hi", &setup.daemon.published("web"));
    let addresses = visitor.local_addr().ok().zip(visitor.peer_addr().ok());
    assert_reads(&visitor, &[&proxy_header::encode(addresses), &b"hi"[..]].concat());
}

#[test]
fn a_header_is_believed_from_a_listed_proxy_and_from_nobody_else() {
    let setup = setup(
        "--listen unix:clients --publish web=127.0.0.1:0 --accept-proxy-from 127.0.0.1 \
         --allow-visitors web=198.51.100.0/24,127.0.0.2",
    );
    let (_publisher, web) =
        (publish(&setup, "--proxy-protocol --warm 1"), setup.daemon.published("web"));
    for sent in [header("198.51.100.7:9"), b"PROXY TCP4 198.51.100.7 192.0.2.1 9 80\r\n".into()] {
        let visitor = sending(&[&sent, &b"early"[..]].concat(), &web);
        assert_reads(&visitor, &[&header("198.51.100.7:9"), &b"early"[..]].concat());
    }
    setup.daemon.wait_for("visitor=198.51.100.7:9");
    for refused in [header("203.0.113.7:9"), b"PROXY UNKNOWN\r\n".into(), b"GET /\r\n".into()] {
        assert_reset(&sending(&refused, &web));
    }

    // From anyone else it is only data.
    let mut stranger = connect_from("127.0.0.2", &web).unwrap();
    stranger.write_all(&header("198.51.100.7:9")).unwrap();
    let real = proxy_header::encode(stranger.local_addr().ok().zip(stranger.peer_addr().ok()));
    assert_reads(&stranger, &[real, header("198.51.100.7:9")].concat());
}

#[test]
fn a_late_or_endless_header_is_given_up() {
    let Setup { daemon, .. } = setup("--accept-proxy-from 127.0.0.0/8 --handshake-timeout 100ms");
    for bytes in [&b""[..], b"PROXY TCP4 ", &[b'P'; 200], b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff"] {
        let read = sending(bytes, &daemon.address).read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(read, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)));
    }
    daemon.wait_for_metric(r#"refusals_total{reason="proxy_header"}"#, 4);
    daemon.wait_for("no PROXY header");
}

#[test]
fn limits_count_the_true_source_and_not_the_proxy() {
    let flags = "--accept-proxy-from 127.0.0.1 --max-handshakes 4 --handshake-timeout 1h";
    let Setup { daemon, .. } = setup(flags);
    let innocent = sending(&header("198.51.100.7:9"), &daemon.address);
    let _flood = Vec::from_iter((1..=20).map(|count: u64| {
        let stream = sending(&header("203.0.113.7:9"), &daemon.address);
        let crowded_out = r#"refusals_total{reason="handshake_limit"}"#;
        daemon.wait_for_metric(crowded_out, count.saturating_sub(3));
        stream
    }));
    innocent.set_nonblocking(true).unwrap();
    assert_eq!(innocent.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    assert!(daemon.wait_for("busiest source").contains("from=203.0.113.7:9"));
}

#[test]
fn a_proxy_that_is_dropped_no_longer_vouches_for_its_visitors() {
    let (site, echo) = (Site::default(), Service::echo());
    let settings =
        "listen = 'unix:clients'\npublish.web = '127.0.0.1:0'\nallow-visitors.web = '198.51.100.7'";
    site.authorize("publish=web");
    configure(&site, &format!("{settings}\naccept-proxy-from = '127.0.0.1'"));
    let daemon = site.daemon("--config config");
    let _publisher = site.publish(&daemon.address, &format!("web --target {}", echo.address));
    let visitor = sending(&header("198.51.100.7:9"), &daemon.published("web"));
    ping(&visitor).unwrap();
    configure(&site, settings);
    site.admin("reload").succeeds();
    assert_reset(&visitor);
}
