//! Medians and their spread, the table, and the chart.

use std::{error::Error, fmt, path::Path};

use plotters::prelude::*;

pub struct Report {
    quick: bool,
    /// How many times better tercet is, for each row that has a target.
    advantages: Vec<(String, f64)>,
}

/// One figure from each round.
#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

/// What the ratio of ours to theirs should be.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

impl Report {
    pub fn new(quick: bool) -> Self {
        println!(
            "| work | tercet | peer | peer's figure | ratio | target |\n|---|---|---|---|---|---|"
        );
        Self { quick, advantages: Vec::new() }
    }

    /// `full`, or a token amount for a quick run.
    pub fn amount(&self, full: usize) -> usize {
        if self.quick { full.div_ceil(100) } else { full }
    }

    /// Measures `count` contenders in turn, in each of several rounds.
    pub fn interleave(
        &self,
        rounds: usize,
        count: usize,
        mut measure: impl FnMut(usize) -> f64,
    ) -> Vec<Samples> {
        let mut samples = vec![Samples::default(); count];
        for round in 0..self.amount(rounds) {
            for contender in (0..count).map(|turn| (turn + round) % count) {
                samples[contender].0.push(measure(contender));
            }
        }
        samples
    }

    pub fn compare(
        &mut self,
        work: &str,
        ours: &Samples,
        peer: &str,
        theirs: &Samples,
        target: Target,
    ) {
        // Round by round, so that the machine's drift cancels.
        let ratios =
            Samples(ours.0.iter().zip(&theirs.0).map(|(ours, theirs)| ours / theirs).collect());
        let ratio = ratios.median();
        let verdict = |sign, limit, met| {
            format!("{sign} {limit}×, {}", if met { "met" } else { "**missed**" })
        };
        let (verdict, advantage) = match target {
            Target::AtMost(limit) => (verdict("≤", limit, ratio <= limit), Some(1.0 / ratio)),
            Target::AtLeast(limit) => (verdict("≥", limit, ratio >= limit), Some(ratio)),
            Target::None => (String::new(), None),
        };
        println!("| {work} | {ours} | {peer} | {theirs} | {ratios} | {verdict} |");
        let subject = work.split(',').next().unwrap_or(work);
        self.advantages
            .extend(advantage.map(|advantage| (format!("{subject}: {peer}"), advantage)));
    }

    pub fn note(&self, work: &str, ours: &Samples, remark: &str) {
        println!("| {work} | {ours} | | | | {remark} |");
    }

    pub fn draw(&self, path: &Path) -> Result<(), Box<dyn Error>> {
        let (rows, font) = (self.advantages.len(), ("sans-serif", 16).into_font());
        let area = SVGBackend::new(path, (960, 110 + 28 * rows as u32)).into_drawing_area();
        area.fill(&WHITE)?;
        let widest = self.advantages.iter().map(|row| row.1).fold(1.0, f64::max);
        let mut builder = ChartBuilder::on(&area);
        builder.caption(
            "How many times better tercet does than each peer (1 is level)",
            ("sans-serif", 20),
        );
        builder.margin(12).margin_left(420).x_label_area_size(30);
        let mut chart = builder.build_cartesian_2d(0.0..widest * 1.15, 0.0..rows as f64)?;
        chart
            .configure_mesh()
            .disable_y_mesh()
            .max_light_lines(0)
            .label_style(font.clone())
            .draw()?;
        for (row, (label, advantage)) in self.advantages.iter().rev().enumerate() {
            let (low, high) = (row as f64 + 0.15, row as f64 + 0.85);
            let colour =
                if *advantage >= 1.0 { RGBColor(0, 90, 170) } else { RGBColor(205, 90, 0) };
            chart
                .draw_series([Rectangle::new([(0.0, low), (*advantage, high)], colour.filled())])?;
            let (x, y) = chart.backend_coord(&(advantage.max(1.0), high));
            area.draw(&Text::new(
                format!("{}×", Rounded(*advantage)),
                (x + 6, y + 4),
                font.clone(),
            ))?;
            area.draw(&Text::new(label.as_str(), (12, y + 4), font.clone()))?;
        }
        chart.draw_series(LineSeries::new([(1.0, 0.0), (1.0, rows as f64)], BLACK))?;
        Ok(area.present()?)
    }
}

impl Samples {
    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }
}

impl fmt::Display for Samples {
    /// The median, then the quartiles.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, low, high] = [0.5, 0.25, 0.75].map(|share| Rounded(self.quantile(share)));
        write!(f, "{median} ({low}–{high})")
    }
}

/// Three significant figures.
struct Rounded(f64);

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let decimals = (2.0 - self.0.abs().log10().floor()).clamp(0.0, 6.0) as usize;
        write!(f, "{:.decimals$}", self.0)
    }
}
