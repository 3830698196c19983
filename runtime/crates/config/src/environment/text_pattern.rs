//! The `pattern` of a validation rule or a setting.
//!
//! A match takes as long as the pattern's size times the text's length, and cannot be interrupted. So a policy may cap
//! both.

use regex_lite::{Regex, RegexBuilder};

use crate::policy::{Charge, Policy, QuotaExceeded};

pub struct TextPattern {
    regex: Regex,
    max_input_bytes: usize,
    _memory: Charge,
}

#[derive(Debug, thiserror::Error)]
pub enum PatternError {
    #[error(transparent)]
    Invalid(#[from] regex_lite::Error),
    #[error("a tenant's may have at most {0} groups that capture")]
    TooManyGroups(usize),
    #[error(transparent)]
    Memory(#[from] QuotaExceeded),
}

impl TextPattern {
    pub fn compile(text: &str, policy: &Policy) -> Result<Self, PatternError> {
        let caps = &policy.caps;
        let memory = policy.charge_memory(caps.pattern_bytes)?;
        let build = |text: &str| {
            let mut builder = RegexBuilder::new(text);
            // Without a cap, the library's own limit applies.
            if caps.pattern_bytes != usize::MAX {
                builder.size_limit(caps.pattern_bytes);
            }
            builder.build()
        };
        // It must be valid by itself, or `a)(b` would pass between the anchors' parentheses.
        build(text)?;
        let regex = build(&format!("^(?:{text})$"))?;
        // The whole match counts as one capture.
        if regex.captures_len() - 1 > caps.pattern_groups {
            return Err(PatternError::TooManyGroups(caps.pattern_groups));
        }
        Ok(Self {
            regex,
            max_input_bytes: caps.pattern_input_bytes,
            _memory: memory,
        })
    }

    /// Whether the whole text matches.
    pub fn matches(&self, text: &str) -> bool {
        text.len() <= self.max_input_bytes && self.regex.is_match(text)
    }
}
