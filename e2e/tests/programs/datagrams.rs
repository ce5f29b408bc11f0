//! UDP, forwarded and published.

use std::time::Duration;

use tercet_client::{Client, ErrorKind, Identity};
use tercet_e2e::*;
use tercet_proto::internal::protocol::wire::{Code, Connect, ControlBody, DATAGRAMS};
use tercet_proto::internal::protocol::{datagram, record};
use tercet_server::Server;

use crate::{configure, handshakes};

struct Scene {
    forward: Listening,
    publisher: Process,
    daemon: Listening,
    echo: UdpEcho,
    site: Site,
}

/// `host` is where both ports listen.
fn scene(host: &str, settings: &str) -> Scene {
    let (site, echo) = (Site::default(), UdpEcho::default());
    site.authorize("publish=game");
    let ports = format!(
        "metrics = '127.0.0.1:0'\nservice.dns = '{}'\npublish.game = 'udp:{host}:0'",
        echo.address
    );
    configure(&site, &format!("{ports}\n{settings}"));
    let daemon = site.daemon("--config config");
    let forward = site.forward(&daemon.address, &format!("dns --listen udp:{host}:0"));
    let publisher = site.publish(&daemon.address, &format!("game --target {}", echo.address));
    Scene { forward, publisher, daemon, echo, site }
}

impl Scene {
    fn ports(&self) -> [String; 2] {
        [self.forward.address.clone(), self.daemon.published("game")]
    }

