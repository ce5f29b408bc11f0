//! One channel for stream after stream, and the first bytes that go with a request.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use socket2::SockRef;
use tercet_e2e::*;
use tercet_proto::Identity;
use tercet_proto::internal::protocol::record::{DATA, END, KEEPALIVE, Record};
use tercet_proto::internal::protocol::wire::Code;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Setup, assert_reset, handshakes, setup};

const RECEIVED: &str = r#"bytes_total{service="echo",direction="from_client"}"#;

#[test]
fn ten_thousand_connections_in_a_row_cost_fewer_than_ten_handshakes() {
    let Setup { site, daemon, echo } = setup("--publish web=127.0.0.1:0");
    site.authorize("publish=web");
    assert!(daemon.reload());
    let _publisher = site.publish(&daemon.address, &format!("web --target {}", echo.address));
    let forward = site.forward(&daemon.address, "echo");
    daemon.wait_for_metric("open_channels", 10);
    for (address, count) in [(forward.address.clone(), 10_000u32), (daemon.published("web"), 2000)]
    {
        let before = handshakes(&daemon);
        for number in 0..count {
            let (mut stream, mut reply) = (connect(&address).unwrap(), Vec::new());
            stream.write_all(&number.to_be_bytes()).and(stream.shutdown(Shutdown::Write)).unwrap();
            stream.read_to_end(&mut reply).unwrap();
            assert_eq!(reply, number.to_be_bytes());
        }
        assert!(handshakes(&daemon) - before < 10, "{}", handshakes(&daemon) - before);
    }
}

#[test]
fn nothing_of_one_stream_reaches_the_next_however_it_ends() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let forward = site.forward(&daemon.address, "echo --warm 1 --renew-every 20ms");
    in_parallel(4, |worker| {
        for round in 0..100 {
            let data = noise(1 << (round % 18), (worker * 100 + round) as u64);
            let mut rude = connect(&forward.address).unwrap();
            rude.write_all(&data[..data.len().min(50_000)]).unwrap();
            if round % 2 == 0 {
                rude.shutdown(Shutdown::Write).unwrap();
            }
            SockRef::from(&rude).set_linger((round % 3 == 0).then_some(Duration::ZERO)).unwrap();
            drop(rude);
            assert!(exchange(&forward.address, &data).unwrap() == data);
        }
    });
}

#[test]
#[ignore = "waits on real timers"]
fn field_the_pool_grows_to_its_concurrency_and_shrinks_back() {
    let Setup { site, daemon, echo } = setup("--publish web=127.0.0.1:0");
    site.authorize("publish=web");
    assert!(daemon.reload());
    let _publisher =
        site.publish(&daemon.address, &format!("web --warm 3 --target {}", echo.address));
    let [warm, cold] = ["echo", "echo --warm 0"].map(|words| site.forward(&daemon.address, words));
    let burst = |address: &str| {
        let (before, tunnels) = (handshakes(&daemon), [(); 20].map(|()| open_tunnel(address)));
        for tunnel in tunnels {
            tunnel.shutdown(Shutdown::Write).unwrap();
            assert_eq!(io::read_to_string(tunnel).unwrap(), "");
        }
        handshakes(&daemon) - before
    };
    let addresses = [&warm.address, &daemon.published("web")];
    addresses.iter().for_each(|address| assert!(burst(address) >= 17));
    addresses.iter().for_each(|address| assert!(burst(address) < 10));
    daemon.wait_for_metric("open_channels", 5);
    assert_eq!([(); 2].map(|()| burst(&cold.address)), [20, 20]);
    daemon.wait_for_metric("open_channels", 5);
}

#[test]
fn each_request_on_a_channel_is_authorized_afresh() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let forward = site.forward(&daemon.address, "echo --warm 1");
    assert_eq!(exchange(&forward.address, b"yes").unwrap(), b"yes");
    site.authorize("services=");
    assert!(daemon.reload());
    assert!(exchange(&forward.address, b"no").is_err());
    forward.wait_for("does not allow");
    assert_eq!(daemon.metric(RECEIVED), 3);
}

