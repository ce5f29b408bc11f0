use std::ops::Deref;

use rand::{Rng, seq::SliceRandom};

use crate::bits;

/// σ: the triple of rows that each column of G₁ fills. It wipes itself on drop.
#[derive(PartialEq)]
pub(crate) struct Permutation(pub Vec<u16>);

impl Permutation {
    pub fn random(len: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut permutation = Self((0..len as u16).collect());
        permutation.0.shuffle(rng);
        permutation
    }
}

impl Deref for Permutation {
    type Target = [u16];

    fn deref(&self) -> &[u16] {
        &self.0
    }
}

impl Drop for Permutation {
    fn drop(&mut self) {
        bits::wipe(&mut self.0);
    }
}
