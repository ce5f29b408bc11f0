use std::{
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
    next_number: AtomicUsize,
    /// Connections with a lower number have silently died.
    alive_from: AtomicUsize,
}

impl Middlebox {
    pub fn to(daemon: &str) -> Self {
        let (state, daemon) = (Arc::<State>::default(), daemon.to_owned());
        let shared = Arc::clone(&state);
        let service = Service::start(move |client| {
            let (number, faults) =
                (shared.next_number.fetch_add(1, Ordering::SeqCst), *shared.faults.lock().unwrap());
            let is_dead = || number < shared.alive_from.load(Ordering::SeqCst);
            let daemon = TcpStream::connect(&daemon)?;
            daemon.set_nodelay(true)?;
            thread::scope(|scope| {
                for (from, to, fault) in
                    [(&client, &daemon, faults[0]), (&daemon, &client, faults[1])]
                {
                    scope.spawn(move || {
                        let _ = carry(from, to, fault, is_dead);
                        if !is_dead() {
                            let _ = to.shutdown(Shutdown::Write);
                        }
                    });
                }
            });
            Ok(())
        });
        Self { service, state }
    }

    /// Sets the faults of the connections to come.
    pub fn set(&self, towards_daemon: Fault, towards_client: Fault) {
        *self.state.faults.lock().unwrap() = [towards_daemon, towards_client];
    }

    /// Forgets every open connection, as a NAT does.
    pub fn forget_connections(&self) {
        self.state
            .alive_from
            .store(self.state.next_number.load(Ordering::SeqCst), Ordering::SeqCst);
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
