use std::{
    collections::HashMap,
    io::{self, Read, Write},
    net::{Shutdown, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
};

use crate::Service;

/// What happens to one direction of a connection. Offsets count from its first byte.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    Flip(usize),
    /// TCP ends cleanly there, both ways.
    Cut(usize),
    /// A short pause there.
    Stall(usize),
    /// Nothing from there on is passed, and nobody is told.
    Swallow(usize),
    OneByteSegments,
}

/// A relay in front of a daemon, which damages what passes.
pub struct Middlebox {
    pub service: Service,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// Towards the daemon, and towards the client.
    faults: Mutex<[Fault; 2]>,
    next_faults: Mutex<Option<[Fault; 2]>>,
    next_number: AtomicUsize,
    /// Connections with a lower number have silently died.
    alive_from: AtomicUsize,
    /// The same, towards the client alone.
    answered_from: AtomicUsize,
    daemon: Mutex<String>,
    sockets: Mutex<HashMap<usize, [TcpStream; 2]>>,
}

impl Middlebox {
    pub fn to(daemon: &str) -> Self {
        let state = Arc::new(State { daemon: Mutex::new(daemon.into()), ..State::default() });
        let shared = Arc::clone(&state);
        let service = Service::start(move |client| {
            let number = shared.next_number.fetch_add(1, Ordering::SeqCst);
            let faults =
                shared.next_faults.lock().unwrap().take().unwrap_or(*shared.faults.lock().unwrap());
            let daemon = TcpStream::connect(shared.daemon.lock().unwrap().clone())?;
            shared
                .sockets
                .lock()
                .unwrap()
                .insert(number, [client.try_clone()?, daemon.try_clone()?]);
            daemon.set_nodelay(true)?;
            thread::scope(|scope| {
                for (from, to, fault, alive_from) in [
                    (&client, &daemon, faults[0], &shared.alive_from),
                    (&daemon, &client, faults[1], &shared.answered_from),
                ] {
                    let is_dead = move || number < alive_from.load(Ordering::SeqCst);
                    scope.spawn(move || {
                        let _ = carry(from, to, fault, is_dead);
                        if !is_dead() {
                            let _ = to.shutdown(Shutdown::Write);
                        }
                    });
                }
            });
            shared.sockets.lock().unwrap().remove(&number);
            Ok(())
        });
        Self { service, state }
    }

    /// Sets the faults of the connections to come.
    pub fn set(&self, towards_daemon: Fault, towards_client: Fault) {
        *self.state.faults.lock().unwrap() = [towards_daemon, towards_client];
    }

    /// The same, for the next connection alone.
    pub fn set_once(&self, towards_daemon: Fault, towards_client: Fault) {
        *self.state.next_faults.lock().unwrap() = Some([towards_daemon, towards_client]);
    }

    /// Forgets every open connection, as a NAT does.
    pub fn forget_connections(&self) {
        self.swallow_answers();
        self.state
            .alive_from
            .store(self.state.next_number.load(Ordering::SeqCst), Ordering::SeqCst);
    }

    /// The same, for what the daemon sends alone.
    pub fn swallow_answers(&self) {
        self.state
            .answered_from
            .store(self.state.next_number.load(Ordering::SeqCst), Ordering::SeqCst);
    }

    /// Ends every open connection, and loses whatever is on its way.
    pub fn cut_connections(&self) {
        for socket in self.state.sockets.lock().unwrap().values().flatten() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Sends the connections to come to another address, as a balancer might.
    pub fn redirect(&self, daemon: &str) {
        *self.state.daemon.lock().unwrap() = daemon.into();
    }
}

fn carry(
    mut from: &TcpStream,
    mut to: &TcpStream,
    fault: Fault,
    is_dead: impl Fn() -> bool,
) -> io::Result<()> {
    let (mut buffer, mut passed) = (vec![0; 64 << 10], 0);
    while let len @ 1.. = from.read(&mut buffer)? {
        let (chunk, start) = (&mut buffer[..len], passed);
        passed += len;
        match fault {
            _ if is_dead() => {}
            Fault::Flip(at) if (start..passed).contains(&at) => {
                chunk[at - start] ^= 1 << (at % 8);
                to.write_all(chunk)?;
            }
            Fault::Cut(at) if at < passed => {
                to.write_all(&chunk[..at - start])?;
                return from.shutdown(Shutdown::Both);
            }
            Fault::Stall(at) if (start..passed).contains(&at) => {
                to.write_all(&chunk[..at - start])?;
                thread::sleep(Duration::from_millis(30));
                to.write_all(&chunk[at - start..])?;
            }
            Fault::Swallow(at) if at < passed => {
                to.write_all(&chunk[..at.saturating_sub(start)])?
            }
            Fault::OneByteSegments => chunk.chunks(1).try_for_each(|byte| to.write_all(byte))?,
            _ => to.write_all(chunk)?,
        }
    }
    Ok(())
}
