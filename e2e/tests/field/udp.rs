//! UDP chooses, fails over and reports errors as TCP does.

use std::net::UdpSocket;
use std::{thread, time::Duration};

use tercet_e2e::*;

use crate::{SOON, each, soon};

const UNDELIVERABLE: &str = r#"datagrams_dropped_total{reason="undeliverable"}"#;

/// A port that refuses every datagram, and that nothing else can take: its socket hears only itself.
fn closed_port() -> (String, UdpSocket) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(socket.local_addr().unwrap()).unwrap();
    (format!("udp:{}", socket.local_addr().unwrap()), socket)
}

fn silent_port() -> (String, UdpSocket) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(SOON)).unwrap();
    (format!("udp:{}", socket.local_addr().unwrap()), socket)
}

/// A daemon that serves and publishes `target`, the two clients, and the ports of both ways in.
struct Scene {
    daemon: Listening,
    forward: Listening,
    publisher: Process,
    ports: [String; 2],
    site: Site,
}

/// `flags` are for all three programs.
fn scene(target: &str, host: &str, flags: &str) -> Scene {
    scene_with(target, host, flags, "")
}

fn scene_with(target: &str, host: &str, flags: &str, for_daemon: &str) -> Scene {
    let site = Site::default();
    site.authorize("publish=game");
    let daemon = site.daemon(&format!(
        "--service dns={target} --publish game=udp:{host}:0 --metrics 127.0.0.1:0 {flags} {for_daemon}"
    ));
    let forward = site.forward(&daemon.address, &format!("dns --listen udp:{host}:0 {flags}"));
    let publisher = site.publish(&daemon.address, &format!("game --target {target} {flags}"));
    Scene {
        ports: [forward.address.clone(), daemon.published("game")],
        daemon,
        forward,
        publisher,
        site,
    }
}

#[test]
fn field_69_a_healthy_publisher_serves_the_visitors_whom_another_fails() {
    each([closed_port(), silent_port()], |(broken, _socket)| {
        let echo = UdpEcho::default();
        let scene = scene(&echo.address, "127.0.0.1", "");
        let _broken = scene.site.publish(&scene.daemon.address, &format!("game --target {broken}"));
        let visitors = Vec::from_iter((0..40).map(|_| UdpCaller::to(&scene.ports[1])));
        visitors.iter().for_each(|visitor| visitor.send(b"hi"));
        assert!(visitors.iter().all(|visitor| visitor.hear(SOON).is_some()));
        visitors.iter().for_each(|visitor| visitor.echo(b"again"));
        assert_eq!(echo.sources(), 40);
    });
}

#[test]
fn field_69_healthy_publishers_take_turns_and_a_visitor_moves_when_its_target_closes() {
    let (first, (address, second)) = (UdpEcho::default(), silent_port());
    let scene = scene(&first.address, "127.0.0.1", "");
    let _second = scene.site.publish(&scene.daemon.address, &format!("game --target {address}"));
    let visitors = [(); 2].map(|()| UdpCaller::to(&scene.ports[1]));
    visitors.iter().for_each(|visitor| visitor.send(b"hi"));
    second.send_to(b"hi", second.recv_from(&mut [0; 2]).unwrap().1).unwrap();
    assert!(visitors.iter().all(|visitor| visitor.hear(SOON).is_some()) && first.sources() == 1);
    second.connect(second.local_addr().unwrap()).unwrap();
    visitors.iter().for_each(UdpCaller::echo_in_the_end);
}

