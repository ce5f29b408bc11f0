//! The eavesdropper. It is given the bytes that crossed the wire, and nothing else.

use std::time::{Duration, Instant};

use tercet_core::{Ciphertext, PublicKey, attack};
use tercet_proto::internal::protocol::record::{Opener, PAYLOAD_START, Record};
use tercet_proto::internal::protocol::{error::Stage, frame, schedule::Schedule, wire::FrameBody};

/// Everything that the two ends sent, in order: the three flights, then the client's records.
#[derive(Default)]
pub struct Capture {
    pub handshake: Vec<u8>,
    pub records: Vec<u8>,
}

pub struct Findings {
    /// The time to get from P to the private key.
    pub key_recovery: Duration,
    /// Whether the eavesdropper has x, checked by seeing that c + P·x is an error that the chain can make.
    pub has_secret: bool,
    pub message: Option<Vec<u8>>,
}

pub fn eavesdrop(capture: &Capture) -> Option<Findings> {
    let mut schedule = Schedule::new(None);
    let (mut public, mut ciphertext) = (None, None);
    let mut bytes = capture.handshake.as_slice().into();
    while let Some(frame) = frame::split(&mut bytes, Stage::Offer).ok()? {
        schedule.absorb(&frame);
        match frame::decode(&frame).ok()? {
            FrameBody::Offer(offer) => {
                public =
                    PublicKey::from_bytes(offer.params().set()?.params(), &offer.public_matrix).ok()
            }
            FrameBody::Encapsulation(message) => ciphertext = Some(message.ciphertext),
            _ => {}
        }
    }
    let public = public?;
    let ciphertext = Ciphertext::from_bytes(public.params(), &ciphertext?).ok()?;

    let started = Instant::now();
    let private = attack::recover_private_key(&public).ok()?;
    let key_recovery = started.elapsed();
    let secret = private.decapsulate(&ciphertext).ok()?;

    // In the paper-only suite, x is all that the key schedule is fed. In the hybrid suite it is all that
    // the eavesdropper has.
    schedule.mix(&[secret.as_bytes()]);
    let opener = Opener::new(schedule.finish().bob_traffic).ok()?;
    Some(Findings {
        key_recovery,
        has_secret: attack::is_solution(&public, &ciphertext, &secret),
        message: first_data(opener, &mut capture.records.clone()),
    })
}

fn first_data(mut opener: Opener, mut records: &mut [u8]) -> Option<Vec<u8>> {
    loop {
        match opener.open(records).ok()?? {
            (Record::Data(len), _) => {
                return records.get(PAYLOAD_START..PAYLOAD_START + len).map(Vec::from);
            }
            (_, len) => records = records.get_mut(len..)?,
        }
    }
}
