//! Renewals inside a channel, between two real handshake states.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tercet_core::ParamSet;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::{agreement, link, noise, secret};
use crate::Identity;
use crate::io::{channel, link::Link};
use crate::protocol::connection::{Agreement, Keyholder, Renewed, Role};
use crate::protocol::handshake::{AliceSuite, BobSuite, Handshake, Step};
use crate::protocol::record::{self, ChannelError, Opener};
use crate::protocol::{error::HandshakeError, renewal, wire::STREAMS};

const MINUTE: Duration = Duration::from_secs(60);

type Outcomes = Arc<Mutex<String>>;
type Start = Box<dyn Fn(&[u8]) -> Result<Step<'static>, HandshakeError> + Send>;

struct Keys(Start, Outcomes);

impl Keyholder for Keys {
    fn start(&self, flight: &[u8]) -> Result<Step<'static>, HandshakeError> {
        self.0(flight)
    }

    fn report(&mut self, outcome: &Renewed) {
        self.1.lock().unwrap().push(match outcome {
            Renewed::Ok => '+',
            Renewed::Failed(_) => '-',
            Renewed::Late => '?',
        });
    }
}

/// A channel between identities 0 and 1, whose ends renew each minute as `bob` and `alice`.
fn pair(bob: usize, alice: usize, set: ParamSet) -> (Link, Link, [Outcomes; 2]) {
    let all = [(); 3].map(|()| Identity::generate("x".parse().unwrap()).unwrap());
    let [client, server] = [0, 1].map(|index| Some(all[index].public().fingerprint()));
    let bobs = BobSuite::Hybrid {
        identity: all[bob].clone().into(),
        server: all[1].public().clone(),
        psk: None,
    };
    let alices = AliceSuite::Hybrid { identities: vec![all[alice].clone()], psk: None };
    let ((near, far), outcomes) = (tokio::io::duplex(1 << 16), <[Outcomes; 2]>::default());
    let between = |role, parties| Agreement { parties, ..agreement(role, STREAMS) };
    let mut bob = link(near, between(Role::Client, [server, server]));
    let mut alice = link(far, between(Role::Daemon, [client, server]));
    bob.renew_with(
        Keys(Box::new(move |_| Handshake::bob(&bobs)), outcomes[0].clone()),
        Some(MINUTE),
    );
    let answer = move |flight: &[u8]| renewal::answer(&alices, set, flight);
    alice.renew_with(Keys(Box::new(answer), outcomes[1].clone()), None);
    (bob, alice, outcomes)
}

fn told(outcomes: &[Outcomes; 2]) -> [String; 2] {
    outcomes.each_ref().map(|outcomes| outcomes.lock().unwrap().clone())
}

/// Both ends read for `time`, and must get no data.
async fn idle(bob: &mut Link, alice: &mut Link, time: Duration) -> std::io::Result<()> {
    let both = async { tokio::try_join!(bob.read_u8(), alice.read_u8()) };
    timeout(time, both).await.map_or(Ok(()), |read| read.map(|data| panic!("{data:?}")))
}

async fn assert_carries(from: &mut Link, to: &mut Link) {
    let (data, mut heard) = (noise(300_000, 1), vec![0; 300_000]);
    let send = async { from.write_all(&data).await.and(from.flush().await) };
    tokio::try_join!(send, to.read_exact(&mut heard)).unwrap();
    assert!(heard == data);
}

#[tokio::test(start_paused = true)]
async fn a_thief_of_the_old_secret_reads_nothing_after_a_renewal() {
    for set in [ParamSet::D205, ParamSet::D750] {
        let (mut bob, mut alice, outcomes) = pair(0, 1, set);
        idle(&mut bob, &mut alice, 3 * MINUTE + MINUTE / 2).await.unwrap();
        assert_eq!(told(&outcomes), ["+++", "+++"]);
        assert_carries(&mut bob, &mut alice).await;
        assert_carries(&mut alice, &mut bob).await;

        let mut sealed = alice.sealer().seal(record::KEEPALIVE, b"").unwrap();
        let mut thief = Opener::new(secret(&[2; 32])).unwrap();
        thief.keys.counter = alice.sealer().keys.counter - 1;
        assert_eq!(thief.open(&mut sealed), Err(ChannelError::BadTag));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_renewal_is_tried_again_and_the_channel_carries_on() {
    let (mut bob, mut alice, outcomes) = pair(0, 2, ParamSet::D205);
    idle(&mut bob, &mut alice, MINUTE + MINUTE * 3 / 4).await.unwrap();
    assert_eq!(told(&outcomes), ["--", "--"]);
    assert_carries(&mut bob, &mut alice).await;
}

#[tokio::test(start_paused = true)]
async fn another_identity_cannot_take_the_channel_over() {
    let (mut bob, mut alice, outcomes) = pair(2, 1, ParamSet::D205);
    assert!(idle(&mut bob, &mut alice, 2 * MINUTE).await.is_err());
    assert_eq!(told(&outcomes), ["", "-"]);
}

#[tokio::test(start_paused = true)]
async fn a_renewal_behind_a_paused_reader_is_reported_and_finishes_later() {
    let (mut bob, mut alice, outcomes) = pair(0, 1, ParamSet::D205);
    assert!(timeout(10 * MINUTE, bob.read_u8()).await.is_err());
    assert_eq!(told(&outcomes), ["?", ""]);
    idle(&mut bob, &mut alice, MINUTE / 2).await.unwrap();
    assert_eq!(told(&outcomes), ["?+", "+"]);
}

#[tokio::test(start_paused = true)]
async fn a_half_closed_channel_that_nobody_reads_is_renewed() {
    let (bob, alice, outcomes) = pair(0, 1, ParamSet::D205);
    let [(mut bob, mut bobs), (_alice, mut alices)] = [bob, alice].map(channel::lend);
    bob.shutdown().await.unwrap();
    tokio::select! {
        () = sleep(2 * MINUTE) => assert_eq!(told(&outcomes), ["+", "+"]),
        () = bobs.released() => panic!(),
        () = alices.released() => panic!(),
    }
}
