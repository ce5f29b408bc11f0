//! Alice's key generation: P = B·G, without ever forming B.

use rand::{CryptoRng, seq::SliceRandom};
use zeroize::Zeroizing;

use crate::{Params, PrivateKey, PublicKey, bits, matrix::BitMatrix};

/// Makes a fresh key pair.
pub fn generate(params: Params, rng: &mut (impl CryptoRng + ?Sized)) -> (PublicKey, PrivateKey) {
    loop {
        // `draw` makes Z invertible, so this runs once.
        if let Some(keys) = Draw::new(params, rng).into_keys() {
            return keys;
        }
    }
}

/// All that Alice draws. The wide matrices are held transposed, so that their rows pack into words.
pub(crate) struct Draw {
    pub params: Params,
    /// S, the top right of A.
    pub mixer: BitMatrix,
    /// Rᵀ, from the bottom left of A.
    pub lower_rows: BitMatrix,
    /// Zᵀ = (Q + R·S)ᵀ, the Schur complement of I in A.
    pub schur_rows: BitMatrix,
    /// Eᵀ, from the bottom right of A·B.
    pub scrambler_rows: BitMatrix,
    /// G₂ᵀ, from the random rows under the repetition code.
    pub mask_rows: BitMatrix,
    /// σ: the triple of rows that each column of G₁ fills.
    pub triples: Zeroizing<Vec<u16>>,
}

impl Draw {
    pub fn new(params: Params, rng: &mut (impl CryptoRng + ?Sized)) -> Self {
        let (n, m, d) = (params.code_bits(), params.mask_rank(), params.secret_bits());
        let mixer = BitMatrix::random(n, m, rng);
        let lower_rows = BitMatrix::random(n, m, rng);
        let mut schur_rows = mixer.transpose_times(&lower_rows);
        let corner_rows = schur_rows.random_complement(rng); // Qᵀ
        schur_rows.add(&corner_rows);
        let mut triples = Zeroizing::new((0..d as u16).collect::<Vec<_>>());
        triples.shuffle(rng);
        Self {
            params,
            mixer,
            lower_rows,
            schur_rows,
            scrambler_rows: BitMatrix::random_full_rank(m, m, rng),
            mask_rows: BitMatrix::random_full_rank(d, m, rng),
            triples,
        }
    }

    /// P₂ = Z⁻¹·R·G₁ + Z⁻¹·E·G₂ and P₁ = G₁ + S·P₂, or `None` if Z is singular.
    pub fn into_keys(self) -> Option<(PublicKey, PrivateKey)> {
        let Self { params, .. } = self;
        let (n, m) = (params.code_bits(), params.mask_rank());
        let schur_inverse = self.schur_rows.inverse()?;
        let code_part = self.lower_rows.times(&schur_inverse); // (Z⁻¹·R)ᵀ
        let mask_part = self.mask_rows.times(&self.scrambler_rows.times(&schur_inverse)); // (Z⁻¹·E·G₂)ᵀ

        // P = [G₁; 0] + [S; I]·P₂, added up over bands of 16 rows of P₂.
        let mut matrix = BitMatrix::zeros(n + m, params.secret_bits());
        for first in (0..m).step_by(16) {
            let rows = (m - first).min(16);
            let low_rows = rows / 2;
            let low_sums = self.column_sums(first, low_rows);
            let high_sums = self.column_sums(first + low_rows, rows - low_rows);
            let (mut code, mut mask) = (code_part.row_band(first), mask_part.row_band(first));
            for ((column, &triple), mask) in matrix.columns_mut().zip(&*self.triples).zip(&mask) {
                let code = &code[3 * usize::from(triple)..][..3];
                let band = usize::from(code[0] ^ code[1] ^ code[2] ^ mask);
                let low = low_sums.column(band & ((1 << low_rows) - 1));
                let high = high_sums.column(band >> low_rows);
                for ((word, low), high) in column.iter_mut().zip(low).zip(high) {
                    *word ^= low ^ high;
                }
            }
            bits::wipe(&mut code);
            bits::wipe(&mut mask);
        }
        for (column, &triple) in matrix.columns_mut().zip(&*self.triples) {
            let row = 3 * usize::from(triple);
            column[row / 64] ^= 0b111 << (row % 64);
            if row % 64 > 61 {
                column[row / 64 + 1] ^= 0b111 >> (64 - row % 64);
            }
        }
        let private = PrivateKey { params, mixer: self.mixer, triples: self.triples };
        Some((PublicKey { params, matrix }, private))
    }

    /// Every sum of `count` columns of [S; I] from `first`, so that a product becomes a look-up.
    fn column_sums(&self, first: usize, count: usize) -> BitMatrix {
        let mut sums = BitMatrix::zeros(self.params.ciphertext_bits(), 1 << count);
        for bit in 0..count {
            let single = sums.column_mut(1 << bit);
            bits::add(single, self.mixer.column(first + bit));
            bits::flip(single, self.params.code_bits() + first + bit);
            sums.extend_sums(1 << bit);
        }
        sums
    }
}
