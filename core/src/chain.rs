//! The three-state error chain: emit `0` (a slip) with probability μ, otherwise `100`.

use rand::{Rng, RngExt};

use crate::{params::Params, vector::BitVec};

/// Draws e: the n bits of f from the chain, then m zeros.
///
/// The run of `100`s between two slips is geometric, so one random number makes a whole run.
pub(crate) fn sample_error(params: &Params, rng: &mut (impl Rng + ?Sized)) -> BitVec {
    let end = params.code_bits();
    let log_no_slip = (-params.slip_probability()).ln_1p();
    let mut error = BitVec::zeros(params.ciphertext_bits());
    let mut start = 0;
    while start < end {
        let uniform = 1.0 - rng.random::<f64>();
        let repeats = ((uniform.ln() / log_no_slip) as usize).min(end);
        let stop = (start + 3 * repeats).min(end);
        set_every_third(error.words_mut(), start, stop);
        start = stop + 1;
    }
    error
}

fn set_every_third(words: &mut [u64], mut next: usize, stop: usize) {
    const EVERY_THIRD: u64 = 0x9249_2492_4924_9249;
    while next < stop {
        let span = (stop - next).min(64 - next % 64);
        words[next / 64] |= (EVERY_THIRD & u64::MAX >> (64 - span)) << (next % 64);
        next += span.next_multiple_of(3);
    }
}
