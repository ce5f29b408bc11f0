//! Faults met in the field, in a file for each kind. A name that starts with `field_N` is for row N.

mod causes;
mod confinement;
mod current_facts;
mod durability;
mod expiry;
mod gate;
mod key_mode;
mod keys;
mod process;
mod repeats_and_reloads;
mod secrets_and_ends;
mod shares;
mod surroundings;
mod udp;

use std::{
    fmt::Debug,
    fs,
    net::{SocketAddr, TcpListener, TcpStream},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use rustix::fs::{Mode, OFlags};
use socket2::{Domain, SockRef, Socket, Type};
use tercet_e2e::{
    Listening, PATIENCE, Peer, Process, Signal, Site, connect, open_tunnel, wait_until,
};
use tercet_proto::Identity;
use tercet_proto::internal::protocol::{record, record::Record, wire::Code, wire::ControlBody};

/// For what should happen at once. It is shorter than the timers that could bring it about later.
const SOON: Duration = Duration::from_secs(15);

#[track_caller]
fn soon(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    wait_until(what, || condition() || started.elapsed() > SOON);
    assert!(started.elapsed() <= SOON, "timed out waiting until {what}");
}

/// Runs every case, even if one fails, in a thread whose name says which it is.
fn each<T: Debug + Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    let (parent, test) = (thread::current(), &test);
    thread::scope(|scope| {
        for case in cases {
            let name = format!("{} {case:?}", parent.name().unwrap_or_default());
            thread::Builder::new().name(name).spawn_scoped(scope, move || test(case)).unwrap();
        }
    });
}

/// A connection from another loopback address, which the daemon takes for another source.
fn connect_from(source: [u8; 4], address: &str) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
    socket.connect(&address.parse::<SocketAddr>().unwrap().into()).unwrap();
    socket.set_read_timeout(Some(SOON)).unwrap();
    socket.into()
}

/// A channel with no request yet.
#[track_caller]
fn warm(site: &Site, who: &str, daemon: &Listening) -> Peer {
    let peer = Peer::client(site, who, &daemon.address).unwrap();
    peer.stream.set_read_timeout(Some(SOON)).unwrap();
    peer
}

/// A channel to the service `echo`.
#[track_caller]
fn tunnel(site: &Site, who: &str, daemon: &Listening) -> Peer {
    let mut peer = warm(site, who, daemon);
    assert_eq!(peer.connect("echo").answer(), Code::Ok);
    peer
}

/// A channel that publishes `web`.
#[track_caller]
fn parked(site: &Site, who: &str, daemon: &Listening) -> Peer {
    let mut peer = warm(site, who, daemon);
    assert_eq!(peer.publish("web").answer(), Code::Ok);
    peer
}

/// Sends a visitor to `web`, and takes it on this parked channel.
#[track_caller]
fn take_visitor(parked: &mut Peer, daemon: &Listening) -> TcpStream {
    let visitor = connect(&daemon.published("web")).unwrap();
    let offer = parked.receive();
    assert!(matches!(offer, Ok(Record::Control(ControlBody::Visitor(_)))), "{offer:?}");
    parked.status(Code::Ok, "");
    visitor
}

/// Plays the daemon for one client, and says OK to its request.
fn answer_as_alice(site: &Site, listener: &TcpListener) -> Peer {
    // This bounds `accept`, and the connection inherits it.
    SockRef::from(listener).set_read_timeout(Some(PATIENCE)).unwrap();
    let identity = Identity::load(site.path("alice")).unwrap();
    let mut alice = Peer::alice(&identity, listener.accept().unwrap().0);
    alice.receive().unwrap();
    alice.status(Code::Ok, "");
    alice
}

#[track_caller]
fn assert_echoes(tunnel: &mut Peer) {
    assert_eq!(tunnel.send(record::DATA, b"x").receive(), Ok(Record::Data(1)));
}

/// Waits until the daemon has read all that `peer` sent, for a request that gets no answer yet.
fn wait_until_read(peer: &Peer) {
    let [near, far] = [peer.stream.local_addr(), peer.stream.peer_addr()]
        .map(|address| format!("0100007F:{:04X}", address.as_ref().unwrap().port()));
    wait_until("the daemon has read the request", || {
        let sockets = fs::read_to_string("/proc/net/tcp").unwrap();
        // Established, with both queues empty.
        [(&near, &far), (&far, &near)]
            .iter()
            .all(|(from, to)| sockets.contains(&format!("{from} {to} 01 00000000:00000000")))
    });
}

/// Sends SIGHUP to either program, and says whether it took the new settings.
#[track_caller]
fn reload(process: &Process) -> bool {
    let outcomes = || ["reloaded", "reload failed"].map(|text| process.count(text));
    let before = outcomes();
    process.signal(Signal::HUP);
    soon("it has reloaded", || {
        assert!(is_alive(process.child.id()), "it died of SIGHUP");
        outcomes() != before
    });
    outcomes()[0] > before[0]
}

/// A process's state letter and its parent, until it is reaped.
fn state_and_parent(pid: u32) -> Option<(char, u32)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.parse().ok()?, fields.next()?.parse().ok()?))
}

fn is_alive(pid: u32) -> bool {
    state_and_parent(pid).is_some_and(|(state, _)| state != 'Z')
}

/// Sends SIGSTOP, and waits for it to take effect.
fn freeze(pid: u32) {
    let process = rustix::process::Pid::from_raw(pid as i32).unwrap();
    rustix::process::kill_process(process, Signal::STOP).unwrap();
    wait_until("it has stopped", || matches!(state_and_parent(pid), Some(('T', _))));
}

/// Waits for the number that a hook writes to a file.
#[track_caller]
fn number_in(site: &Site, name: &str) -> u32 {
    let read = || fs::read_to_string(site.path(name)).ok()?.strip_suffix('\n')?.parse().ok();
    wait_until(&format!("{name} is written"), || read().is_some());
    read().unwrap()
}

/// `command`, run by `unshare` with these flags.
fn unshared(site: &Site, flags: &str, command: &Command) -> Command {
    let mut unshare = site.command("unshare", flags);
    unshare.arg(command.get_program()).args(command.get_args());
    unshare
}

fn make_fifo(site: &Site, name: &str) {
    rustix::fs::mkfifoat(rustix::fs::CWD, site.path(name), 0o600.into()).unwrap();
}

/// Opens a FIFO for writing, which succeeds only when a program has begun to read it.
fn open_once_read(site: &Site, fifo: &str) -> fs::File {
    let (flags, mut writer) = (OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, None);
    wait_until("the FIFO has a reader", || {
        writer = rustix::fs::open(site.path(fifo), flags, Mode::empty()).ok();
        writer.is_some()
    });
    writer.unwrap().into()
}
