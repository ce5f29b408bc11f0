//! Lookups are shared, delay nothing else, and have their own time apart from connecting.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use tercet_e2e::*;
use tercet_proto::internal::protocol::wire::Code;

use crate::{
    after, assert_all_served, echo_within,
    nameserver::{Nameserver, asking},
    seconds,
    topology::Hub,
    wait_by,
};

/// The resolver's longest timeout, so that it repeats no query during a test.
const NO_RETRY: Duration = seconds(30);
const UNDELAYED: Duration = seconds(8);
const SLOW_ANSWER: Duration = seconds(2);

/// The one dial that goes by name.
#[derive(Clone, Copy, PartialEq)]
enum Named {
    DaemonsTarget,
    PublishersTarget,
    Daemon,
}

/// A way to an echo service.
struct Way {
    entrance: String,
    _programs: [Process; 2],
    _echo: Service,
    _site: Site,
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_25_a_name_that_gets_no_answer_delays_no_reload_no_key_and_no_other_name() {
    tercet_proto::internal::os::resources::raise_descriptor_limit();
    let (_hub, site) = (Hub::enter(), Site::default());
    let server = Nameserver::start("127.0.0.53", |name| (name != "lost").then_some(Duration::ZERO));
    let echo = Service::echo();
    let command = site.tercetd(&format!(
        "--service lost=lost.test:1 --service found=found.test:{} --key-dir keys",
        port(&echo.address)
    ));
    let daemon = Listening::daemon(&mut asking(&site, &[&server], NO_RETRY, &command));
    // More than the 512 threads of tokio's blocking pool.
    let mut callers: Vec<_> = (0..600).map(|_| Peer::bob(&site, &daemon.address)).collect();
    for caller in &mut callers {
        caller.connect("lost");
    }
    wait_until("the name is looked up", || !server.lookups("lost").is_empty());

    let start = Instant::now();
    let mut key = site.tercet(&format!("key {}", daemon.address)).start();
    wait_by(after(UNDELAYED), "the key came", || !key.is_running());
    assert!(key.wait().success());
    daemon.signal(Signal::HUP);
    wait_by(after(UNDELAYED), "the reload", || daemon.count("reloaded") == 1);
    let mut other = Peer::bob(&site, &daemon.address);
    other.stream.set_read_timeout(Some(UNDELAYED)).unwrap();
    assert_eq!(other.connect("found").answer(), Code::Ok);
    assert_eq!(server.lookups("lost").len(), 1);

    // The callers are answered before the resolver gives up.
    assert!(callers.iter_mut().all(|caller| caller.answer() == Code::Unreachable));
    assert!(start.elapsed() < NO_RETRY, "the callers waited {:.1?}", start.elapsed());
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_25_the_daemon_looks_a_target_up_once_at_a_time() {
    share_lookups(Named::DaemonsTarget);
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_25_a_publisher_looks_its_target_up_once_at_a_time() {
    share_lookups(Named::PublishersTarget);
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_25_a_client_looks_the_daemon_up_once_at_a_time() {
    share_lookups(Named::Daemon);
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_35_the_daemon_reaches_a_target_though_the_first_nameserver_is_silent() {
    outwait_a_silent_nameserver(Named::DaemonsTarget);
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_35_a_publisher_reaches_its_target_though_the_first_nameserver_is_silent() {
    outwait_a_silent_nameserver(Named::PublishersTarget);
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_35_a_client_reaches_the_daemon_though_the_first_nameserver_is_silent() {
    outwait_a_silent_nameserver(Named::Daemon);
}

fn share_lookups(named: Named) {
    let _hub = Hub::enter();
    let server = Nameserver::start("127.0.0.53", |_| Some(SLOW_ANSWER));
    let way = Way::new(named, &[&server], NO_RETRY);
    assert_all_served(&in_parallel(12, |_| echo_within(seconds(40), &way.entrance)));
    let lookups = server.lookups("host");
    let overlaps = lookups.windows(2).filter(|pair| pair[1] - pair[0] < SLOW_ANSWER).count();
    assert!(!lookups.is_empty() && overlaps == 0, "{overlaps} of {} overlapped", lookups.len());
}

fn outwait_a_silent_nameserver(named: Named) {
    // The resolver's default, and one that outlasts every 10 s limit on the way.
    let timeouts = [seconds(5), seconds(12)];
    let outcomes = in_parallel(timeouts.len(), |index| {
        let _hub = Hub::enter();
        let silent = Nameserver::start("127.0.0.53", |_| None);
        let working = Nameserver::start("127.0.0.54", |_| Some(Duration::ZERO));
        let way = Way::new(named, &[&silent, &working], timeouts[index]);
        let outcome = echo_within(seconds(40), &way.entrance);
        assert!(!silent.lookups("host").is_empty(), "the silent nameserver was not asked");
        outcome
    });
    assert_all_served(&outcomes);
}

impl Way {
    fn new(named: Named, servers: &[&Nameserver], timeout: Duration) -> Self {
        let (site, echo) = (Site::default(), Service::echo());
        site.authorize("publish=web");
        let start = |command: Command| asking(&site, servers, timeout, &command).start();
        let address = |dial, address: &str| match dial == named {
            true => format!("host.test:{}", port(address)),
            false => address.to_owned(),
        };
        let daemon = Listening::of(start(site.tercetd(&format!(
            "--service echo={} --publish web=127.0.0.1:0",
            address(Named::DaemonsTarget, &echo.address)
        ))));
        let server = address(Named::Daemon, &daemon.address);
        let (entrance, client) = if named == Named::PublishersTarget {
            let target = address(named, &echo.address);
            let publisher = start(site.tercet(&format!("publish {server} web --target {target}")));
            publisher.wait_for("connected to");
            (daemon.published("web"), publisher)
        } else {
            let words = format!("forward {server} echo --listen 127.0.0.1:0");
            let forward = Listening::of(start(site.tercet(&words)));
            (forward.address, forward.process)
        };
        Self { entrance, _programs: [client, daemon.process], _echo: echo, _site: site }
    }
}

#[test]
#[ignore = "needs root, iproute2, mount and unshare"]
fn field_79_a_confined_client_finds_a_resolver_whose_folder_appears_late() {
    let (_hub, site, run) = (Hub::enter(), Site::default(), tempfile::tempdir().unwrap());
    let (server, echo) =
        (Nameserver::start("127.0.0.53", |_| Some(Duration::ZERO)), Service::echo());
    let daemon = site.daemon(&format!("--service echo={}", echo.address));
    let late = run.path().join("late");
    std::fs::create_dir(site.path("etc")).unwrap();
    std::os::unix::fs::symlink(late.join("resolv.conf"), site.path("etc/resolv.conf")).unwrap();
    site.write("etc/nsswitch.conf", "hosts: dns\n");
    let words = format!("forward alice.test:{} echo --listen 127.0.0.1:0", port(&daemon.address));
    let shell = site.after("mount -n --bind etc /etc || exit", &site.tercet(&words));
    let mut private = site.command("unshare", "--mount --propagation private");
    let forward = Listening::of(private.arg(shell.get_program()).args(shell.get_args()).start());
    forward.wait_for("cannot reach");

    std::fs::create_dir(&late).unwrap();
    std::fs::write(late.join("resolv.conf"), format!("nameserver {}\n", server.address)).unwrap();
    wait_by(after(seconds(30)), "the name is found", || forward.count("connected to") > 0);
    ping(open_tunnel(&forward.address)).unwrap();
}
