//! The `pattern` of a rule or a setting. A match takes as long as the pattern's size times the text's, and cannot be
//! cut short, so a tenant has bounds on both.

use regex_lite::{Regex, RegexBuilder};

use crate::diagnostics::BoxError;
use crate::tenancy::{self, Charge};

const LARGEST_COMPILED: usize = 64 << 10;
const MOST_GROUPS: usize = 32;
const LONGEST_TEXT: usize = 64 << 10;

pub struct TextPattern {
    regex: Regex,
    /// A tenant's.
    charge: Option<Charge>,
}

impl TextPattern {
    pub fn new(text: &str) -> Result<Self, BoxError> {
        let charge = tenancy::current()
            .map(|tenancy| tenancy.memory.charge(LARGEST_COMPILED as u64))
            .transpose()?;
        let build = |text: &str| match charge {
            Some(_) => RegexBuilder::new(text).size_limit(LARGEST_COMPILED).build(),
            None => Regex::new(text),
        };
        let regex = build(text).and_then(|_| build(&format!("^(?:{text})$")))?;
        if charge.is_some() && regex.captures_len() > MOST_GROUPS + 1 {
            return Err(format!("a tenant's may have at most {MOST_GROUPS} groups that capture").into());
        }
        Ok(Self { regex, charge })
    }

    /// The whole text.
    pub fn matches(&self, text: &str) -> bool {
        (self.charge.is_none() || text.len() <= LONGEST_TEXT) && self.regex.is_match(text)
    }
}
