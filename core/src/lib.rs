//! The key encapsulation of A. K. Khandani, "Quantum-safe Encryption: A New Method to Reduce
//! Complexity and/or Improve Security Level".
//!
//! **The scheme is broken: the public key gives away the private key** (see [`attack`]).
//! Do not rely on it for
//! secrecy. tercet runs it beside X25519 and ML-KEM-768. Nothing here is constant-time.
//!
//! ```
//! use tercet_core::{ParamSet, generate};
//!
//! let mut rng = rand::rng();
//! let (public, private) = generate(ParamSet::D205.params(), &mut rng);
//! let (ciphertext, sent) = public.encapsulate(&mut rng);
//! assert_eq!(private.decapsulate(&ciphertext)?.as_bytes(), sent.as_bytes());
//! # Ok::<(), tercet_core::Error>(())
//! ```

pub mod attack;
mod band;
mod bits;
mod chain;
mod echelon;
mod error;
pub mod estimates;
mod kem;
mod keygen;
mod matrix;
mod params;
mod permutation;
mod vector;

pub use error::Error;
pub use kem::{Ciphertext, PrivateKey, PublicKey, Secret};
pub use keygen::generate;
pub use params::{ParamSet, Params};

#[cfg(test)]
mod tests;
