//! Each end of the handshake against a peer who misbehaves, and over a wire that does.

mod rogue;

use std::sync::LazyLock;

use rogue::{Edit, Keys, Part, frames};
use tercet_core::ParamSet;
use tercet_proto::Psk;
use tercet_proto::internal::protocol::error::{HandshakeError, HandshakeError::*, Stage};
use tercet_proto::internal::protocol::handshake::{AliceSuite, BobSuite, Handshake, Next, Session};
use tercet_proto::internal::protocol::schedule::Exporter;
use tercet_proto::internal::protocol::wire::{FrameBody, Hello, Reason, Refusal, Suite};
use tercet_proto::internal::protocol::{frame, key::KeyRequest, memory, memory::deliver};

static ALICE: LazyLock<Keys> = LazyLock::new(Keys::generate);
static BOB: LazyLock<Keys> = LazyLock::new(Keys::generate);
const PAPER: (AliceSuite, BobSuite) = (AliceSuite::InsecurePaperOnly, BobSuite::InsecurePaperOnly);

fn hybrid() -> (AliceSuite, BobSuite) {
    with_psks(None, None)
}

fn with_psks(alice: Option<char>, bob: Option<char>) -> (AliceSuite, BobSuite) {
    let psk = |letter: char| format!("{}A=", letter.to_string().repeat(42)).parse::<Psk>().unwrap();
    let server = ALICE.identity().public().clone();
    (
        AliceSuite::Hybrid {
            identities: vec![Keys::generate().identity(), ALICE.identity()],
            psk: alice.map(psk),
        },
        BobSuite::Hybrid { identity: BOB.identity().into(), server, psk: bob.map(psk) },
    )
}

fn run(
    (alice, bob): &(AliceSuite, BobSuite),
    wire: impl FnMut(usize, &mut Vec<u8>),
) -> Result<(Session, Session), HandshakeError> {
    memory::handshake(alice, ParamSet::D205, bob, wire)
}

fn record_flights(suites: &(AliceSuite, BobSuite)) -> Vec<Vec<u8>> {
    let mut flights = Vec::new();
    run(suites, |_, flight| flights.push(flight.clone())).unwrap();
    flights
}

fn exported(exporter: &Exporter) -> Vec<u8> {
    exporter.export(&KeyRequest::new("", 32).unwrap()).as_bytes().to_vec()
}

/// The real Alice's error, if any, and otherwise whether the rogue shares her keys.
fn alice_meets(own: &Keys, edit: Edit<'_>) -> Result<bool, HandshakeError> {
    let suite = hybrid().0;
    let (bob, flight) = rogue::Bob::flight_1(own, &ALICE.public, edit);
    let alice = deliver(Handshake::alice(&suite, ParamSet::D205).next, &flight)?;
    let Some((secrets, flight)) = bob.flight_3(&alice.flight, edit) else { return Ok(false) };
    let Next::Finished(session) = deliver(alice.next, &flight)?.next else { panic!("unfinished") };
    assert_eq!(session.peer, Some(own.identity().public().fingerprint()));
    Ok(exported(&session.exporter) == exported(&secrets.exporter)
        && session.id == secrets.session_id)
}

fn bob_meets(own: &Keys, edit: Edit<'_>) -> Result<bool, HandshakeError> {
    let suite = hybrid().1;
    let bob = Handshake::bob(&suite)?;
    let Some((alice, flight)) = rogue::Alice::flight_2(own, &bob.flight, edit) else {
        return Ok(false);
    };
    let bob = deliver(bob.next, &flight)?;
    let Next::Finished(session) = bob.next else { panic!("unfinished") };
    assert_eq!(session.peer, Some(own.identity().public().fingerprint()));
    Ok(alice
        .finish(&bob.flight, edit)
        .is_some_and(|secrets| exported(&session.exporter) == exported(&secrets.exporter)))
}

