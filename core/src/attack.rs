//! Two ways to break the scheme, from public values alone.
//!
//! ```
//! use tercet_core::{ParamSet, attack, generate};
//!
//! let mut rng = rand::rng();
//! let (public, _) = generate(ParamSet::D205.params(), &mut rng);
//! let (ciphertext, sent) = public.encapsulate(&mut rng);
//!
//! let stolen = attack::recover_private_key(&public)?;
//! assert_eq!(stolen.decapsulate(&ciphertext)?.as_bytes(), sent.as_bytes());
//! # Ok::<(), tercet_core::Error>(())
//! ```

use std::collections::HashMap;

use rand::{Rng, RngExt};

use crate::kem::{Ciphertext, PrivateKey, PublicKey, Secret};
use crate::{bits, echelon::Echelon, error::Error, matrix::BitMatrix, params::Params};
use crate::{permutation::Permutation, vector::BitVec};

/// The sums of equations that are picked together. A slip spoils neighbours, so a block is far more
/// likely to be clean than as many scattered sums.
const BLOCK: usize = 12;

/// The outcome of [`decode_by_error_pattern`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Search {
    /// x, unless the budget ran out.
    pub secret: Option<Secret>,
    /// The systems of equations that were solved.
    pub tries: u64,
}

/// The first attack: (S, σ) from P, by Gaussian elimination.
///
/// Each row of P₁ is a unit vector plus a sum of the m public rows of P₂. Modulo those rows it is
/// just the unit vector, which gives σ, and the rows that were taken away give S.
///
/// # Errors
/// If the matrix has no such structure, or m is so near d that the unit vectors cannot be told apart.
pub fn recover_private_key(public: &PublicKey) -> Result<PrivateKey, Error> {
    let params = public.params;
    let (n, m, d) = (params.code_bits(), params.mask_rank(), params.secret_bits());
    let (rows, row_words) = (public.matrix.transpose(), bits::words_for(d));

    // Each vector's tag notes which rows of P₂ have been added to it.
    let mut mask_space = Echelon::new(d, m, m);
    for index in 0..m {
        let candidate = mask_space.candidate();
        bits::add(candidate, rows.column(n + index));
        bits::flip(&mut candidate[row_words..], index);
        mask_space.insert();
    }
    let mut units = HashMap::with_capacity(d);
    for column in 0..d {
        bits::flip(mask_space.candidate(), column);
        let (residue, used) = mask_space.reduce();
        if units.insert(residue.to_vec(), (column, used.to_vec())).is_some() {
            return Err(Error::NoStructure);
        }
    }

    let mut mixer_rows = BitMatrix::zeros(m, n);
    let mut triples = vec![None; d];
    for (row, mixer_row) in mixer_rows.columns_mut().enumerate() {
        bits::add(mask_space.candidate(), rows.column(row));
        let (residue, used) = mask_space.reduce();
        let (column, used_by_unit) = units.get(residue).ok_or(Error::NoStructure)?;
        bits::add(mixer_row, used);
        bits::add(mixer_row, used_by_unit);
        if *triples[*column].get_or_insert(row / 3) != row / 3 {
            return Err(Error::NoStructure);
        }
    }
    // d triples that share no column must each have exactly one.
    let triples = triples.into_iter().flatten().map(|triple| triple as u16).collect::<Vec<_>>();
    Ok(PrivateKey { params, mixer: mixer_rows.transpose(), triples: Permutation(triples) })
}

/// P with the mask S·P₂ taken off its first n rows, which leaves the bare repetition code G₁.
///
/// # Errors
/// As for [`recover_private_key`].
pub fn remove_mask(public: &PublicKey) -> Result<PublicKey, Error> {
    let private = recover_private_key(public)?;
    let mut bare = public.clone();
    bare.matrix.columns_mut().for_each(|column| private.unmask(column));
    Ok(bare)
}

/// A uniformly random P, which hides its structure perfectly by having none.
pub fn random_public_key(params: Params, rng: &mut (impl Rng + ?Sized)) -> PublicKey {
    PublicKey {
        params,
        matrix: BitMatrix::random(params.ciphertext_bits(), params.secret_bits(), rng),
    }
}

/// The second attack: x from c, whatever P is, in at most `budget` tries.
///
/// The error is `100` repeated, apart from a few slips. Adding equation i + 3 to equation i cancels
/// it everywhere but at a slip, which leaves so few errors that information-set decoding is quick.
///
/// # Errors
/// If the ciphertext was made with other parameters.
pub fn decode_by_error_pattern(
    public: &PublicKey,
    ciphertext: &Ciphertext,
    budget: u64,
    rng: &mut (impl Rng + ?Sized),
) -> Result<Search, Error> {
    let params = public.params;
    if ciphertext.params != params {
        return Err(Error::MismatchedParams);
    }
    let (n, d) = (params.code_bits(), params.secret_bits());
    let rows = public.matrix.transpose();
    let insert_sum = |system: &mut Echelon, equations: &[usize]| {
        let candidate = system.candidate();
        for &equation in equations {
            bits::add(candidate, rows.column(equation));
            candidate[bits::words_for(d)] ^= u64::from(ciphertext.bits.get(equation));
        }
        system.insert();
    };

    let mut blocks: Vec<usize> = (0..n - 3).step_by(BLOCK).collect();
    for tries in 1..=budget {
        let mut system = Echelon::new(d, 1, d);
        (n..params.ciphertext_bits()).for_each(|error_free| insert_sum(&mut system, &[error_free]));
        for picked in 0..blocks.len() {
            if system.rank() == d {
                break;
            }
            let choice = rng.random_range(picked..blocks.len());
            blocks.swap(picked, choice);
            for equation in blocks[picked]..(blocks[picked] + BLOCK).min(n - 3) {
                insert_sum(&mut system, &[equation, equation + 3]);
            }
        }
        let guess = system.solve(d);
        if leaves_chain_error(public, ciphertext, &guess) {
            return Ok(Search { secret: Some(Secret::new(&guess)), tries });
        }
    }
    Ok(Search { secret: None, tries: budget })
}

/// Whether `secret` is the x in `ciphertext`. Anyone can tell, because c + P·x is then an error
/// that the chain can make, and otherwise is noise.
pub fn is_solution(public: &PublicKey, ciphertext: &Ciphertext, secret: &Secret) -> bool {
    let secret = BitVec::from_bytes(public.params.secret_bits(), secret.as_bytes());
    ciphertext.params == public.params
        && secret.is_ok_and(|x| leaves_chain_error(public, ciphertext, &x))
}

fn leaves_chain_error(public: &PublicKey, ciphertext: &Ciphertext, secret: &BitVec) -> bool {
    let mut error = ciphertext.bits.clone();
    public.matrix.add_product(secret.words(), error.words_mut());
    let mut earliest = 0;
    bits::ones(error.words())
        .all(|at| at >= std::mem::replace(&mut earliest, at + 3) && at < public.params.code_bits())
}
