//! `tercet params`: prints the figures that `tercet_core::estimates` computes.

use std::io::{self, Write};

use serde_json::{Map, Value, json};
use tercet_core::ParamSet;
use tercet_core::estimates::{Baseline, Estimates};

const BROKEN: &str = "the scheme is broken, and has no such security: run `tercet audit`";

/// A figure's key in JSON, its label in the table, its value, and the decimals to show.
type Figure = (&'static str, &'static str, Value, usize);

pub fn print(out: &mut impl Write, only: Option<ParamSet>, as_json: bool) -> io::Result<()> {
    let sets = only.as_ref().map_or(ParamSet::ALL, std::slice::from_ref);
    let columns: Vec<_> = sets.iter().map(|set| figures(*set)).collect();
    if as_json {
        let row = |figures: Vec<Figure>| {
            let mut row: Map<_, _> =
                figures.into_iter().map(|(key, _, value, _)| (key.into(), value)).collect();
            row.insert("broken".into(), true.into());
            row.insert("warning".into(), BROKEN.into());
            let comparison = Baseline::papers_rows().iter().map(baseline_row).collect();
            row.insert("comparison".into(), comparison);
            row
        };
        return writeln!(out, "{:#}", columns.into_iter().map(row).collect::<Value>());
    }

    for (index, (key, label, ..)) in columns.first().into_iter().flatten().enumerate() {
        write!(out, "{label:<46}")?;
        for (_, _, value, decimals) in columns.iter().filter_map(|figures| figures.get(index)) {
            match value.as_f64() {
                Some(number) => write!(out, "{number:>11.decimals$}")?,
                None => write!(out, "{:>11}", value.as_str().unwrap_or_default())?,
            }
        }
        writeln!(out)?;
        if *key == "paper_sec" {
            writeln!(out, "  ^ {BROKEN}")?;
        }
    }
    writeln!(out, "\nGoppa codes that the paper compares (its table swaps the two costs)")?;
    writeln!(out, "     n     k   SEC    key bits   McEliece n·k²  Niederreiter n·(n−k)²")?;
    for row in Baseline::papers_rows() {
        let Baseline { length, dimension, sec, public_key_bits, .. } = row;
        write!(out, "{length:>6}{dimension:>6}{sec:>6}{public_key_bits:>12}")?;
        writeln!(out, "{:>16.4e}{:>23.4e}", row.mceliece_cost, row.niederreiter_cost)?;
    }
    Ok(())
}

fn figures(set: ParamSet) -> Vec<Figure> {
    let params = set.params();
    let estimates = Estimates::new(&params);
    let ([idle, after_one, after_zero], masks) = (estimates.stationary, estimates.masks);
    let Estimates { encapsulation_cost: cost, paper_key_entropy: key_entropy, .. } = estimates;
    let (lower, upper) = (masks.lower_bound, masks.upper_bound);
    let (by_formula, distinct) = (masks.papers_count, masks.distinct);
    vec![
        ("set", "set", json!(set.to_string()), 0),
        ("d", "d, bits of the secret", json!(params.secret_bits()), 0),
        ("p", "p, columns dropped", json!(params.dropped_columns()), 0),
        ("m", "m, rank of the mask", json!(params.mask_rank()), 0),
        ("n", "n, length of the code", json!(params.code_bits()), 0),
        ("mu", "μ, slip probability", json!(params.slip_probability()), 3),
        ("public_key_bits", "public key, bits", json!(params.public_key_bits()), 0),
        ("public_key_bytes", "public key on the wire, bytes", json!(params.public_key_bytes()), 0),
        ("ciphertext_bytes", "ciphertext, bytes", json!(params.ciphertext_bytes()), 0),
        ("encapsulation_cost", "encapsulation, (n+m)(d−p) bit operations", json!(cost), 0),
        ("stationary_00", "chain: time in state 00", json!(idle), 4),
        ("stationary_01", "chain: time in state 01", json!(after_one), 4),
        ("stationary_10", "chain: time in state 10", json!(after_zero), 4),
        ("entropy_rate", "chain: entropy for each bit", json!(estimates.entropy_rate), 4),
        ("mean_weight", "chain: mean number of errors", json!(estimates.mean_weight), 1),
        ("column_term", "column term, log₂ C(d, p)", json!(estimates.column_term), 1),
        ("isd_cost", "information-set decoding at μ, bits", json!(estimates.isd_cost), 1),
        ("sec_at_mu", "the paper's SEC at μ, bits", json!(estimates.sec_at_mu), 1),
        ("best_mu", "best μ", json!(estimates.best_mu), 3),
        ("paper_sec", "the paper's SEC at the best μ, bits", json!(estimates.paper_sec), 1),
        ("paper_key_entropy", "the paper's key entropy, bits", json!(key_entropy), 1),
        ("shannon_entropy", "Shannon entropy of x, bits", json!(estimates.shannon_entropy), 1),
        ("min_entropy", "min-entropy of x, bits", json!(estimates.min_entropy), 1),
        ("full_rank_lower_bound", "full-rank factors D, log₂: lower bound", json!(lower), 3),
        ("full_rank_count", "full-rank factors D, log₂: exact", json!(masks.full_rank_factors), 3),
        ("full_rank_upper_bound", "full-rank factors D, log₂: upper bound", json!(upper), 3),
        ("paper_mask_count", "masks, log₂: the paper's formula (÷ m!)", json!(by_formula), 1),
        ("distinct_mask_count", "masks, log₂: distinct (÷ changes of basis)", json!(distinct), 1),
    ]
}

fn baseline_row(row: &Baseline) -> Value {
    json!({
        "n": row.length,
        "k": row.dimension,
        "sec": row.sec,
        "public_key_bits": row.public_key_bits,
        "mceliece_cost": row.mceliece_cost,
        "niederreiter_cost": row.niederreiter_cost,
    })
}
