//! `forward` and `pipe`.

use std::{
    io::{self, Read, Write},
    net::Shutdown,
    os::unix::net::{UnixListener, UnixStream},
    process::Stdio,
    thread,
    time::Duration,
};

use tercet_e2e::*;
use tercet_proto::internal::protocol::{record, wire::Code};

use crate::{Setup, assert_reset, mode, open_tunnel, setup};

#[test]
fn a_warm_channel_spares_a_new_connection_its_handshake() {
    let Setup { site, daemon, echo } = setup("");
    let middlebox = Middlebox::to(&daemon.address);
    let forward = site.forward(&middlebox.service.address, "echo --warm 3");
    daemon.wait_for_metric("open_channels", 3);
    forward.wait_for("connected to");
    assert_eq!(echo.connections(), 0);
    let _first = open_tunnel(&forward.address);
    daemon.wait_for_metric("open_channels", 4);

    // No new handshake can succeed from here on.
    middlebox.set(Fault::Cut(0), Fault::None);
    forward.clear_log();
    let _warm = [(); 2].map(|()| open_tunnel(&forward.address));
    forward.wait_for("the handshake with");
}

#[test]
fn warm_channels_that_died_silently_cost_no_byte_and_repeat_none() {
    let Setup { site, daemon, echo } = setup("");
    let middlebox = Middlebox::to(&daemon.address);
    let forward = site.forward(&middlebox.service.address, "echo --warm 4");
    daemon.wait_for_metric("open_channels", 4);
    middlebox.forget_connections();
    let data = noise(300_000, 1);
    assert!(exchange(&forward.address, &data).unwrap() == data);
    assert_eq!(
        (
            echo.connections(),
            daemon.metric(r#"bytes_total{service="echo",direction="from_client"}"#)
        ),
        (1, 300_000)
    );
}

#[test]
fn field_11_forward_outlives_its_daemon_and_says_so_at_once() {
    let (site, echo, address) = (Site::default(), Service::echo(), free_address());
    let forward = site.forward(&address, "echo");
    for signal in [Signal::KILL, Signal::TERM, Signal::KILL] {
        forward.wait_for("cannot reach the daemon");
        assert!(exchange(&forward.address, b"lost").is_err());
        let mut daemon =
            site.daemon(&format!("--listen {address} --service echo={}", echo.address));
        assert_eq!(exchange(&forward.address, b"back").unwrap(), b"back");
        forward.wait_for("connected to");
        forward.clear_log();
        daemon.signal(signal);
        daemon.wait();
    }
}

#[test]
fn field_11_a_refused_client_is_told_once_and_retries_ever_more_slowly() {
    let Setup { site, daemon, .. } = setup("");
    let forward = site.forward(&daemon.address, "echo --identity eve --warm 4");
    let refusals = || daemon.metric(r#"handshakes_total{outcome="unauthorized"}"#);
    wait_until("it has retried", || refusals() >= 8);
    assert_eq!(forward.count(&format!("does not list your key {}", site.fingerprint("eve"))), 1);
    assert!(refusals() < 14);
    site.append("authorized_keys", &site.read("eve.pub"));
    assert!(daemon.reload());
    daemon.wait_for_metric("open_channels", 4);
}

#[test]
fn field_4_a_refusal_or_a_death_anywhere_reaches_the_application_as_a_reset() {
    let Setup { site, mut daemon, echo: _echo } = setup("");
    for warm in [0, 1] {
        let forward = site.forward(&daemon.address, &format!("nope --warm {warm}"));
        forward.wait_for_count("connected to", warm);
        assert_eq!(exchange(&forward.address, b"").map_err(drop), Err(()));
        forward.wait_for("no service nope");
    }
    let [first, second] = [(); 2].map(|()| site.forward(&daemon.address, "echo"));
    let tunnels = [&first, &second].map(|forward| open_tunnel(&forward.address));
    first.signal(Signal::KILL);
    assert_reset(&tunnels[0]);
    daemon.wait_for("tunnel aborted");
    assert!(daemon.is_running());
    daemon.signal(Signal::KILL);
    assert_reset(&tunnels[1]);
}

#[test]
fn field_4_and_5_a_services_reset_arrives_as_one_after_its_whole_reply() {
    let (site, reply) = (Site::default(), noise(50_000, 2));
    let aborting = Service::start(|mut stream| {
        stream.read_exact(&mut [0])?;
        stream.write_all(&noise(50_000, 2))?;
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        stream.read_exact(&mut [0])
    });
    let daemon = site.daemon(&format!("--service abort={}", aborting.address));
    let forward = site.forward(&daemon.address, "abort");
    let (mut stream, mut heard) = (connect(&forward.address).unwrap(), Vec::new());
    stream.write_all(b"12").unwrap();
    assert_eq!(stream.read_to_end(&mut heard).unwrap_err().kind(), io::ErrorKind::ConnectionReset);
    assert!(!heard.is_empty() && reply.starts_with(&heard));
    let piped = site.tercet(&format!("pipe {} abort", daemon.address)).run_with(b"12");
    assert!(
        piped.code == Some(1) && piped.stderr.contains("reset") && reply.starts_with(&piped.stdout)
    );
}

#[test]
fn field_2_either_end_reaps_an_idle_half_closed_tunnel_after_its_own_setting() {
    let (site, quick) = (Site::default(), "--half-close-timeout 200ms");
    let silent = Service::start(|_held_open| {
        thread::sleep(PATIENCE);
        Ok(())
    });
    for (daemon_flags, client_flags) in [(quick, ""), ("", quick)] {
        let daemon = site.daemon(&format!("--service silent={} {daemon_flags}", silent.address));
        let forward = site.forward(&daemon.address, &format!("silent {client_flags}"));
        assert_eq!(
            exchange(&forward.address, b"").unwrap_err().kind(),
            io::ErrorKind::ConnectionReset
        );
        daemon.wait_for("half closed and idle");
    }
}

#[test]
fn field_14_a_reader_that_stalls_stops_the_writer_and_costs_little_memory() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let forward = site.forward(&daemon.address, "echo");
    let mut stream = open_tunnel(&forward.address);
    let before = daemon.resident_kib() + forward.resident_kib();
    stream.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!((0..1024).any(|_| stream.write_all(&[0; 1 << 20]).is_err()), "a gigabyte went nowhere");
    assert!(daemon.resident_kib() + forward.resident_kib() < before + 8192);
}

#[test]
fn field_17_a_service_may_speak_first() {
    let (site, banner) =
        (Site::default(), Service::start(|mut stream| stream.write_all(b"220 ready")));
    site.authorize("publish=out");
    let daemon =
        site.daemon(&format!("--service smtp={} --publish out=127.0.0.1:0", banner.address));
    let forwards = [0, 2].map(|warm| site.forward(&daemon.address, &format!("smtp --warm {warm}")));
    let _publisher = site.publish(&daemon.address, &format!("out --target {}", banner.address));
    for address in [&forwards[0].address, &forwards[1].address, &daemon.published("out")] {
        assert_eq!(io::read_to_string(connect(address).unwrap()).unwrap(), "220 ready");
    }
    // The pipe's output ends while its input is still open.
    let mut pipe = Process::unlogged(
        site.tercet(&format!("pipe {} smtp", daemon.address))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped()),
    );
    assert_eq!(io::read_to_string(pipe.child.stdout.take().unwrap()).unwrap(), "220 ready");
    drop(pipe.child.stdin.take());
    assert!(pipe.wait().success());
}

