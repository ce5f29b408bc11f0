//! The client's timers. The clock is paused once the real socket's handshake is over.

use std::{sync::Arc, time::Duration};

use tercet_core::ParamSet;
use tercet_proto::internal::io::{link::Link, link::Transport, opening::Opening, relay::Relay};
use tercet_proto::internal::protocol::timers::DEAD_PEER;
use tercet_proto::internal::protocol::{handshake::AliceSuite, handshake::Handshake, wire::Status};
use tokio::{
    io::AsyncWriteExt,
    net::TcpListener,
    task::{JoinHandle, yield_now},
    time,
};

use super::{context::Tunnels, forward, pool::Confirmation, pool::Pool, publish};
use crate::{Client, Error};

type Attempt = JoinHandle<Result<(), Error>>;

async fn meet(start: impl FnOnce(Arc<Tunnels>) -> Attempt) -> (Link, Attempt) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::with(&[listener.local_addr().unwrap().into()], None).unwrap();
    let relay =
        Relay { half_close_timeout: Duration::MAX, dead_peer_timeout: DEAD_PEER, meter: None };
    let attempt = start(Tunnels::new(
        Pool::new(client, 1, None),
        "web".parse().unwrap(),
        relay,
        Duration::ZERO,
        Duration::MAX,
    ));
    let (stream, _) = listener.accept().await.unwrap();
    stream.set_nodelay(true).unwrap();
    let mut opening = Opening::new(Transport::other(stream));
    let session =
        opening.run(Handshake::alice(&AliceSuite::InsecurePaperOnly, ParamSet::D205)).await;
    (opening.into_channel(session.unwrap()).unwrap().channel, attempt)
}

/// Moves the clock on, with time before and after for the client to see its socket and its timers.
async fn pass(seconds: u64) {
    for step in [0, seconds, 0] {
        time::advance(Duration::from_secs(step)).await;
        for _ in 0..1000 {
            yield_now().await;
        }
    }
}

#[tokio::test]
async fn a_warm_channel_is_retired_with_expired_after_100_seconds() {
    let size = |tunnels: Arc<Tunnels>| {
        tokio::spawn(async move {
            let (pool, daemon) = (&tunnels.pool, tunnels.pool.client().first);
            forward::warm_up(
                pool,
                &daemon,
                &Confirmation::default(),
                &mut pool.add(&daemon).unwrap(),
            )
            .await
        })
    };
    let (mut alice, attempt) = meet(size).await;
    time::pause();
    pass(90).await;
    assert!(!attempt.is_finished());
    pass(11).await;
    assert!(attempt.is_finished() && attempt.await.unwrap().is_ok());
    assert!(alice.receive().await.unwrap_err().is_expired());
}

#[tokio::test]
async fn a_parked_channel_is_given_up_after_45_seconds_of_silence() {
    let target = Arc::new(publish::Target {
        endpoint: "unix:unused".parse().unwrap(),
        proxy_protocol: false,
    });
    let park = async move |tunnels: Arc<Tunnels>| {
        let daemon = tunnels.pool.client().first;
        let mut counted = tunnels.pool.add(&daemon).unwrap();
        publish::park(&tunnels, daemon, target, None, &Confirmation::default(), &mut counted).await
    };
    let (mut alice, attempt) = meet(|tunnels| tokio::spawn(park(tunnels))).await;
    alice.receive().await.unwrap();
    alice.grant(Status::ok()).await.unwrap();
    time::pause();
    for _ in 0..3 {
        alice.send_heartbeat();
        alice.flush().await.unwrap();
        pass(44).await;
        assert!(!attempt.is_finished());
    }
    pass(2).await;
    assert!(
        attempt.is_finished() && attempt.await.unwrap().unwrap_err().to_string().contains("silent")
    );
    assert!(alice.receive().await.unwrap_err().is_expired());
}

#[tokio::test]
async fn a_request_is_given_up_after_30_seconds_whatever_the_keepalives() {
    let connect =
        async |tunnels: Arc<Tunnels>| tunnels.pool.client().connect("web").await.map(drop);
    let (mut alice, attempt) = meet(|tunnels| tokio::spawn(connect(tunnels))).await;
    alice.receive().await.unwrap();
    time::pause();
    for _ in 0..2 {
        assert!(!attempt.is_finished());
        alice.send_heartbeat();
        alice.flush().await.unwrap();
        pass(16).await;
    }
    assert!(
        attempt.is_finished()
            && attempt.await.unwrap().unwrap_err().to_string().contains("timed out")
    );
}
