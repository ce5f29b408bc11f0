//! Bob's encapsulation and Alice's decapsulation.

use std::fmt;

use rand::CryptoRng;
use zeroize::Zeroizing;

use crate::{bits, chain, error::Error, matrix::BitMatrix, params::Params};
use crate::{permutation::Permutation, vector::BitVec};

/// P = B·G. Anyone who sees it can work out the private key.
#[derive(Clone)]
pub struct PublicKey {
    pub(crate) params: Params,
    pub(crate) matrix: BitMatrix,
}

/// (S, σ). It is wiped on drop.
pub struct PrivateKey {
    pub(crate) params: Params,
    pub(crate) mixer: BitMatrix,
    pub(crate) triples: Permutation,
}

/// c = P̂·d̂ + e.
#[derive(Clone)]
pub struct Ciphertext {
    pub(crate) params: Params,
    pub(crate) bits: BitVec,
}

/// x: d̂ with zeros at the dropped columns. It is wiped on drop, and is not uniform: hash it.
pub struct Secret(Zeroizing<Vec<u8>>);

impl PublicKey {
    /// Decodes P: its columns in order, each packed low bit first.
    ///
    /// # Errors
    /// If the length is wrong, or a padding bit is set.
    pub fn from_bytes(params: Params, bytes: &[u8]) -> Result<Self, Error> {
        let matrix = BitMatrix::from_bytes(params.ciphertext_bits(), params.secret_bits(), bytes)?;
        Ok(Self { params, matrix })
    }

    /// The encoding that [`from_bytes`](Self::from_bytes) reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.matrix.to_bytes()
    }

    /// The parameters of this key.
    pub fn params(&self) -> Params {
        self.params
    }

    /// Drops p random columns, and encodes a random d̂ with the rest, under a fresh error.
    pub fn encapsulate(&self, rng: &mut (impl CryptoRng + ?Sized)) -> (Ciphertext, Secret) {
        let kept = self.draw_kept_columns(rng);
        let data = BitVec::random(self.params.kept_columns(), rng);
        self.encode(&kept, &data, chain::sample_error(&self.params, rng))
    }

    /// Marks the d − p columns of P that make up P̂.
    pub(crate) fn draw_kept_columns(&self, rng: &mut (impl CryptoRng + ?Sized)) -> BitVec {
        BitVec::random_of_weight(self.params.secret_bits(), self.params.kept_columns(), rng)
    }

    pub(crate) fn encode(
        &self,
        kept: &BitVec,
        data: &BitVec,
        error: BitVec,
    ) -> (Ciphertext, Secret) {
        let (mut sum, secret) = (error, kept.filled_with(data));
        // P̂·d̂, since x picks the same columns of P that d̂ picks of P̂.
        self.matrix.add_product(secret.words(), sum.words_mut());
        (Ciphertext { params: self.params, bits: sum }, Secret::new(&secret))
    }
}

impl PrivateKey {
    /// Takes the majority of each triple of c₁ + S·c₂. It returns Bob's x for every error that the
    /// chain allows, and some other value for a ciphertext that was tampered with.
    ///
    /// # Errors
    /// If the ciphertext was made with other parameters.
    pub fn decapsulate(&self, ciphertext: &Ciphertext) -> Result<Secret, Error> {
        if ciphertext.params != self.params {
            return Err(Error::MismatchedParams);
        }
        let mut noisy = ciphertext.bits.clone();
        self.unmask(noisy.words_mut());
        bits::map_triples(noisy.words_mut(), |a, b, c| a & b | c & (a | b));
        let vote = |column: usize| noisy.get(3 * usize::from(self.triples[column]));
        Ok(Secret::new(&BitVec::from_fn(self.triples.len(), vote)))
    }

    /// Applies the top rows of A: adds S times the last m bits to the first n.
    pub(crate) fn unmask(&self, vector: &mut [u64]) {
        for (index, column) in self.mixer.columns().enumerate() {
            bits::add_if(bits::get(vector, self.params.code_bits() + index), vector, column);
        }
    }
}

impl Ciphertext {
    /// Decodes c, packed low bit first.
    ///
    /// # Errors
    /// If the length is wrong, or a padding bit is set.
    pub fn from_bytes(params: Params, bytes: &[u8]) -> Result<Self, Error> {
        Ok(Self { params, bits: BitVec::from_bytes(params.ciphertext_bits(), bytes)? })
    }

    /// The encoding that [`from_bytes`](Self::from_bytes) reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.bits.to_bytes()
    }
}

impl Secret {
    /// The d bits, packed low bit first.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn new(bits: &BitVec) -> Self {
        Self(Zeroizing::new(bits.to_bytes()))
    }
}

macro_rules! debug_without_contents {
    ($($name:ident),*) => {$(
        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}
debug_without_contents!(PublicKey, PrivateKey, Ciphertext, Secret);