#[tokio::test]
async fn the_library_reuses_a_finished_channel_and_never_for_a_key() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let (client, mut finished) = (site.client(&daemon.address), Vec::new());
    for number in 0..200 {
        let (mut channel, mut reply) = (client.connect("echo").await.unwrap(), Vec::new());
        channel.write_u8(number).await.and(channel.shutdown().await).unwrap();
        channel.read_to_end(&mut reply).await.unwrap();
        assert_eq!(reply, [number]);
        finished.push(channel);
    }
    // What an application does with a finished channel cannot touch its successor.
    assert!(
        finished[0].write_u8(1).await.is_err() && finished[0].read(&mut [0]).await.unwrap() == 0
    );
    let before = handshakes(&daemon);
    client.key(None, 32).await.unwrap();
    assert!(before < 10 && handshakes(&daemon) == before + 1, "{before}");
}

#[test]
fn the_first_bytes_go_before_the_answer_only_on_a_channel_that_was_heard_from() {
    let (site, listener) = (Site::default(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let identity = Identity::load(site.path("alice")).unwrap();
    for is_heard in [true, false] {
        let forward = site.forward(&listener.local_addr().unwrap().to_string(), "echo --warm 1");
        // The first channel asks for the client's rights, and is closed as release 2 closes it.
        let mut describing = Peer::alice(&identity, listener.accept().unwrap().0);
        describing.receive().unwrap();
        let named_bob = b"\x0a\x03bob";
        describing.status(Code::Ok, "").send(DATA, named_bob).send(END, b"");
        assert_eq!(describing.receive(), Ok(Record::End));
        drop(describing);
        let mut alice = Peer::alice(&identity, listener.accept().unwrap().0);
        if is_heard {
            alice.send(KEEPALIVE, b"");
        }
        forward.wait_for("connected to");
        let mut application = connect(&forward.address).unwrap();
        application.write_all(b"early").unwrap();
        assert!(matches!(alice.receive(), Ok(Record::Control(_))));
        if is_heard {
            assert_eq!(alice.receive(), Ok(Record::Data(5)));
            // A refusal shows that they were not delivered, so any daemon may have them.
            alice.status(Code::Expired, "");
        } else {
            assert!(
                matches!(alice.receive(), Err(error) if error.to_string().contains("no answer"))
            );
        }
        let mut others = [(); 2].map(|()| Peer::alice(&identity, listener.accept().unwrap().0));
        others.iter_mut().for_each(|other| _ = other.status(Code::Ok, "").send(DATA, b"ok"));
        application.read_exact(&mut [0; 2]).unwrap();
        drop(forward);
        while listener.set_nonblocking(true).and_then(|()| listener.accept()).is_ok() {}
        listener.set_nonblocking(false).unwrap();
    }
}

/// A forwarder with one warm channel through a middlebox, and a connection that has paid.
fn pay_after(
    setup: &Setup,
    flags: &str,
    fault: impl FnOnce(&Middlebox),
) -> (TcpStream, Listening, Middlebox) {
    let middlebox = Middlebox::to(&setup.daemon.address);
    let forward = setup.site.forward(&middlebox.service.address, &format!("echo --warm 1 {flags}"));
    forward.wait_for("connected to");
    fault(&middlebox);
    let mut payer = connect(&forward.address).unwrap();
    payer.write_all(b"pay once").and(payer.shutdown(Shutdown::Write)).unwrap();
    (payer, forward, middlebox)
}

#[test]
fn first_bytes_that_were_lost_are_sent_again() {
    let setup = setup("");
    let (payer, _forward, _middlebox) = pay_after(&setup, "", Middlebox::forget_connections);
    assert_eq!(io::read_to_string(payer).unwrap(), "pay once");
    assert_eq!((setup.echo.connections(), setup.daemon.metric(RECEIVED)), (1, 8));
}

#[test]
#[ignore = "waits on real timers"]
fn field_first_bytes_that_were_delivered_are_not() {
    let setup = setup("");
    let (payer, _forward, _middlebox) = pay_after(&setup, "", Middlebox::swallow_answers);
    setup.daemon.wait_for("may have reached its target");
    assert_reset(&payer);
    assert_eq!((setup.echo.connections(), setup.daemon.metric(RECEIVED)), (1, 8));
}

#[test]
fn with_resume_a_lost_answer_loses_nothing() {
    let setup = setup("");
    let (payer, _forward, _middlebox) =
        pay_after(&setup, "--resume 1m", Middlebox::swallow_answers);
    assert_eq!(io::read_to_string(payer).unwrap(), "pay once");
    assert_eq!((setup.echo.connections(), setup.daemon.metric(RECEIVED)), (1, 8));
}

#[test]
#[ignore = "waits on real timers"]
fn field_another_daemon_cannot_vouch_for_them() {
    let setup = setup("");
    let other = setup.site.daemon(&format!("--service echo={}", setup.echo.address));
    let (payer, _forward, _middlebox) = pay_after(&setup, "", |middlebox| {
        middlebox.forget_connections();
        middlebox.redirect(&other.address);
    });
    assert_reset(&payer);
    assert_eq!(setup.echo.connections(), 0);
}

#[test]
fn a_server_that_speaks_first_is_heard_on_a_used_channel() {
    let (site, greeter) =
        (Site::default(), Service::start(|mut stream| stream.write_all(b"hello")));
    let daemon =
        site.daemon(&format!("--service greeter={} --metrics 127.0.0.1:0", greeter.address));
    let forward = site.forward(&daemon.address, "greeter");
    for _ in 0..50 {
        assert_eq!(io::read_to_string(connect(&forward.address).unwrap()).unwrap(), "hello");
    }
    assert!(handshakes(&daemon) < 25);
}

#[test]
fn behind_a_balancer_the_daemon_that_can_vouch_is_looked_for() {
    let setup = setup("");
    let other = setup.site.daemon(&format!("--service echo={}", setup.echo.address));
    let daemons = [&setup.daemon, &other].map(|daemon| Middlebox::to(&daemon.address));
    let (calls, addresses) =
        (AtomicUsize::new(0), daemons.each_ref().map(|it| it.service.address.clone()));
    let balancer = Service::start(move |client| {
        let daemon = connect(&addresses[calls.fetch_add(1, Ordering::SeqCst) % 2])?;
        std::thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &client, &mut &daemon));
            io::copy(&mut &daemon, &mut &client).and(client.shutdown(Shutdown::Both))
        })
    });
    let forward = setup.site.forward(&balancer.address, "echo --warm 1");
    forward.wait_for("connected to");
    daemons[0].forget_connections();
    assert_eq!(exchange(&forward.address, b"pay once").unwrap(), b"pay once");
    other.wait_for("outcome=unknown");
    assert_eq!(setup.echo.connections(), 1);
}

