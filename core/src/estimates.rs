//! The paper's figures, computed from its formulas.
//!
//! They count the work of the attacks that the paper considers. They do not measure security: see
//! [`attack`](crate::attack) for two that it does not. `docs/paper.md` says how each formula is read.

use std::f64::consts::LOG2_E;

use crate::{error::Error, params::Params};

/// The figures for one choice of (d, p, m, μ). Costs and entropies are in bits unless stated.
///
/// ```
/// use tercet_core::{Params, estimates::Estimates};
///
/// let estimates = Estimates::new(&Params::new(205, 80, 10, 0.055)?);
/// assert_eq!(estimates.paper_sec.round(), 258.0);
/// # Ok::<(), tercet_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Estimates {
    /// π₁, π₂ and π₃: the share of time that the chain spends in states 00, 01 and 10.
    pub stationary: [f64; 3],
    /// H(μ)/(3 − 2μ): the entropy of each error bit.
    pub entropy_rate: f64,
    /// t: the mean number of ones in an error.
    pub mean_weight: f64,
    /// log₂ C(d, p): the choices of dropped columns.
    pub column_term: f64,
    /// Information-set decoding at μ: −log₂ of the chance that d − p − m equations are free of errors.
    pub isd_cost: f64,
    /// The paper's term A at μ: the column term, plus decoding, less m.
    pub decoding_attack: f64,
    /// The paper's term B at μ: the column term, plus the entropy of the error.
    pub guessing_attack: f64,
    /// The smaller of those two.
    pub sec_at_mu: f64,
    /// The μ, in steps of 0.001, at which that is largest.
    pub best_mu: f64,
    /// SEC as the paper claims it: the value at the best μ.
    pub paper_sec: f64,
    /// The paper's key entropy: d − p, plus the column term. It can exceed the d bits of x.
    pub paper_key_entropy: f64,
    /// The Shannon entropy of x.
    pub shannon_entropy: f64,
    /// The min-entropy of x, which is d − p.
    pub min_entropy: f64,
    /// (n + m)·(d − p): the bit operations in an encapsulation.
    pub encapsulation_cost: u64,
    /// The masks D·G₂.
    pub masks: MaskCount,
}

/// How many masks have a given shape and rank, each count as its log₂.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct MaskCount {
    /// ħ: the left factors that have full rank.
    pub full_rank_factors: f64,
    /// The paper's lower bound on that.
    pub lower_bound: f64,
    /// The paper's upper bound on that.
    pub upper_bound: f64,
    /// The paper's count: the pairs of factors, over the r! orders of their terms.
    pub papers_count: f64,
    /// The true count: the pairs of factors, over every invertible r×r change of basis.
    pub distinct: f64,
}

/// A Goppa code that the paper compares with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Baseline {
    /// n.
    pub length: u64,
    /// k.
    pub dimension: u64,
    /// The security level that the paper quotes for it.
    pub sec: u64,
    /// k·(n − k).
    pub public_key_bits: u64,
    /// n·k² bit operations, as the paper's text has it.
    pub mceliece_cost: u64,
    /// n·(n − k)² bit operations, as the paper's text has it.
    pub niederreiter_cost: u64,
}

impl Estimates {
    /// Computes every figure.
    pub fn new(params: &Params) -> Self {
        let (mu, kept) = (params.slip_probability(), params.kept_columns());
        let column_term = log2_binomial(params.secret_bits(), params.dropped_columns());
        let attacks = |mu| {
            let decoding = isd_cost(params, mu) - params.mask_rank() as f64;
            [column_term + decoding, column_term + params.code_bits() as f64 * entropy_rate(mu)]
        };
        let sec = |mu| attacks(mu).into_iter().fold(f64::INFINITY, f64::min);
        let candidates = (1..1000).map(|step| f64::from(step) / 1000.0).map(|mu| (mu, sec(mu)));
        let (best_mu, paper_sec) =
            candidates.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
        let [decoding_attack, guessing_attack] = attacks(mu);
        Self {
            stationary: [1.0 / (3.0 - 2.0 * mu), error_rate(mu), error_rate(mu)],
            entropy_rate: entropy_rate(mu),
            mean_weight: params.code_bits() as f64 * error_rate(mu),
            column_term,
            isd_cost: isd_cost(params, mu),
            decoding_attack,
            guessing_attack,
            sec_at_mu: sec(mu),
            best_mu,
            paper_sec,
            paper_key_entropy: kept as f64 + column_term,
            shannon_entropy: shannon_entropy(params),
            min_entropy: kept as f64,
            encapsulation_cost: params.ciphertext_bits() as u64 * kept as u64,
            masks: MaskCount::of(
                params.ciphertext_bits(),
                params.secret_bits(),
                params.mask_rank(),
            ),
        }
    }
}