/// An edit that does `$action` to the part that matches `$part`.
macro_rules! on {
    ($part:pat => $action:expr) => {
        &|part: Part<'_>| {
            if let $part = part {
                $action;
            }
        }
    };
}

#[test]
fn both_ends_agree_in_every_suite_and_set() {
    let mut keys = std::collections::HashSet::new();
    for (alice, bob) in [hybrid(), with_psks(Some('a'), Some('a')), PAPER] {
        for set in ParamSet::ALL {
            let (at_alice, at_bob) = memory::handshake(&alice, *set, &bob, |_, _| {}).unwrap();
            assert_eq!(
                (exported(&at_alice.exporter), at_alice.id),
                (exported(&at_bob.exporter), at_bob.id)
            );
            assert_eq!(at_alice.peer.is_some(), matches!(alice, AliceSuite::Hybrid { .. }));
            assert!(keys.insert(exported(&at_bob.exporter)));
        }
    }
}

#[test]
fn each_end_agrees_with_the_second_implementation() {
    assert_eq!((alice_meets(&BOB, &|_| {}), bob_meets(&ALICE, &|_| {})), (Ok(true), Ok(true)));
}

#[test]
fn unknown_fields_are_ignored_but_authenticated() {
    const FIELD_15: [u8; 2] = [15 << 3, 1];
    let edit: Edit<'_> = on!(Part::Sealed(_, message) => message.extend(FIELD_15));
    assert_eq!((alice_meets(&BOB, edit), bob_meets(&ALICE, edit)), (Ok(true), Ok(true)));
    for (number, label) in [(1, "introduction"), (2, "challenge"), (3, "confirm")] {
        let error = run(&hybrid(), |flight_number, flight| {
            if flight_number == number {
                let [clear, sealed] = frames(flight)[..] else { panic!() };
                *flight = [&(clear.len() as u32 - 2).to_be_bytes(), &clear[4..], &FIELD_15, sealed]
                    .concat();
            }
        });
        assert_eq!(error.err(), Some(BadSeal(label)));
    }
}

#[test]
fn nothing_that_serves_one_connection_is_used_again() {
    let suites = hybrid();
    let fields = || {
        let flights = record_flights(&suites);
        let clear = |number: usize| frame::decode(frames(&flights[number])[0]).unwrap();
        let (FrameBody::Hello(hello), FrameBody::Offer(offer)) = (clear(0), clear(1)) else {
            panic!()
        };
        [
            hello.x25519,
            hello.mlkem_key,
            hello.identity_ciphertext,
            offer.x25519,
            offer.public_matrix,
        ]
    };
    assert!(fields().iter().zip(fields()).all(|(first, second)| *first != second));
}

#[test]
fn leaving_any_secret_out_of_any_mix_parts_the_ends() {
    for (flight, secret) in [(1, 0), (1, 1), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2)] {
        let edit: Edit<'_> = &|part| match part {
            Part::Mix(number, secrets) if number == flight => drop(secrets.remove(secret)),
            _ => {}
        };
        let expected = match flight {
            1 => (Err(BadSeal("introduction")), Ok(false)),
            2 => (Ok(false), Err(BadSeal("challenge"))),
            _ => (Err(BadSeal("confirm")), Ok(false)),
        };
        assert_eq!(
            (alice_meets(&BOB, edit), bob_meets(&ALICE, edit)),
            expected,
            "secret {secret} of mix {flight}"
        );
    }
}

#[test]
fn an_identity_cannot_be_claimed_without_both_its_secrets() {
    let eve = Keys::generate();
    for stolen in [0..1216, 0..32, 32..1216] {
        let claim = on!(Part::PublicKey(key) => key[stolen.clone()].copy_from_slice(&BOB.public[stolen.clone()]));
        assert_eq!(alice_meets(&eve, claim), Err(BadSeal("confirm")));
    }
    assert_eq!(bob_meets(&eve, &|_| {}), Ok(false));
}

