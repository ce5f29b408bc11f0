//! Tests that need the crate's insides.

mod attacks;
mod dense;
mod paper;
mod scheme;
mod vectors;

use std::{collections::HashMap, hash::Hash};

use rand::{SeedableRng, rngs::StdRng};

fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

/// Each outcome is expected 1,000 times, with a standard deviation of 32 at most.
fn assert_uniform<T: Eq + Hash>(outcomes: usize, mut draw: impl FnMut() -> T) {
    let mut seen = HashMap::<T, u32>::new();
    for _ in 0..1000 * outcomes {
        *seen.entry(draw()).or_default() += 1;
    }
    assert_eq!(seen.len(), outcomes);
    assert!(seen.values().all(|count| (870..1130).contains(count)), "{:?}", seen.values());
}
