//! Work on one thread with no sockets, where elapsed time is CPU time.

use std::{hint::black_box, thread, time::Instant};

use aws_lc_rs::kem::{DecapsulationKey, ML_KEM_768};
use classic_mceliece_rust as mceliece;
use tercet_core::ParamSet;
use tercet_proto::{
    Identity,
    handshake::{AliceSuite, BobSuite},
    memory,
    record::{Opener, Sealer},
};

use crate::{
    report::{Report, Target},
    tls,
};

pub fn scheme(report: &mut Report) {
    let (sets, repeats) = (ParamSet::ALL, report.amount(500));
    let samples = report.interleave(41, sets.len() + 1, |contender| match sets.get(contender) {
        Some(set) => micros(repeats, || paper_round(*set)),
        None => micros(repeats, ml_kem_round),
    });
    let work = "the paper's scheme at d205, keygen + encapsulate + decapsulate, µs";
    report.compare(work, &samples[0], "ML-KEM-768", &samples[sets.len()], Target::AtMost(0.15));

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
        let work = format!("the same at {set} (key {key} B, ciphertext {ciphertext} B), µs");
        report.compare(&work, ours, &peer, &samples[sets.len()], Target::None);
    }
}

pub fn handshake(report: &mut Report) {
    let [alice, bob] =
        ["alice", "bob"].map(|name| Identity::generate(name.parse().unwrap()).unwrap());
    let bob = BobSuite::Hybrid { identity: bob.into(), server: alice.public().clone(), psk: None };
    let alice = AliceSuite::Hybrid { identities: vec![alice], psk: None };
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
    let repeats = report.amount(100);
    let samples = report.interleave(41, peers.len() + 1, |contender| match peers.get(contender) {
        Some((_, pair, _)) => micros(repeats, || pair.handshake()),
        None => micros(repeats, ours),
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
