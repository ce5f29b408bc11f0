//! The handshake, to be read beside `docs/protocol.md`.
//!
//! There is one type for each frame that an end waits for, consumed when that frame arrives. A and
//! B are the identities of Alice and Bob, a and b their ephemeral keys, and x the paper's secret.

use std::fmt;

use prost::Message;
use tercet_core::{Ciphertext, ParamSet, PrivateKey, PublicKey};
use zeroize::Zeroizing;

use crate::{
    Fingerprint, Identity, Psk, PublicIdentity,
    exchange::{DH_LEN, DhSecret, KEM_CIPHERTEXT_LEN, KEM_KEY_LEN, KemKey, KemSecret},
    frame,
    schedule::{Exporter, Schedule, Secret},
    wire::{
        Challenge, Confirm, Encapsulation, FrameBody, Hello, Introduction, Offer, Params, Reason,
        Suite, VERSION,
    },
};

/// What Bob brings to a handshake.
#[derive(Debug, Clone)]
pub enum BobSuite {
    Hybrid { identity: Box<Identity>, server: PublicIdentity, psk: Option<Psk> },
    InsecurePaperOnly,
}

/// What Alice brings to a handshake.
#[derive(Debug, Clone)]
pub enum AliceSuite {
    Hybrid { identities: Vec<Identity>, psk: Option<Psk> },
    InsecurePaperOnly,
}

/// One end of a handshake, waiting for a frame.
pub struct Handshake<'a>(Box<State<'a>>);

/// What follows from a frame.
pub struct Step<'a> {
    /// Bytes to send in one write, or none.
    pub flight: Vec<u8>,
    pub next: Next<'a>,
}

pub enum Next<'a> {
    Waiting(Handshake<'a>),
    Finished(Session),
}

/// The result of a handshake in which every check has passed.
#[non_exhaustive]
pub struct Session {
    pub sending: Secret,
    pub receiving: Secret,
    pub exporter: Exporter,
    pub id: [u8; 16],
    /// The identity that the peer has proved. The paper-only suite has none.
    pub peer: Option<Fingerprint>,
}

/// The frame that an end is waiting for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Hello,
    Introduction,
    Offer,
    Challenge,
    Encapsulation,
    Confirm,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HandshakeError {
    // The peer is set up differently.
    #[error("the peer speaks protocol version {0}, not 1")]
    Version(u32),
    #[error("the peer uses another suite; --insecure-paper-only must be on both ends or neither")]
    Suite,
    #[error("the client expects a server key that this daemon does not hold")]
    UnknownServerKey,
    #[error("the daemon offers a parameter set that this version does not know")]
    UnknownParams,
    /// Unauthenticated, so no more than a hint.
    #[error("the daemon refused the handshake ({})", .0.as_str_name())]
    Refused(Reason),

    // The peer misbehaved, or the bytes were changed on the way.
    #[error("a frame is over the size limit")]
    Oversized,
    #[error("a frame cannot be decoded")]
    Malformed,
    #[error("a frame came out of order")]
    OutOfOrder,
    #[error("the field {0} has the wrong length or padding")]
    BadField(&'static str),
    #[error("an X25519 key is a low-order point")]
    LowOrderPoint,
    #[error("an ML-KEM key fails the FIPS 203 check")]
    InvalidKemKey,
    #[error(
        "the sealed {0} does not open: a different pre-shared key, a false identity or a changed byte"
    )]
    BadSeal(&'static str),

    // The connection, or this end.
    #[error("timed out waiting for {0}")]
    Timeout(Stage),
    #[error("the connection ended while waiting for {0}")]
    Closed(Stage),
    #[error("the daemon is at a limit")]
    Busy,
    #[error("the cryptographic library failed")]
    Internal,
}

