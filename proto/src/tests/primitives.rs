//! Our wrappers against the standards' published answers.

use super::noise;
use crate::protocol::crypto::{
    cipher::PortableCipher, cipher::RecordCipher, hybrid::DhSecret, hybrid::HybridKey,
};
use crate::protocol::schedule::Secret;

fn array<const N: usize>(text: &str) -> [u8; N] {
    hex::decode(text).unwrap().try_into().unwrap()
}

#[test]
fn x25519_matches_rfc_7748_section_6_1() {
    let secret = DhSecret::from_bytes(&array::<32>(
        "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a",
    ))
    .unwrap();
    assert_eq!(
        hex::encode(secret.public().unwrap()),
        "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a"
    );
    let shared = secret
        .agree(&array("de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f"))
        .unwrap();
    assert_eq!(
        hex::encode(&*shared),
        "4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742"
    );
}

#[test]
fn hkdf_matches_rfc_5869_cases_1_and_3() {
    let cases = [
        (
            "000102030405060708090a0b0c",
            "f0f1f2f3f4f5f6f7f8f9",
            "3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf34007208d5b887185865",
        ),
        (
            "",
            "",
            "8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d9d201395faa4b61a96c8",
        ),
    ];
    for (salt, info, expected) in cases {
        let mut output = [0; 42];
        let key = Secret::extract(&hex::decode(salt).unwrap(), &[&[0x0b; 20], &[0x0b; 2]]);
        key.hkdf_expand(&[&hex::decode(info).unwrap()], &mut output);
        assert_eq!(hex::encode(output), expected);
    }
}

#[test]
fn aes_gcm_matches_cases_13_and_14_of_its_specification() {
    let cases = [
        (0, "", "530f8afbc74536b9a963b4f1c4cb738b"),
        (16, "cea7403d4d606b6e074ec5d3baf39d18", "d0d1c8a799996bf0265b98b5d48ab919"),
    ];
    for (len, ciphertext, tag) in cases {
        let (mut first, mut second) = (vec![0; len], vec![0; len]);
        assert_eq!(
            PortableCipher::new(&[0; 32]).unwrap().seal([0; 12], b"", &mut first),
            Some(array(tag))
        );
        assert_eq!(
            RecordCipher::new(&[0; 32]).unwrap().seal([0; 12], b"", &mut second),
            Some(array(tag))
        );
        assert_eq!([hex::encode(first), hex::encode(second)], [ciphertext; 2]);
    }
}

#[cfg(feature = "fast-records")]
#[test]
fn the_two_ciphers_are_equal_byte_for_byte() {
    for len in (0..300).chain([4096, 65_536, 65_537]) {
        let (key, nonce) =
            (noise(32, len as u64).try_into().unwrap(), noise(12, 1).try_into().unwrap());
        let (portable, fast) =
            (PortableCipher::new(&key).unwrap(), RecordCipher::new(&key).unwrap());
        let (mut first, mut second) = (noise(len, 2), noise(len, 2));
        let tag = portable.seal(nonce, b"head", &mut first).unwrap();
        assert_eq!((fast.seal(nonce, b"head", &mut second), &second), (Some(tag), &first));
        assert_eq!(fast.open(nonce, b"heat", &mut second, &tag), None);
        assert_eq!((fast.open(nonce, b"head", &mut first, &tag), first), (Some(()), noise(len, 2)));
    }
}

#[test]
fn the_fips_203_check_looks_at_every_coefficient_and_not_at_the_seed() {
    let mut largest = [0x00, 0x0d, 0xd0].repeat(384);
    largest.extend(noise(32, 3).iter().map(|byte| byte | 0xf0));
    let largest: [u8; 1184] = largest.try_into().unwrap();
    assert!(
        HybridKey::new([9; 32], &largest)
            .unwrap()
            .encapsulate(&DhSecret::generate().unwrap())
            .is_ok()
    );
    for coefficient in 0..768 {
        let mut key = largest;
        key[12 * coefficient / 8] |= 1 << (12 * coefficient % 8);
        assert!(HybridKey::new([9; 32], &key).is_err());
    }
}
