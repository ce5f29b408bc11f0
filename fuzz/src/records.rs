use std::{
    io::Cursor,
    pin::pin,
    task::{Context, Poll, Waker},
};

use tercet_core::ParamSet;
use tercet_proto::internal::io::{link::Transport, opening::Opening};
use tercet_proto::internal::protocol::record::{
    self, CONTROL, DATA, END, KEEPALIVE, MAX_DATA, Sealer, UPDATE,
};
use tercet_proto::internal::protocol::wire::{Code, ControlBody, ExportKey, Status};
use tercet_proto::internal::protocol::{handshake::AliceSuite, handshake::BobSuite, memory};
use tokio::io::AsyncReadExt;

/// Types from this one up stand for bytes that go on the wire unsealed.
const RAW: u8 = 0xf0;

/// `data` is a list of (type, length, payload), which is sealed and sent to a real `Channel`. What it
/// reads must match a plain model: the data up to the first end or the first illegal record.
pub fn records(mut data: &[u8]) {
    let suites = (AliceSuite::InsecurePaperOnly, BobSuite::InsecurePaperOnly);
    let (alice, bob) = memory::handshake(&suites.0, ParamSet::D205, &suites.1, |_, _| {}).unwrap();
    let mut sealer = Sealer::new(bob.sending).unwrap();
    let connect = record::encode_control(ControlBody::Connect(Default::default()));
    let mut wire = sealer.seal(CONTROL, &connect).unwrap();
    let (mut expected, mut ends_cleanly) = (Vec::<u8>::new(), None);
    while let [kind, len, rest @ ..] = data
        && wire.len() < 1 << 20
    {
        let (payload, after) = rest.split_at(rest.len().min(usize::from(len & 0x7f)));
        // The top bit stretches a payload to the size of a full record, or just past it.
        let stretched = payload.iter().copied().cycle().take(MAX_DATA - 4 + payload.len());
        let payload: Vec<u8> = if len & 0x80 == 0 { payload.into() } else { stretched.collect() };
        data = after;
        match (*kind, payload.len()) {
            _ if ends_cleanly.is_some() => {}
            (DATA, 1..=MAX_DATA) => expected.extend(&payload),
            (UPDATE | KEEPALIVE | RAW.., 0) => {}
            (kind, len) => ends_cleanly = Some(kind == END && len == 0),
        }
        wire.extend(if *kind >= RAW { payload } else { sealer.seal(*kind, &payload).unwrap() });
    }

    let transport = tokio::io::join(Cursor::new(wire), tokio::io::sink());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let (_context, mut heard) = (runtime.enter(), Vec::<u8>::new());
    let mut channel =
        Opening::new(Transport::other(transport)).into_channel(alice).unwrap().channel;
    let read = async {
        channel.receive().await?;
        channel.grant(Status::ok()).await?;
        channel.read_to_end(&mut heard).await
    };
    let Poll::Ready(outcome) = pin!(read).poll(&mut Context::from_waker(Waker::noop())) else {
        panic!("it waits, though the wire has ended")
    };
    assert!(heard == expected && outcome.is_ok() == (ends_cleanly == Some(true)));
    assert!(outcome.err().is_none_or(|error| !error.to_string().contains(char::is_control)));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let control = |body| {
        let payload = record::encode_control(body);
        [&[DATA, 1, b'x', CONTROL, payload.len() as u8], &payload[..]].concat()
    };
    vec![
        vec![DATA, 2, b'h', b'i', KEEPALIVE, 0, UPDATE, 0, DATA, 1, b'!', END, 0],
        [[DATA, 0x84, 1, 2, 3, 4].repeat(6), vec![END, 0]].concat(),
        vec![DATA, 1, b'x', RAW, 5, 0, 0, 0, 17, 0, END, 0],
        control(ControlBody::Status(Status::new(Code::Failed, "a\nb"))),
        control(ControlBody::ExportKey(ExportKey {
            label: "wg0".into(),
            length: 32,
            expire_ms: 0,
        })),
    ]
}
