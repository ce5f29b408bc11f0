//! Field cases in which many things happen at once. The large ones take turns, since each keeps the
//! machine busy.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use socket2::SockRef;
use tercet_e2e::*;
use tercet_proto::internal::os::resources::raise_descriptor_limit;

fn alone() -> MutexGuard<'static, ()> {
    static MACHINE: Mutex<()> = Mutex::new(());
    raise_descriptor_limit();
    MACHINE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn daemon(site: &Site, echo: &Service, flags: &str) -> Listening {
    site.daemon(&format!("--service echo={} --metrics 127.0.0.1:0 {flags}", echo.address))
}

fn handshakes(daemon: &Listening) -> u64 {
    daemon.metric(r#"handshakes_total{outcome="ok"}"#)
}

/// Opens connections all at once, each with a byte to be echoed.
fn burst(address: &str, count: usize) -> Vec<TcpStream> {
    let open = |_| {
        let mut stream = connect(address).unwrap();
        let _ = stream.write_all(b"!");
        stream
    };
    (0..count).map(open).collect()
}

fn echoed<'a>(streams: impl IntoIterator<Item = &'a TcpStream>) -> usize {
    streams.into_iter().filter(|stream| { *stream }.read_exact(&mut [0]).is_ok()).count()
}

fn is_reset(mut stream: &TcpStream) -> bool {
    stream.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::ConnectionReset)
}

fn reset(stream: TcpStream) {
    SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
}

#[test]
#[ignore = "keeps the machine busy"]
fn field_93_new_requests_outlive_a_cut_beside_800_resumable_tunnels() {
    let (_alone, site, echo, nobody) =
        (alone(), Site::default(), Service::echo(), DeadPort::default());
    let daemon = daemon(&site, &echo, "");
    let middlebox = Middlebox::to(&daemon.address);
    let forward = site.forward(&middlebox.service.address, "echo --warm 30 --resume 1m");
    let mut tunnels = burst(&forward.address, 800);
    assert_eq!(echoed(&tunnels), 800);
    wait_until("the pool is full", || daemon.metric("open_channels") >= 830);
    middlebox.forget_connections();
    middlebox.redirect(&nobody.address);
    let (calls, requests) = (middlebox.service.connections(), burst(&forward.address, 30));
    wait_until("they have called in vain", || middlebox.service.connections() > calls + 150);
    middlebox.cut_connections();
    middlebox.redirect(&daemon.address);
    assert_eq!(echoed(&requests), 30);
    tunnels.iter_mut().for_each(|tunnel| tunnel.write_all(b"!").unwrap());
    assert_eq!((echoed(&tunnels), echo.connections()), (800, 830));
}

#[test]
#[ignore = "keeps the machine busy"]
fn field_94_a_burst_goes_wholly_to_the_first_of_two_healthy_daemons() {
    let (_alone, site, echoes) = (alone(), Site::default(), [(); 2].map(|()| Service::echo()));
    let [first, second] = echoes.each_ref().map(|echo| daemon(&site, echo, ""));
    let forward = site.forward(&format!("{},{}", first.address, second.address), "echo");
    forward.wait_for_count("connected to", 2);
    assert_eq!(echoed(&burst(&forward.address, 1000)), 1000);
    assert_eq!(echoes.each_ref().map(Service::connections), [1000, 0]);
    assert_eq!(forward.count("WARN"), 0);
}

#[test]
#[ignore = "keeps the machine busy"]
fn field_95_resumable_tunnels_share_the_news_of_a_restart() {
    let (_alone, site, echo) = (alone(), Site::default(), Service::echo());
    let listen = format!("--listen {}", free_address());
    let mut old = daemon(&site, &echo, &listen);
    let forward = site.forward(&old.address, "echo --resume 5m");
    let tunnels = burst(&forward.address, 2000);
    assert_eq!(echoed(&tunnels), 2000);
    old.signal(Signal::KILL);
    old.wait();
    let new = daemon(&site, &echo, &listen);
    assert!(tunnels.iter().all(is_reset));
    assert!(handshakes(&new) < 500, "{} handshakes", handshakes(&new));
}

#[test]
#[ignore = "keeps the machine busy"]
fn field_96_connections_wait_for_a_descriptor() {
    let (_alone, site, echo) = (alone(), Site::default(), Service::echo());
    site.authorize("publish=web");
    let daemon = daemon(&site, &echo, "--publish web=127.0.0.1:0");
    let start = |limit, words: String| {
        let command = site.tercet(&words.replace("SERVER", &daemon.address));
        let process = site.after(&format!("ulimit -n {limit}"), &command).start();
        process.wait_for("connected to");
        process
    };
    let forward = Listening::of(start(1024, "forward SERVER echo --listen 127.0.0.1:0".into()));
    let _publisher = start(48, format!("publish SERVER web --target {}", echo.address));
    let cases = [(forward.address.clone(), 1000, 200), (daemon.published("web"), 200, 5)];
    for (address, count, at_once) in cases {
        let (before, streams) = (echo.connections(), burst(&address, count));
        wait_until("descriptors are short", || echo.connections() > before + at_once);
        // Each is closed only once it has been served, which makes room for another.
        let streams = Mutex::new(streams);
        let serve = |_| {
            let stream = streams.lock().unwrap().pop();
            echoed(&stream)
        };
        let served: usize = in_parallel(count, serve).into_iter().sum();
        assert_eq!(served, count);
    }
}

