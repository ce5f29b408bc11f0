//! Vectors over GF(2), packed low bit first into 64-bit words whose unused bits are zero.

use rand::{Rng, RngExt};

use crate::Error;

/// A vector that wipes itself on drop.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct BitVec {
    len: usize,
    words: Vec<u64>,
}

impl BitVec {
    pub fn zeros(len: usize) -> Self {
        Self { len, words: vec![0; words_for(len)] }
    }

    pub fn random(len: usize, rng: &mut (impl Rng + ?Sized)) -> Self {
        let mut vector = Self::zeros(len);
        randomize(&mut vector.words, len, rng);
        vector
    }

    pub fn from_bits(len: usize, bits: impl IntoIterator<Item = bool>) -> Self {
        let mut vector = Self::zeros(len);
        let mut bits = bits.into_iter().take(len);
        for word in &mut vector.words {
            *word = (0..64).zip(&mut bits).fold(0, |word, (at, bit)| word | u64::from(bit) << at);
        }
        vector
    }

    pub fn from_bytes(len: usize, bytes: &[u8]) -> Result<Self, Error> {
        check_length(len.div_ceil(8), bytes)?;
        let mut vector = Self::zeros(len);
        unpack(bytes, len, &mut vector.words)?;
        Ok(vector)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len.div_ceil(8)];
        pack(&self.words, &mut bytes);
        bytes
    }

    pub fn get(&self, index: usize) -> bool {
        get(&self.words, index)
    }

    pub fn flip(&mut self, index: usize) {
        flip(&mut self.words, index);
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
        wipe(&mut self.words);
    }
}

pub(crate) fn words_for(bits: usize) -> usize {
    bits.div_ceil(64)
}

pub(crate) fn get(words: &[u64], index: usize) -> bool {
    words[index / 64] >> (index % 64) & 1 == 1
}

pub(crate) fn flip(words: &mut [u64], index: usize) {
    words[index / 64] ^= 1 << (index % 64);
}

/// Adds `term` to `sum`, over the length of the shorter.
pub(crate) fn add(sum: &mut [u64], term: &[u64]) {
    for (sum, term) in sum.iter_mut().zip(term) {
        *sum ^= term;
    }
}

pub(crate) fn dot(left: &[u64], right: &[u64]) -> bool {
    let products = left.iter().zip(right).fold(0, |sum, (left, right)| sum ^ left & right);
    products.count_ones() % 2 == 1
}

/// The indices of the ones, in order.
pub(crate) fn ones(words: &[u64]) -> impl Iterator<Item = usize> {
    words.iter().enumerate().flat_map(|(index, &word)| {
        let mut left = word;
        std::iter::from_fn(move || {
            let lowest = (left != 0).then(|| left.trailing_zeros())?;
            left &= left - 1;
            Some(64 * index + lowest as usize)
        })
    })
}

pub(crate) fn randomize(words: &mut [u64], len: usize, rng: &mut (impl Rng + ?Sized)) {
    match words {
        [word] => *word = rng.next_u64(),
        _ => rng.fill(words),
    }
    if let Some(last) = words.last_mut() {
        *last &= last_word_mask(len);
    }
}

/// Zeroes with a plain fill, which is several times faster than one volatile write for each word.
pub(crate) fn wipe<T: Copy + Default>(values: &mut [T]) {
    values.fill(T::default());
    zeroize::optimization_barrier(values);
}

pub(crate) fn check_length(expected: usize, bytes: &[u8]) -> Result<(), Error> {
    match bytes.len() {
        found if found == expected => Ok(()),
        found => Err(Error::WrongLength { expected, found }),
    }
}

pub(crate) fn pack(words: &[u64], bytes: &mut [u8]) {
    let (whole, tail) = bytes.as_chunks_mut::<8>();
    for (chunk, word) in whole.iter_mut().zip(words) {
        *chunk = word.to_le_bytes();
    }
    for (byte, value) in tail.iter_mut().zip(words.last().map_or([0; 8], |last| last.to_le_bytes()))
    {
        *byte = value;
    }
}

pub(crate) fn unpack(bytes: &[u8], len: usize, words: &mut [u64]) -> Result<(), Error> {
    let (whole, tail) = bytes.as_chunks::<8>();
    for (word, chunk) in words.iter_mut().zip(whole) {
        *word = u64::from_le_bytes(*chunk);
    }
    if let Some(word) = words.get_mut(whole.len()) {
        *word = tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
    }
    match words.last() {
        Some(last) if last & !last_word_mask(len) != 0 => Err(Error::StrayPadding),
        _ => Ok(()),
    }
}

fn last_word_mask(len: usize) -> u64 {
    u64::MAX >> (len.wrapping_neg() % 64)
}
