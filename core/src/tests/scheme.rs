use rand::RngExt;

use super::{
    assert_uniform,
    dense::{Dense, literal_matrices},
    seeded,
};
use crate::{
    Ciphertext, Error, ParamSet, Params, PublicKey, bits, chain, generate,
    keygen::Draw,
    matrix::BitMatrix,
    permutation::{Permutation, pick_below},
    vector::BitVec,
};

#[test]
fn the_block_formula_equals_the_literal_product() {
    let mut rng = seeded(1);
    // The sizes straddle word and band boundaries.
    for (d, m) in
        [(1, 1), (2, 2), (21, 1), (21, 2), (22, 16), (43, 17), (64, 10), (70, 65), (205, 10)]
    {
        let draw = Draw::new(Params::new(d, 0, m, 0.1).unwrap(), &mut rng);
        let [_, b, g] = literal_matrices(&draw);
        let (public, _) = draw.into_keys().unwrap();
        assert!(Dense::of(&public.matrix, 3 * d + m) == b.times(&g), "d = {d}, m = {m}");
    }
}

#[test]
fn decapsulation_returns_the_secret_in_every_set() {
    let mut rng = seeded(2);
    for set in ParamSet::ALL {
        for _ in 0..100 {
            let (public, private) = generate(set.params(), &mut rng);
            let public = PublicKey::from_bytes(set.params(), &public.to_bytes()).unwrap();
            let (ciphertext, secret) = public.encapsulate(&mut rng);
            let ciphertext = Ciphertext::from_bytes(set.params(), &ciphertext.to_bytes()).unwrap();
            assert_eq!(private.decapsulate(&ciphertext).unwrap().as_bytes(), secret.as_bytes());
        }
    }
}

#[test]
fn any_error_that_the_chain_allows_is_corrected() {
    let mut rng = seeded(3);
    for params in ParamSet::ALL.iter().map(|set| set.params()) {
        let (public, private) = generate(params, &mut rng);
        // From no slips to nothing but slips, built apart from the sampler.
        for percent in 0..=100 {
            let mut error = BitVec::zeros(params.ciphertext_bits());
            let mut at = 0;
            while at < params.code_bits() {
                if !rng.random_ratio(percent, 100) {
                    error.flip(at);
                    at += 2;
                }
                at += 1;
            }
            let data = BitVec::random(params.kept_columns(), &mut rng);
            let (ciphertext, secret) =
                public.encode(&public.draw_kept_columns(&mut rng), &data, error);
            assert_eq!(private.decapsulate(&ciphertext).unwrap().as_bytes(), secret.as_bytes());
        }
    }
}

#[test]
fn a_ciphertext_is_the_product_plus_a_chain_error() {
    let mut rng = seeded(4);
    let params = ParamSet::D205.params();
    let (public, _) = generate(params, &mut rng);
    for _ in 0..200 {
        let (mut ciphertext, secret) = public.encapsulate(&mut rng);
        let secret = BitVec::from_bytes(205, secret.as_bytes()).unwrap();
        public.matrix.add_product(secret.words(), ciphertext.bits.words_mut());
        let errors: Vec<usize> = bits::ones(ciphertext.bits.words()).collect();
        assert!(errors.windows(2).all(|pair| pair[1] - pair[0] >= 3));
        assert!(errors.len() > 185 && *errors.last().unwrap() < params.code_bits());
    }
}

#[test]
fn every_column_is_dropped_equally_often() {
    let mut rng = seeded(5);
    let (public, _) = generate(ParamSet::D205.params(), &mut rng);
    let (mut kept_counts, mut ones) = ([0; 205], 0);
    for _ in 0..4000 {
        let kept = public.draw_kept_columns(&mut rng);
        assert_eq!(bits::ones(kept.words()).count(), 125);
        bits::ones(kept.words()).for_each(|column| kept_counts[column] += 1);
        ones += public
            .encapsulate(&mut rng)
            .1
            .as_bytes()
            .iter()
            .map(|byte| byte.count_ones())
            .sum::<u32>();
    }
    // The mean is 2439, with a standard deviation of 31.
    assert!(kept_counts.iter().all(|count| (2290..2590).contains(count)));
    assert!((f64::from(ones) / 4000.0 - 62.5).abs() < 0.5);
}

#[test]
fn every_set_of_kept_columns_is_equally_likely() {
    let mut rng = seeded(9);
    for (len, weight, sets) in
        [(1, 1, 1), (6, 1, 6), (6, 3, 20), (7, 5, 21), (70, 69, 70), (70, 70, 1)]
    {
        assert_uniform(sets, || {
            let kept: Vec<_> =
                bits::ones(BitVec::random_of_weight(len, weight, &mut rng).words()).collect();
            assert!(kept.len() == weight && kept[weight - 1] < len);
            kept
        });
    }
}