#[test]
fn field_20_a_pipe_exits_when_its_tunnel_dies_though_stdin_is_blocked() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let mut pipe = site.tercet(&format!("pipe {} echo", daemon.address)).start();
    pipe.child.stdin.as_ref().unwrap().write_all(b"through\n").unwrap();
    pipe.wait_for("through");
    daemon.signal(Signal::KILL);
    assert_eq!(pipe.wait().code(), Some(1));
    pipe.wait_for("lost the daemon");
}

#[test]
fn a_pipe_exits_when_its_reader_has_gone() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let endless = std::fs::File::open("/dev/zero").unwrap();
    let mut pipe = site.tercet(&format!("pipe {} echo", daemon.address));
    let mut pipe =
        Process::unlogged(pipe.stdin(endless).stdout(Stdio::piped()).stderr(Stdio::null()));
    pipe.child.stdout.take().unwrap().read_exact(&mut [1; 100]).unwrap();
    assert_eq!(pipe.wait().code(), Some(1));
}

#[test]
fn unix_sockets_work_wherever_an_address_goes() {
    let site = Site::default();
    site.authorize("publish=out");
    let target = UnixListener::bind(site.path("target")).unwrap();
    thread::spawn(move || {
        target
            .incoming()
            .flatten()
            .take(4)
            .for_each(|stream| _ = io::copy(&mut &stream, &mut &stream))
    });
    // The second round finds the socket files that the first one, killed, left behind.
    for _ in 0..2 {
        let daemon = site.daemon("--listen unix:daemon --service echo=unix:target --publish out=unix:visitors --socket-mode 666");
        let _forward = site.forward(&daemon.address, "echo --listen unix:front");
        let _publisher = site.publish(&daemon.address, "out --target unix:target");
        for entrance in ["front", "visitors"] {
            let stream = UnixStream::connect(site.path(entrance)).unwrap();
            ping(&stream).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
            assert_eq!(io::read_to_string(stream).unwrap(), "");
        }
        assert_eq!(
            ["daemon", "visitors", "front"].map(|name| mode(&site, name)),
            [0o666, 0o666, 0o600]
        );
    }
}

