use std::{fs, net::SocketAddr, os::unix::fs::PermissionsExt, time::Duration};

use socket2::{Domain, SockRef, Socket, Type};

use crate::io::net::{self, Endpoint, Listener, Plan, dial, dial_any};
use crate::os::kernel;

const PATIENCE: Duration = Duration::from_secs(30);

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

#[tokio::test]
async fn field_7_and_10_every_tcp_leg_has_no_delay_and_keepalive() {
    let mut listener = Listener::bind(&["127.0.0.1:0".parse().unwrap()], 0).unwrap();
    let dialled = dial(&listener.endpoints()[0]).await.unwrap();
    for stream in [dialled, listener.accept(|| {}).await] {
        assert!(stream.raw().tcp_nodelay().unwrap() && stream.raw().keepalive().unwrap());
        assert_eq!(stream.raw().tcp_keepalive_time().unwrap(), Duration::from_secs(60));
    }
}

/// Accepts a connection, and expects it to have the options of a dialled one.
async fn assert_accepts_with_options(listener: &mut Listener, dialled: &net::Socket) {
    let options = |socket: &net::Socket| {
        let raw = socket.raw();
        let switches = (raw.tcp_nodelay().unwrap(), raw.keepalive().unwrap());
        let times = (raw.tcp_keepalive_time().unwrap(), raw.tcp_keepalive_interval().unwrap());
        (switches, times, raw.tcp_keepalive_retries().unwrap(), kernel::backoff_limit(&*raw))
    };
    assert_eq!(options(&listener.accept(|| {}).await), options(dialled));
}

#[tokio::test]
async fn field_84_connections_from_before_and_after_a_listener_is_taken_over_have_their_options() {
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let at = Endpoint::from(socket.local_addr().unwrap());
    let mut dialled = vec![dial(&at).await.unwrap(), dial(&at).await.unwrap()];
    let mut listener = Listener::from(socket);
    for _ in 0..3 {
        dialled.push(dial(&at).await.unwrap());
    }
    for dialled in &dialled {
        assert_accepts_with_options(&mut listener, dialled).await;
    }
}

#[tokio::test]
async fn field_84_connections_that_inherit_only_some_options_are_given_the_rest() {
    let losses: [fn(SockRef<'_>) -> std::io::Result<()>; 3] = [
        |socket| socket.set_tcp_nodelay(false),
        |socket| socket.set_keepalive(false),
        |socket| socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_retries(99)),
    ];
    for lose in losses {
        let mut listener = Listener::bind(&["127.0.0.1:0".parse().unwrap()], 0).unwrap();
        lose(listener.tcp_sockets().next().unwrap().into()).unwrap();
        for _ in 0..3 {
            let dialled = dial(&listener.endpoints()[0]).await.unwrap();
            assert_accepts_with_options(&mut listener, &dialled).await;
        }
    }
}

#[tokio::test]
async fn field_13_every_address_of_a_name_is_listened_on_at_one_port() {
    let addresses = ["[::1]:0", "127.0.0.1:0", "127.0.0.1:0"].map(address).into();
    let plan = Plan::new(&"both.example:0".parse().unwrap(), &[], Some(addresses)).unwrap();
    let mut listener = Listener::default().successor(&plan, 0).unwrap();
    let [Endpoint::Tcp { port: first, .. }, Endpoint::Tcp { port: second, .. }] =
        listener.endpoints()[..]
    else {
        panic!()
    };
    assert!(first == second && !listener.is_beyond_loopback());
    for endpoint in listener.endpoints() {
        let _dialled = dial(&endpoint).await.unwrap();
        assert_eq!(Endpoint::from(listener.accept(|| {}).await.addresses().unwrap().1), endpoint);
    }
}

#[tokio::test]
async fn field_13_a_dial_gets_past_addresses_that_refuse_or_hang() {
    let [refusing, hanging, working] = [(); 3].map(|()| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&address("127.0.0.1:0").into()).unwrap();
        socket
    });
    let at = |socket: &Socket| socket.local_addr().unwrap().as_socket().unwrap();
    working.listen(8).unwrap();
    // A full backlog drops what else comes.
    hanging.listen(0).unwrap();
    let _filler = std::net::TcpStream::connect(at(&hanging)).unwrap();

    let dialled =
        tokio::time::timeout(PATIENCE, dial_any([&hanging, &refusing, &working].map(at).into()))
            .await;
    assert_eq!(dialled.unwrap().unwrap().addresses().unwrap().0, at(&working));
    assert!(dial_any([&refusing, &refusing].map(at).into()).await.is_err());
}

#[tokio::test]
async fn a_unix_socket_replaces_only_a_stale_one_and_is_removed_afterwards() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let bind = || {
        Listener::bind(&[Endpoint::Unix(path.clone())], 0o660).map_err(|error| error.to_string())
    };
    fs::write(&path, "precious").unwrap();
    assert!(bind().err().unwrap().contains("not a socket"));
    fs::remove_file(&path).unwrap();

    // Bound and never listening, which to a client is the same as left behind.
    Socket::new(Domain::UNIX, Type::STREAM, None)
        .unwrap()
        .bind(&socket2::SockAddr::unix(&path).unwrap())
        .unwrap();
    let listener = bind().unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
    assert!(bind().err().unwrap().contains("another program is listening"));
    drop(listener);
    assert!(!path.exists());
}

#[tokio::test]
async fn field_5_a_server_that_answers_and_resets_at_once_is_still_heard() {
    use tokio::io::AsyncReadExt;
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    // On this one thread, the server runs between the dial's start and its next step.
    let (dialled, ()) = tokio::join!(biased; dial_any([listener.local_addr().unwrap()].into()), async {
        let (mut stream, _) = listener.accept().unwrap();
        std::io::Write::write_all(&mut stream, b"too many clients").unwrap();
        SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
    });
    let mut heard = Vec::new();
    let error = dialled.unwrap().read_to_end(&mut heard).await.unwrap_err();
    assert_eq!(
        (&heard[..], error.kind()),
        (&b"too many clients"[..], std::io::ErrorKind::ConnectionReset)
    );
}
