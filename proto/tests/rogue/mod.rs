//! A second Alice and Bob, written straight from `docs/protocol.md`, who let a test change any part
//! of the handshake before it is sent, sealed or mixed. The end-to-end tests and the fuzzers use
//! them too.

#![allow(dead_code, reason = "each user needs a different part")]

use base64::{Engine, engine::general_purpose::STANDARD};
use prost::Message;
use sha2::{Digest, Sha256};
use tercet_core::{Ciphertext, ParamSet, PrivateKey, PublicKey};
use tercet_proto::Identity;
use tercet_proto::internal::protocol::crypto::{
    hybrid::DhSecret, hybrid::HybridKey, hybrid::HybridSecret,
};
use tercet_proto::internal::protocol::wire::{
    Challenge, Confirm, Encapsulation, FrameBody, Hello, Introduction, Offer, Params, Suite,
};
use tercet_proto::internal::protocol::{frame, schedule::Schedule, schedule::Secrets};

/// Something that is about to be used.
pub enum Part<'a> {
    Hello(&'a mut Hello),
    Offer(&'a mut Offer),
    Encapsulation(&'a mut Encapsulation),
    /// Inside `Introduction`.
    PublicKey(&'a mut Vec<u8>),
    /// Inside `Challenge`.
    IdentityCiphertext(&'a mut Vec<u8>),
    /// A whole encoded message, under its label.
    Sealed(&'static str, &'a mut Vec<u8>),
    /// The secrets of a flight's Mix.
    Mix(usize, &'a mut Vec<Vec<u8>>),
}

/// Lets the ML-KEM half of an exchange be had alone, so that this file gives the halves their order.
const ANY_POINT: [u8; 32] = [9; 32];

pub type Edit<'a> = &'a dyn Fn(Part<'_>);

pub struct Keys {
    secret: HybridSecret,
    pub public: Vec<u8>,
}

pub struct Bob<'a> {
    schedule: Schedule,
    own: &'a Keys,
    ephemeral: Keys,
}

pub struct Alice {
    schedule: Schedule,
    private: PrivateKey,
    proof: Vec<Vec<u8>>,
}

impl Keys {
    pub fn generate() -> Self {
        let (secret, public) = HybridSecret::generate().unwrap();
        Self { secret, public: public.concat() }
    }

    pub fn identity(&self) -> Identity {
        let secret = self.secret.to_bytes().unwrap();
        format!("TERCET-SECRET-KEY-V1 {} rogue", STANDARD.encode(secret)).parse().unwrap()
    }

    fn dh(&self, peer: &[u8]) -> Vec<u8> {
        self.secret.dh.agree(peer[..32].try_into().unwrap()).unwrap().to_vec()
    }

    fn decapsulate(&self, ciphertext: &[u8]) -> Vec<u8> {
        self.secret.decapsulate(ciphertext.try_into().unwrap(), &ANY_POINT).unwrap()[..32].to_vec()
    }
}

/// The 1,216 bytes in a `.pub` line.
pub fn public_bytes(line: &str) -> Vec<u8> {
    STANDARD.decode(line.split_whitespace().nth(1).unwrap()).unwrap()
}

/// The frames of a flight, each with its length.
pub fn frames(mut flight: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    while let Some(length) = flight.first_chunk() {
        let frame;
        (frame, flight) = flight.split_at(4 + u32::from_be_bytes(*length) as usize);
        frames.push(frame);
    }
    frames
}

impl<'a> Bob<'a> {
    pub fn flight_1(own: &'a Keys, alice: &[u8], edit: Edit<'_>) -> (Self, Vec<u8>) {
        let (mut schedule, ephemeral) = (Schedule::new(None), Keys::generate());
        let (identity_ciphertext, secret) = encapsulate(&alice[32..]);
        let mut hello = Hello {
            version: 1,
            suite: Suite::Hybrid.into(),
            server_fingerprint: Sha256::digest(alice).to_vec(),
            x25519: ephemeral.public[..32].to_vec(),
            mlkem_key: ephemeral.public[32..].to_vec(),
            identity_ciphertext,
        };
        edit(Part::Hello(&mut hello));
        let mut flight = schedule.send(FrameBody::Hello(hello));
        mix(&mut schedule, 1, vec![secret, ephemeral.dh(alice)], edit);
        let mut public_key = own.public.clone();
        edit(Part::PublicKey(&mut public_key));
        flight.extend(seal(
            &mut schedule,
            "introduction",
            Introduction { public_key, ..Introduction::default() },
            edit,
        ));
        (Self { schedule, own, ephemeral }, flight)
    }

    /// Gives `None` if Alice's challenge does not open.
    pub fn flight_3(self, flight_2: &[u8], edit: Edit<'_>) -> Option<(Secrets, Vec<u8>)> {
        let Self { mut schedule, own, ephemeral } = self;
        let frames = frames(flight_2);
        let FrameBody::Offer(offer) = frame::decode(frames[0]).unwrap() else { panic!("no Offer") };
        schedule.absorb(frames[0]);
        mix(
            &mut schedule,
            2,
            vec![ephemeral.decapsulate(&offer.mlkem_ciphertext), ephemeral.dh(&offer.x25519)],
            edit,
        );
        let challenge: Challenge = schedule.open("challenge", frames[1]).ok()?;

        let public =
            PublicKey::from_bytes(offer.params().set()?.params(), &offer.public_matrix).unwrap();
        let (ciphertext, x) = public.encapsulate(&mut rand::rng());
        let mut encapsulation = Encapsulation { ciphertext: ciphertext.to_bytes() };
        edit(Part::Encapsulation(&mut encapsulation));
        let mut flight = schedule.send(FrameBody::Encapsulation(encapsulation));
        let secrets = vec![
            own.decapsulate(&challenge.identity_ciphertext),
            own.dh(&offer.x25519),
            x.as_bytes().to_vec(),
        ];
        mix(&mut schedule, 3, secrets, edit);
        flight.extend(seal(&mut schedule, "confirm", Confirm {}, edit));
        Some((schedule.finish(), flight))
    }
}

impl Alice {
    /// Gives `None` if Bob's introduction does not open.
    pub fn flight_2(own: &Keys, flight_1: &[u8], edit: Edit<'_>) -> Option<(Self, Vec<u8>)> {
        let (mut schedule, ephemeral, frames) =
            (Schedule::new(None), Keys::generate(), frames(flight_1));
        let FrameBody::Hello(hello) = frame::decode(frames[0]).unwrap() else { panic!("no Hello") };
        schedule.absorb(frames[0]);
        mix(
            &mut schedule,
            1,
            vec![own.decapsulate(&hello.identity_ciphertext), own.dh(&hello.x25519)],
            edit,
        );
        let bob = schedule.open::<Introduction>("introduction", frames[1]).ok()?.public_key;

        let (public, private) = tercet_core::generate(ParamSet::D205.params(), &mut rand::rng());
        let (mlkem_ciphertext, secret) = encapsulate(&hello.mlkem_key);
        let x25519 = ephemeral.public[..32].to_vec();
        let mut offer = Offer {
            params: Params::D205.into(),
            public_matrix: public.to_bytes(),
            x25519,
            mlkem_ciphertext,
        };
        edit(Part::Offer(&mut offer));
        let mut flight = schedule.send(FrameBody::Offer(offer));
        mix(&mut schedule, 2, vec![secret, ephemeral.dh(&hello.x25519)], edit);
        let (mut identity_ciphertext, secret) = encapsulate(&bob[32..]);
        edit(Part::IdentityCiphertext(&mut identity_ciphertext));
        flight.extend(seal(
            &mut schedule,
            "challenge",
            Challenge { identity_ciphertext, ..Default::default() },
            edit,
        ));
        Some((Self { schedule, private, proof: vec![secret, ephemeral.dh(&bob)] }, flight))
    }

    /// Gives `None` if Bob's confirmation does not open.
    pub fn finish(mut self, flight_3: &[u8], edit: Edit<'_>) -> Option<Secrets> {
        let frames = frames(flight_3);
        let FrameBody::Encapsulation(sent) = frame::decode(frames[0]).unwrap() else {
            panic!("no Encapsulation")
        };
        self.schedule.absorb(frames[0]);
        let ciphertext = Ciphertext::from_bytes(ParamSet::D205.params(), &sent.ciphertext).ok()?;
        self.proof.push(self.private.decapsulate(&ciphertext).unwrap().as_bytes().to_vec());
        mix(&mut self.schedule, 3, self.proof, edit);
        self.schedule.open::<Confirm>("confirm", frames[1]).ok()?;
        Some(self.schedule.finish())
    }
}

fn encapsulate(key: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let key = HybridKey::new(ANY_POINT, key.try_into().unwrap()).unwrap();
    let (ciphertext, secrets) = key.encapsulate(&DhSecret::generate().unwrap()).unwrap();
    (ciphertext, secrets[..32].to_vec())
}

fn mix(schedule: &mut Schedule, flight: usize, mut secrets: Vec<Vec<u8>>, edit: Edit<'_>) {
    edit(Part::Mix(flight, &mut secrets));
    schedule.mix(&[&secrets.concat()]);
}

fn seal(
    schedule: &mut Schedule,
    label: &'static str,
    message: impl Message,
    edit: Edit<'_>,
) -> Vec<u8> {
    let mut bytes = message.encode_to_vec();
    edit(Part::Sealed(label, &mut bytes));
    schedule.seal(label, bytes).unwrap()
}