#[test]
fn every_permutation_is_equally_likely() {
    let mut rng = seeded(10);
    assert_uniform(24, || Permutation::random(4, &mut rng).to_vec());
    // At the largest size, many draws are refused.
    let mut largest = Permutation::random(20_000, &mut rng).to_vec();
    largest.sort_unstable();
    assert!(largest.into_iter().eq(0..20_000));
}

#[test]
fn every_pick_comes_from_equally_many_draws() {
    for bound in [1, 2, 3, 205, 750, 20_000] {
        let mut draws = vec![0; bound as usize];
        (0..=u16::MAX).filter_map(|draw| pick_below(bound, draw)).for_each(|pick| draws[pick] += 1);
        assert!(draws.iter().all(|&count| count == 0x1_0000 / bound), "bound {bound}");
    }
}

#[test]
fn an_inverse_exists_exactly_at_full_rank() {
    let mut rng = seeded(11);
    for size in [1, 2, 10, 64, 65].repeat(12) {
        let matrix = BitMatrix::random(size, size, &mut rng);
        let dense = Dense::of(&matrix, size);
        let expected = (dense.rank() == size).then(|| dense.inverse().packed());
        assert!(matrix.inverse() == expected, "size {size}");
    }
}

#[test]
fn the_sampler_stays_in_bounds_at_extreme_slip_rates() {
    let weight = |mu| {
        let error = chain::sample_error(&Params::new(64, 0, 1, mu).unwrap(), &mut seeded(6));
        bits::ones(error.words()).count()
    };
    assert_eq!((weight(f64::MIN_POSITIVE), weight(1.0 - f64::EPSILON)), (64, 0));
}

#[test]
fn every_height_is_packed_low_bit_first() {
    let mut rng = seeded(12);
    for height in 1..=200 {
        let matrix = BitMatrix::random(height, 3, &mut rng);
        let mut expected = vec![0; 3 * height.div_ceil(8)];
        for (column, bytes) in matrix.columns().zip(expected.chunks_mut(height.div_ceil(8))) {
            bits::ones(column).for_each(|row| bytes[row / 8] |= 1 << (row % 8));
        }
        assert_eq!(matrix.to_bytes(), expected, "height {height}");
        assert!(BitMatrix::from_bytes(height, 3, &expected).unwrap() == matrix, "height {height}");
    }
}

#[test]
fn decoders_refuse_wrong_lengths_and_stray_padding() {
    let params = ParamSet::D205.params();
    for found in [0, 78, 80] {
        let error = Ciphertext::from_bytes(params, &vec![0; found]).unwrap_err();
        assert_eq!(error, Error::WrongLength { expected: 79, found });
    }
    assert!(matches!(PublicKey::from_bytes(params, &[0; 16194]), Err(Error::WrongLength { .. })));
    for bit in 1..8 {
        let mut bytes = vec![0; 16195];
        bytes[79 * 7 + 78] = 1 << bit;
        assert_eq!(PublicKey::from_bytes(params, &bytes).unwrap_err(), Error::StrayPadding);
        assert_eq!(
            Ciphertext::from_bytes(params, &bytes[79 * 7..][..79]).unwrap_err(),
            Error::StrayPadding
        );
    }
}

#[test]
fn a_ciphertext_of_another_set_is_refused() {
    let mut rng = seeded(7);
    let (_, private) = generate(ParamSet::D205.params(), &mut rng);
    let (ciphertext, _) = generate(ParamSet::D300.params(), &mut rng).0.encapsulate(&mut rng);
    assert_eq!(private.decapsulate(&ciphertext).unwrap_err(), Error::MismatchedParams);
}

#[test]
fn invalid_parameters_are_refused_by_name() {
    let cases = [
        (0, 0, 1, 0.1, "d must"),
        (usize::MAX, 0, 1, 0.1, "d must"),
        (10, 10, 1, 0.1, "p must"),
        (10, 1, 0, 0.1, "m must"),
        (10, 1, 11, 0.1, "m must"),
        (10, 1, 1, 0.0, "μ must"),
        (10, 1, 1, 1.0, "μ must"),
        (10, 1, 1, f64::NAN, "μ must"),
    ];
    for (d, p, m, mu, rule) in cases {
        assert!(Params::new(d, p, m, mu).unwrap_err().to_string().contains(rule));
    }
}

#[test]
fn secrets_do_not_print() {
    let mut rng = seeded(8);
    let (public, private) = generate(ParamSet::D205.params(), &mut rng);
    let (_, secret) = public.encapsulate(&mut rng);
    assert_eq!(format!("{private:?} {secret:?}"), "PrivateKey { .. } Secret { .. }");
}

#[test]
fn a_matrix_whose_top_is_singular_is_judged_on_all_its_rows() {
    let columns = |second: usize| Dense::from_fn(70, 2, |i, j| i == [66, second][j]).packed();
    assert!(columns(67).has_independent_columns() && !columns(66).has_independent_columns());
}
