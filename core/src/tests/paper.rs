//! The paper's tables and theorems.

use std::collections::HashMap;

use rand::seq::index;

use super::{
    assert_uniform,
    dense::{Dense, literal_matrices},
    seeded,
};
use crate::{
    ParamSet, Params, bits, chain,
    echelon::Echelon,
    estimates::{Baseline, Estimates, MaskCount, clean_pick_cost},
    keygen::Draw,
    matrix::BitMatrix,
    vector::BitVec,
};

fn assert_near(found: f64, expected: f64, within: f64) {
    assert!((found - expected).abs() <= within, "{found} is not within {within} of {expected}");
}

#[test]
fn the_papers_four_rows_are_reproduced() {
    let printed = [
        (258.0, 320.0, 128_125, 0.0783e6),
        (388.0, 467.0, 273_000, 0.1656e6),
        (524.0, 627.0, 484_000, 0.2964e6),
        (1000.0, 1172.0, 1_695_000, 1.0125e6),
    ];
    for (set, (sec, key_entropy, key_bits, cost)) in ParamSet::ALL.iter().zip(printed) {
        let estimates = Estimates::new(&set.params());
        assert_near(estimates.paper_sec, sec, 1.5);
        assert_near(estimates.paper_key_entropy, key_entropy, 1.5);
        assert_eq!(set.params().public_key_bits(), key_bits);
        assert_near(estimates.encapsulation_cost as f64, cost, 0.005 * cost);
    }
    assert_near(Estimates::new(&ParamSet::D205.params()).shannon_entropy, 181.8, 0.05);
}

#[test]
fn the_comparison_rows_are_reproduced_with_their_costs_swapped() {
    let printed =
        [(0.46e6, 0.0215e10, 0.26e10), (1.53e6, 0.1337e10, 1.55e10), (7.67e6, 1.4805e10, 17.43e10)];
    for (row, (memory, mceliece, niederreiter)) in Baseline::papers_rows().iter().zip(printed) {
        assert_near(row.public_key_bits as f64, memory, 0.01e6);
        assert_near(row.niederreiter_cost as f64, mceliece, 0.0001e10);
        assert_near(row.mceliece_cost as f64, niederreiter, 0.01e10);
    }
}

#[test]
fn every_figure_is_finite_at_the_edges_of_the_valid_range() {
    for (d, p, m, mu) in
        [(1, 0, 1, 0.5), (2, 1, 2, 1e-300), (205, 204, 205, 1.0 - 1e-16), (3000, 0, 1, 0.5)]
    {
        let shown = format!("{:?}", Estimates::new(&Params::new(d, p, m, mu).unwrap()));
        assert!(!shown.contains("NaN") && !shown.contains("inf"), "{shown}");
    }
    assert!(MaskCount::new(4, 4, 5).is_err() && MaskCount::new(4, 4, 0).is_err());
}

#[test]
fn sampled_states_have_the_stationary_frequencies() {
    let mut rng = seeded(1);
    for mu in [0.055, 0.3, 0.68, 0.9] {
        let params = Params::new(2000, 0, 1, mu).unwrap();
        let mut visits = [0.0; 3];
        for _ in 0..50 {
            let error = chain::sample_error(&params, &mut rng);
            for at in 1..params.code_bits() {
                // A state is the last two bits, and 11 would be out of range.
                visits[2 * usize::from(error.get(at - 1)) + usize::from(error.get(at))] += 1.0;
            }
        }
        for (count, expected) in visits.into_iter().zip(Estimates::new(&params).stationary) {
            assert_near(count / visits.iter().sum::<f64>(), expected, 0.004);
        }
    }
}

#[test]
fn the_entropy_rate_peaks_at_the_chains_capacity() {
    let rate =
        |step| Estimates::new(&Params::new(1, 0, 1, f64::from(step) / 100.0).unwrap()).entropy_rate;
    let peak = (1..100).map(rate).fold(0.0, f64::max);
    assert_near(peak, 0.55, 0.005);
    // 2^peak is the largest eigenvalue of the state diagram, a root of λ³ = λ² + 1.
    assert_near(peak.exp2().powi(3), peak.exp2().powi(2) + 1.0, 0.001);
}