impl MaskCount {
    /// Counts the `height`×`width` masks of rank r.
    ///
    /// # Errors
    /// Unless 1 ≤ r ≤ `height`, `width` ≤ 100,000.
    pub fn new(height: usize, width: usize, rank: usize) -> Result<Self, Error> {
        if rank == 0 || rank > height.min(width) || height.max(width) > 100_000 {
            return Err(Error::InvalidParams(
                "a mask's rank must be from 1 to its shorter side, and no side over 100,000",
            ));
        }
        Ok(Self::of(height, width, rank))
    }

    fn of(height: usize, width: usize, rank: usize) -> Self {
        let (s, r) = (height as f64, rank as f64);
        let pairs = log2_full_rank(height, rank) + log2_full_rank(width, rank);
        let worst = (r - 1.0 - s).exp2();
        Self {
            full_rank_factors: log2_full_rank(height, rank),
            lower_bound: r * s - LOG2_E * r * worst / (1.0 - worst),
            upper_bound: r * s + LOG2_E * ((-s).exp2() - (r - s).exp2()),
            papers_count: pairs - (1..=rank).map(|factor| (factor as f64).log2()).sum::<f64>(),
            distinct: pairs - log2_full_rank(rank, rank),
        }
    }
}

impl Baseline {
    /// The paper's three codes, with their sizes and costs computed from n and k.
    pub fn papers_rows() -> Vec<Self> {
        let row = |(n, k, sec): (u64, u64, u64)| Self {
            length: n,
            dimension: k,
            sec,
            public_key_bits: k * (n - k),
            mceliece_cost: n * k * k,
            niederreiter_cost: n * (n - k) * (n - k),
        };
        [(1632, 1269, 80), (2960, 2288, 128), (6624, 5129, 256)].map(row).into()
    }
}

/// −log₂ of the chance that `picked` of `total` equations all miss `errors` wrong ones.
pub(crate) fn clean_pick_cost(total: usize, errors: f64, picked: usize) -> f64 {
    (0..picked)
        .map(|taken| (total - taken) as f64)
        .fold(0.0, |cost, left| cost - (1.0 - errors / left).log2())
}

fn isd_cost(params: &Params, mu: f64) -> f64 {
    let needed = params.kept_columns().saturating_sub(params.mask_rank());
    clean_pick_cost(params.code_bits(), params.code_bits() as f64 * error_rate(mu), needed)
}

fn error_rate(mu: f64) -> f64 {
    (1.0 - mu) / (3.0 - 2.0 * mu)
}

fn entropy_rate(mu: f64) -> f64 {
    -(mu * mu.log2() + (1.0 - mu) * (1.0 - mu).log2()) / (3.0 - 2.0 * mu)
}

/// An x of weight w has probability 2^−(d−p) · C(d − w, p) / C(d, p), and w is binomial.
fn shannon_entropy(params: &Params) -> f64 {
    let (d, kept) = (params.secret_bits() as f64, params.kept_columns() as f64);
    let (mut log_chance, mut surprise, mut entropy) = (-kept, kept, 0.0);
    for weight in (0..=params.kept_columns()).map(|weight| weight as f64) {
        entropy += log_chance.exp2() * surprise;
        log_chance += ((kept - weight) / (weight + 1.0)).log2();
        surprise += ((d - weight) / (kept - weight)).log2();
    }
    entropy
}

fn log2_binomial(total: usize, chosen: usize) -> f64 {
    (0..chosen).fold(0.0, |sum, taken| sum + ((total - taken) as f64 / (taken + 1) as f64).log2())
}

/// log₂ of ∏ (2^s − 2^i): the s×r matrices with independent columns.
fn log2_full_rank(height: usize, rank: usize) -> f64 {
    let s = height as f64;
    (0..rank).map(|column| s + (1.0 - (column as f64 - s).exp2()).log2()).sum()
}
