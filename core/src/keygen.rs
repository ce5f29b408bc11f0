//! Alice's key generation: P = B·G, without ever forming B.

use rand::CryptoRng;

use crate::kem::{PrivateKey, PublicKey};
use crate::{bits, matrix::BitMatrix, params::Params, permutation::Permutation};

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
    /// Z = Q + R·S, the Schur complement of I in A.
    pub schur: BitMatrix,
    /// Eᵀ, from the bottom right of A·B.
    pub scrambler_rows: BitMatrix,
    /// G₂ᵀ, from the random rows under the repetition code.
    pub mask_rows: BitMatrix,
    pub triples: Permutation,
}

impl Draw {
    pub fn new(params: Params, rng: &mut (impl CryptoRng + ?Sized)) -> Self {
        let (n, m, d) = (params.code_bits(), params.mask_rank(), params.secret_bits());
        let mixer = BitMatrix::random(n, m, rng);
        let lower_rows = BitMatrix::random(n, m, rng);
        let mut schur = lower_rows.transpose_times(&mixer);
        let corner = schur.random_complement(rng); // Q
        schur.add(&corner);
        Self {
            params,
            mixer,
            lower_rows,
            schur,
            scrambler_rows: BitMatrix::random_full_rank(m, m, rng),
            mask_rows: BitMatrix::random_full_rank(d, m, rng),
            triples: Permutation::random(d, rng),
        }
    }

    /// P₂ = Z⁻¹·W and P₁ = G₁ + S·P₂, where W = R·G₁ + E·G₂, or `None` if Z is singular.
    pub fn into_keys(self) -> Option<(PublicKey, PrivateKey)> {
        let Self { params, .. } = self;
        let (n, m) = (params.code_bits(), params.mask_rank());
        let mask_part = self.mask_rows.times(&self.scrambler_rows); // (E·G₂)ᵀ
        // G₁ adds up triples, so row 3σ(j) of this is column j of R·G₁.
        let mut code_part = self.lower_rows;
        code_part.columns_mut().for_each(|column| bits::map_triples(column, |a, b, c| a ^ b ^ c));
        let mut stacked = BitMatrix::zeros(n + m, m); // [S; I]
        for (index, (column, top)) in stacked.columns_mut().zip(self.mixer.columns()).enumerate() {
            column[..top.len()].copy_from_slice(top);
            bits::flip(column, n + index);
        }
        let spread = stacked.times(&self.schur.inverse()?);

        // [S; I]·Z⁻¹·W for 16 rows of W at a time, where each column is two look-ups in tables of sums.
        let band_product = |first: usize| {
            let (end, mut product) =
                (m.min(first + 16), BitMatrix::zeros(n + m, params.secret_bits()));
            let low_rows = (end - first) / 2;
            let (code, mask) = (code_part.row_band(first), mask_part.row_band(first));
            let (low, high) = (
                spread.column_sums(first..first + low_rows),
                spread.column_sums(first + low_rows..end),
            );
            product.set_sums(&low, &high, |column| {
                let band =
                    usize::from(code.row(3 * usize::from(self.triples[column])) ^ mask.row(column));
                (band & ((1 << low_rows) - 1), band >> low_rows)
            });
            product
        };
        let mut matrix = band_product(0);
        (16..m).step_by(16).for_each(|first| matrix.add(&band_product(first)));
        // Then G₁.
        for (column, &triple) in matrix.columns_mut().zip(&*self.triples) {
            let row = 3 * usize::from(triple);
            let ones = 0b111_u128 << (row % 64);
            column[row / 64] ^= ones as u64;
            column[(row + 2) / 64] ^= (ones >> 64) as u64;
        }
        let private = PrivateKey { params, mixer: self.mixer, triples: self.triples };
        Some((PublicKey { params, matrix }, private))
    }
}
