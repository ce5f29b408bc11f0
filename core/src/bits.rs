//! Work on bits that are packed low bit first into 64-bit words whose unused bits are zero.

use rand::{Rng, RngExt};

use crate::error::Error;

pub(crate) fn words_for(bits: usize) -> usize {
    bits.div_ceil(64)
}

/// Calls `kernel` with `words`, as a constant if that is a length that the paper's smaller
/// sets use. The compiler then unrolls and vectorizes the kernel's short loops.
#[inline(always)]
pub(crate) fn unrolled<T>(words: usize, mut kernel: impl FnMut(usize) -> T) -> T {
    match words {
        1 => kernel(1),
        4 => kernel(4),
        10 => kernel(10),
        15 => kernel(15),
        19 => kernel(19),
        _ => kernel(words),
    }
}

/// Replaces each bit i by `combine` of bits i, i + 1 and i + 2.
pub(crate) fn map_triples(words: &mut [u64], combine: impl Fn(u64, u64, u64) -> u64) {
    let shifted =
        |word: u64, next: u64| combine(word, word >> 1 | next << 63, word >> 2 | next << 62);
    for index in 1..words.len() {
        words[index - 1] = shifted(words[index - 1], words[index]);
    }
    if let Some(last) = words.last_mut() {
        *last = shifted(*last, 0);
    }
}

/// Zeroed words. `vec![0; len]` would call `calloc`, which is slow for small blocks in glibc.
pub(crate) fn zeroed(len: usize) -> Vec<u64> {
    let mut words = std::hint::black_box(Vec::with_capacity(len));
    words.resize(len, 0);
    words
}

pub(crate) fn get(words: &[u64], index: usize) -> bool {
    words[index / 64] >> (index % 64) & 1 == 1
}

pub(crate) fn flip(words: &mut [u64], index: usize) {
    words[index / 64] ^= 1 << (index % 64);
}

/// Adds `term` to `sum`, over the length of the shorter.
#[inline]
pub(crate) fn add(sum: &mut [u64], term: &[u64]) {
    add_masked(u64::MAX, sum, term);
}

/// Adds by a mask, because a branch on a random bit is mispredicted half the time. The mask is
/// hidden from the compiler, which would turn it back into that branch.
#[inline]
pub(crate) fn add_if(condition: bool, sum: &mut [u64], term: &[u64]) {
    add_masked(std::hint::black_box(u64::from(condition).wrapping_neg()), sum, term);
}

/// Two words are read before either is written, which lets the compiler use one vector for both
/// even where it cannot tell that the slices are apart.
#[inline]
fn add_masked(mask: u64, sum: &mut [u64], term: &[u64]) {
    let len = sum.len().min(term.len());
    let ((sums, odd_sum), (terms, odd_term)) =
        (sum[..len].as_chunks_mut(), term[..len].as_chunks());
    for (sum, &[first, second]) in sums.iter_mut().zip(terms) {
        *sum = [sum[0] ^ first & mask, sum[1] ^ second & mask];
    }
    odd_sum.iter_mut().zip(odd_term).for_each(|(sum, term)| *sum ^= term & mask);
}

/// For three slices of one length.
#[inline]
pub(crate) fn set_sum(sum: &mut [u64], left: &[u64], right: &[u64]) {
    let pairs = left.as_chunks().0.iter().zip(right.as_chunks().0);
    for (sum, (&[a, b], &[c, d])) in sum.as_chunks_mut().0.iter_mut().zip(pairs) {
        *sum = [a ^ c, b ^ d];
    }
    if sum.len() % 2 == 1 {
        let last = sum.len() - 1;
        sum[last] = left[last] ^ right[last];
    }
}

pub(crate) fn dot(left: &[u64], right: &[u64]) -> bool {
    let products = left.iter().zip(right).fold(0, |sum, (left, right)| sum ^ left & right);
    products.count_ones() % 2 == 1
}

/// The indices of the ones, in order.
pub(crate) fn ones(words: &[u64]) -> impl Iterator<Item = usize> {
    let (mut rest, mut word, mut end) = (words.iter(), 0u64, 0);
    std::iter::from_fn(move || {
        while word == 0 {
            (word, end) = (*rest.next()?, end + 64);
        }
        let index = end - 64 + word.trailing_zeros() as usize;
        word &= word - 1;
        Some(index)
    })
}

pub(crate) fn randomize(words: &mut [u64], len: usize, rng: &mut (impl Rng + ?Sized)) {
    match words {
        [word] if len <= 32 => *word = rng.next_u32().into(),
        [word] => *word = rng.next_u64(),
        _ => rng.fill(words),
    }
    clear_padding(words, len);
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

/// `bytes` must end within the last word. Its last eight go in one store, ahead of the whole words.
#[inline(always)]
pub(crate) fn pack(words: &[u64], bytes: &mut [u8]) {
    let Some((last, whole)) = words.split_last() else { return };
    let spare_bits = 64 * words.len() - 8 * bytes.len();
    match bytes.last_chunk_mut() {
        Some(end) => *end = (last << spare_bits).to_le_bytes(),
        None => bytes.copy_from_slice(&last.to_le_bytes()[..bytes.len()]),
    }
    for (chunk, word) in bytes[..8 * whole.len()].as_chunks_mut().0.iter_mut().zip(whole) {
        *chunk = word.to_le_bytes();
    }
}

/// Undoes `pack`, for `len` bits.
#[inline(always)]
pub(crate) fn unpack(bytes: &[u8], len: usize, words: &mut [u64]) -> Result<(), Error> {
    let spare_bits = 64 * words.len() - 8 * bytes.len();
    let Some((last, whole)) = words.split_last_mut() else { return Ok(()) };
    for (chunk, word) in bytes[..8 * whole.len()].as_chunks().0.iter().zip(whole) {
        *word = u64::from_le_bytes(*chunk);
    }
    *last = match bytes.last_chunk() {
        Some(end) => u64::from_le_bytes(*end) >> spare_bits,
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    if *last & !last_word_mask(len) == 0 { Ok(()) } else { Err(Error::StrayPadding) }
}

pub(crate) fn clear_padding(words: &mut [u64], len: usize) {
    if let Some(last) = words.last_mut() {
        *last &= last_word_mask(len);
    }
}

fn last_word_mask(len: usize) -> u64 {
    u64::MAX >> (len.wrapping_neg() % 64)
}
