//! Rounds in which the contenders take turns, and a line for each comparison.

use crate::samples::Samples;
use crate::summary::Row;
use crate::tunnel::{Kind, OURS};

pub struct Report {
    quick: bool,
    repeat: usize,
    /// The peers that were asked for, if not all.
    only: Vec<String>,
    pub rows: Vec<Row>,
}

/// What the ratio of ours to theirs should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

impl Report {
    pub fn new(quick: bool, repeat: usize, only: Vec<String>) -> Self {
        println!(
            "| work | tercet | peer | peer's figure | ratio | target |\n|---|---|---|---|---|---|"
        );
        Self { quick, repeat, only, rows: Vec::new() }
    }

    /// `full`, or a token amount for a quick run.
    pub fn amount(&self, full: usize) -> usize {
        if self.quick { full.div_ceil(100) } else { full }
    }

    /// tercet, and then those of these peers that are installed and wanted.
    pub fn contenders(&self, peers: &[&[Kind]]) -> Vec<Kind> {
        let is_wanted = |kind: &Kind| {
            self.only.is_empty() || self.only.iter().any(|word| kind.name().contains(word))
        };
        let peers = peers.concat().into_iter().filter(is_wanted).filter(|kind| kind.is_installed());
        [OURS].into_iter().chain(peers).collect()
    }

    /// Measures `count` contenders in turn, in each of several rounds.
    pub fn interleave(
        &self,
        rounds: usize,
        count: usize,
        mut measure: impl FnMut(usize) -> f64,
    ) -> Vec<Samples> {
        let mut samples = vec![Samples::default(); count];
        for round in 0..self.amount(rounds) * self.repeat {
            for contender in (0..count).map(|turn| (turn + round) % count) {
                samples[contender].0.push(measure(contender));
            }
        }
        samples
    }

    /// A row of the summary, whose first contender is tercet. `target` is against the best
    /// encrypting peer, and `others` against single ones.
    pub fn race(
        &mut self,
        work: &str,
        (kinds, samples): (&[Kind], &[Samples]),
        target: Target,
        others: &[(Kind, Target)],
    ) {
        let row = Row {
            work: work.into(),
            is_cost: !matches!(target, Target::AtLeast(_)),
            ours: samples[0].clone(),
            peers: kinds.iter().copied().zip(samples.iter().cloned()).skip(1).collect(),
        };
        let best = row.best_encrypting().map(|best| (best.0, target));
        for (peer, theirs) in &row.peers {
            let target = best.iter().chain(others).find(|other| other.0 == *peer);
            let target = target.map_or(Target::None, |other| other.1);
            self.compare(work, &row.ours, peer.name(), theirs, target);
        }
        self.rows.push(row);
    }

    pub fn compare(
        &self,
        work: &str,
        ours: &Samples,
        peer: &str,
        theirs: &Samples,
        target: Target,
    ) {
        let ratios = ours.over(theirs);
        let verdict = |sign, limit, met| {
            format!("{sign} {limit}×, {}", if met { "met" } else { "**missed**" })
        };
        let verdict = match target {
            Target::AtMost(limit) => verdict("≤", limit, ratios.median() <= limit),
            Target::AtLeast(limit) => verdict("≥", limit, ratios.median() >= limit),
            Target::None => String::new(),
        };
        println!("| {work} | {ours} | {peer} | {theirs} | {ratios} | {verdict} |");
    }

    /// A figure whose median should be below `limit`.
    pub fn note_limit(&self, work: &str, ours: &Samples, limit: f64) {
        let verdict = if ours.median() < limit { "met" } else { "**missed**" };
        self.note(work, ours, &format!("< {limit}, {verdict}"));
    }

    pub fn note(&self, work: &str, ours: &Samples, remark: &str) {
        println!("| {work} | {ours} | | | | {remark} |");
    }
}