impl<'a> Handshake<'a> {
    /// Starts Alice's end.
    pub fn alice(suite: &'a AliceSuite, set: ParamSet) -> Step<'a> {
        Step::waiting(Vec::new(), State::Hello(AwaitingHello { suite, set }))
    }

    /// Starts Bob's end, with flight 1.
    pub fn bob(suite: &'a BobSuite) -> Result<Step<'a>, HandshakeError> {
        let BobSuite::Hybrid { identity, server, psk } = suite else {
            let mut schedule = Schedule::new(None);
            let hello =
                Hello { version: VERSION, suite: Suite::PaperOnly.into(), ..Hello::default() };
            let flight = schedule.send(FrameBody::Hello(hello));
            return Ok(Step::waiting(flight, State::Offer(AwaitingOffer { schedule, keys: None })));
        };

        let (dh, kem) = (DhSecret::generate()?, KemSecret::generate()?);
        let (identity_ciphertext, kem_secret) = server.kem.encapsulate()?;
        let mut schedule = Schedule::new(psk.as_ref());
        let mut flight = schedule.send(FrameBody::Hello(Hello {
            version: VERSION,
            suite: Suite::Hybrid.into(),
            server_fingerprint: server.fingerprint().0.to_vec(),
            x25519: dh.public()?,
            mlkem_key: kem.public()?,
            identity_ciphertext,
        }));
        schedule.mix(&[kem_secret.as_ref(), &dh.agree(&server.dh)?]); // KEM(A) ‖ DH(b, A)
        let introduction = Introduction { public_key: identity.public().bytes.to_vec() };
        flight.extend(schedule.seal("introduction", introduction.encode_to_vec())?);

        let keys = Some(BobKeys { identity, server: server.fingerprint(), dh, kem });
        Ok(Step::waiting(flight, State::Offer(AwaitingOffer { schedule, keys })))
    }

    /// Takes one whole frame, with its length.
    pub fn receive(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        match *self.0 {
            State::Hello(state) => state.receive(frame),
            State::Introduction(state) => state.receive(frame),
            State::Offer(state) => state.receive(frame),
            State::Challenge(state) => state.receive(frame),
            State::Encapsulation(state) => state.receive(frame),
            State::Confirm(state) => state.receive(frame),
        }
    }

    pub fn stage(&self) -> Stage {
        match *self.0 {
            State::Hello(_) => Stage::Hello,
            State::Introduction(_) => Stage::Introduction,
            State::Offer(_) => Stage::Offer,
            State::Challenge(_) => Stage::Challenge,
            State::Encapsulation(_) => Stage::Encapsulation,
            State::Confirm(_) => Stage::Confirm,
        }
    }
}

impl Stage {
    /// The longest frame that may arrive now.
    pub fn max_frame_len(self) -> usize {
        match self {
            Self::Offer | Self::Challenge => frame::MAX_TOWARDS_BOB,
            _ => frame::MAX_TOWARDS_ALICE,
        }
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offer | Self::Challenge => write!(f, "the daemon's {self:?}"),
            _ => write!(f, "the client's {self:?}"),
        }
    }
}

enum State<'a> {
    Hello(AwaitingHello<'a>),
    Introduction(AwaitingIntroduction<'a>),
    Offer(AwaitingOffer<'a>),
    Challenge(AwaitingChallenge<'a>),
    Encapsulation(AwaitingEncapsulation),
    Confirm(AwaitingConfirm),
}

// Alice takes flight 1, and sends flight 2.

struct AwaitingHello<'a> {
    suite: &'a AliceSuite,
    set: ParamSet,
}

impl<'a> AwaitingHello<'a> {
    fn receive(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        let FrameBody::Hello(hello) = frame::decode(frame)? else {
            return Err(HandshakeError::OutOfOrder);
        };
        if hello.version != VERSION {
            return Err(HandshakeError::Version(hello.version));
        }
        match (self.suite, hello.suite()) {
            (AliceSuite::Hybrid { identities, psk }, Suite::Hybrid) => {
                let expected = Fingerprint(field("server_fingerprint", &hello.server_fingerprint)?);
                let identity =
                    identities.iter().find(|held| held.public().fingerprint() == expected);
                let identity = identity.ok_or(HandshakeError::UnknownServerKey)?;
                let mut schedule = Schedule::new(psk.as_ref());
                schedule.absorb(frame);
                let state = AwaitingIntroduction {
                    schedule,
                    identity,
                    set: self.set,
                    bob_dh: field("x25519", &hello.x25519)?,
                    bob_kem: KemKey::new(&field::<KEM_KEY_LEN>("mlkem_key", &hello.mlkem_key)?)?,
                    ciphertext: Box::new(field("identity_ciphertext", &hello.identity_ciphertext)?),
                };
                Ok(Step::waiting(Vec::new(), State::Introduction(state)))
            }
            (AliceSuite::InsecurePaperOnly, Suite::PaperOnly) => {
                field::<0>("server_fingerprint", &hello.server_fingerprint)?;
                field::<0>("x25519", &hello.x25519)?;
                field::<0>("mlkem_key", &hello.mlkem_key)?;
                field::<0>("identity_ciphertext", &hello.identity_ciphertext)?;
                let mut schedule = Schedule::new(None);
                schedule.absorb(frame);
                let (offer, private) = paper_offer(self.set);
                let flight = schedule.send(FrameBody::Offer(offer));
                let state = AwaitingEncapsulation { schedule, set: self.set, private, proof: None };
                Ok(Step::waiting(flight, State::Encapsulation(state)))
            }
            _ => Err(HandshakeError::Suite),
        }
    }
}

struct AwaitingIntroduction<'a> {
    schedule: Schedule,
    identity: &'a Identity,
    set: ParamSet,
    bob_dh: [u8; DH_LEN],
    bob_kem: KemKey,
    ciphertext: Box<[u8; KEM_CIPHERTEXT_LEN]>,
}

impl<'a> AwaitingIntroduction<'a> {
    fn receive(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        let Self { mut schedule, identity, set, bob_dh, .. } = self;
        let kem_secret = identity.kem.decapsulate(&self.ciphertext)?;
        schedule.mix(&[kem_secret.as_ref(), &identity.dh.agree(&bob_dh)?]); // KEM(A) ‖ DH(b, A)
        let introduction: Introduction = schedule.open("introduction", frame)?;
        let claimed = PublicIdentity::from_bytes(&introduction.public_key, None)?;

        let dh = DhSecret::generate()?;
        let (mlkem_ciphertext, kem_secret) = self.bob_kem.encapsulate()?;
        let (offer, private) = paper_offer(set);
        let offer = Offer { x25519: dh.public()?, mlkem_ciphertext, ..offer };
        let mut flight = schedule.send(FrameBody::Offer(offer));
        schedule.mix(&[kem_secret.as_ref(), &dh.agree(&bob_dh)?]); // KEM(b) ‖ DH(a, b)
        let (identity_ciphertext, kem_secret) = claimed.kem.encapsulate()?;
        flight
            .extend(schedule.seal("challenge", Challenge { identity_ciphertext }.encode_to_vec())?);

        let secrets = [kem_secret.as_ref(), &dh.agree(&claimed.dh)?].concat().into();
        let proof = Some(ExpectedProof { secrets, claimed: claimed.fingerprint() });
        Ok(Step::waiting(
            flight,
            State::Encapsulation(AwaitingEncapsulation { schedule, set, private, proof }),
        ))
    }
}

fn paper_offer(set: ParamSet) -> (Offer, PrivateKey) {
    let (public, private) = tercet_core::generate(set.params(), &mut rand::rng());
    let offer = Offer {
        params: Params::of(set).into(),
        public_matrix: public.to_bytes(),
        ..Offer::default()
    };
    (offer, private)
}

// Bob takes flight 2, and sends flight 3.

struct AwaitingOffer<'a> {
    schedule: Schedule,
    keys: Option<BobKeys<'a>>,
}

struct BobKeys<'a> {
    identity: &'a Identity,
    server: Fingerprint,
    dh: DhSecret,
    kem: KemSecret,
}

