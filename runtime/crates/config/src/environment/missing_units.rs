//! Times and sizes that are written as plain numbers. Those are milliseconds and bytes, which is rarely meant.

use super::Cursor;
use crate::diagnostics::Problem;

impl Cursor<'_> {
    /// For a table of limits.
    pub fn missing_units(&self) -> impl Iterator<Item = Problem> + use<> {
        let both = || {
            [
                self.child("timeout").missing_seconds(1_000),
                self.child("memory").missing_unit("bytes", 64 << 10, "MiB"),
            ]
        };
        self.exists().then(both).into_iter().flatten().flatten()
    }

    /// For a time that was probably meant as seconds if it is below `least`.
    pub fn missing_seconds(&self, least: u64) -> Option<Problem> {
        self.missing_unit("milliseconds", least, "s")
    }

    fn missing_unit(&self, unit: &str, least: u64, meant: &str) -> Option<Problem> {
        let written = self.value()?.property;
        let number = written.text.parse().ok().filter(|number| (1..least).contains(number))?;
        let problem = Problem::warning(
            "no-unit",
            format!("`{}` has no unit, so it is {number} {unit}", self.key),
        );
        Some(
            problem
                .at(&written.place)
                .fix(format!("give it one: \"{number}{meant}\"")),
        )
    }
}
