//! The figures of one run, and whether they meet their targets.

use std::process::ExitCode;

use super::load::Sample;
use super::{builds, chart};

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// The ratio is only for information.
    None,
}

/// One peer's medians for one kind of request.
pub struct Served {
    pub work: &'static str,
    pub peer: &'static str,
    pub sample: Sample,
}

#[derive(Default)]
pub struct Report {
    pub served: Vec<Served>,
    ratios: Vec<String>,
    has_missed: bool,
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn ratio(value: f64) -> String {
    if value < 0.1 {
        format!("1/{:.0}", 1.0 / value)
    } else {
        format!("{value:.2}")
    }
}

fn figure(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 3.0) as usize)
}

impl Report {
    /// `rounds` are wasmboot's figure and the other's, each pair from one round.
    pub fn compare(&mut self, work: &str, against: &str, unit: &str, rounds: &[(f64, f64)], target: Target) {
        let ratios = || rounds.iter().map(|(own, other)| own / other);
        let middle = median(ratios());
        let [min, max] = [f64::min, f64::max].map(|pick| ratio(ratios().fold(middle, pick)));
        let own = figure(median(rounds.iter().map(|round| round.0)));
        let other = figure(median(rounds.iter().map(|round| round.1)));
        let (bound, is_met) = match target {
            Target::AtLeast(bound) => (format!("≥ {}", ratio(bound)), middle >= bound),
            Target::AtMost(bound) => (format!("≤ {}", ratio(bound)), middle <= bound),
            Target::None => (String::new(), true),
        };
        self.has_missed |= !is_met;
        let line = format!(
            "| {work} | {against} | {own} to {other} {unit} | {} ({min}–{max}) | {bound}{} |",
            ratio(middle),
            if is_met { "" } else { ", **missed**" }
        );
        eprintln!("{line}");
        self.ratios.push(line);
    }

    pub fn finish(self) -> ExitCode {
        println!("\n| work | against | medians | ratio (spread) | target |\n| --- | --- | --- | --- | --- |");
        println!("{}", self.ratios.join("\n"));
        if !self.served.is_empty() {
            println!("\n| work | peer | requests/s | 99th percentile, ms | CPU a request, µs | resident, MiB |");
            println!("| --- | --- | --- | --- | --- | --- |");
            for Served { work, peer, sample } in &self.served {
                let figures = [sample.rate, sample.p99_ms, sample.cpu_us, sample.resident_mib].map(figure);
                println!("| {work} | {peer} | {} |", figures.join(" | "));
            }
            let path = builds::folder().join("performance.svg");
            std::fs::write(&path, chart::draw(&self.served)).unwrap();
            println!("\nThe chart is in {}", path.display());
        }
        u8::from(self.has_missed).into()
    }
}
