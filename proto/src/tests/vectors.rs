//! The known answers of wire version 1. Every release must reproduce them.

use serde_json::Value;
use tercet_core::{Ciphertext, ParamSet, PublicKey, attack};

use super::secret;
use crate::protocol::handshake::{AliceSuite, BobSuite, Handshake, Next};
use crate::protocol::record::{self, ChannelError, Opener, PAYLOAD_START, Record, Sealer};
use crate::protocol::wire::{Challenge, Code, Confirm, ControlBody, FrameBody, Introduction};
use crate::protocol::{frame, key::KeyRequest, memory, schedule::Schedule, schedule::Secret};
use crate::{Identity, Psk, PublicIdentity};

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../tests/vectors/handshake.json")).unwrap()
}

fn bytes(value: &Value) -> Vec<u8> {
    hex::decode(value.as_str().unwrap()).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().filter(|list| !list.is_empty()).unwrap()
}

fn identity(who: &str) -> Identity {
    vectors()[who]["secret"].as_str().unwrap().parse().unwrap()
}

#[test]
fn identities_give_their_public_lines_and_fingerprint() {
    for who in ["alice", "bob"] {
        let line = vectors()[who]["public"].as_str().unwrap().to_owned();
        assert_eq!(identity(who).public().to_string(), line);
        assert_eq!(line.parse::<PublicIdentity>().unwrap().to_string(), line);
    }
    assert_eq!(
        identity("alice").public().fingerprint().to_string(),
        vectors()["alice"]["fingerprint"]
    );
}

#[test]
fn the_schedule_and_the_records_give_every_known_answer() {
    for case in list(&vectors()["cases"]) {
        let psk = Psk(<[u8; 32]>::try_from(bytes(&case["psk"])).unwrap().into());
        let psk = (*psk.0 != [0; 32]).then_some(psk);
        let (mut opening, mut sealing) = (Schedule::new(psk.as_ref()), Schedule::new(psk.as_ref()));
        let (frames, mut mixes) = (list(&case["frames"]), list(&case["mixes"]).iter());
        let mut labels = ["introduction", "challenge", "confirm"].into_iter().skip(3 - mixes.len());
        let mut challenge = None;
        for frame in frames.iter().map(bytes) {
            let body = frame::decode(&frame).unwrap();
            if !matches!(body, FrameBody::Sealed(_)) {
                opening.absorb(&frame);
                assert_eq!(sealing.send(body), frame);
                continue;
            }
            let (mix, label) = (mixes.next().unwrap(), labels.next().unwrap());
            for schedule in [&mut opening, &mut sealing] {
                schedule.mix(&[&bytes(&mix["input"])]);
                assert_eq!(schedule.chaining_key.bytes()[..], bytes(&mix["ck"]));
            }
            use prost::Message;
            let message = match label {
                "introduction" => {
                    let introduction: Introduction = opening.open(label, &frame).unwrap();
                    assert_eq!(introduction.public_key, *identity("bob").public().bytes);
                    introduction.encode_to_vec()
                }
                "challenge" => challenge
                    .insert(opening.open::<Challenge>(label, &frame).unwrap())
                    .encode_to_vec(),
                _ => opening.open::<Confirm>(label, &frame).unwrap().encode_to_vec(),
            };
            assert_eq!(sealing.seal(label, message).unwrap(), frame);
        }
        check_mix_inputs(case, psk, challenge);

        let secrets = opening.finish();
        assert_eq!(secrets.session_id[..], bytes(&case["session_id"]));
        for export in list(&case["exported"]) {
            let request = KeyRequest::new(
                export["label"].as_str().unwrap(),
                export["length"].as_u64().unwrap() as usize,
            );
            let key = secrets.exporter.export(&request.unwrap());
            assert_eq!(
                (key.as_bytes(), &key.id().to_string().into()),
                (&bytes(&export["key"])[..], &export["id"])
            );
        }
        check_records(&secrets.bob_traffic, &case["bob_traffic"], &case["bob_records"]);
        check_records(&secrets.alice_traffic, &case["alice_traffic"], &case["alice_records"]);
    }
}

#[test]
fn a_visitors_addresses_have_their_known_bytes() {
    use prost::Message;
    let known: Value =
        serde_json::from_str(include_str!("../../tests/vectors/visitor.json")).unwrap();
    for case in list(&known["cases"]) {
        let [address, destination] =
            ["address", "destination"].map(|field| case[field].as_str().unwrap().into());
        let visitor = crate::protocol::wire::Visitor { address, destination, resume_ms: 0 };
        assert_eq!(visitor.encode_to_vec(), bytes(&case["bytes"]));
    }
}

