//! A visitor gets a publisher that can serve it, whatever has become of the others.

use std::{
    io::Read,
    net::{TcpListener, TcpStream},
    time::Duration,
};

use socket2::SockRef;
use tercet_e2e::*;
use tercet_proto::internal::protocol::wire::Code;

use crate::{
    after, assert_all_served, echo_within,
    publishers::{Published, WARM},
    seconds,
    topology::Hub,
    wait_by,
};

const EVERYWHERE: &str = "--listen 0.0.0.0:0";
/// Less than the 10 s for which one dead channel can hold a visitor.
const SOON: Duration = seconds(7);

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_29_parked_channels_on_a_dead_path_go_in_seconds() {
    let hub = Hub::enter();
    let (host, web) = (hub.host(), Published::new(EVERYWHERE));
    let _publisher = web.publisher_on(&host, "bob");
    assert_eq!(web.open_channels(), WARM);
    hub.cut_off(&host);
    wait_by(after(seconds(25)), "the channels went", || web.open_channels() == 0);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_29_a_release_1_publishers_channel_on_a_dead_path_goes_within_a_minute() {
    let hub = Hub::enter();
    let (host, web) = (hub.host(), Published::new(EVERYWHERE));
    // Release 1 parks a channel, and then says nothing.
    let mut parked = host.within(|| Peer::bob(&web.site, &host.address_of(&web.daemon)));
    assert_eq!(parked.publish("web").answer(), Code::Ok);
    hub.cut_off(&host);
    wait_by(after(seconds(65)), "the channel went", || web.open_channels() == 0);
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_30_a_silent_publisher_is_passed_over_for_another_client() {
    pass_over_a_silent_publisher("eve");
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn field_30_a_silent_publisher_is_passed_over_for_one_with_the_same_identity() {
    pass_over_a_silent_publisher("bob");
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_31_a_visitor_is_served_soon_after_the_publishers_address_changes() {
    let hub = Hub::enter();
    let (host, web) = (hub.host(), Published::new(EVERYWHERE));
    let _publisher = web.publisher_on(&host, "bob");
    host.change_address();
    echo_within(seconds(22), &web.address).unwrap();
    assert_visitors_are_not_delayed(&web);
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_31_an_idle_publisher_whose_address_changes_comes_back() {
    let hub = Hub::enter();
    let (host, web) = (hub.host(), Published::new(EVERYWHERE));
    let _publisher = web.publisher_on(&host, "bob");
    host.change_address();
    wait_by(after(seconds(22)), "the publisher was back", || web.parkings("bob") > WARM);
    assert_visitors_are_not_delayed(&web);
}

#[test]
fn field_32_a_publisher_whose_target_is_down_costs_no_visitor() {
    for second in ["eve", "bob"] {
        let (web, echo, dead) = (Published::new(""), Service::echo(), DeadPort::default());
        let _healthy = web.publisher("bob", &echo.address, "");
        let _broken = web.publisher(second, &dead.address, "");
        assert_all_served(&visit(&web, 40));
        let tried = web.daemon.metric(r#"refusals_total{reason="unreachable"}"#);
        assert!(tried <= 12, "the broken publisher, {second}, was tried {tried} times");
    }
}

#[test]
fn field_32_healthy_publishers_with_different_identities_take_turns() {
    take_turns(["bob", "eve"]);
}

#[test]
fn field_32_healthy_publishers_with_one_identity_and_address_take_turns() {
    take_turns(["bob", "bob"]);
}

#[test]
fn field_32_a_lone_publisher_fails_promptly_and_serves_as_soon_as_its_target_is_back() {
    let (web, target) = (Published::new(""), free_address());
    let _publisher = web.publisher("bob", &target, "");
    for _ in 0..3 {
        let end = connect(&web.address).and_then(|mut visitor| {
            visitor.set_read_timeout(Some(SOON))?;
            visitor.read(&mut [0])
        });
        assert_eq!(end.map_err(|error| error.kind()), Err(std::io::ErrorKind::ConnectionReset));
    }
    let _echo = Service::echo_on(&target);
    echo_within(SOON, &web.address).unwrap();
}

#[test]
fn field_33_a_visitor_whose_publisher_is_stopped_before_answering_gets_another() {
    let outcomes = in_parallel(2, |index| {
        let (web, echo) = (Published::new(""), Service::echo());
        // With its backlog full, this target leaves a dial unanswered.
        let stuck = TcpListener::bind("127.0.0.1:0").unwrap();
        SockRef::from(&stuck).listen(0).unwrap();
        let target = stuck.local_addr().unwrap().to_string();
        let _backlog = TcpStream::connect(&target).unwrap();

        let _staying = web.publisher("eve", &echo.address, "");
        let leaving = web.publisher("bob", &target, ["", "--drain-timeout 0s"][index]);
        // Several, so that its turn comes.
        let visitors = [(); 4].map(|()| connect(&web.address).unwrap());
        wait_until("the publisher replaces an offered channel", || web.parkings("bob") > WARM);
        leaving.signal(Signal::TERM);
        visitors.iter().try_for_each(ping).map_err(|error| error.kind())
    });
    assert_eq!(outcomes, [Ok(()), Ok(())], "with a drain, and with none");
}

#[test]
fn field_34_a_visitor_can_use_a_parked_channel_when_the_daemon_is_full() {
    let (web, echo) = (Published::new("--max-connections 8"), Service::echo());
    let words = format!("web --target {} --warm 12", echo.address);
    let publisher = web.site.publish(&web.daemon.address, &words);
    publisher.wait_for("busy");
    assert_all_served(&visit(&web, 3));
}

fn pass_over_a_silent_publisher(who: &str) {
    let hub = Hub::enter();
    let (near, far, web) = (hub.host(), hub.host(), Published::new(EVERYWHERE));
    let _publishers = [web.publisher_on(&near, "bob"), web.publisher_on(&far, who)];
    hub.cut_off(&far);
    assert_visitors_are_not_delayed(&web);
}

fn take_turns(identities: [&str; 2]) {
    let (web, targets) = (Published::new(""), [Service::echo(), Service::echo()]);
    let _publishers = [0, 1].map(|one| web.publisher(identities[one], &targets[one].address, ""));
    assert_all_served(&visit(&web, 40));
    let shares = targets.each_ref().map(Service::connections);
    assert!(shares.iter().all(|share| *share >= 12), "40 visitors were shared as {shares:?}");
}

/// One visitor after another.
fn visit(web: &Published, count: usize) -> Vec<Result<Duration, String>> {
    (0..count).map(|_| echo_within(SOON, &web.address)).collect()
}

/// A dead channel costs a second. A few visitors may pay that, or meet a busy machine.
#[track_caller]
fn assert_visitors_are_not_delayed(web: &Published) {
    let times: Vec<_> = (0..20).map(|_| echo_within(SOON, &web.address).unwrap()).collect();
    let delayed = times.iter().filter(|time| **time >= seconds(1)).count();
    assert!(delayed <= 3, "{delayed} visitors were delayed: {times:.1?}");
}
