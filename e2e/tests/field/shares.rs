//! No stranger and no single client can take what all share.

use std::{
    fs,
    io::{ErrorKind::WouldBlock, Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::{
        fs::{PermissionsExt, chown},
        net::UnixStream,
        process::CommandExt,
    },
    time::Instant,
};

use tercet_client::{ErrorKind, Identity, Psk};
use tercet_e2e::*;
use tercet_proto::internal::os::keygen;
use tercet_proto::internal::protocol::wire::{Code, ControlBody, Visitor};
use tercet_proto::internal::protocol::{handshake::Handshake, record, record::Record};
use tercet_server::{AuthorizedKeys, Server};

use crate::{
    answer_as_alice, assert_echoes, connect_from, each,
    gate::{Gate, HELD_HOOK},
    open_tunnel, parked, soon, take_visitor, tunnel, wait_until_read, warm,
};

/// A daemon that serves `echo`, stores keys and lets `bob` publish `web`. `eve` is listed too.
fn shared_daemon(flags: &str) -> (Site, Service, Listening) {
    let (site, echo) = (Site::default(), Service::echo());
    site.authorize_all(&[("bob", "bob publish=web"), ("eve", "eve")]);
    let daemon = site.daemon(&format!(
        "--service echo={} --publish web=127.0.0.1:0 --key-dir keys --metrics 127.0.0.1:0 {flags}",
        echo.address
    ));
    (site, echo, daemon)
}

/// Fills a daemon of 64 connections with silent visitors from one source.
fn crowd(site: &Site, target: &Service, daemon: &Listening) -> (Process, Vec<TcpStream>) {
    let publisher = site.publish(&daemon.address, &format!("web --target {}", target.address));
    let (web, is_full) = (daemon.published("web"), || daemon.metric("open_channels") >= 64);
    let mut was_full = false;
    let visit = |number| {
        let visitor = connect(&web).unwrap();
        // One at a time, or the waiting room would turn most of them away.
        wait_until("the visitor is through, or the daemon is full", || {
            was_full = was_full || is_full();
            was_full || target.connections() > number
        });
        visitor
    };
    let visitors = (0..100).map(visit).collect();
    wait_until("the daemon is full", is_full);
    (publisher, visitors)
}

#[test]
fn field_22_silent_visitors_keep_no_listed_client_out() {
    // `bob` is also the publisher, so the visitors are on its own channels.
    each(["eve", "bob"], |who| {
        let (site, echo, daemon) = shared_daemon("--max-connections 64");
        let _crowd = crowd(&site, &echo, &daemon);
        site.tercet(&format!("key {} --identity {who}", daemon.address)).succeeds();
        open_tunnel(&site.forward(&daemon.address, &format!("echo --identity {who}")).address);
    });
}

#[test]
fn field_22_one_source_cannot_take_all_of_a_services_channels() {
    let (site, echo, daemon) = shared_daemon("--max-connections 64");
    let _crowd = crowd(&site, &echo, &daemon);
    ping(connect_from([127, 0, 0, 2], &daemon.published("web"))).unwrap();
}

#[test]
fn field_22_one_source_cannot_take_the_whole_waiting_room() {
    let (site, echo, daemon) = shared_daemon("--max-connections 32");
    let web = daemon.published("web");
    let crowd: Vec<_> = (0..40).filter_map(|_| connect(&web).ok()).collect();
    let is_reset = |visitor: &TcpStream| {
        visitor.set_nonblocking(true).unwrap();
        !visitor.peek(&mut [0]).is_err_and(|error| error.kind() == WouldBlock)
    };
    soon("the room overflows", || crowd.len() < 40 || crowd.iter().any(is_reset));
    let other = connect_from([127, 0, 0, 2], &web);
    let _publisher = site.publish(&daemon.address, &format!("web --target {}", echo.address));
    ping(other).unwrap();
}

#[test]
fn field_22_a_lone_client_may_fill_the_daemon_and_then_yields_its_newest_down_to_an_equal_share() {
    let (site, _echo, daemon) = shared_daemon("--max-connections 8");
    let mut bobs: Vec<_> = (0..8).map(|_| tunnel(&site, "bob", &daemon)).collect();
    let mut eves = Vec::new();
    for _ in 0..4 {
        eves.push(tunnel(&site, "eve", &daemon));
        assert_ne!(bobs.pop().unwrap().failure(), Code::Expired, "a tunnel cannot be repeated");
    }
    for who in ["eve", "bob"] {
        assert_eq!(warm(&site, who, &daemon).connect("echo").answer(), Code::Busy);
    }
    bobs.iter_mut().chain(&mut eves).for_each(assert_echoes);
}

#[test]
fn field_22_a_spare_channel_is_taken_before_a_tunnel() {
    each(["warm", "parked"], |kind| {
        let (site, _echo, daemon) = shared_daemon("--max-connections 4");
        let mut spare = if kind == "warm" { warm } else { parked }(&site, "bob", &daemon);
        let mut tunnels = [(); 3].map(|()| tunnel(&site, "bob", &daemon));
        daemon.wait_for_metric("open_channels", 4);
        assert_echoes(&mut tunnel(&site, "eve", &daemon));
        spare.failure();
        tunnels.iter_mut().for_each(assert_echoes);
    });
}

#[test]
fn field_22_a_channel_with_no_request_evicts_nobody() {
    let (site, _echo, daemon) = shared_daemon("--max-connections 4");
    let mut bobs = [(); 4].map(|()| tunnel(&site, "bob", &daemon));
    let mut eve = warm(&site, "eve", &daemon);
    wait_until_read(&eve);
    bobs.iter_mut().for_each(assert_echoes);
    assert_eq!(eve.export("", 32).answer(), Code::Ok);
}

#[test]
fn field_22_max_per_client_counts_tunnels_visitors_and_parked_channels() {
    let (site, _echo, daemon) = shared_daemon("--max-per-client 3");
    let mut visited = parked(&site, "bob", &daemon);
    let mut visitor = take_visitor(&mut visited, &daemon);
    visitor.write_all(b"x").unwrap();
    assert_eq!(visited.receive(), Ok(Record::Data(1)));
    let (_parked, third) = (parked(&site, "bob", &daemon), tunnel(&site, "bob", &daemon));
    assert_eq!(warm(&site, "bob", &daemon).publish("web").answer(), Code::Busy);
    // A client's own request counts for more than a stranger does.
    let _fourth = tunnel(&site, "bob", &daemon);
    assert_eq!(visited.failure(), Code::Busy);
    let one_more = || warm(&site, "bob", &daemon).connect("echo").answer();
    assert_eq!(one_more(), Code::Busy);
    let _eves = [(); 3].map(|()| tunnel(&site, "eve", &daemon));
    drop(third);
    soon("bob has room again", || one_more() == Code::Ok);
}

#[test]
fn field_22_one_clients_failures_neither_flood_the_log_nor_silence_anothers() {
    let (site, _echo, daemon) = shared_daemon("");
    let mut bobs: Vec<_> = (0..150).map(|_| warm(&site, "bob", &daemon)).collect();
    let started = Instant::now();
    assert!(bobs.iter_mut().all(|bob| bob.connect("absent").answer() == Code::Forbidden));
    let windows = 1 + started.elapsed().as_secs() as usize / 10;
    assert_eq!(warm(&site, "eve", &daemon).connect("absent").answer(), Code::Forbidden);
    soon("Eve's failure is logged", || daemon.count("client=eve service=absent") == 1);
    let lines = daemon.count("client=bob service=absent");
    assert!((1..=100 * windows).contains(&lines), "{lines} lines");
}

fn ask_for_keys(site: &Site, who: &str, daemon: &Listening, count: usize) -> Vec<Peer> {
    let mut peers: Vec<_> = (0..count).map(|_| warm(site, who, daemon)).collect();
    peers.iter_mut().for_each(|peer| _ = peer.export("", 32));
    wait_until_read(peers.last().unwrap());
    peers
}

#[test]
fn field_23_four_clients_get_a_turn_at_once_while_another_holds_all_sixteen() {
    let site = Site::default();
    let names = ["bob", "carol", "dave", "eve", "frank", "grace"];
    site.authorize_all(&names.map(|name| (name, name)));
    let gate = Gate::new(&site);
    let daemon = Listening::daemon(site.tercetd("").args(["--key-exec", HELD_HOOK]));
    let mut peers = ask_for_keys(&site, "bob", &daemon, 60);
    gate.wait_for_hooks(16);
    for (others, who) in (1..).zip(&names[1..5]) {
        peers.extend(ask_for_keys(&site, who, &daemon, 2));
        gate.wait_for_hooks(16 + others);
    }
    peers.extend(ask_for_keys(&site, "grace", &daemon, 1));
    assert_eq!(gate.begun()[16..], names[1..5]);
    gate.open();
    assert!(peers.iter_mut().all(|peer| peer.answer() == Code::Ok));
}

#[test]
fn field_23_the_next_turn_goes_to_the_client_with_fewest_hooks_running() {
    let site = Site::default();
    site.authorize_all(&[("bob", "bob"), ("eve", "eve")]);
    let gate = Gate::new(&site);
    let daemon = Listening::daemon(site.tercetd("").args(["--key-exec", HELD_HOOK]));
    // With two running, `eve` has no claim to an extra turn whichever hook ends.
    let _running = ask_for_keys(&site, "eve", &daemon, 2);
    gate.wait_for_hooks(2);
    let _bobs = ask_for_keys(&site, "bob", &daemon, 24);
    gate.wait_for_hooks(16);
    let _last_to_ask = ask_for_keys(&site, "eve", &daemon, 1);
    gate.admit(1);
    gate.wait_for_hooks(17);
    assert_eq!(gate.begun()[16..], ["eve"]);
}

/// Sends far too many empty records, and gives the code with which the channel fails.
fn flood(peer: &mut Peer, kind: u8) -> Code {
    (0..4000).for_each(|_| _ = peer.send(kind, &[]));
    // An end that has borne them all says INVALID to this, so that nothing need time out.
    peer.control(ControlBody::Visitor(Visitor::default())).failure()
}

#[test]
fn field_24_the_daemon_fails_a_flood_of_empty_records_in_every_state() {
    let (site, _echo, daemon) = shared_daemon("");
    let codes = [record::KEEPALIVE, record::UPDATE].map(|kind| {
        [warm, parked, tunnel].map(|open| flood(&mut open(&site, "bob", &daemon), kind))
    });
    assert_eq!(codes, [[Code::Failed; 3]; 2]);
}

#[test]
fn field_24_each_data_record_earns_one_empty_record_and_no_more() {
    let (site, _echo, daemon) = shared_daemon("");
    let mut bob = tunnel(&site, "bob", &daemon);
    (0..1000).for_each(|_| _ = bob.send(record::KEEPALIVE, &[]));
    for _ in 0..20 {
        (0..100).for_each(|_| _ = bob.send(record::DATA, b"x").send(record::UPDATE, &[]));
        let mut echoed = 0;
        while echoed < 100 {
            let Record::Data(len) = bob.receive().unwrap() else { panic!("expected data") };
            echoed += len;
        }
    }
    assert_eq!(flood(&mut bob, record::KEEPALIVE), Code::Failed);
}

#[test]
fn field_24_the_client_fails_a_flood_of_empty_records() {
    let (site, listener) = (Site::default(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut pipe = site.tercet(&format!("pipe {} echo", listener.local_addr().unwrap())).start();
    let mut alice = answer_as_alice(&site, &listener);
    assert_eq!(flood(&mut alice, record::KEEPALIVE), Code::Failed);
    drop(alice);
    assert_eq!(pipe.wait().code(), Some(1));
}

#[tokio::test]
async fn field_26_failures_through_serve_connection_lock_no_other_caller_out() {
    let site = Site::default();
    let server = Server::builder(
        Identity::load(site.path("alice")).unwrap(),
        AuthorizedKeys::load(site.path("authorized_keys")).unwrap(),
    );
    let server = server.on_key(|_, _| async { Ok(()) }).build();
    let call = || {
        let (server, (near, far)) = (server.clone(), tokio::io::duplex(32 << 10));
        tokio::spawn(async move { server.serve_connection(far).await });
        near
    };
    keygen::create_psk(&site.path("psk")).unwrap();
    let bob = site.client("unused");
    let stranger = bob.clone().psk(Psk::load(site.path("psk")).unwrap());
    // Twice the burst that one source is allowed.
    for failures in 0..2000 {
        let error = stranger.key_over(call(), None, 32).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Handshake, "after {failures} failures");
    }
    bob.key_over(call(), None, 32).await.unwrap();
}

#[test]
#[ignore = "needs root, to be two users"]
fn field_26_one_users_failures_on_a_unix_socket_lock_no_other_user_out() {
    const NOBODY: u32 = 65_534;
    let site = Site::default();
    let _daemon =
        site.daemon("--listen unix:socket --socket-mode 666 --max-failure-rate 1 --key-dir keys");
    // The other user may have no way into the folder where the program was built.
    site.command("cp", "").arg(program("tercet")).arg("tercet").succeeds();
    fs::set_permissions(site.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    for name in ["tercet", "bob", "alice.pub"] {
        chown(site.path(name), Some(NOBODY), None).unwrap();
    }

    // Begun together and then abandoned, they leave a debt that outlasts the test.
    let suite = site.suite("eve", None);
    let abandoned = [(); 40].map(|()| {
        let mut stream = UnixStream::connect(site.path("socket")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&Handshake::bob(&suite).unwrap().flight).unwrap();
        stream.read_exact(&mut [0]).unwrap();
        stream
    });
    drop(abandoned);
    wait_until("this user is refused", || {
        site.tercet("key unix:socket --identity eve").run().stderr.contains("busy")
    });
    site.command(site.path("tercet"), "key unix:socket").uid(NOBODY).gid(NOBODY).succeeds();
}
