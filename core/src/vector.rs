//! Vectors over GF(2).

use rand::{Rng, RngExt};

use crate::{bits, error::Error};

/// A vector that wipes itself on drop.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct BitVec {
    len: usize,
    words: Vec<u64>,
}

impl BitVec {
    pub fn zeros(len: usize) -> Self {
        Self { len, words: bits::zeroed(bits::words_for(len)) }
    }

    /// This vector with its ones replaced, in order, by the bits of `data`.
    pub fn filled_with(&self, data: &Self) -> Self {
        let (mut filled, mut next) = (self.clone(), 0);
        for word in &mut filled.words {
            let word_at = |index: usize| u128::from(data.words.get(index).copied().unwrap_or(0));
            let mut source =
                ((word_at(next / 64 + 1) << 64 | word_at(next / 64)) >> (next % 64)) as u64;
            let (mut places, mut bits) = (*word, 0);
            while places != 0 {
                let rest = places & (places - 1);
                bits |= (places ^ rest) * (source & 1);
                (places, source, next) = (rest, source >> 1, next + 1);
            }
            *word = bits;
        }
        filled
    }

    pub fn random(len: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut vector = Self::zeros(len);
        bits::randomize(&mut vector.words, len, rng);
        vector
    }

    /// Draws uniformly among the vectors with `weight` ones.
    ///
    /// Biased coins, a word at a time, come close to that weight, and flips at random places mend
    /// the rest. Neither step favours any place, so neither favours any vector.
    pub fn random_of_weight(len: usize, weight: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut vector = Self::zeros(len);
        let eighths = ((8 * weight + len / 2) / len).min(7);
        for word in &mut vector.words {
            // OR with fair coins takes a bias b to (1 + b)/2, and AND takes it to b/2.
            for digit in [1, 2, 4] {
                let coins = rng.next_u64();
                *word = if eighths & digit == 0 { *word & coins } else { *word | coins };
            }
        }
        bits::clear_padding(&mut vector.words, len);
        let count: usize = vector.words.iter().map(|word| word.count_ones() as usize).sum();
        let (surplus, mut flips) = (count > weight, count.abs_diff(weight));
        while flips > 0 {
            let place = rng.random_range(0..len as u32) as usize;
            let helps = vector.get(place) == surplus;
            vector.words[place / 64] ^= u64::from(helps) << (place % 64);
            flips -= usize::from(helps);
        }
        vector
    }

    pub fn from_fn(len: usize, bit: impl Fn(usize) -> bool) -> Self {
        let mut vector = Self::zeros(len);
        for (word, start) in vector.words.iter_mut().zip((0..len).step_by(64)) {
            *word = (start..len.min(start + 64))
                .rev()
                .fold(0, |word, at| word << 1 | u64::from(bit(at)));
        }
        vector
    }

    pub fn from_bytes(len: usize, bytes: &[u8]) -> Result<Self, Error> {
        bits::check_length(len.div_ceil(8), bytes)?;
        let mut vector = Self::zeros(len);
        bits::unpack(bytes, len, &mut vector.words)?;
        Ok(vector)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len.div_ceil(8)];
        bits::pack(&self.words, &mut bytes);
        bytes
    }

    pub fn get(&self, index: usize) -> bool {
        bits::get(&self.words, index)
    }

    pub fn flip(&mut self, index: usize) {
        bits::flip(&mut self.words, index);
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn words_mut(&mut self) -> &mut [u64] {
        &mut self.words
    }
}

impl Drop for BitVec {
    fn drop(&mut self) {
        bits::wipe(&mut self.words);
    }
}
