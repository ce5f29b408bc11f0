//! Dials that starve each other, and dials that join themselves.

use std::{io::ErrorKind, net::TcpListener};

use tercet_e2e::*;

use crate::{assert_all_served, echo_within, topology::Hub};

/// Nothing listens here, and every dial comes from here.
const DOWN: &str = "127.0.0.1:40000";

#[test]
#[ignore = "needs root and iproute2"]
fn field_36_a_burst_of_connections_over_a_slow_link_all_work() {
    let (hub, site) = (Hub::enter(), Site::default());
    let (host, echo) = (hub.host(), Service::echo());
    hub.slow_down(&host, "256kbit");
    let daemon = site.daemon(&format!("--listen 0.0.0.0:0 --service echo={}", echo.address));
    let server = host.address_of(&daemon);
    let _inside = host.move_in();
    let forward = site.forward(&server, "echo");
    // The link needs about 20 s for these handshakes.
    assert_all_served(&in_parallel(30, |_| echo_within(PATIENCE, &forward.address)));
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_37_a_dial_of_the_daemons_target_that_joins_itself_fails() {
    let (_hub, site) = (with_one_ephemeral_port(), Site::default());
    let daemon = site.tercetd(&format!("--listen unix:socket --service down={DOWN}")).start();
    daemon.wait_for("ready");
    for _ in 0..3 {
        let outcome = site.tercet("pipe unix:socket down").run_with(b"ping");
        outcome.fails(1, &["cannot reach the target"]);
    }
    TcpListener::bind(DOWN).expect("the failed dials keep the target from starting");
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_37_a_dial_of_a_publishers_target_that_joins_itself_fails() {
    let (_hub, site) = (with_one_ephemeral_port(), Site::default());
    site.authorize("publish=web");
    let daemon = site.tercetd("--listen unix:socket --publish web=127.0.0.1:8080").start();
    daemon.wait_for("ready");
    let publisher = site.publish("unix:socket", &format!("web --target {DOWN}"));
    let visit = connect("127.0.0.1:8080").and_then(|visitor| ping(&visitor));
    assert_eq!(visit.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
    publisher.wait_for("cannot reach the target");
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_37_a_dial_of_the_daemon_that_joins_itself_fails() {
    let (_hub, site) = (with_one_ephemeral_port(), Site::default());
    site.tercet(&format!("key {DOWN}")).run().fails(1, &["cannot reach the daemon"]);
}

fn with_one_ephemeral_port() -> Hub {
    let hub = Hub::enter();
    hub.set_ipv4("ip_local_port_range", &format!("{0} {0}", port(DOWN)));
    hub
}