impl<'a> AwaitingOffer<'a> {
    fn receive(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        let offer = match frame::decode(frame)? {
            FrameBody::Offer(offer) => offer,
            FrameBody::Refusal(refusal) => return Err(HandshakeError::Refused(refusal.reason())),
            _ => return Err(HandshakeError::OutOfOrder),
        };
        let mut schedule = self.schedule;
        schedule.absorb(frame);
        let Some(BobKeys { identity, server, dh, kem }) = self.keys else {
            field::<0>("x25519", &offer.x25519)?;
            field::<0>("mlkem_ciphertext", &offer.mlkem_ciphertext)?;
            return confirm(schedule, &offer, &[], None);
        };

        let alice_dh = field("x25519", &offer.x25519)?;
        let kem_secret = kem.decapsulate(&field("mlkem_ciphertext", &offer.mlkem_ciphertext)?)?;
        schedule.mix(&[kem_secret.as_ref(), &dh.agree(&alice_dh)?]); // KEM(b) ‖ DH(a, b)
        let state = AwaitingChallenge { schedule, identity, server, alice_dh, offer };
        Ok(Step::waiting(Vec::new(), State::Challenge(state)))
    }
}

struct AwaitingChallenge<'a> {
    schedule: Schedule,
    identity: &'a Identity,
    server: Fingerprint,
    alice_dh: [u8; DH_LEN],
    offer: Offer,
}

