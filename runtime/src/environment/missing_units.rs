//! Limits that are written as plain numbers. Those are milliseconds and bytes, which is rarely meant.

use super::Cursor;
use crate::diagnostics::Problem;

/// Each key with what a number is there, the least that is plausible, and the unit that is likely meant.
const LIMITS: [(&str, &str, u64, &str); 2] = [
    ("timeout", "milliseconds", 1_000, "s"),
    ("memory", "bytes", 64 << 10, "MiB"),
];

impl Cursor<'_> {
    /// For a table of limits.
    pub fn missing_units(&self) -> impl Iterator<Item = Problem> {
        LIMITS
            .into_iter()
            .filter(|_| self.exists())
            .filter_map(|(name, unit, least, meant)| {
                let limit = self.child(name);
                let written = limit.value()?.property;
                let number = written.text.parse().ok().filter(|number| (1..least).contains(number))?;
                let problem = Problem::warning(
                    "no-unit",
                    format!("`{}` has no unit, so it is {number} {unit}", limit.key),
                );
                Some(
                    problem
                        .at(&written.place)
                        .fix(format!("give it one: \"{number}{meant}\"")),
                )
            })
    }
}