#[test]
fn ends_that_are_set_up_differently_are_told_why() {
    let stranger = AliceSuite::Hybrid { identities: vec![Keys::generate().identity()], psk: None };
    let cases = [
        (with_psks(Some('a'), Some('b')), BadSeal("introduction")),
        (with_psks(Some('a'), None), BadSeal("introduction")),
        (with_psks(None, Some('b')), BadSeal("introduction")),
        ((stranger, hybrid().1), UnknownServerKey),
        ((PAPER.0, hybrid().1), Suite),
        ((hybrid().0, PAPER.1), Suite),
    ];
    for (suites, expected) in cases {
        assert_eq!(run(&suites, |_, _| {}).err(), Some(expected));
    }
}

#[test]
fn every_field_is_refused_when_missing_short_or_long() {
    let resizes: [fn(&mut Vec<u8>); 3] =
        [Vec::clear, |field| field.truncate(field.len() - 1), |field| field.push(0)];
    for resize in resizes {
        let from_bob: [(&str, Edit<'_>); 6] = [
            (
                "server_fingerprint",
                on!(Part::Hello(hello) => resize(&mut hello.server_fingerprint)),
            ),
            ("x25519", on!(Part::Hello(hello) => resize(&mut hello.x25519))),
            ("mlkem_key", on!(Part::Hello(hello) => resize(&mut hello.mlkem_key))),
            (
                "identity_ciphertext",
                on!(Part::Hello(hello) => resize(&mut hello.identity_ciphertext)),
            ),
            ("public_key", on!(Part::PublicKey(key) => resize(key))),
            ("ciphertext", on!(Part::Encapsulation(sent) => resize(&mut sent.ciphertext))),
        ];
        for (field, edit) in from_bob {
            assert_eq!(alice_meets(&BOB, edit), Err(BadField(field)));
        }
        let from_alice: [(&str, Edit<'_>); 4] = [
            ("public_matrix", on!(Part::Offer(offer) => resize(&mut offer.public_matrix))),
            ("x25519", on!(Part::Offer(offer) => resize(&mut offer.x25519))),
            ("mlkem_ciphertext", on!(Part::Offer(offer) => resize(&mut offer.mlkem_ciphertext))),
            (
                "identity_ciphertext",
                on!(Part::IdentityCiphertext(ciphertext) => resize(ciphertext)),
            ),
        ];
        for (field, edit) in from_alice {
            assert_eq!(bob_meets(&ALICE, edit), Err(BadField(field)));
        }
    }
}

#[test]
fn bad_values_are_refused() {
    // The first 12-bit coefficient becomes 3329, the least that is out of range; or the last, 4080 or more.
    let first_too_large = |key: &mut [u8]| (key[0], key[1]) = (0x01, key[1] & 0xf0 | 0x0d);
    let from_bob: [(HandshakeError, Edit<'_>); 10] = [
        (Version(0), on!(Part::Hello(hello) => hello.version = 0)),
        (Version(2), on!(Part::Hello(hello) => *hello = Hello { version: 2, ..Hello::default() })),
        (Suite, on!(Part::Hello(hello) => hello.suite = 0)),
        (Suite, on!(Part::Hello(hello) => hello.suite = 9)),
        (InvalidKemKey, on!(Part::Hello(hello) => first_too_large(&mut hello.mlkem_key))),
        (InvalidKemKey, on!(Part::Hello(hello) => hello.mlkem_key[1151] = 0xff)),
        (InvalidKemKey, on!(Part::PublicKey(key) => first_too_large(&mut key[32..]))),
        (BadField("ciphertext"), on!(Part::Encapsulation(sent) => sent.ciphertext[78] |= 0x02)),
        (Malformed, on!(Part::Sealed("introduction", message) => message.push(0xff))),
        (Malformed, on!(Part::Sealed("confirm", message) => message.push(0xff))),
    ];
    for (expected, edit) in from_bob {
        assert_eq!(alice_meets(&BOB, edit), Err(expected));
    }
    let from_alice: [(HandshakeError, Edit<'_>); 5] = [
        (UnknownParams, on!(Part::Offer(offer) => offer.params = 0)),
        (UnknownParams, on!(Part::Offer(offer) => offer.params = 5)),
        (BadField("public_matrix"), on!(Part::Offer(offer) => offer.params = 2)),
        (BadField("public_matrix"), on!(Part::Offer(offer) => offer.public_matrix[78] |= 0x80)),
        (Malformed, on!(Part::Sealed("challenge", message) => message.push(0xff))),
    ];
    for (expected, edit) in from_alice {
        assert_eq!(bob_meets(&ALICE, edit), Err(expected));
    }
}

#[test]
fn low_order_points_are_refused_wherever_they_stand() {
    let points = [
        "00".repeat(32),
        format!("01{}", "00".repeat(31)),
        format!("ec{}7f", "ff".repeat(30)),
        format!("ed{}7f", "ff".repeat(30)),
        format!("ee{}7f", "ff".repeat(30)),
        "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800".into(),
        "5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157".into(),
    ];
    for point in points.map(|point| hex::decode(point).unwrap()) {
        assert_eq!(
            alice_meets(&BOB, on!(Part::Hello(hello) => hello.x25519 = point.clone())),
            Err(LowOrderPoint)
        );
        assert_eq!(
            alice_meets(&BOB, on!(Part::PublicKey(key) => key[..32].copy_from_slice(&point))),
            Err(LowOrderPoint)
        );
        assert_eq!(
            bob_meets(&ALICE, on!(Part::Offer(offer) => offer.x25519 = point.clone())),
            Err(LowOrderPoint)
        );
    }
}

#[test]
fn frames_that_are_repeated_swapped_replayed_or_reflected_are_refused() {
    let suites = hybrid();
    let old = record_flights(&suites);
    let refusal = frame::encode(FrameBody::Refusal(Refusal { reason: Reason::Suite.into() }));
    // A flight is rebuilt from: its own Clear and Sealed frames, the same of an old handshake in
    // lower case, the Previous flight, a Refusal, an Empty frame, or a Tiny sealed one.
    let cases = [
        (1, "CC", OutOfOrder),
        (2, "CC", OutOfOrder),
        (3, "CC", OutOfOrder),
        (1, "SC", OutOfOrder),
        (2, "SC", OutOfOrder),
        (3, "SC", OutOfOrder),
        (1, "Cs", BadSeal("introduction")),
        (1, "cS", BadSeal("introduction")),
        (1, "cs", BadSeal("challenge")),
        (2, "cs", BadSeal("challenge")),
        (2, "Cs", BadSeal("challenge")),
        (3, "cs", BadSeal("confirm")),
        (3, "cS", BadSeal("confirm")),
        (2, "P", OutOfOrder),
        (3, "P", Oversized),
        (1, "R", OutOfOrder),
        (2, "R", Refused(Reason::Suite)),
        (2, "CR", OutOfOrder),
        (3, "R", OutOfOrder),
        (1, "E", Malformed),
        (2, "E", Malformed),
        (3, "CE", Malformed),
        (3, "CT", BadSeal("confirm")),
        (1, "", Closed(Stage::Hello)),
        (1, "C", Closed(Stage::Introduction)),
        (2, "", Closed(Stage::Offer)),
        (2, "C", Closed(Stage::Challenge)),
        (3, "", Closed(Stage::Encapsulation)),
        (3, "C", Closed(Stage::Confirm)),
    ];
    for (target, recipe, expected) in cases {
        let mut previous = Vec::new();
        let outcome = run(&suites, |number, flight| {
            let piece = |letter| match letter {
                'C' | 'S' => frames(flight)[usize::from(letter == 'S')].to_vec(),
                'c' | 's' => frames(&old[number - 1])[usize::from(letter == 's')].to_vec(),
                'P' => previous.clone(),
                'R' => refusal.clone(),
                'T' => frame::encode(FrameBody::Sealed(vec![0; 15])),
                _ => vec![0; 4],
            };
            if number == target {
                *flight = recipe.chars().flat_map(piece).collect();
            }
            previous = flight.clone();
        });
        assert_eq!(outcome.err(), Some(expected), "{recipe} in flight {target}");
    }
}

#[test]
fn a_frames_limit_is_checked_on_its_length_alone() {
    for (target, limit, stage) in
        [(1, 8192u32, Stage::Hello), (2, 262_144, Stage::Offer), (3, 8192, Stage::Encapsulation)]
    {
        for (length, expected) in
            [(limit, Closed(stage)), (limit + 1, Oversized), (u32::MAX, Oversized)]
        {
            let outcome = run(&hybrid(), |number, flight| {
                if number == target {
                    *flight = length.to_be_bytes().into();
                }
            });
            assert_eq!(outcome.err(), Some(expected));
        }
    }
}

#[test]
fn a_suite_cannot_be_changed_in_transit() {
    let paper_hello = record_flights(&PAPER).swap_remove(0);
    let downgrade = |number, flight: &mut Vec<u8>| {
        if number == 1 {
            flight.clone_from(&paper_hello);
        }
    };
    assert_eq!(run(&hybrid(), downgrade).err(), Some(Suite));
    // Even an Alice who answers in the paper-only suite cannot draw a hybrid Bob into it.
    assert_eq!(run(&(PAPER.0, hybrid().1), downgrade).err(), Some(BadField("x25519")));
}

#[test]
fn the_paper_only_suite_refuses_the_hybrid_fields() {
    let cases = [
        (1, "server_fingerprint"),
        (1, "x25519"),
        (1, "mlkem_key"),
        (1, "identity_ciphertext"),
        (2, "x25519"),
        (2, "mlkem_ciphertext"),
    ];
    for (target, field) in cases {
        let outcome = run(&PAPER, |number, flight| {
            let mut body = frame::decode(frames(flight)[0]).unwrap();
            let value = match (&mut body, field) {
                _ if number != target => return,
                (FrameBody::Hello(hello), _) if hello.suite() != Suite::PaperOnly => panic!(),
                (FrameBody::Hello(hello), "server_fingerprint") => &mut hello.server_fingerprint,
                (FrameBody::Hello(hello), "x25519") => &mut hello.x25519,
                (FrameBody::Hello(hello), "mlkem_key") => &mut hello.mlkem_key,
                (FrameBody::Hello(hello), _) => &mut hello.identity_ciphertext,
                (FrameBody::Offer(offer), "x25519") => &mut offer.x25519,
                (FrameBody::Offer(offer), _) => &mut offer.mlkem_ciphertext,
                _ => panic!(),
            };
            value.resize(32, 9);
            *flight = frame::encode(body);
        });
        assert_eq!(outcome.err(), Some(BadField(field)));
    }
}

fn no_damage_goes_unnoticed(damage: fn(&mut Vec<u8>, usize)) {
    for suites in [hybrid(), PAPER] {
        for (target, flight) in (1..).zip(record_flights(&suites)) {
            for offset in 0..flight.len() {
                let outcome = run(&suites, |number, flight| {
                    if number == target {
                        damage(flight, offset);
                    }
                });
                assert!(outcome.is_err(), "flight {target}, offset {offset}");
            }
        }
    }
}

#[test]
fn bad_wire_a_flipped_bit_in_any_byte_fails_the_handshake() {
    no_damage_goes_unnoticed(|flight, offset| flight[offset] ^= 1 << (offset % 8));
}

#[test]
fn bad_wire_a_cut_at_any_offset_fails_the_handshake() {
    no_damage_goes_unnoticed(Vec::truncate);
}

#[test]
fn a_timeout_names_who_was_awaited_and_for_what() {
    assert_eq!(Timeout(Stage::Confirm).to_string(), "timed out waiting for the client's Confirm");
    assert_eq!(
        Timeout(Stage::Challenge).to_string(),
        "timed out waiting for the daemon's Challenge"
    );
}
