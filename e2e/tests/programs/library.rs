//! The two libraries, through their public interfaces alone.

use std::time::Duration;

use tercet_client::{Client, ErrorKind, Identity, Psk};
use tercet_e2e::*;
use tercet_server::{Builder, ParamSet, Server};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    sync::mpsc,
};

fn pair() -> (Builder, Client) {
    let [alice, bob] =
        ["alice", "bob"].map(|name| Identity::generate(name.parse().unwrap()).unwrap());
    let authorized = bob.public().to_string().parse().unwrap();
    let client = Client::new("unused", bob, alice.public().clone()).unwrap();
    let greeter = Server::builder(alice, authorized).service(
        "greeter".parse().unwrap(),
        |client, mut channel| async move {
            let mut greeting = String::new();
            channel.read_to_string(&mut greeting).await?;
            channel.write_all(format!("{greeting}, {client}").as_bytes()).await?;
            channel.shutdown().await
        },
    );
    (greeter, client)
}

fn pipe_to(server: &Server) -> DuplexStream {
    let (server, (near, far)) = (server.clone(), tokio::io::duplex(999));
    tokio::spawn(async move { server.serve_connection(far).await });
    near
}

#[tokio::test]
async fn keys_and_channels_work_over_any_transport() {
    let ((builder, client), (keys, mut queue)) = (pair(), mpsc::channel(1));
    let psk: Psk = format!("{}=", "A".repeat(43)).replacen('A', "B", 1).parse().unwrap();
    let builder = builder
        .psk(psk.clone())
        .params(ParamSet::D750)
        .identity(Identity::generate("old".parse().unwrap()).unwrap());
    let server = builder
        .on_key(move |client, key| {
            let keys = keys.clone();
            async move { Ok(keys.send((client, key)).await?) }
        })
        .build();
    assert_eq!(
        client.key_over(pipe_to(&server), None, 32).await.unwrap_err().kind(),
        ErrorKind::Handshake
    );

    let client = client.psk(psk);
    let mine = client.key_over(pipe_to(&server), Some("backup"), 64).await.unwrap();
    let (name, at_daemon) = queue.recv().await.unwrap();
    assert_eq!((name.as_str(), at_daemon.label().unwrap().as_str()), ("bob", "backup"));
    assert_eq!((mine.as_bytes(), mine.id()), (at_daemon.as_bytes(), at_daemon.id()));
    drop(queue);
    assert_eq!(
        client.key_over(pipe_to(&server), None, 32).await.unwrap_err().kind(),
        ErrorKind::Failed
    );

    let mut channel = client.connect_over(pipe_to(&server), "greeter").await.unwrap();
    channel.write_all(b"hello").await.unwrap();
    channel.shutdown().await.unwrap();
    let mut reply = String::new();
    channel.read_to_string(&mut reply).await.unwrap();
    assert_eq!(reply, "hello, bob");
}

#[tokio::test]
async fn errors_have_kinds_that_programs_can_act_on() {
    let (builder, client) = pair();
    let server = builder.max_connections(1).handshake_timeout(PATIENCE).build();
    for (label, length) in [(Some(""), 32), (Some("a b"), 32), (None, 15), (None, usize::MAX)] {
        assert_eq!(client.key(label, length).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(
        client.key_over(pipe_to(&pair().0.build()), None, 32).await.unwrap_err().kind(),
        ErrorKind::Handshake
    );
    let mut held = client.connect_over(pipe_to(&server), "greeter").await.unwrap();
    assert_eq!(
        client.connect_over(pipe_to(&server), "greeter").await.unwrap_err().kind(),
        ErrorKind::Busy
    );
    server.shutdown(Duration::ZERO).await;
    assert!(held.read_u8().await.unwrap_err().to_string().contains("gave up"));

    let (builder, client) = pair();
    assert_eq!(
        client.connect_over(pipe_to(&builder.build()), "other").await.unwrap_err().kind(),
        ErrorKind::Forbidden
    );
    let client = Site::default().client("unix:/nonexistent/socket");
    assert_eq!(client.connect("greeter").await.unwrap_err().kind(), ErrorKind::Connection);
}

#[test]
fn the_examples_run() {
    let site = Site::default();
    let example =
        |name: &str, words: &str| site.command(program(&format!("examples/{name}")), words);
    let server = Listening::of(example("embedded", "127.0.0.1:0 alice authorized_keys").start());
    let id = example("get_key", &format!("{} bob alice.pub", server.address)).succeeds();
    assert_eq!(server.wait_for("bob now holds key "), id.trim_end().rsplit(' ').next().unwrap());
    assert_eq!(site.tercet(&format!("pipe {} greeter", server.address)).succeeds(), "hello, bob\n");

    let web = Listening::of(example("hello_service", "").start());
    let daemon = site.daemon(&format!("--service web={}", web.address));
    let page =
        example("http_get", &format!("{} bob alice.pub web /there", daemon.address)).succeeds();
    assert_eq!(
        page,
        "200 OK\nhello from the example service, which was asked: GET /there HTTP/1.1\n"
    );
}
