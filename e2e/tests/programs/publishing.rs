//! `tercet publish`, and the daemon's side of it.

use tercet_e2e::*;
use tercet_proto::internal::protocol::record::Record;
use tercet_proto::internal::protocol::wire::{Code, ControlBody, Visitor};

use crate::{Setup, assert_reset, open_tunnel, setup};

fn publishing() -> (Setup, String) {
    let setup = setup("--publish web=127.0.0.1:0");
    setup.site.authorize("publish=web");
    assert!(setup.daemon.reload());
    let visitors = setup.daemon.published("web");
    (setup, visitors)
}

fn park(site: &Site, daemon: &Listening) -> Peer {
    let mut peer = Peer::bob(site, &daemon.address);
    assert_eq!(peer.publish("web").answer(), Code::Ok);
    peer
}

#[test]
fn a_small_pool_serves_a_burst_of_a_hundred_visitors() {
    let (Setup { site, daemon, echo }, visitors) = publishing();
    let _publisher =
        site.publish(&daemon.address, &format!("web --target {} --warm 2", echo.address));
    let echoed = in_parallel(100, |index| {
        let data = noise(100_000, index as u64);
        exchange(&visitors, &data).unwrap() == data
    });
    assert!(echoed.iter().all(|same| *same) && echo.connections() == 100);
    daemon.wait_for_metric("open_channels", 2);
}

#[test]
fn field_11_a_publisher_reconnects_and_a_visitor_waits_for_it() {
    let (site, echo, address) = (Site::default(), Service::echo(), free_address());
    site.authorize("publish=web");
    let publisher =
        site.tercet(&format!("publish {address} web --target {}", echo.address)).start();
    for _ in 0..2 {
        publisher.wait_for("cannot reach the daemon");
        let daemon = site.daemon(&format!("--listen {address} --publish web=127.0.0.1:0"));
        open_tunnel(&daemon.published("web"));
        publisher.wait_for("connected to");
        publisher.clear_log();
    }
}

#[test]
fn publishing_needs_leave_and_a_published_name_is_not_a_service() {
    let (Setup { site, daemon, echo }, _) = publishing();
    let publisher =
        site.tercet(&format!("publish {} echo --target {}", daemon.address, echo.address)).start();
    publisher.wait_for("does not allow you to publish echo");
    assert_eq!(Peer::bob(&site, &daemon.address).connect("web").answer(), Code::Forbidden);
    assert_eq!(Peer::bob(&site, &daemon.address).publish("a b").answer(), Code::Invalid);
}

#[test]
fn a_dead_target_resets_the_visitor_and_both_logs_say_why() {
    let ((Setup { site, daemon, .. }, visitors), dead) = (publishing(), DeadPort::default());
    let publisher = site.publish(&daemon.address, &format!("web --target {}", dead.address));
    assert!(exchange(&visitors, b"").is_err());
    publisher.wait_for("cannot reach the target");
    daemon.wait_for("outcome=unreachable");
}

#[test]
fn a_visitor_takes_the_last_channel_and_moves_on_from_one_that_is_dead_or_expired() {
    let (Setup { site, daemon, .. }, visitors) = publishing();
    let [mut working, mut expiring, mut dying] = [(); 3].map(|()| park(&site, &daemon));
    let mut visitor = connect(&visitors).unwrap();
    std::io::Write::write_all(&mut visitor, b"early").unwrap();
    let address = visitor.local_addr().unwrap().to_string();
    let introduction =
        Ok(Record::Control(ControlBody::Visitor(Visitor { address, ..Default::default() })));
    assert_eq!(dying.receive(), introduction);
    drop(dying);
    assert_eq!(expiring.receive(), introduction);
    assert!(expiring.status(Code::Expired, "").receive().is_err());
    assert_eq!(working.receive(), introduction);
    assert_eq!(working.status(Code::Ok, "").receive(), Ok(Record::Data(5)));
    working.status(Code::Failed, "");
    assert_reset(&visitor);
}

#[test]
fn a_client_may_park_256_channels() {
    tercet_proto::internal::os::resources::raise_descriptor_limit();
    let (Setup { site, daemon, .. }, _) = publishing();
    let mut parked: Vec<_> = (0..256).map(|_| park(&site, &daemon)).collect();
    assert_eq!(Peer::bob(&site, &daemon.address).publish("web").answer(), Code::Busy);
    parked.pop();
    daemon.wait_for_metric("open_channels", 255);
    park(&site, &daemon);
}

#[test]
fn field_19_visitors_can_neither_shut_out_another_service_nor_flood_the_log() {
    let Setup { site, daemon, echo } =
        setup("--publish web=127.0.0.1:0 --publish away=127.0.0.1:0 --max-connections 40");
    site.authorize("publish=web");
    assert!(daemon.reload());
    let _publisher =
        site.publish(&daemon.address, &format!("web --target {} --warm 2", echo.address));
    (0..50).for_each(|_| drop(connect(&daemon.published("away"))));
    daemon.wait_for_metric(r#"refusals_total{reason="visitor_limit"}"#, 40);
    for _ in 0..100 {
        assert_eq!(exchange(&daemon.published("web"), b"probe").unwrap(), b"probe");
    }
    assert!(daemon.log().lines().count() < 50);
}