impl<'a> AwaitingChallenge<'a> {
    fn receive(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        let Self { mut schedule, identity, .. } = self;
        // This proves Alice. Only after it does Bob touch P or his secret identity.
        let challenge: Challenge = schedule.open("challenge", frame)?;
        let ciphertext = field("identity_ciphertext", &challenge.identity_ciphertext)?;
        let kem_secret = identity.kem.decapsulate(&ciphertext)?;
        let proof =
            Zeroizing::new([kem_secret.as_ref(), &identity.dh.agree(&self.alice_dh)?].concat());
        confirm(schedule, &self.offer, &proof, Some(self.server))
    }
}

/// Flight 3. `proof` is KEM(B) ‖ DH(a, B), or empty in the paper-only suite.
fn confirm<'a>(
    mut schedule: Schedule,
    offer: &Offer,
    proof: &[u8],
    peer: Option<Fingerprint>,
) -> Result<Step<'a>, HandshakeError> {
    let set = offer.params().set().ok_or(HandshakeError::UnknownParams)?;
    let public = PublicKey::from_bytes(set.params(), &offer.public_matrix);
    let public = public.or(Err(HandshakeError::BadField("public_matrix")))?;
    let (ciphertext, x) = public.encapsulate(&mut rand::rng());
    let mut flight = schedule
        .send(FrameBody::Encapsulation(Encapsulation { ciphertext: ciphertext.to_bytes() }));
    schedule.mix(&[proof, x.as_bytes()]); // KEM(B) ‖ DH(a, B) ‖ x
    flight.extend(schedule.seal("confirm", Confirm {}.encode_to_vec())?);

    let secrets = schedule.finish();
    let session = Session {
        sending: secrets.bob_traffic,
        receiving: secrets.alice_traffic,
        exporter: secrets.exporter,
        id: secrets.session_id,
        peer,
    };
    Ok(Step { flight, next: Next::Finished(session) })
}

// Alice takes flight 3.

struct AwaitingEncapsulation {
    schedule: Schedule,
    set: ParamSet,
    private: PrivateKey,
    proof: Option<ExpectedProof>,
}

struct ExpectedProof {
    /// KEM(B) ‖ DH(a, B), which only the holder of the claimed identity can work out.
    secrets: Zeroizing<Vec<u8>>,
    claimed: Fingerprint,
}

impl AwaitingEncapsulation {
    fn receive<'a>(self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        let FrameBody::Encapsulation(message) = frame::decode(frame)? else {
            return Err(HandshakeError::OutOfOrder);
        };
        let x = Ciphertext::from_bytes(self.set.params(), &message.ciphertext)
            .and_then(|ciphertext| self.private.decapsulate(&ciphertext))
            .or(Err(HandshakeError::BadField("ciphertext")))?;
        let mut schedule = self.schedule;
        schedule.absorb(frame);
        let proof = self.proof.as_ref().map_or(&[][..], |proof| &proof.secrets);
        schedule.mix(&[proof, x.as_bytes()]); // KEM(B) ‖ DH(a, B) ‖ x
        let claimed = self.proof.map(|proof| proof.claimed);
        Ok(Step::waiting(Vec::new(), State::Confirm(AwaitingConfirm { schedule, claimed })))
    }
}

struct AwaitingConfirm {
    schedule: Schedule,
    claimed: Option<Fingerprint>,
}

impl AwaitingConfirm {
    fn receive<'a>(mut self, frame: &[u8]) -> Result<Step<'a>, HandshakeError> {
        // This proves Bob. Until now his identity was only a claim, and has not left this file.
        let Confirm {} = self.schedule.open("confirm", frame)?;
        let secrets = self.schedule.finish();
        let session = Session {
            sending: secrets.alice_traffic,
            receiving: secrets.bob_traffic,
            exporter: secrets.exporter,
            id: secrets.session_id,
            peer: self.claimed,
        };
        Ok(Step { flight: Vec::new(), next: Next::Finished(session) })
    }
}

impl<'a> Step<'a> {
    fn waiting(flight: Vec<u8>, state: State<'a>) -> Self {
        Self { flight, next: Next::Waiting(Handshake(Box::new(state))) }
    }
}

/// A field that must be exactly `N` bytes long.
fn field<const N: usize>(name: &'static str, bytes: &[u8]) -> Result<[u8; N], HandshakeError> {
    bytes.try_into().or(Err(HandshakeError::BadField(name)))
}
