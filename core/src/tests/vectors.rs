use serde_json::Value;
use sha2::{Digest, Sha256};

use super::dense::{Dense, literal_matrices};
use crate::{Params, keygen::Draw, matrix::BitMatrix, permutation::Permutation, vector::BitVec};

#[test]
fn every_known_answer_is_reproduced() {
    let file: Value =
        serde_json::from_str(include_str!("../../tests/vectors/scheme.json")).unwrap();
    let cases = file["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 3);
    cases.iter().for_each(check);
}

fn check(case: &Value) {
    let bytes = |key: &str| hex::decode(case[key].as_str().unwrap()).unwrap();
    let list = |key: &str| serde_json::from_value::<Vec<u16>>(case[key].clone()).unwrap();
    let dense = |key, height, width| {
        Dense::of(&BitMatrix::from_bytes(height, width, &bytes(key)).unwrap(), height)
    };
    let [d, p, m] = ["d", "p", "m"].map(|key| case[key].as_u64().unwrap() as usize);
    let (n, params) = (3 * d, Params::new(d, p, m, 0.055).unwrap());

    let (s, r) = (dense("S", n, m), dense("R", m, n));
    let draw = Draw {
        params,
        mixer: s.packed(),
        lower_rows: r.transpose().packed(),
        schur: dense("Q", m, m).plus(&r.times(&s)).packed(),
        scrambler_rows: dense("E", m, m).transpose().packed(),
        mask_rows: dense("G2", m, d).transpose().packed(),
        triples: Permutation(list("sigma")),
    };
    let [_, b, g] = literal_matrices(&draw);
    let (public, private) = draw.into_keys().unwrap();
    assert_eq!(Sha256::digest(public.to_bytes())[..], bytes("P_sha256"));
    assert_eq!(Sha256::digest(b.times(&g).packed().to_bytes())[..], bytes("P_sha256"));

    let dropped = list("dropped_columns");
    let kept = BitVec::from_fn(d, |column| !dropped.contains(&(column as u16)));
    let f = BitVec::from_bytes(n, &bytes("f")).unwrap();
    let error = BitVec::from_fn(n + m, |i| i < n && f.get(i));
    let data = BitVec::from_bytes(d - p, &bytes("d_hat")).unwrap();
    let (ciphertext, secret) = public.encode(&kept, &data, error);
    assert_eq!(ciphertext.to_bytes(), bytes("c"));
    assert_eq!(secret.as_bytes(), bytes("x"));
    assert_eq!(private.decapsulate(&ciphertext).unwrap().as_bytes(), bytes("x"));
}