#[test]
fn dropping_columns_of_p_equals_dropping_them_from_g() {
    let mut rng = seeded(2);
    let draw = Draw::new(Params::new(6, 0, 2, 0.1).unwrap(), &mut rng);
    let [_, b, g] = literal_matrices(&draw);
    let (public, _) = draw.into_keys().unwrap();
    for choice in 1..64 {
        let kept: Vec<u16> = bits::ones(&[choice]).map(|column| column as u16).collect();
        let shortened =
            b.times(&Dense::from_fn(20, kept.len(), |i, j| g.0[i][usize::from(kept[j])]));
        for data in all_matrices(kept.len(), 1) {
            let packed = BitVec::from_fn(kept.len(), |i| data.0[i][0]);
            let (ciphertext, _) = public.encode(
                &BitVec::from_fn(6, |column| bits::get(&[choice], column)),
                &packed,
                BitVec::zeros(20),
            );
            assert_eq!(ciphertext.to_bytes(), shortened.times(&data).packed().to_bytes());
        }
    }
}

#[test]
fn the_count_of_full_rank_matrices_lies_between_the_bounds() {
    for (s, r) in [(2, 1), (3, 2), (4, 2), (5, 2), (4, 3), (5, 3), (3, 3)] {
        let counted = (full_rank(s, r).len() as f64).log2();
        let formula = MaskCount::new(s, s, r).unwrap();
        assert_near(formula.full_rank_factors, counted, 1e-9);
        assert!(formula.lower_bound < counted && counted < formula.upper_bound, "s = {s}, r = {r}");
    }
}

#[test]
fn masks_of_full_rank_factors_are_uniform_but_fewer_than_the_paper_counts() {
    let factors = full_rank(4, 2);
    let mut masks = HashMap::<Dense, u32>::new();
    for (left, right) in
        factors.iter().flat_map(|left| factors.iter().map(move |right| (left, right)))
    {
        *masks.entry(left.times(&right.transpose())).or_default() += 1;
    }
    assert!(masks.values().all(|&ways| ways == 6));
    let formula = MaskCount::new(4, 4, 2).unwrap();
    assert_eq!(
        (masks.len(), formula.distinct.exp2().round(), formula.papers_count.exp2().round()),
        (7350, 7350.0, 22050.0)
    );
}

#[test]
fn full_rank_draws_are_uniform() {
    let mut rng = seeded(3);
    assert_uniform(full_rank(3, 2).len(), || {
        BitMatrix::random_full_rank(3, 2, &mut rng).to_bytes()
    });
}

#[test]
fn prange_needs_about_as_many_tries_as_the_formula_says() {
    let mut rng = seeded(4);
    for (n, k, t) in [(60, 12, 6), (90, 20, 9)] {
        let (runs, mut tries) = (400, 0);
        for _ in 0..runs {
            let code = BitMatrix::random(n, k, &mut rng);
            let (rows, sent) = (code.transpose(), BitVec::random(k, &mut rng));
            let mut received = BitVec::zeros(n);
            code.add_product(sent.words(), received.words_mut());
            index::sample(&mut rng, n, t).iter().for_each(|at| received.flip(at));
            loop {
                let mut system = Echelon::new(k, 1, k);
                for row in index::sample(&mut rng, n, k) {
                    system
                        .candidate()
                        .copy_from_slice(&[rows.column(row)[0], received.get(row).into()]);
                    system.insert();
                }
                // The formula counts only the picks that can be solved.
                if system.rank() == k {
                    tries += 1;
                    let (guess, mut error) = (system.solve(k), received.clone());
                    code.add_product(guess.words(), error.words_mut());
                    if bits::ones(error.words()).count() == t {
                        assert!(guess == sent);
                        break;
                    }
                }
            }
        }
        let expected = clean_pick_cost(n, t as f64, k).exp2();
        assert_near(f64::from(tries) / f64::from(runs), expected, 0.2 * expected);
    }
}

fn all_matrices(height: usize, width: usize) -> impl Iterator<Item = Dense> {
    (0..1u32 << (height * width))
        .map(move |code| Dense::from_fn(height, width, |i, j| code >> (i * width + j) & 1 == 1))
}

fn full_rank(height: usize, width: usize) -> Vec<Dense> {
    all_matrices(height, width).filter(|matrix| matrix.rank() == width).collect()
}
