//! Times and sizes that are written as plain numbers. Those are milliseconds and bytes, which is rarely meant.

use super::Cursor;
use crate::diagnostics::Problem;

impl Cursor<'_> {
    /// Checks a table of limits.
    pub fn missing_units(&self) -> impl Iterator<Item = Problem> + use<> {
        let mut warnings = Vec::new();
        if self.exists() {
            warnings.extend(self.child("timeout").missing_seconds(1_000));
            warnings.extend(self.child("memory").missing_unit("bytes", 64 << 10, "MiB"));
        }
        warnings.into_iter()
    }

    /// Warns of a time that was probably meant as seconds, because it is below `threshold`.
    pub fn missing_seconds(&self, threshold: u64) -> Option<Problem> {
        self.missing_unit("milliseconds", threshold, "s")
    }

    fn missing_unit(&self, unit: &str, threshold: u64, likely_unit: &str) -> Option<Problem> {
        let written = self.value()?.property;
        let number = written
            .text
            .parse()
            .ok()
            .filter(|number| (1..threshold).contains(number))?;
        let problem = Problem::warning(
            "no-unit",
            format!("`{}` has no unit, so it is {number} {unit}", self.key),
        );
        Some(
            problem
                .at(&written.place)
                .fix(format!("give it one: \"{number}{likely_unit}\"")),
        )
    }
}
