//! `forward` and the daemon on two machines, with the test as both application and target.

use std::{
    fs,
    io::{ErrorKind, Read, Write},
    net::{TcpListener, TcpStream},
    time::{Duration, Instant},
};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::SockRef;
use tercet_e2e::*;

use crate::{
    after,
    topology::{Host, Hub},
    wait_by,
};

#[derive(Debug, Clone, Copy)]
pub enum Towards {
    Target,
    Application,
}

pub struct Route {
    pub forward: Listening,
    pub daemon: Listening,
    pub site: Site,
    pub host: Host,
    pub hub: Hub,
    target: TcpListener,
    descriptors_at_rest: [usize; 2],
}

/// The test's two sockets of one tunnel.
pub struct Tunnel {
    pub sender: End,
    pub reader: End,
}

pub struct End {
    pub stream: TcpStream,
    /// The TCP sockets of the namespace that holds this one.
    sockets: String,
}

/// Runs a case in both directions at once, each on a thread that is named for a failure's sake.
pub fn both_ways(case: impl Fn(Towards) + Sync) {
    std::thread::scope(|scope| {
        for towards in [Towards::Target, Towards::Application] {
            let (case, name) = (&case, format!("towards {towards:?}"));
            std::thread::Builder::new()
                .name(name)
                .spawn_scoped(scope, move || case(towards))
                .unwrap();
        }
    });
}

impl Route {
    /// Gives `flags` to both programs. The daemon's service is named `target`.
    pub fn new(flags: &str) -> Self {
        Self::with(flags, flags)
    }

    pub fn with(flags: &str, client_flags: &str) -> Self {
        let (site, hub) = (Site::default(), Hub::enter());
        let (host, target) = (hub.host(), TcpListener::bind("127.0.0.1:0").unwrap());
        // This bounds `accept`.
        SockRef::from(&target).set_read_timeout(Some(PATIENCE)).unwrap();
        let daemon = site.daemon(&format!(
            "--listen 0.0.0.0:0 --metrics 127.0.0.1:0 --service target={} {flags}",
            target.local_addr().unwrap()
        ));
        let words = format!("target --warm 0 {client_flags}");
        let forward = host.within(|| site.forward(&host.address_of(&daemon), &words));
        let descriptors_at_rest = [daemon.descriptors(), forward.descriptors()];
        Self { forward, daemon, site, host, hub, target, descriptors_at_rest }
    }

    /// A tunnel that has carried a byte each way.
    pub fn open(&self, towards: Towards) -> Tunnel {
        let application = self.host.within(|| connect(&self.forward.address)).unwrap();
        let application = End::new(application, &self.forward);
        let target = End::new(self.accept(), &self.daemon);
        let tunnel = match towards {
            Towards::Target => Tunnel { sender: application, reader: target },
            Towards::Application => Tunnel { sender: target, reader: application },
        };
        tunnel.assert_works();
        tunnel
    }

    /// The target's side of the next tunnel.
    pub fn accept(&self) -> TcpStream {
        let (stream, _) = self.target.accept().unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    pub fn cut(&self) {
        self.hub.cut_off(&self.host);
    }

    #[track_caller]
    pub fn assert_freed_by(&self, deadline: Instant) {
        let [daemon, forward] = self.descriptors_at_rest;
        wait_by(deadline, "the daemon closed its sockets", || self.daemon.descriptors() <= daemon);
        wait_by(deadline, "forward closed its sockets", || self.forward.descriptors() <= forward);
        wait_by(deadline, "no channel was open", || self.daemon.metric("open_channels") == 0);
    }
}

impl Tunnel {
    #[track_caller]
    pub fn assert_works(&self) {
        for (from, to) in [(&self.sender, &self.reader), (&self.reader, &self.sender)] {
            from.send(b"!");
            to.expect(b"!");
        }
    }
}

impl End {
    fn new(stream: TcpStream, neighbour: &Process) -> Self {
        Self { stream, sockets: format!("/proc/{}/net/tcp", neighbour.child.id()) }
    }

    #[track_caller]
    pub fn send(&self, data: &[u8]) {
        (&self.stream).write_all(data).unwrap();
    }

    #[track_caller]
    pub fn expect(&self, data: &[u8]) {
        let mut received = vec![0; data.len()];
        (&self.stream).read_exact(&mut received).unwrap();
        assert!(received == data, "other bytes arrived than were sent");
    }

    /// Writes until the tunnel has taken nothing for two seconds, and gives what it took.
    pub fn fill(&self) -> Vec<u8> {
        // A prime length, so that a lost or repeated buffer shows.
        let (block, mut sent) = (noise(65_521, 0), Vec::new());
        self.stream.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
        loop {
            let rest = &block[sent.len() % block.len()..];
            match (&self.stream).write(rest) {
                Ok(len) => sent.extend_from_slice(&rest[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => panic!("the tunnel broke while it was being filled: {error}"),
            }
            assert!(sent.len() < 256 << 20, "the tunnel takes bytes without bound");
        }
        self.stream.set_write_timeout(Some(PATIENCE)).unwrap();
        sent
    }

    /// Resets once tercet's kernel has all of `data`, since a reset discards what it has not.
    pub fn send_and_reset(self, data: &[u8]) {
        self.send(data);
        wait_by(after(PATIENCE), "tercet took all", || self.unacknowledged() == 0);
        self.reset();
    }

    pub fn reset(self) {
        SockRef::from(&self.stream).set_linger(Some(Duration::ZERO)).unwrap();
    }

    /// Reads nothing, so a paused reader stays paused.
    #[track_caller]
    pub fn assert_reset_by(&self, deadline: Instant) {
        wait_by(deadline, "the reset came", || {
            let mut failed = [PollFd::new(&self.stream, PollFlags::ERR)];
            poll(&mut failed, Some(&Timespec::default())) == Ok(1)
        });
        let error = self.stream.take_error().unwrap().map(|error| error.kind());
        assert_eq!(error, Some(ErrorKind::ConnectionReset));
    }

    /// How many of the bytes written here tercet's kernel has yet to take.
    pub fn unacknowledged(&self) -> usize {
        (0..10).find_map(|_| self.try_unacknowledged()).expect("the connection has gone")
    }

    /// `None` if the table, which is not read in one piece, missed this socket.
    fn try_unacknowledged(&self) -> Option<usize> {
        let ends = [self.stream.local_addr(), self.stream.peer_addr()];
        let [local, peer] = ends.map(|end| format!(":{:04X}", end.unwrap().port()));
        fs::read_to_string(&self.sockets).unwrap().lines().find_map(|line| {
            let columns: Vec<_> = line.split_whitespace().collect();
            let is_this = columns[1].ends_with(&local) && columns[2].ends_with(&peer);
            is_this.then(|| usize::from_str_radix(&columns[4][..8], 16).unwrap())
        })
    }
}