#[test]
fn field_70_a_closed_port_is_logged_and_counted_at_both_ends() {
    let (target, _socket) = closed_port();
    let scene = scene(&target, "127.0.0.1", "");
    for (count, port, client) in
        [(1, &scene.ports[0], &*scene.forward), (2, &scene.ports[1], &scene.publisher)]
    {
        UdpCaller::to(port).send(b"hi");
        soon("the client has warned", || client.count("cannot reach the target") == 1);
        scene.daemon.wait_for_count("outcome=unreachable", count);
        scene.daemon.wait_for_metric(UNDELIVERABLE, count as u64);
    }
    assert_eq!(scene.daemon.metric(r#"refusals_total{reason="unreachable"}"#), 2);
}

#[test]
#[ignore = "needs root"]
fn field_70_each_address_of_a_targets_name_is_tried_and_a_new_one_is_followed() {
    let (site, targets) = (Site::default(), ["127.0.0.2", "127.0.0.3", "127.0.0.4"]);
    let number = port(&free_address()).to_owned();
    let serve = |ip: &str, caller: &UdpCaller, tries| {
        let socket = UdpSocket::bind(format!("{ip}:{number}")).unwrap();
        socket.set_read_timeout(Some(SOON / tries)).unwrap();
        assert!(
            (0..tries).any(|_| caller.0.send(b"hi").and_then(|_| socket.recv(&mut [0; 2])).is_ok()),
            "{ip}"
        );
        // Closing it is not enough, since a child that another test is starting may hold a copy.
        socket.connect(socket.local_addr().unwrap()).unwrap();
    };
    site.write("hosts", format!("{} target\n{} target\n", targets[0], targets[1]));
    let daemon = site.tercetd(&format!("--service dns=udp:target:{number}"));
    let daemon = site.after("mount --bind hosts /etc/hosts", &daemon);
    let daemon = Listening::daemon(&mut crate::unshared(&site, "--mount", &daemon));
    let forward = site.forward(&daemon.address, "dns --listen udp:127.0.0.1:0");
    for ip in &targets[..2] {
        serve(ip, &UdpCaller::to(&forward.address), 1);
    }
    site.write("hosts", format!("{} target\n", targets[2]));
    serve(targets[2], &UdpCaller::to(&forward.address), 30);
}

#[test]
fn field_71_a_flow_lasts_for_udp_timeout() {
    each([("1s", false), ("5m", true)], |(timeout, lasts)| {
        let (target, service) = silent_port();
        let scene = scene(&target, "127.0.0.1", &format!("--udp-timeout {timeout}"));
        for port in &scene.ports {
            let caller = UdpCaller::to(port);
            caller.send(b"hi");
            let flow = service.recv_from(&mut [0; 2]).unwrap().1;
            // Nothing may come, so this is the flow's rest.
            assert_eq!(caller.hear(Duration::from_secs(3)), None);
            service.send_to(b"news", flow).unwrap();
            assert_eq!(
                caller.hear(if lasts { SOON } else { Duration::from_secs(1) }).is_some(),
                lasts
            );
        }
    });
}

#[test]
#[ignore = "waits 65 s"]
fn field_71_a_long_udp_timeout_outlasts_the_default() {
    let (target, service) = silent_port();
    let scene = scene(&target, "127.0.0.1", "--udp-timeout 5m");
    let callers = scene.ports.each_ref().map(|port| UdpCaller::to(port));
    let flows = callers
        .each_ref()
        .map(|caller| caller.0.send(b"hi").and_then(|_| service.recv_from(&mut [0; 2])).unwrap().1);
    assert_eq!(callers[0].hear(Duration::from_secs(65)), None);
    flows.iter().for_each(|flow| _ = service.send_to(b"news", flow));
    assert!(callers.iter().all(|caller| caller.hear(SOON).is_some()));
}

#[test]
#[ignore = "needs root"]
fn field_72_a_port_on_every_address_answers_broadcasts_multicasts_and_link_local_calls() {
    let [near, far] = ["near", "far"].map(Namespace::new);
    near.link(&far, ["10.77.0.1/24", "10.77.0.2/24"]);
    near.ip("address add fe80::1/64 dev wire nodad");
    near.ip("route add fd00::/64 dev wire");
    far.ip("address add fd00::2/64 dev wire nodad");
    far.ip("address add fe80::2/64 dev wire nodad");
    far.ip("route add default dev wire");
    let wire = far.ip("-o link show wire").split(':').next().unwrap().to_owned();
    let (_echo, scene) = near.within(|| {
        let echo = UdpEcho::default();
        let scene = scene(&echo.address, "[::]", "");
        (echo, scene)
    });
    let link_local = format!("[fe80::1%{wire}]");
    let calls = [
        ("0.0.0.0", "10.77.0.255"),
        ("0.0.0.0", "255.255.255.255"),
        ("0.0.0.0", "224.0.0.1"),
        ("fd00::2", &link_local),
        ("::", &link_local),
    ];
    for (own, called) in calls {
        for address in &scene.ports {
            let caller = UdpCaller(far.within(|| UdpSocket::bind((own, 0)).unwrap()));
            caller.0.set_broadcast(true).unwrap();
            soon(&format!("{called} answers {own}"), || {
                let _ = caller.0.send_to(b"hi", format!("{called}:{}", port(address)));
                caller.hear(Duration::from_millis(200)).is_some()
            });
        }
    }
}

/// Not a test of speed: each query waits for its answer, and there are more than a channel has flows.
#[test]
fn field_73_queries_from_ever_new_ports_are_all_answered() {
    let echo = UdpEcho::default();
    let scene = scene(&echo.address, "127.0.0.1", "");
    // With few flows to be had, the old rule of two idle seconds fails at any speed.
    let small =
        [(); 2].map(|()| scene_with(&echo.address, "127.0.0.1", "", "--max-per-client 100"));
    let query_from_new_ports = |address: &str, count| {
        for number in 0..count {
            let caller = UdpCaller::from_ip(
                &format!("127.1.{}.{}", number / 250, 1 + number % 250),
                address,
            );
            caller.send(b"query");
            assert!(caller.hear(SOON).is_some(), "query {number} was not answered");
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| scene.ports.iter().for_each(|port| query_from_new_ports(port, 5000)));
        small.iter().zip(0..).for_each(|(scene, way)| query_from_new_ports(&scene.ports[way], 500));
    });
}

#[test]
fn field_a_flood_of_flows_cuts_no_tunnel() {
    let (site, tcp, udp) = (Site::default(), Service::echo(), silent_port());
    site.authorize_all(&[("bob", "bob publish=game"), ("eve", "eve")]);
    let daemon = site.daemon(&format!("--service echo={} --publish game=udp:127.0.0.1:0 --max-connections 12 --metrics 127.0.0.1:0", tcp.address));
    let _publisher = site.publish(&daemon.address, &format!("game --target {}", udp.0));
    let mut tunnels = Vec::from_iter((0..10).map(|_| crate::tunnel(&site, "eve", &daemon)));
    let visitors = Vec::from_iter((0..20).map(|_| UdpCaller::to(&daemon.published("game"))));
    visitors.iter().for_each(|visitor| visitor.send(b"hi"));
    soon("some are refused", || {
        daemon.metric(r#"datagrams_dropped_total{reason="flow_limit"}"#) > 0
    });
    tunnels.iter_mut().for_each(crate::assert_echoes);
}

#[test]
fn field_every_command_passes_over_a_daemon_that_does_not_list_the_client() {
    let (site, echo) = (Site::default(), UdpEcho::default());
    site.write("nobody", "");
    let flags = format!("--service dns={} --key-dir keys", echo.address);
    let refusing = site.daemon(&format!(
        "{flags} --identity alice --authorized-keys nobody --metrics 127.0.0.1:0"
    ));
    let serving = site.daemon(&flags);
    let both = format!("{},{}", refusing.address, serving.address);
    for command in ["status", "key", "key --label a"] {
        site.tercet(&format!("{command} {both}")).succeeds();
    }
    let forward = site.forward(&both, "dns --listen udp:127.0.0.1:0 --warm 0");
    let caller = UdpCaller::to(&forward.address);
    wait_until("the first has been tried a few more times", || {
        caller.echo(b"hi");
        refusing.metric(r#"handshakes_total{outcome="unauthorized"}"#) >= 7
    });
    assert_eq!(echo.sources(), 1);
}
