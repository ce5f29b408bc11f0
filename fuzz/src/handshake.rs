use std::sync::LazyLock;

use bytes::BytesMut;
use tercet_core::ParamSet;
use tercet_proto::Identity;
use tercet_proto::internal::protocol::handshake::{AliceSuite, BobSuite, Handshake, Next};
use tercet_proto::internal::protocol::{error::Stage, frame, memory, memory::deliver};

use crate::rogue::{self, Keys, Part};

static KEYS: LazyLock<[Keys; 2]> = LazyLock::new(|| [Keys::generate(), Keys::generate()]);
static SUITES: LazyLock<(AliceSuite, BobSuite)> =
    LazyLock::new(|| suites(KEYS[0].identity(), KEYS[1].identity()));
/// With fixed identities, so that recorded flights still open in another process.
static RECORDED: LazyLock<[(AliceSuite, BobSuite); 2]> = LazyLock::new(|| {
    let [alice, bob] =
        [include_str!("../../e2e/fixtures/v1/alice"), include_str!("../../e2e/fixtures/v1/bob")];
    [
        suites(alice.parse().unwrap(), bob.parse().unwrap()),
        (AliceSuite::InsecurePaperOnly, BobSuite::InsecurePaperOnly),
    ]
});

/// Raw bytes off the wire: any segmentation gives the same frames, and no end finishes on them.
pub fn frames(data: &[u8]) {
    let split = |piece: usize| {
        let (mut buffer, mut frames) = (BytesMut::new(), Vec::new());
        for piece in data.chunks(piece) {
            buffer.extend_from_slice(piece);
            loop {
                match frame::split(&mut buffer, Stage::Offer) {
                    Ok(Some(frame)) => frames.push(frame),
                    Ok(None) => break,
                    Err(_) => return frames,
                }
            }
        }
        frames
    };
    let whole = split(usize::MAX);
    assert!(whole == split(1 + data.len() / 7) && data.starts_with(&whole.concat()));
    for body in whole.iter().filter_map(|frame| frame::decode(frame).ok()) {
        assert_eq!(frame::decode(&frame::encode(body.clone())), Ok(body));
    }
    for (alice, bob) in &*RECORDED {
        let ends = [
            (Handshake::alice(alice, ParamSet::D205), false),
            (Handshake::bob(bob).unwrap(), matches!(bob, BobSuite::InsecurePaperOnly)),
        ];
        for (start, takes_any_offer) in ends {
            let fed = whole.iter().try_fold(start.next, |end, frame| match end {
                Next::Waiting(handshake) => handshake.receive(frame).map(|step| step.next),
                finished => Ok(finished),
            });
            assert!(takes_any_offer || !matches!(fed, Ok(Next::Finished(_))));
        }
    }
}

/// The real Alice, against a Bob who changes one part and seals it properly. If she finishes, it
/// must be with him.
pub fn alice(data: &[u8]) {
    let edit = |part: Part<'_>| apply(data, part);
    let (bob, flight) = rogue::Bob::flight_1(&KEYS[1], &KEYS[0].public, &edit);
    let Ok(alice) = deliver(Handshake::alice(&SUITES.0, ParamSet::D205).next, &flight) else {
        return;
    };
    let Some((secrets, flight)) = bob.flight_3(&alice.flight, &edit) else { return };
    if let Ok(Next::Finished(session)) = deliver(alice.next, &flight).map(|step| step.next) {
        assert_eq!(session.id, secrets.session_id);
    }
}

/// The real Bob, against such an Alice. If she can finish too, they must agree.
pub fn bob(data: &[u8]) {
    let edit = |part: Part<'_>| apply(data, part);
    let bob = Handshake::bob(&SUITES.1).unwrap();
    let (alice, flight) = rogue::Alice::flight_2(&KEYS[0], &bob.flight, &edit).unwrap();
    let Ok(bob) = deliver(bob.next, &flight) else { return };
    let Next::Finished(session) = bob.next else { panic!("he answered without finishing") };
    assert!(
        alice.finish(&bob.flight, &|_| {}).is_none_or(|secrets| secrets.session_id == session.id)
    );
}

pub fn frame_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (alice, bob) in &*RECORDED {
        memory::handshake(alice, ParamSet::D205, bob, |_, flight| seeds.push(flight.clone()))
            .unwrap();
        seeds.push([&seeds[seeds.len() - 3][..], &seeds[seeds.len() - 1]].concat());
    }
    seeds
}

pub fn edit_seeds() -> Vec<Vec<u8>> {
    (0..15).flat_map(|field| (0..3).map(move |how| vec![field, how, 0, 3, 1, 2])).collect()
}

fn suites(alice: Identity, bob: Identity) -> (AliceSuite, BobSuite) {
    let bob = BobSuite::Hybrid { identity: bob.into(), server: alice.public().clone(), psk: None };
    (AliceSuite::Hybrid { identities: vec![alice], psk: None }, bob)
}

/// `data` picks a field, a way to change it, an offset, and the bytes to change it with.
fn apply(data: &[u8], part: Part<'_>) {
    let [field, how, high, low, bytes @ ..] = data else { return };
    let number = u16::from_be_bytes([*high, *low]);
    let target = match (field % 15, part) {
        (0, Part::Hello(hello)) => {
            return (hello.version, hello.suite) = ((*high).into(), (*low).into());
        }
        (1, Part::Hello(hello)) => &mut hello.server_fingerprint,
        (2, Part::Hello(hello)) => &mut hello.x25519,
        (3, Part::Hello(hello)) => &mut hello.mlkem_key,
        (4, Part::Hello(hello)) => &mut hello.identity_ciphertext,
        (5, Part::Offer(offer)) => return offer.params = number.into(),
        (6, Part::Offer(offer)) => &mut offer.public_matrix,
        (7, Part::Offer(offer)) => &mut offer.x25519,
        (8, Part::Offer(offer)) => &mut offer.mlkem_ciphertext,
        (9, Part::Encapsulation(sent)) => &mut sent.ciphertext,
        (10, Part::PublicKey(value)) | (11, Part::IdentityCiphertext(value)) => value,
        (12, Part::Sealed("introduction", value))
        | (13, Part::Sealed("challenge", value))
        | (14, Part::Sealed("confirm", value)) => value,
        _ => return,
    };
    let at = usize::from(number) % (target.len() + 1);
    match how % 3 {
        0 => target[at..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new),
        1 => drop(target.splice(at.., bytes.iter().copied())),
        _ => target.extend(bytes),
    }
}