    fn dropped(&self, reason: &str) -> u64 {
        self.daemon.metric(&format!(r#"datagrams_dropped_total{{reason="{reason}"}}"#))
    }
}

#[test]
fn datagrams_keep_their_boundaries_and_each_source_has_a_socket_but_no_handshake() {
    let scene = scene("127.0.0.1", "");
    for port in scene.ports() {
        let caller = UdpCaller::to(&port);
        [0, 1, 1472, 65_507, 0, 30_000].into_iter().for_each(|len| caller.echo(&noise(len, 1)));
    }
    let callers: Vec<_> =
        scene.ports().iter().cycle().take(200).map(|port| UdpCaller::to(port)).collect();
    for round in 0..2 {
        callers.iter().enumerate().for_each(|(number, caller)| caller.echo(&[number as u8, round]));
    }
    assert!(scene.echo.sources() == 202 && handshakes(&scene.daemon) < 8);
    assert!(
        scene
            .site
            .tercet(&format!("status {}", scene.daemon.address))
            .succeeds()
            .contains("dns (UDP)")
    );
}

#[test]
fn a_reply_leaves_from_the_address_that_was_called() {
    for host in ["0.0.0.0", "[::]"] {
        let scene = scene(host, "");
        for at in scene.ports() {
            let caller = UdpCaller::to(&format!("127.0.0.2:{}", port(&at)));
            caller.echo(b"first");
            // The same source is another flow at another address.
            caller.0.connect(format!("127.0.0.3:{}", port(&at))).unwrap();
            caller.echo(b"second");
            if host == "[::]" {
                UdpCaller::to(&format!("[::1]:{}", port(&at))).echo(b"third");
            }
        }
    }
}

#[test]
fn joining_tcp_to_udp_is_a_clear_error() {
    let scene = scene("127.0.0.1", "service.tcp = '127.0.0.1:9'");
    let (site, at) = (&scene.site, &scene.daemon.address);
    site.tercet(&format!("pipe {at} dns")).run().fails(1, &["dns is UDP"]);
    site.tercet(&format!("publish {at} game --target 127.0.0.1:9")).start().wait_for("game is UDP");
    let forward = site.forward(at, "tcp --listen udp:127.0.0.1:0");
    UdpCaller::to(&forward.address).0.send(b"hi").unwrap();
    forward.wait_for("tcp is TCP");
    site.tercet(&format!("forward {at} dns --listen udp:127.0.0.1:0 --listen 127.0.0.1:0"))
        .run()
        .fails(2, &["TCP or UDP"]);
    site.tercetd("--listen udp:127.0.0.1:0").run().fails(2, &["cannot be UDP"]);
    site.tercet(&format!("forward {at} dns --listen {}", scene.forward.address))
        .run()
        .fails(1, &["in use"]);
}

#[test]
fn the_allow_list_and_a_revocation_apply_to_flows_that_are_open() {
    let scene = scene("127.0.0.1", "allow-visitors.game = ['127.0.0.2', '127.0.0.3']");
    let [dropped, kept, stranger] =
        ["127.0.0.2", "127.0.0.3", "127.0.0.4"].map(|ip| UdpCaller::from_ip(ip, &scene.ports()[1]));
    dropped.echo(b"hi");
    scene.site.write("config", scene.site.read("config").replace("'127.0.0.2', ", ""));
    scene.site.admin("reload").succeeds();
    [&dropped, &stranger].iter().for_each(|caller| drop(caller.0.send(b"hi")));
    kept.echo(b"hi");
    assert_eq!((scene.dropped("visitor_address"), scene.echo.sources()), (2, 2));

    let client = UdpCaller::to(&scene.forward.address);
    client.echo(b"hi");
    scene.site.authorize("services=");
    scene.site.admin("reload").succeeds();
    scene.forward.wait_for("does not allow it");
    scene.publisher.wait_for("does not allow you to publish");
    kept.0.send(b"hi").unwrap();
    wait_until("it has nowhere to go", || scene.dropped("no_publisher") == 1);
    scene.site.authorize("publish=game");
    scene.site.admin("reload").succeeds();
    [kept, client].iter().for_each(UdpCaller::echo_in_the_end);
}

#[test]
fn flows_count_against_their_client_and_yield_to_its_connections() {
    let (site, udp, tcp) = (Site::default(), UdpEcho::default(), Service::echo());
    let daemon = site.daemon(&format!(
        "--service dns={} --service echo={} --max-per-client 5 --metrics 127.0.0.1:0",
        udp.address, tcp.address
    ));
    let mut peer = Peer::offering(DATAGRAMS, &site, "bob", &daemon.address);
    let request = Connect { service: "dns".into(), udp: true, ..Connect::default() };
    assert_eq!(peer.control(ControlBody::Connect(request)).answer(), Code::Ok);
    peer.send(
        record::DATA,
        &Vec::from_iter((0..100).flat_map(|flow| datagram::encode(flow, b"hi"))),
    );
    daemon.wait_for_metric(r#"datagrams_dropped_total{reason="flow_limit"}"#, 95);
    wait_until("the others arrive", || udp.sources() == 5);
    assert_eq!(
        site.tercet(&format!("pipe {} echo", daemon.address)).run_with(b"hi").success(),
        "hi"
    );
}

#[test]
fn behind_a_stalled_channel_the_oldest_are_dropped_and_memory_stays_bounded() {
    let scene = scene("127.0.0.1", "");
    let caller = UdpCaller::to(&scene.ports()[1]);
    caller.echo(b"hi");
    let before = scene.daemon.resident_kib();
    scene.publisher.signal(Signal::STOP);
    let flood = || {
        (0..50).for_each(|_| drop(caller.0.send(&[0; 60_000])));
        scene.dropped("backpressure") + scene.dropped("no_publisher") > 600
    };
    wait_until("36 MB have been dropped", flood);
    assert!(scene.dropped("backpressure") > 0 && scene.daemon.resident_kib() < before + (16 << 10));
    scene.publisher.signal(Signal::CONT);
    caller.echo_in_the_end();
}

#[test]
fn flows_go_on_after_a_reload_moves_the_service_or_the_daemon_restarts() {
    let (site, address, [old, new]) =
        (Site::default(), free_address(), [(); 2].map(|()| UdpEcho::default()));
    let serve = |echo: &UdpEcho| {
        configure(&site, &format!("listen = '{address}'\nservice.dns = '{}'", echo.address))
    };
    serve(&old);
    let mut daemon = site.daemon("--config config");
    let forward = site.forward(&address, "dns --listen udp:127.0.0.1:0 --renew-every 20ms");
    let caller = UdpCaller::to(&forward.address);
    (0..300).for_each(|_| caller.echo(&noise(5000, 1)));
    assert!(forward.reload());
    caller.echo(b"hi");
    serve(&new);
    site.admin("reload").succeeds();
    caller.echo_in_the_end();
    assert_eq!((old.sources(), new.sources()), (1, 1));

    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success() && !daemon.log().contains("without draining"));
    let _daemon = site.daemon("--config config");
    caller.echo_in_the_end();
}

#[test]
#[ignore = "waits a minute"]
fn field_idle_flows_are_forgotten_and_a_stopped_daemon_is_left() {
    let scene = scene("127.0.0.1", "");
    let used = || scene.site.status()["limits"]["connections"]["used"].as_u64().unwrap();
    (0..40).for_each(|number| UdpCaller::to(&scene.ports()[number % 2]).echo(b"hi"));
    assert!(used() >= 40);

    let other = scene.site.daemon(&format!("--service dns={}", scene.echo.address));
    let forward = scene.site.forward(
        &format!("{},{}", other.address, scene.daemon.address),
        "dns --listen udp:127.0.0.1:0",
    );
    let caller = UdpCaller::to(&forward.address);
    caller.echo(b"hi");
    other.signal(Signal::STOP);
    caller.echo_in_the_end();
    drop(forward);
    // Nothing may come, and this leaves the wait below its whole time.
    assert!(UdpCaller::to(&scene.echo.address).hear(Duration::from_secs(20)).is_none());
    wait_until("only the waiting channels are left", || used() == 3);
}

#[test]
#[ignore = "needs dnsmasq and dig"]
fn dig_gets_answers_from_dnsmasq() {
    let (site, address) = (Site::default(), free_address());
    let words = format!(
        "-d -C /dev/null -R -h -z -a 127.0.0.1 -p {} --host-record=db.test,192.0.2.7",
        port(&address)
    );
    let dnsmasq = site.command("/usr/sbin/dnsmasq", &words).start();
    dnsmasq.wait_for("started");
    site.authorize("publish=public");
    let daemon =
        site.daemon(&format!("--service dns=udp:{address} --publish public=udp:127.0.0.1:0"));
    let forward = site.forward(&daemon.address, "dns --listen udp:127.0.0.1:0");
    let _publisher =
        site.publish(&daemon.address, &format!("public --target udp:localhost:{}", port(&address)));
    for at in [forward.address.clone(), daemon.published("public")] {
        let dig = |_| {
            site.command(
                "dig",
                &format!("@127.0.0.1 -p {} +short +tries=1 +time=30 db.test", port(&at)),
            )
            .succeeds()
        };
        assert_eq!(in_parallel(10, dig), ["192.0.2.7\n"; 10]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_libraries_carry_udp() {
    let ([alice, bob], echo) = (
        ["a", "b"].map(|name| Identity::generate(name.parse().unwrap()).unwrap()),
        UdpEcho::default(),
    );
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::new(
        &listener.local_addr().unwrap().to_string(),
        bob.clone(),
        alice.public().clone(),
    )
    .unwrap();
    let builder = Server::builder(alice, bob.public().to_string().parse().unwrap());
    let server =
        builder.udp_service("dns".parse().unwrap(), echo.address[4..].parse().unwrap()).build();
    tokio::spawn(async move { server.serve(listener).await });
    for service in ["dns", "absent"] {
        let (client, socket) =
            (client.clone(), tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap());
        let caller = UdpCaller::to(&socket.local_addr().unwrap().to_string());
        let forward = tokio::spawn(async move { client.forward_udp(service, socket).await });
        if service == "dns" {
            caller.echo(b"hi");
        } else {
            caller.0.send(b"hi").unwrap();
            assert_eq!(forward.await.unwrap().unwrap_err().kind(), ErrorKind::Forbidden);
        }
    }
    assert_eq!(client.connect("dns").await.unwrap_err().kind(), ErrorKind::Unsupported);
}

#[test]
fn one_entrys_idle_flows_make_way_for_anothers() {
    let (site, echoes) = (Site::default(), [(); 2].map(|()| UdpEcho::default()));
    let daemon = site.daemon(&format!(
        "--service a={} --service b={} --max-per-client 8",
        echoes[0].address, echoes[1].address
    ));
    let [first, second] = ["a", "b"].map(|name| {
        site.forward(&daemon.address, &format!("{name} --listen udp:127.0.0.1:0 --warm 0"))
    });
    let callers =
        |port: &Listening, count| Vec::from_iter((0..count).map(|_| UdpCaller::to(&port.address)));
    let (idle, later) = (callers(&first, 7), callers(&second, 5));
    later[0].echo(b"hi");
    idle.iter().for_each(|caller| caller.echo(b"hi"));
    wait_until("each has a flow", || {
        later.iter().for_each(|caller| caller.send(b"hi"));
        echoes[1].sources() == 5
    });
}