#[test]
fn field_96_parked_channels_leave_a_forward_its_descriptors() {
    let (site, echo) = (Site::default(), Service::echo());
    site.authorize("publish=web");
    let daemon = daemon(&site, &echo, "--publish web=127.0.0.1:0");
    let (server, target, listen) = (&daemon.address, &echo.address, free_address());
    let file = format!(
        "server = '{server}'\n[[publish]]\nservice = 'web'\ntarget = '{target}'\nwarm = 28\n\
         [[forward]]\nservice = 'echo'\nlisten = '{listen}'\n"
    );
    site.write("up.toml", file);
    let _client = site.after("ulimit -n 64", &site.tercet("up --config up.toml")).start();
    daemon.wait_for_metric("open_channels", 30);
    assert_eq!(exchange(&listen, b"room").unwrap(), b"room");
}

#[test]
#[ignore = "needs root and iproute2"]
fn field_97_renewals_on_a_slow_link_cost_no_tunnel_its_channel() {
    let (_alone, site) = (alone(), Site::default());
    let [hub, host] = ["hub", "host"].map(Namespace::new);
    hub.link_by("wire", &host, ["10.77.0.1/24", "10.77.0.2/24"]);
    let (_inside, echo) = (hub.move_in(), Service::echo());
    let daemon = daemon(&site, &echo, "--listen 0.0.0.0:0");
    let server = format!("10.77.0.1:{}", port(&daemon.address));
    let forward = host.within(|| site.forward(&server, "echo --resume 5m --renew-every 12s"));
    let tunnels = host.within(|| burst(&forward.address, 1000));
    assert_eq!(echoed(&tunnels), 1000);
    [&hub, &host].into_iter().for_each(|end| end.throttle("wire", "10mbit"));
    let renewals = || daemon.metric(r#"renewals_total{outcome="ok"}"#);
    let before = renewals();
    wait_until("many have renewed", || renewals() > before + 700 || forward.count("lost") > 0);
    assert_eq!((forward.count("lost"), daemon.metric("resumptions_total")), (0, 0));
}

#[test]
fn field_98_an_aborted_stream_keeps_its_channel() {
    // The target resets the connection on an `r`.
    let target = Service::start(|mut stream| {
        let mut byte = [0];
        while stream.read(&mut byte)? == 1 {
            stream.write_all(&byte)?;
            if byte == *b"r" {
                return SockRef::from(&stream).set_linger(Some(Duration::ZERO));
            }
        }
        Ok(())
    });
    for flags in ["", "--resume 1m"] {
        let site = Site::default();
        site.authorize("publish=web");
        let daemon = daemon(&site, &target, "--publish web=127.0.0.1:0");
        let forward = site.forward(&daemon.address, &format!("echo {flags}"));
        let _publisher =
            site.publish(&daemon.address, &format!("web --target {} {flags}", target.address));
        for address in [forward.address.clone(), daemon.published("web")] {
            let before = handshakes(&daemon);
            for _ in 0..100 {
                reset(open_tunnel(&address));
                let (mut stream, mut last_words) = (connect(&address).unwrap(), [0]);
                stream.write_all(b"r").and(stream.read_exact(&mut last_words)).unwrap();
                assert!(last_words == *b"r" && is_reset(&stream));
            }
            let cost = handshakes(&daemon) - before;
            assert!(cost < 40, "{cost} handshakes with {flags:?}");
        }
    }
}

#[test]
fn field_98_a_refused_stream_keeps_its_channel() {
    let (site, echo, nobody) = (Site::default(), Service::echo(), DeadPort::default());
    site.authorize("publish=web");
    let flags = format!("--service dead={} --publish web=127.0.0.1:0", nobody.address);
    let daemon = daemon(&site, &echo, &flags);
    let forwards = ["dead", "unknown"].map(|service| site.forward(&daemon.address, service));
    let _publisher = site.publish(&daemon.address, &format!("web --target {}", nobody.address));
    for address in [&forwards[0].address, &forwards[1].address, &daemon.published("web")] {
        let before = handshakes(&daemon);
        (0..200).for_each(|_| assert!(exchange(address, b"anyone?").is_err()));
        assert!(handshakes(&daemon) - before < 40, "{}", handshakes(&daemon) - before);
    }
}

#[tokio::test]
async fn field_98_the_library_keeps_a_channel_that_was_dropped_or_refused() {
    let (site, echo) = (Site::default(), Service::echo());
    let daemon = daemon(&site, &echo, "");
    let client = site.client(&daemon.address);
    for _ in 0..100 {
        drop(client.connect("echo").await.unwrap());
        assert!(client.connect("unknown").await.is_err());
    }
    assert!(handshakes(&daemon) < 40, "{}", handshakes(&daemon));
}
