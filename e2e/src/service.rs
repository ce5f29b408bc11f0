use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering},
    },
    thread,
};

use socket2::{Domain, SockRef, Socket, Type};

use crate::{PATIENCE, wait_until};

/// A TCP service on a free loopback port, with a thread for each connection.
pub struct Service {
    pub address: String,
    connections: Arc<AtomicUsize>,
    stopped: Arc<AtomicBool>,
    listener: TcpListener,
}

/// A port that refuses connections, and that nothing else can take.
pub struct DeadPort {
    pub address: String,
    _socket: Socket,
}

impl Service {
    pub fn start(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self::start_on("127.0.0.1:0", serve)
    }

    fn start_on(
        address: &str,
        serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        SockRef::from(&listener).listen(4096).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let service = Self {
            address,
            connections: Arc::default(),
            stopped: Arc::default(),
            listener: listener.try_clone().unwrap(),
        };
        let (connections, stopped, serve) =
            (Arc::clone(&service.connections), Arc::clone(&service.stopped), Arc::new(serve));
        thread::spawn(move || {
            for stream in
                listener.incoming().take_while(|_| !stopped.load(Ordering::SeqCst)).flatten()
            {
                connections.fetch_add(1, Ordering::SeqCst);
                let serve = Arc::clone(&serve);
                thread::spawn(move || stream.set_nodelay(true).and_then(|()| serve(stream)));
            }
        });
        service
    }

    /// Sends back each byte as it comes.
    pub fn echo() -> Self {
        Self::echo_on("127.0.0.1:0")
    }

    pub fn echo_on(address: &str) -> Self {
        Self::start_on(address, |stream| copy(&stream, &stream))
    }

    /// Sends it all back, but only after the request has ended.
    pub fn echo_after_end() -> Self {
        Self::start(|mut stream| {
            let mut request = Vec::new();
            stream.read_to_end(&mut request)?;
            stream.write_all(&request)
        })
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        // This wakes `accept` from any namespace, which a connection would not.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Read);
    }
}

impl Default for DeadPort {
    fn default() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        Self {
            address: socket.local_addr().unwrap().as_socket().unwrap().to_string(),
            _socket: socket,
        }
    }
}

/// A free address for a program that must be told its port. It lies below the range from which the
/// system picks, so that no other test is handed it meanwhile.
pub fn free_address() -> String {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let start = (std::process::id() % 100) as u16 * 120;
    let candidates =
        (0..12_000).map(|_| 20_000 + (start + NEXT.fetch_add(1, Ordering::SeqCst)) % 12_000);
    // Bound without listening, since a child that another thread is starting holds a copy for a moment.
    let is_free = |address: &SocketAddr| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).and_then(|()| socket.bind(&(*address).into())).is_ok()
    };
    candidates
        .map(|port| SocketAddr::from(([127, 0, 0, 1], port)))
        .find(is_free)
        .unwrap()
        .to_string()
}

pub fn port(address: &str) -> &str {
    address.rsplit(':').next().unwrap()
}

#[track_caller]
pub fn wait_for_port(address: &str) {
    wait_until(&format!("{address} is open"), || TcpStream::connect(address).is_ok());
}

/// A connection whose reads and writes cannot hang.
pub fn connect(address: &str) -> io::Result<TcpStream> {
    patient(TcpStream::connect(address)?)
}

/// The same, from another loopback address such as 127.0.0.2.
pub fn connect_from(ip: &str, address: &str) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::new(ip.parse().unwrap(), 0).into())?;
    socket.connect(&address.parse::<SocketAddr>().unwrap().into())?;
    patient(socket.into())
}

fn patient(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// Sends a request and its end, and reads the whole reply.
pub fn exchange(address: &str, request: &[u8]) -> io::Result<Vec<u8>> {
    let (stream, mut reply) = (connect(address)?, Vec::new());
    thread::scope(|scope| {
        let sender = scope
            .spawn(|| (&stream).write_all(request).and_then(|()| stream.shutdown(Shutdown::Write)));
        // A reset is reported once, to whichever side meets it first.
        (&stream).read_to_end(&mut reply).and(sender.join().unwrap())
    })?;
    Ok(reply)
}

/// A connection that has been through to an echo service and back.
#[track_caller]
pub fn open_tunnel(address: &str) -> TcpStream {
    let stream = connect(address).unwrap();
    ping(&stream).unwrap();
    stream
}

/// Checks that an echo service answers on an open connection.
pub fn ping(mut stream: impl Read + Write) -> io::Result<()> {
    let mut reply = [0; 4];
    stream.write_all(b"ping")?;
    stream.read_exact(&mut reply)?;
    assert_eq!(&reply, b"ping");
    Ok(())
}

/// Plain reads and writes, where `io::copy` might splice.
fn copy(mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            len => to.write_all(&buffer[..len])?,
        }
    }
}