#[test]
#[ignore = "waits on real timers"]
fn field_an_answer_that_comes_late_is_still_taken() {
    let setup = setup("");
    let (payer, _forward, _middlebox) =
        pay_after(&setup, "", |_| setup.daemon.signal(Signal::STOP));
    std::thread::sleep(Duration::from_secs(8));
    setup.daemon.signal(Signal::CONT);
    assert_eq!(io::read_to_string(payer).unwrap(), "pay once");
    assert_eq!(setup.daemon.metric(RECEIVED), 8);
}

#[test]
fn used_channels_shut_nobody_out_of_a_full_daemon() {
    for (listed, asker) in
        [(&[("bob", "bob")][..], "bob"), (&[("bob", "bob"), ("eve", "eve")], "eve")]
    {
        let Setup { site, daemon, echo: _echo } = setup("--max-connections 8");
        site.authorize_all(listed);
        assert!(daemon.reload());
        let forward = site.forward(&daemon.address, "echo --warm 1");
        let other = site.forward(&daemon.address, &format!("echo --warm 0 --identity {asker}"));
        for tunnel in [(); 8].map(|()| open_tunnel(&forward.address)) {
            tunnel.shutdown(Shutdown::Write).and(io::read_to_string(&tunnel)).unwrap();
        }
        let _held = [(); 7].map(|()| open_tunnel(&other.address));
    }
}

#[test]
fn field_a_lone_clients_warm_channels_do_not_shut_it_out() {
    let Setup { site, daemon, echo: _echo } = setup("--max-connections 2");
    let _warm = [(); 2].map(|()| Peer::with_streams(&site, "bob", &daemon.address));
    daemon.wait_for_metric("open_channels", 2);
    let pipe = &mut site.tercet(&format!("pipe {} echo", daemon.address));
    assert_eq!(pipe.run_with(b"hi").success(), "hi");
}

#[test]
fn a_drain_does_not_wait_for_a_reader_whose_bytes_have_all_been_sent() {
    let Setup { site, mut daemon, echo: _echo } = setup("--drain-timeout 1h");
    // A client that never says that it is done.
    let mut bob = Peer::with_streams(&site, "bob", &daemon.address);
    assert_eq!(bob.connect("echo").send(END, b"").answer(), Code::Ok);
    assert_eq!(bob.receive(), Ok(Record::End));
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success());
    assert_eq!(bob.failure(), Code::Expired);
}
