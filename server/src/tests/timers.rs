//! The protocol's timers, on a paused clock.

use std::{sync::Arc, task::Poll, time::Duration};

use tercet_proto::Identity;
use tercet_proto::internal::io::{link::Link, link::Transport, opening::Opening};
use tercet_proto::internal::protocol::handshake::{AliceSuite, BobSuite, Handshake};
use tercet_proto::internal::protocol::record::ChannelError;
use tercet_proto::internal::protocol::wire::{Code, ControlBody, ExportKey, Publish, Status};
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, timeout};

use crate::{
    Server,
    limits::Caps,
    origin::Origin,
    policy::{Policy, destinations::KeySink},
    session::visit::find_channel,
};

struct Setup {
    server: Server,
    bob: BobSuite,
    started: Instant,
}

impl Setup {
    fn new() -> Self {
        let [alice, bob] =
            ["alice", "bob"].map(|name| Identity::generate(name.parse().unwrap()).unwrap());
        let authorized = format!("{} publish=web", bob.public()).parse().unwrap();
        let bob =
            BobSuite::Hybrid { identity: bob.into(), server: alice.public().clone(), psk: None };
        let mut policy =
            Policy::new(AliceSuite::Hybrid { identities: vec![alice], psk: None }, authorized);
        policy.published.insert("web".parse().unwrap(), None);
        policy.keys.sink =
            Some(KeySink::Callback(Arc::new(|_, _| Box::pin(std::future::pending()))));
        Self {
            server: Server::new(policy, Caps::default(), Default::default(), None),
            bob,
            started: Instant::now(),
        }
    }

    async fn open(&self) -> Link {
        let (server, (near, far)) = (self.server.clone(), tokio::io::duplex(1 << 16));
        tokio::spawn(async move { server.serve_connection(far).await });
        let mut opening = Opening::new(Transport::other(near));
        let session = opening.run(Handshake::bob(&self.bob).unwrap()).await.unwrap();
        opening.into_channel(session).unwrap().channel
    }

    async fn park(&self) -> Link {
        let mut channel = self.open().await;
        channel
            .ask(ControlBody::Publish(Publish { service: "web".into(), ..Default::default() }))
            .await
            .unwrap();
        channel
    }

    async fn visit(&self) -> bool {
        find_channel(&self.server.0, &"web".parse().unwrap(), Origin::default()).await.is_some()
    }

    fn seconds(&self) -> u64 {
        self.started.elapsed().as_secs()
    }
}

fn code<T: std::fmt::Debug>(outcome: Result<T, ChannelError>) -> Code {
    let Err(ChannelError::Peer(status)) = outcome else { panic!("{outcome:?}") };
    status.code()
}

#[tokio::test(start_paused = true)]
async fn an_idle_channel_expires_after_120_seconds_whatever_its_keepalives() {
    let setup = Setup::new();
    let mut channel = setup.open().await;
    for _ in 0..2 {
        assert!(timeout(Duration::from_secs(50), channel.receive()).await.is_err());
        channel.send_heartbeat();
    }
    assert_eq!((code(channel.receive().await), setup.seconds()), (Code::Expired, 120));
}

#[tokio::test(start_paused = true)]
async fn a_parked_channel_hears_a_keepalive_every_15_seconds_and_never_expires() {
    let setup = Setup::new();
    let mut channel = setup.park().await;
    for count in 1..100 {
        let last = channel.silent_since();
        let heard = channel.until(|it| {
            if it.silent_since() > last { Poll::Ready(it.error()) } else { Poll::Pending }
        });
        assert_eq!((heard.await, setup.seconds()), (None, 15 * count));
    }
}

#[tokio::test(start_paused = true)]
async fn a_visitor_leaves_a_silent_channel_after_a_second_and_gives_up_after_30() {
    let setup = Setup::new();
    let (mut working, _silent) = (setup.park().await, setup.park().await);
    let answer = async { working.receive().await.and(working.grant(Status::ok()).await) };
    assert_eq!((tokio::join!(setup.visit(), answer), setup.seconds()), ((true, Ok(())), 1));
    assert_eq!((setup.visit().await, setup.seconds()), (false, 31));
}

#[tokio::test(start_paused = true)]
async fn a_key_waits_20_seconds_for_its_turn_and_its_callback_has_30() {
    let setup = Setup::new();
    let mut channels = [setup.open().await, setup.open().await];
    for channel in &mut channels {
        let request = ExportKey { label: "a".into(), length: 32, expire_ms: 0 };
        channel.send(ControlBody::ExportKey(request));
        channel.flush().await.unwrap();
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    assert_eq!((code(channels[1].receive().await), setup.seconds()), (Code::Busy, 20));
    assert_eq!((code(channels[0].receive().await), setup.seconds()), (Code::Failed, 30));
}