#[test]
fn a_publishers_number_has_its_known_bytes_and_reaches_alice() {
    use prost::Message;
    let known: Value =
        serde_json::from_str(include_str!("../../tests/vectors/publisher.json")).unwrap();
    let server = identity("alice").public().clone();
    let bob = BobSuite::Hybrid { identity: identity("bob").into(), server, psk: None };
    let alice = AliceSuite::Hybrid { identities: vec![identity("alice")], psk: None };
    for case in list(&known["cases"]) {
        let publisher = u64::from_str_radix(case["publisher"].as_str().unwrap(), 16).unwrap();
        assert_eq!(
            Introduction { public_key: vec![], publisher, features: 0 }.encode_to_vec(),
            bytes(&case["bytes"])
        );

        let first = Handshake::bob_with(&bob, publisher, 0).unwrap();
        let second =
            memory::deliver(Handshake::alice(&alice, ParamSet::D205).next, &first.flight).unwrap();
        let third = memory::deliver(first.next, &second.flight).unwrap();
        let Next::Finished(session) = memory::deliver(second.next, &third.flight).unwrap().next
        else {
            panic!()
        };
        assert_eq!(session.publisher, publisher);
    }
}

/// Works out each secret that the identities, or the paper's break, can give.
fn check_mix_inputs(case: &Value, psk: Option<Psk>, challenge: Option<Challenge>) {
    let frames: Vec<_> = list(&case["frames"]).iter().map(bytes).collect();
    let clear = frames.iter().map(|frame| frame::decode(frame).unwrap());
    let clear: Vec<_> = clear.filter(|body| !matches!(body, FrameBody::Sealed(_))).collect();
    let [FrameBody::Hello(hello), FrameBody::Offer(offer), FrameBody::Encapsulation(sent)] =
        &clear[..]
    else {
        panic!()
    };
    let params = ParamSet::D205.params();
    let private =
        attack::recover_private_key(&PublicKey::from_bytes(params, &offer.public_matrix).unwrap())
            .unwrap();
    let x =
        private.decapsulate(&Ciphertext::from_bytes(params, &sent.ciphertext).unwrap()).unwrap();

    let mixes = list(&case["mixes"]);
    let Some(challenge) = challenge else {
        return assert_eq!(x.as_bytes(), bytes(&mixes[0]["input"]));
    };
    let pair = |identity: Identity, ciphertext: &[u8], point: &[u8]| {
        identity
            .secret
            .decapsulate(ciphertext.try_into().unwrap(), point.try_into().unwrap())
            .unwrap()
            .to_vec()
    };
    assert_eq!(
        pair(identity("alice"), &hello.identity_ciphertext, &hello.x25519),
        bytes(&mixes[0]["input"])
    );
    let proof = pair(identity("bob"), &challenge.identity_ciphertext, &offer.x25519);
    assert_eq!([&proof, x.as_bytes()].concat(), bytes(&mixes[2]["input"]));

    let suite = AliceSuite::Hybrid { identities: vec![identity("alice")], psk };
    let answer =
        memory::deliver(Handshake::alice(&suite, ParamSet::D205).next, &frames[..2].concat())
            .unwrap();
    assert_eq!(answer.flight.len(), frames[2].len() + frames[3].len());
}

fn check_records(traffic: &Secret, expected: &Value, records: &Value) {
    assert_eq!(traffic.bytes()[..], bytes(expected));
    let (mut sealer, mut opener) = (
        Sealer::new(secret(traffic.bytes())).unwrap(),
        Opener::new(secret(traffic.bytes())).unwrap(),
    );
    for record in list(records) {
        let (kind, payload, mut frame) = (
            record["type"].as_u64().unwrap() as u8,
            bytes(&record["payload"]),
            bytes(&record["frame"]),
        );
        assert_eq!(sealer.seal(kind, &payload).unwrap(), frame);
        let opened = match opener.open(&mut frame).map(|opened| opened.unwrap().0) {
            Ok(Record::Data(len)) => (0, frame[PAYLOAD_START..][..len].to_vec()),
            Ok(Record::End) => (1, vec![]),
            Ok(Record::Update) => (2, vec![]),
            Ok(Record::Control(body)) => (3, record::encode_control(body)),
            Ok(Record::Keepalive) => (4, vec![]),
            Ok(other) => panic!("{other:?} is not version 1's"),
            Err(ChannelError::Peer(status)) if status.code() == Code::Failed => {
                (3, record::encode_control(ControlBody::Status(status)))
            }
            Err(error) => panic!("{error}"),
        };
        assert_eq!(opened, (kind, payload));
    }
}
