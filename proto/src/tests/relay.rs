//! The relay between a real socket and a channel whose far end the test holds.

use std::{
    future::pending,
    io::ErrorKind,
    pin::pin,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufStream},
    net::{TcpListener, TcpStream},
    sync::oneshot,
    time::{Instant, sleep, timeout},
};

use super::{links, noise};
use crate::io::{drain::Drain, link::Link, net::Socket, relay::Relay, relay::RelayError};
use crate::protocol::wire::{Code, Status};

const HOUR: Duration = Duration::from_secs(3600);
const RELAY: Relay<'static> =
    Relay { half_close_timeout: HOUR, dead_peer_timeout: HOUR, meter: None };

async fn sockets() -> (TcpStream, Socket) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let application = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let (relayed, remote) = listener.accept().await.unwrap();
    (application, Socket::tcp(relayed, remote))
}

/// The peer's channel, and the outcome of a tunnel to it from `relayed`.
fn tunnel(relayed: Socket) -> (Link, oneshot::Receiver<bool>) {
    let ((mut near, peer), (report, outcome)) = (links(1 << 16), oneshot::channel());
    tokio::spawn(async move {
        let report = |outcome: Result<(), &_>| report.send(outcome.is_ok()).unwrap_or(());
        RELAY.tunnel(&mut near, relayed.into(), pin!(pending()), &Drain::default(), report).await
    });
    (peer, outcome)
}