#[test]
fn field_13_ipv6_and_names_work_and_a_chosen_port_is_printed() {
    let (site, echo) = (Site::default(), Service::echo());
    let by_name = echo.address.replace("127.0.0.1", "localhost");
    let daemon = site.daemon(&format!("--listen [::1]:0 --service echo={by_name}"));
    let mut forward = site.tercet(&format!("forward {} echo --listen localhost:0", daemon.address));
    let forward = Listening::of(forward.env("RUST_LOG", "off").start());
    let port: u16 = forward.address.rsplit(':').next().unwrap().parse().unwrap();
    for address in std::net::ToSocketAddrs::to_socket_addrs(&("localhost", port)).unwrap() {
        open_tunnel(&address.to_string());
    }
}

#[test]
fn forward_and_publish_drain_on_sigterm() {
    let Setup { site, daemon, echo } = setup("--publish out=127.0.0.1:0");
    site.authorize("publish=out");
    assert!(daemon.reload());
    for (flags, ending) in
        [("", "finish"), ("--drain-timeout 100ms", "time out"), ("--drain-timeout 1h", "signal")]
    {
        let Listening { process: forward, address } =
            site.forward(&daemon.address, &format!("echo {flags}"));
        let publish =
            site.publish(&daemon.address, &format!("out --target {} {flags}", echo.address));
        let tunnels = [address, daemon.published("out")].map(|address| open_tunnel(&address));
        for (mut client, tunnel) in [forward, publish].into_iter().zip(tunnels) {
            client.signal(Signal::TERM);
            client.wait_for("draining");
            if ending == "finish" {
                ping(&tunnel).unwrap();
                tunnel.shutdown(Shutdown::Write).unwrap();
                assert_eq!(io::read_to_string(tunnel).unwrap(), "");
            } else {
                if ending == "signal" {
                    client.signal(Signal::INT);
                }
                assert_reset(&tunnel);
            }
            assert!(client.wait().success());
        }
        daemon.wait_for_metric("open_channels", 0);
    }
}

#[test]
fn a_pipe_works_on_non_blocking_sockets_and_shuts_down_only_its_own() {
    use std::os::fd::OwnedFd;
    let Setup { site, daemon, echo: _echo } = setup("");
    for shares_output in [false, true] {
        let [(mut input, stdin), (output, stdout)] = [(); 2].map(|()| UnixStream::pair().unwrap());
        let (mut output, mut stdout) = if shares_output {
            (output, stdout)
        } else {
            (input.try_clone().unwrap(), stdin.try_clone().unwrap())
        };
        stdin.set_nonblocking(true).unwrap();
        stdout.set_nonblocking(true).unwrap();
        let mut pipe = site.tercet(&format!("pipe {} echo", daemon.address));
        let mut pipe = Process::unlogged(
            pipe.stdin(OwnedFd::from(stdin)).stdout(OwnedFd::from(stdout.try_clone().unwrap())),
        );
        daemon.wait_for_count("service=echo", 1 + usize::from(shares_output));
        input.write_all(b"late").and_then(|()| input.shutdown(Shutdown::Write)).unwrap();
        output.read_exact(&mut [0; 4]).unwrap();
        assert!(pipe.wait().success());
        assert_eq!(stdout.write_all(b"the script goes on").is_ok(), shares_output);
    }
}

#[test]
#[ignore = "takes 45 s"]
fn field_44_a_pipes_slow_reader_gets_everything_before_the_failure() {
    let site = Site::default();
    let (listener, data) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), noise(600_000, 44));
    let mut pipe = site.tercet(&format!("pipe {} any", listener.local_addr().unwrap()));
    let mut pipe = Process::unlogged(pipe.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let identity = tercet_proto::Identity::load(site.path("alice")).unwrap();
    let mut alice = Peer::alice(&identity, listener.accept().unwrap().0);
    alice.receive().unwrap();
    alice.status(Code::Ok, "");
    data.chunks(60_000).for_each(|chunk| _ = alice.send(record::DATA, chunk));
    alice.status(Code::Failed, "");

    let (mut output, mut heard) = (pipe.child.stdout.take().unwrap(), Vec::new());
    // 8 KB a second, for longer than a tunnel may stall.
    for _ in 0..42 {
        (&mut output).take(8000).read_to_end(&mut heard).unwrap();
        thread::sleep(Duration::from_secs(1));
    }
    output.read_to_end(&mut heard).unwrap();
    assert!(heard == data && pipe.wait().code() == Some(1), "{} bytes", heard.len());
}
