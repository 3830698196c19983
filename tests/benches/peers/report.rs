//! The figures of one run, and whether they meet their targets. The tables are those of docs/performance.md.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::time::Instant;

use super::load::Sample;
use super::{builds, chart};

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// The figure is only for information.
    None,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Table {
    Ratios,
    Servers,
    Floor,
    Overload,
    Soak,
}

impl Table {
    const ALL: [Self; 5] = [Self::Ratios, Self::Servers, Self::Floor, Self::Overload, Self::Soak];

    fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Ratios => &["work", "against", "medians", "ratio (spread)", "target"],
            Self::Servers => &[
                "work",
                "peer",
                "requests/s",
                "99th percentile, ms",
                "CPU a request, µs",
                "resident, MiB",
            ],
            Self::Floor => &["work", "servers", "measured"],
            Self::Overload => &["case", "what", "measured", "target"],
            Self::Soak => &["server", "what", "measured", "target"],
        }
    }
}

/// One peer's medians for one kind of request.
pub struct Served {
    pub work: &'static str,
    pub peer: &'static str,
    pub sample: Sample,
}

pub struct Report {
    chosen: Vec<&'static str>,
    served: Vec<Served>,
    rows: Vec<(Table, String)>,
    failed: Vec<&'static str>,
    has_missed: bool,
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn ratio(value: f64) -> String {
    if value > 0.0 && value < 0.1 {
        format!("1/{:.0}", 1.0 / value)
    } else {
        format!("{value:.2}")
    }
}

/// Shows a number with three digits or more.
pub fn figure(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.log10().floor()).clamp(0.0, 3.0) as usize)
}

fn row(cells: &[&str]) -> String {
    format!("| {} |", cells.join(" | "))
}

/// The medians of the two sides and of their ratios, from rounds that each have a figure for both sides.
struct Comparison {
    medians: String,
    ratio: f64,
    ratio_and_spread: String,
}

impl Comparison {
    fn new(unit: &str, rounds: &[(f64, f64)]) -> Self {
        let ratios = || rounds.iter().map(|(own, other)| own / other);
        let middle = median(ratios());
        let [min, max] = [f64::min, f64::max].map(|pick| ratio(ratios().fold(middle, pick)));
        let own = figure(median(rounds.iter().map(|round| round.0)));
        let other = figure(median(rounds.iter().map(|round| round.1)));
        let spread = if rounds.len() > 1 {
            format!(" ({min}–{max})")
        } else {
            String::new()
        };
        Self {
            medians: format!("{own} to {other} {unit}"),
            ratio: middle,
            ratio_and_spread: ratio(middle) + &spread,
        }
    }
}

impl Report {
    pub fn new(chosen: Vec<&'static str>) -> Self {
        Self {
            chosen,
            served: Vec::new(),
            rows: Vec::new(),
            failed: Vec::new(),
            has_missed: false,
        }
    }

    /// Runs a case if it is chosen. One that panics fails the run, but the others still give their figures.
    pub fn case(&mut self, name: &'static str, run: impl FnOnce(&mut Self)) {
        if !self.chosen.contains(&name) {
            return;
        }
        let began = Instant::now();
        if catch_unwind(AssertUnwindSafe(|| run(self))).is_err() {
            self.failed.push(name);
        }
        eprintln!("`{name}` took {:.0} s", began.elapsed().as_secs_f64());
    }

    fn add_row(&mut self, table: Table, cells: &[&str]) {
        let cells = &cells[..table.columns().len()];
        eprintln!("{}", row(cells));
        self.rows.push((table, row(cells)));
    }

    /// Returns the cell that shows a target, and whether the value misses it.
    fn judge(&mut self, value: f64, target: Target, show: impl Fn(f64) -> String) -> String {
        let (bound, is_met) = match target {
            Target::AtLeast(bound) => (format!("≥ {}", show(bound)), value >= bound),
            Target::AtMost(0.0) => (show(0.0), value <= 0.0),
            Target::AtMost(bound) => (format!("≤ {}", show(bound)), value <= bound),
            Target::None => (String::new(), true),
        };
        self.has_missed |= !is_met;
        if is_met { bound } else { bound + ", **missed**" }
    }

    /// `rounds` are wasmboot's figure and the other's, each pair from one round.
    pub fn compare(&mut self, work: &str, against: &str, unit: &str, rounds: &[(f64, f64)], target: Target) {
        let comparison = Comparison::new(unit, rounds);
        let target = self.judge(comparison.ratio, target, ratio);
        let cells = [
            work,
            against,
            &comparison.medians,
            &comparison.ratio_and_spread,
            &target,
        ];
        self.add_row(Table::Ratios, &cells);
    }

    pub fn add_served(&mut self, served: Served) {
        let sample = served.sample;
        let [rate, p99, cpu, resident] = [sample.rate, sample.p99_ms, sample.cpu_us, sample.resident_mib].map(figure);
        self.add_row(
            Table::Servers,
            &[served.work, served.peer, &rate, &p99, &cpu, &resident],
        );
        self.served.push(served);
    }

    /// Adds a ratio to the table of the floor, of overload or of the soak. `labels` are its first cells.
    pub fn add_ratio(&mut self, table: Table, labels: [&str; 2], unit: &str, rounds: &[(f64, f64)], target: Target) {
        let comparison = Comparison::new(unit, rounds);
        let measured = format!("{}: {}", comparison.medians, comparison.ratio_and_spread);
        let target = self.judge(comparison.ratio, target, ratio);
        self.add_row(table, &[labels[0], labels[1], &measured, &target]);
    }

    /// Adds a figure to the table of overload. It is a count if it has no unit.
    pub fn add_figure(&mut self, labels: [&str; 2], value: f64, unit: &str, target: Target) {
        let measured = if unit.is_empty() {
            format!("{value:.0}")
        } else {
            format!("{} {unit}", figure(value))
        };
        let target = self.judge(value, target, |bound| format!("{bound} {unit}").trim_end().to_owned());
        self.add_row(Table::Overload, &[labels[0], labels[1], &measured, &target]);
    }

    pub fn finish(self) -> ExitCode {
        for table in Table::ALL {
            let rows = self.rows.iter().filter(|(owner, _)| *owner == table);
            let rows = Vec::from_iter(rows.map(|(_, row)| row.as_str()));
            if !rows.is_empty() {
                let rule = vec!["---"; table.columns().len()];
                println!("\n{}\n{}\n{}", row(table.columns()), row(&rule), rows.join("\n"));
            }
        }
        if !self.served.is_empty() {
            let path = builds::folder().join("performance.svg");
            std::fs::write(&path, chart::draw(&self.served)).unwrap();
            println!("\nThe chart is in {}", path.display());
        }
        if !self.failed.is_empty() {
            println!("\nThese cases have failed, as shown above: {}", self.failed.join(" "));
        }
        u8::from(self.has_missed || !self.failed.is_empty()).into()
    }
}
