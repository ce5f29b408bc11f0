use std::sync::LazyLock;
use std::{io::Cursor, time::Duration};

use tercet_core::ParamSet;
use tercet_proto::Identity;
use tercet_proto::internal::io::relay::Relay;
use tercet_proto::internal::io::{link::Resumption, link::Transport, opening::Opening};
use tercet_proto::internal::protocol::handshake::{AliceSuite, BobSuite, Handshake, Step};
use tercet_proto::internal::protocol::record::{
    ACK, CONTROL, ChannelError, DATA, DONE, END, FLIGHT, KEEPALIVE, RENEWED, RESET, Sealer,
    encode_control,
};
use tercet_proto::internal::protocol::wire::{Connect, ControlBody, RESETS, STREAMS, Status};
use tercet_proto::internal::protocol::{connection::Keyholder, connection::Renewed, memory};
use tercet_proto::internal::protocol::{error::HandshakeError, renewal};
use tokio::io::{join, sink};

const HOUR: Duration = Duration::from_secs(3600);
/// Stands for a flight record with a real flight 1, into which its payload is XORed.
const REAL_FLIGHT: u8 = 0xff;

static SUITES: LazyLock<(AliceSuite, BobSuite)> = LazyLock::new(|| {
    let [alice, bob] = [(); 2].map(|()| Identity::generate("x".parse().unwrap()).unwrap());
    let bob = BobSuite::Hybrid { identity: bob.into(), server: alice.public().clone(), psk: None };
    (AliceSuite::Hybrid { identities: vec![alice], psk: None }, bob)
});

struct Alice;

impl Keyholder for Alice {
    fn start(&self, flight: &[u8]) -> Result<Step<'static>, HandshakeError> {
        renewal::answer(&SUITES.0, ParamSet::D205, flight)
    }

    fn report(&mut self, outcome: &Renewed) {
        assert!(!matches!(outcome, Renewed::Ok), "a renewal finished with no flight 3");
    }
}

/// A byte that says whether the stream is resumable, then a list of (type, length, payload). That is
/// sealed and sent to a real relay, whose application must get only data from before the first end.
pub fn streams(data: &[u8]) {
    let Some((is_resumable, mut data)) = data.split_first() else { return };
    let suites = (AliceSuite::InsecurePaperOnly, BobSuite::InsecurePaperOnly);
    let (mut alice, bob) =
        memory::handshake(&suites.0, ParamSet::D205, &suites.1, |_, _| {}).unwrap();
    let mut sealer = Sealer::new(bob.sending).unwrap();
    let resume_ms = u64::from(is_resumable & 1) * HOUR.as_millis() as u64;
    let connect = ControlBody::Connect(Connect { resume_ms, ..Connect::default() });
    let mut wire = sealer.seal(CONTROL, &encode_control(connect)).unwrap();
    let (mut expected, mut has_ended) = (Vec::<u8>::new(), false);
    let mut was_reset = false;
    while let [kind, len, rest @ ..] = data
        && wire.len() < 1 << 16
    {
        let payload;
        (payload, data) = rest.split_at(rest.len().min((*len).into()));
        has_ended |= *kind == END;
        was_reset |= *kind == RESET && !has_ended;
        expected.extend(payload.iter().filter(|_| *kind == DATA && !has_ended && !was_reset));
        wire.extend(if *kind == REAL_FLIGHT {
            let mut flight = Handshake::bob(&SUITES.1).unwrap().flight;
            flight.iter_mut().zip(payload).for_each(|(byte, change)| *byte ^= change);
            sealer.seal(FLIGHT, &flight).unwrap()
        } else {
            sealer.seal(*kind, payload).unwrap()
        });
    }

    alice.features = STREAMS | RESETS;
    let mut application = join(&b"reply"[..], Vec::new());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let outcome = runtime.block_on(async {
        let transport = Transport::other(join(Cursor::new(wire), sink()));
        let mut link = Opening::new(transport).into_channel(alice).unwrap().channel;
        link.renew_with(Alice, None);
        link.receive().await.unwrap();
        link.resume_with(Resumption::new(None, |_| Box::pin(async { Err(ChannelError::Closed) })));
        link.accept(Status::granting(HOUR));
        let relay = Relay { half_close_timeout: HOUR, dead_peer_timeout: HOUR, meter: None };
        let outcome = relay.run(&mut link, &mut application).await;
        match &outcome {
            Ok(()) => _ = link.recycle(HOUR, std::future::pending()).await,
            Err(error) => link.abandon_stream(error.status()).await,
        };
        outcome
    });
    assert!(expected.starts_with(application.writer()));
    assert!(outcome.is_err() || has_ended && !was_reset && *application.writer() == expected);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let records: [&[u8]; 4] = [
        &[DATA, 1, b'x', RESET, 2, 8, 7, DATA, 1, b'y'],
        &[DATA, 2, b'h', b'i', END, 0, KEEPALIVE, 0, DONE, 0],
        &[DATA, 1, b'x', ACK, 8, 0, 0, 0, 0, 0, 0, 0, 0, END, 0, DONE, 0],
        &[
            REAL_FLIGHT,
            0,
            DATA,
            1,
            b'x',
            FLIGHT,
            8,
            0,
            0,
            0,
            4,
            0x2a,
            2,
            8,
            4,
            REAL_FLIGHT,
            1,
            0,
            RENEWED,
            0,
        ],
    ];
    records.iter().flat_map(|records| [0, 1].map(|mode| [&[mode], *records].concat())).collect()
}
