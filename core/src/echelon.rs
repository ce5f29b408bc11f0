//! Gaussian elimination, one vector at a time.

use crate::{bits, vector::BitVec};

/// A basis in echelon form. Each vector may carry a tag in the words after it, which is added
/// along with it: a right-hand side, or a note of which inputs it is the sum of.
pub(crate) struct Echelon {
    vector_words: usize,
    stride: usize,
    pivots: Vec<usize>,
    /// The basis, then the candidate.
    words: Vec<u64>,
}

impl Echelon {
    /// An empty basis with room for `max_rank` vectors.
    pub fn new(vector_bits: usize, tag_bits: usize, max_rank: usize) -> Self {
        let vector_words = bits::words_for(vector_bits);
        let stride = vector_words + bits::words_for(tag_bits);
        Self {
            vector_words,
            stride,
            pivots: Vec::with_capacity(max_rank),
            words: vec![0; stride * (max_rank + 1)],
        }
    }

    pub fn rank(&self) -> usize {
        self.pivots.len()
    }

    /// Zeroed room for the next vector, followed by its tag.
    pub fn candidate(&mut self) -> &mut [u64] {
        let start = self.rank() * self.stride;
        let candidate = &mut self.words[start..][..self.stride];
        candidate.fill(0);
        candidate
    }

    /// Reduces the candidate modulo the basis, and gives what is left of it, and its tag.
    pub fn reduce(&mut self) -> (&[u64], &[u64]) {
        let (basis, rest) = self.words.split_at_mut(self.pivots.len() * self.stride);
        let candidate = &mut rest[..self.stride];
        for (index, &pivot) in self.pivots.iter().enumerate() {
            bits::add_if(bits::get(candidate, pivot), candidate, &basis[index * self.stride..]);
        }
        candidate.split_at(self.vector_words)
    }

    /// Adds the candidate to the basis, and says so, if it is independent.
    pub fn insert(&mut self) -> bool {
        let pivot = bits::ones(self.reduce().0).next();
        self.pivots.extend(pivot);
        pivot.is_some()
    }

    /// Reads the basis as equations whose tags are their right-hand sides. Free unknowns are zero.
    pub fn solve(&self, unknowns: usize) -> BitVec {
        let mut solution = BitVec::zeros(unknowns);
        // No equation holds the pivot of an earlier one, so the last has only its own.
        for (equation, &pivot) in self.words.chunks_exact(self.stride).zip(&self.pivots).rev() {
            let (left, right) = equation.split_at(self.vector_words);
            if bits::dot(left, solution.words()) != bits::get(right, 0) {
                solution.flip(pivot);
            }
        }
        solution
    }
}

impl Drop for Echelon {
    fn drop(&mut self) {
        bits::wipe(&mut self.words);
    }
}

/// The span of vectors that fit in one word, kept with no allocation.
pub(crate) struct WordSpan {
    basis: [u64; 64],
    rank: usize,
}

impl WordSpan {
    pub fn new() -> Self {
        Self { basis: [0; 64], rank: 0 }
    }

    /// Adds `vector`, and says so, if it is independent.
    pub fn insert(&mut self, vector: u64) -> bool {
        // Adding a basis vector makes a word smaller exactly when it clears that vector's top bit.
        let residue =
            self.basis[..self.rank].iter().fold(vector, |left, basis| left.min(left ^ basis));
        if residue != 0 {
            self.basis[self.rank] = residue;
            self.rank += 1;
        }
        residue != 0
    }
}

impl Drop for WordSpan {
    fn drop(&mut self) {
        bits::wipe(&mut self.basis[..self.rank]);
    }
}