#[tokio::test]
async fn field_1_each_direction_closes_alone() {
    let (mut application, relayed) = sockets().await;
    let (mut peer, outcome) = tunnel(relayed);
    application.write_all(b"request").await.unwrap();
    application.shutdown().await.unwrap();
    assert_eq!(peer.read_to_end(&mut Vec::new()).await.unwrap(), 7);
    let (reply, mut heard) = (noise(8 << 20, 1), Vec::new());
    let send = async { peer.write_all(&reply).await.and(peer.shutdown().await) };
    tokio::try_join!(send, application.read_to_end(&mut heard)).unwrap();
    assert!(heard == reply && outcome.await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn field_2_and_10_only_a_half_closed_tunnel_is_reaped_and_only_when_idle() {
    let ((mut near, mut peer), (mut application, mut relayed)) =
        (links(1000), tokio::io::duplex(1000));
    let relay = tokio::spawn(async move { RELAY.run(&mut near, &mut relayed).await });
    sleep(1000 * HOUR).await;
    application.shutdown().await.unwrap();
    for _ in 0..10 {
        sleep(HOUR - Duration::from_secs(1)).await;
        peer.write_u8(1).await.unwrap();
        assert_eq!(application.read_u8().await.unwrap(), 1);
    }
    let last_byte = Instant::now();
    assert!(matches!(relay.await.unwrap(), Err(RelayError::HalfClosed)));
    assert_eq!(last_byte.elapsed(), HOUR);
}

#[tokio::test(start_paused = true)]
async fn field_3_and_14_tails_are_flushed_and_buffers_are_bounded() {
    let ((mut near, mut peer), (mut application, relayed)) = (links(999), tokio::io::duplex(777));
    let counters = [AtomicU64::new(0), AtomicU64::new(0)];
    let meter = |way: usize, len| _ = counters[way].fetch_add(len, Ordering::Relaxed);
    let relay = Relay { meter: Some(&meter), ..RELAY };
    let (mut relayed, data) = (BufStream::new(relayed), noise(3 << 20, 2));
    let exchange = async {
        // With nobody reading, the writer must stall within one buffer.
        let mut sent = 0;
        while let Ok(written) = timeout(HOUR, application.write(&data[sent..])).await {
            sent += written.unwrap();
            assert!(sent < 600_000);
        }
        let mut heard = vec![0; data.len()];
        peer.read_exact(&mut heard[..sent]).await.unwrap();
        assert!(heard[..sent] == data[..sent]);
        let send = async { peer.write_all(&data[..10_001]).await.and(peer.flush().await) };
        let both = async { tokio::try_join!(send, application.read_exact(&mut heard[..10_001])) };
        timeout(HOUR, both).await.expect("the tail was held back").unwrap();
        sent
    };
    let sent = tokio::select! {
        outcome = relay.run(&mut near, &mut relayed) => panic!("{outcome:?}"),
        sent = exchange => sent,
    };
    assert_eq!(counters.map(|counter| counter.load(Ordering::Relaxed)), [sent as u64, 10_001]);
    assert!(!near.holds_buffers());
}

#[tokio::test]
async fn field_4_and_5_a_failure_is_a_reset_that_comes_after_all_the_data() {
    let (mut application, relayed) = sockets().await;
    let (mut peer, outcome) = tunnel(relayed);
    // More than the application's window, so that some is still unsent when the failure comes.
    let (reply, mut heard) = (noise(600_000, 3), Vec::new());
    peer.write_all(&reply).await.unwrap();
    peer.fail(Some(Status::new(Code::Failed, ""))).await;
    assert!(!outcome.await.unwrap());
    assert_eq!(
        application.read_to_end(&mut heard).await.unwrap_err().kind(),
        ErrorKind::ConnectionReset
    );
    assert!(heard == reply);
}

#[tokio::test]
async fn field_4_and_5_an_applications_reset_reaches_the_peer_after_its_reply() {
    // If the peer is sending, a write meets the reset first, and reads then see only an end.
    for peer_is_sending in [false, true] {
        let (mut application, relayed) = sockets().await;
        application.write_all(b"413 too large").await.unwrap();
        socket2::SockRef::from(&application).set_linger(Some(Duration::ZERO)).unwrap();
        drop(application);
        let (mut peer, outcome) = tunnel(relayed);
        if peer_is_sending {
            peer.write_all(b"the rest of the upload").await.unwrap();
        }
        let mut heard = Vec::new();
        assert!(peer.read_to_end(&mut heard).await.unwrap_err().to_string().contains("reset"));
        assert!(heard == b"413 too large" && !outcome.await.unwrap());
    }
}

#[tokio::test]
async fn field_5_a_finished_reply_stays_whole_when_its_sender_leaves_mid_upload() {
    let (mut application, relayed) = sockets().await;
    let (mut peer, outcome) = tunnel(relayed);
    application.write_all(b"done").await.unwrap();
    drop(application);
    peer.write_all(&noise(200_000, 4)).await.unwrap();
    let mut heard = Vec::new();
    peer.read_to_end(&mut heard).await.unwrap();
    assert!(heard == b"done" && !outcome.await.unwrap());
}

#[tokio::test]
async fn an_interruption_resets_the_application_and_tells_the_peer() {
    let ((mut application, relayed), (mut near, mut peer)) = (sockets().await, links(1000));
    tokio::spawn(async move {
        let revoked = pin!(async { Status::new(Code::Forbidden, "revoked") });
        RELAY.tunnel(&mut near, relayed.into(), revoked, &Drain::default(), |_| {}).await
    });
    assert_eq!(application.read_u8().await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert!(peer.read_u8().await.unwrap_err().to_string().contains("forbidden: revoked"));
}

#[tokio::test]
async fn field_5_a_failure_after_the_peers_end_does_not_destroy_an_unread_reply() {
    let (mut application, relayed) = sockets().await;
    let (mut peer, outcome) = tunnel(relayed);
    let (reply, mut heard) = (noise(600_000, 5), Vec::new());
    peer.write_all(&reply).await.unwrap();
    peer.shutdown().await.unwrap();
    tokio::spawn(peer.fail(Some(Status::new(Code::Failed, ""))));
    // Time for the relay to go wrong, which it can do only while the application is not reading.
    let _ = timeout(Duration::from_millis(100), outcome).await;
    let _ = application.read_to_end(&mut heard).await;
    assert!(heard == reply, "{} bytes", heard.len());
}

#[tokio::test(start_paused = true)]
async fn field_28_a_failure_behind_a_paused_reader_is_seen_after_a_half_close_too() {
    let ((mut near, mut peer), (mut application, mut relayed)) =
        (links(1 << 20), tokio::io::duplex(1000));
    application.shutdown().await.unwrap();
    peer.write_all(&[0; 5000]).await.unwrap();
    tokio::spawn(peer.fail(Some(Status::new(Code::Failed, ""))));
    let outcome = timeout(Duration::from_secs(35), RELAY.run(&mut near, &mut relayed)).await;
    assert!(matches!(outcome, Ok(Err(RelayError::Stalled(_)))));
}
