//! Work on one thread with no sockets, where elapsed time is CPU time.

use std::{hint::black_box, thread, time::Instant};

use aws_lc_rs::{
    agreement::{self, X25519},
    digest::{SHA256, digest},
    kem::{DecapsulationKey, ML_KEM_768},
};
use classic_mceliece_rust as mceliece;
use tercet_core::{Ciphertext, ParamSet, PublicKey};
use tercet_proto::Identity;
use tercet_proto::internal::protocol::record::{Opener, Sealer};
use tercet_proto::internal::protocol::{handshake::AliceSuite, handshake::BobSuite, memory};

use crate::{
    report::{Report, Target},
    tls,
};

pub fn scheme(report: &mut Report) {
    let (sets, repeats) = (ParamSet::ALL, report.amount(500));
    let rounds: [fn(); 3] = [|| paper_round(ParamSet::D205), encoded_paper_round, ml_kem_round];
    let samples =
        report.interleave(101, rounds.len(), |contender| micros(repeats, rounds[contender]));
    let work = "the paper's scheme at d205, keygen + encapsulate + decapsulate, µs";
    report.compare(work, &samples[0], "ML-KEM-768", &samples[2], Target::AtMost(0.15));
    let work = "the same, with P and the ciphertext encoded and decoded, µs";
    report.compare(work, &samples[1], "ML-KEM-768", &samples[2], Target::None);

    let samples = report.interleave(9, sets.len() + 1, |contender| match sets.get(contender) {
        Some(set) => micros(repeats, || paper_round(*set)),
        // Its key generation works on the stack.
        None => thread::Builder::new()
            .stack_size(64 << 20)
            .spawn(|| micros(1, mceliece_round))
            .unwrap()
            .join()
            .unwrap(),
    });
    let peer = format!(
        "Classic McEliece 6688128f (key {} B, ciphertext {} B)",
        mceliece::CRYPTO_PUBLICKEYBYTES,
        mceliece::CRYPTO_CIPHERTEXTBYTES
    );
    for (set, ours) in sets.iter().zip(&samples) {
        let (key, ciphertext) = (set.params().public_key_bytes(), set.params().ciphertext_bytes());
        let work =
            format!("the paper's scheme at {set} (key {key} B, ciphertext {ciphertext} B), µs");
        report.compare(&work, ours, &peer, &samples[sets.len()], Target::None);
    }
}

pub fn handshake(report: &mut Report) {
    let [alice, bob] =
        ["alice", "bob"].map(|name| Identity::generate(name.parse().unwrap()).unwrap());
    let bob = BobSuite::Hybrid { identity: bob.into(), server: alice.public().clone(), psk: None };
    let alice = AliceSuite::Hybrid { identities: vec![alice], psk: None };
    let mut handshake_bytes = 0;
    memory::handshake(&alice, ParamSet::D205, &bob, |_, flight| handshake_bytes += flight.len())
        .unwrap();
    let ours = || {
        let (alice, bob) = memory::handshake(&alice, ParamSet::D205, &bob, |_, _| {}).unwrap();
        // As far as TLS goes: with the traffic keys set up.
        for session in [alice, bob] {
            black_box((
                Sealer::new(session.sending).unwrap(),
                Opener::new(session.receiving).unwrap(),
            ));
        }
    };
    let peers = [
        ("rustls, Ed25519", tls::Pair::new(&rcgen::PKCS_ED25519, false), Target::AtMost(1.0)),
        ("rustls, ML-DSA-65", tls::Pair::new(&rcgen::PKCS_ML_DSA_65, false), Target::AtMost(0.7)),
        ("rustls, Ed25519, pinned", tls::Pair::new(&rcgen::PKCS_ED25519, true), Target::None),
        ("rustls, ML-DSA-65, pinned", tls::Pair::new(&rcgen::PKCS_ML_DSA_65, true), Target::None),
    ];
    let (repeats, primitives) = (report.amount(100), primitives_of_a_handshake(handshake_bytes));
    let samples = report.interleave(41, peers.len() + 2, |contender| match peers.get(contender) {
        Some((_, pair, _)) => micros(repeats, || pair.handshake()),
        None if contender == peers.len() => micros(repeats, ours),
        None => micros(repeats, &primitives),
    });
    for ((peer, _, target), theirs) in peers.iter().zip(&samples) {
        report.compare(
            "whole handshake, both ends, µs",
            &samples[peers.len()],
            peer,
            theirs,
            *target,
        );
    }
    let work = "only its X25519, ML-KEM and transcript hashing, µs";
    report.compare(work, &samples[peers.len() + 1], peers[2].0, &samples[2], Target::None);
}

/// The library calls that the protocol fixes, with none of our code: the least a handshake can cost.
fn primitives_of_a_handshake(transcript_len: usize) -> impl Fn() {
    let transcript = vec![1; transcript_len];
    move || {
        let [alice, bob] = [(); 2].map(|()| agreement::PrivateKey::generate(&X25519).unwrap());
        let [_, point] = [&alice, &bob].map(|key| black_box(key.compute_public_key().unwrap()));
        let private = DecapsulationKey::generate(&ML_KEM_768).unwrap();
        let public = private.encapsulation_key().unwrap();
        // Each flight has one encapsulation, and one agreement that both ends work out.
        for _ in 0..3 {
            black_box(private.decapsulate(public.encapsulate().unwrap().0).unwrap());
            for _ in 0..2 {
                let peer = agreement::UnparsedPublicKey::new(&X25519, &point);
                agreement::agree(&alice, peer, (), |shared| Ok(black_box(shared.len()))).unwrap();
            }
        }
        for _ in 0..2 {
            black_box(digest(&SHA256, black_box(&transcript)));
        }
    }
}

fn micros(repeats: usize, work: impl Fn()) -> f64 {
    let started = Instant::now();
    (0..repeats).for_each(|_| work());
    started.elapsed().as_secs_f64() * 1e6 / repeats as f64
}

fn paper_round(set: ParamSet) {
    let mut rng = rand::rng();
    let (public, private) = tercet_core::generate(black_box(set.params()), &mut rng);
    let (ciphertext, sent) = black_box(&public).encapsulate(&mut rng);
    assert_eq!(private.decapsulate(&ciphertext).unwrap().as_bytes(), sent.as_bytes());
}

fn encoded_paper_round() {
    let (mut rng, params) = (rand::rng(), black_box(ParamSet::D205.params()));
    let (public, private) = tercet_core::generate(params, &mut rng);
    let public = PublicKey::from_bytes(params, &black_box(public.to_bytes())).unwrap();
    let (ciphertext, sent) = public.encapsulate(&mut rng);
    let ciphertext = Ciphertext::from_bytes(params, &black_box(ciphertext.to_bytes())).unwrap();
    assert_eq!(private.decapsulate(&ciphertext).unwrap().as_bytes(), sent.as_bytes());
}

fn ml_kem_round() {
    let private = DecapsulationKey::generate(&ML_KEM_768).unwrap();
    let (ciphertext, sent) = private.encapsulation_key().unwrap().encapsulate().unwrap();
    assert_eq!(private.decapsulate(ciphertext).unwrap().as_ref(), sent.as_ref());
}

fn mceliece_round() {
    let mut rng = rand_08::thread_rng();
    let (public, private) = mceliece::keypair_boxed(&mut rng);
    let (ciphertext, sent) = mceliece::encapsulate_boxed(&public, &mut rng);
    assert_eq!(mceliece::decapsulate_boxed(&ciphertext, &private).as_array(), sent.as_array());
}
