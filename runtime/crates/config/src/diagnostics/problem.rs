//! Problems as data, and the collection that lets a phase report all of them at once.

use std::collections::HashSet;

use super::Place;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

/// One thing that is wrong. It is boxed, since it is the error type of many results.
#[derive(Debug, Clone)]
pub struct Problem(Box<Details>);

#[derive(Debug, Clone)]
pub struct Details {
    pub severity: Severity,
    /// The code is stable, for programs that read `check --format json`.
    pub code: &'static str,
    pub message: String,
    pub place: Option<Place>,
    pub notes: Vec<String>,
    pub fix: Option<String>,
}

impl std::ops::Deref for Problem {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl Problem {
    pub fn error(code: &'static str, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            severity: Severity::Error,
            code,
            message: message.into(),
            place: None,
            notes: Vec::new(),
            fix: None,
        }))
    }

    pub fn warning(code: &'static str, message: impl Into<String>) -> Self {
        Self::error(code, message).with_severity(Severity::Warning)
    }

    pub fn with_severity(mut self, severity: Severity) -> Self {
        self.0.severity = severity;
        self
    }

    /// Sets the place, unless a more exact one is already known.
    pub fn at<'a>(mut self, place: impl Into<Option<&'a Place>>) -> Self {
        if self.0.place.is_none() {
            self.0.place = place.into().cloned();
        }
        self
    }

    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.0.notes.push(note.into());
        self
    }

    pub fn fix(mut self, fix: impl Into<String>) -> Self {
        self.0.fix = Some(fix.into());
        self
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Problem {}

/// Errors and warnings in the order they were found, each once.
#[derive(Debug, Clone, Default)]
pub struct Problems {
    found: Vec<Problem>,
    seen: HashSet<(String, Option<String>)>,
    errors: usize,
}

impl Problems {
    pub fn push(&mut self, problem: Problem) {
        let place = problem.place.as_ref().map(Place::to_string);
        if self.seen.insert((problem.message.clone(), place)) {
            self.errors += usize::from(problem.severity == Severity::Error);
            self.found.push(problem);
        }
    }

    /// Records the error of a result, so that the caller can go on to find more problems.
    pub fn capture<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        result.map_err(|problem| self.push(problem)).ok()
    }

    pub fn error_count(&self) -> usize {
        self.errors
    }

    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    pub fn iter(&self) -> impl Iterator<Item = &Problem> {
        self.found.iter()
    }
}

impl From<Problem> for Problems {
    fn from(problem: Problem) -> Self {
        let mut problems = Self::default();
        problems.push(problem);
        problems
    }
}

impl Extend<Problem> for Problems {
    fn extend<I: IntoIterator<Item = Problem>>(&mut self, problems: I) {
        for problem in problems {
            self.push(problem);
        }
    }
}

impl IntoIterator for Problems {
    type Item = Problem;
    type IntoIter = std::vec::IntoIter<Problem>;

    fn into_iter(self) -> Self::IntoIter {
        self.found.into_iter()
    }
}
