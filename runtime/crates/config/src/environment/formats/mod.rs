//! The file formats. Each turns a text into documents of flat properties with their places.

pub(super) mod dotenv;
pub(super) mod json;
mod lints;
pub(super) mod lookalikes;
pub(super) mod properties;
pub(super) mod toml;
mod xml;
pub(super) mod yaml;

use std::path::Path;
use std::sync::Arc;

use super::source::Property;
use crate::diagnostics::{Problem, Problems, TextFile};
use crate::policy::Policy;

pub type Document = Vec<Property>;

/// A parser returns what it could read, and adds an error for the rest.
pub(super) type Parser = fn(&Arc<TextFile>, &mut Problems) -> Vec<Document>;

/// File extensions and their parsers. Among files of one name, an earlier extension wins.
pub(super) const FORMATS: [(&str, Parser); 5] = [
    ("properties", properties::parse),
    ("xml", xml::parse),
    ("yml", yaml::parse),
    ("yaml", yaml::parse),
    ("toml", toml::parse),
];

pub(super) fn by_extension(extension: &str) -> Option<Parser> {
    let mut formats = FORMATS.iter();
    let known = formats.find(|(known, _)| known.eq_ignore_ascii_case(extension));
    known.map(|(_, parser)| *parser)
}

/// Reads the messages of a `.properties` bundle.
pub fn read_message_bundle(path: &Path, policy: &Policy, problems: &mut Problems) -> Vec<Property> {
    let file = problems.capture(policy.read_text(path));
    let documents = file.map(|file| properties::parse_bundle(&file, problems));
    documents.into_iter().flatten().flatten().collect()
}

/// The flat name of a table's entry.
fn join(prefix: &str, key: &str) -> String {
    let is_dotted_key = key.chars().all(|c| c.is_alphanumeric() || "-_.[]".contains(c));
    if key.starts_with('[') {
        format!("{prefix}{key}")
    } else if key.contains('.') && !is_dotted_key {
        // A path or a versioned interface, whose dots are not separators.
        format!("{prefix}[{key}]")
    } else if prefix.is_empty() {
        key.to_owned()
    } else {
        format!("{prefix}.{key}")
    }
}

fn is_document_separator(line: &str) -> bool {
    matches!(line.trim_end(), "#---" | "!---")
}

/// Counts what flattening produces, which aliases and long keys can multiply.
struct Budget(usize);

impl Budget {
    const MIB: usize = 128;
    /// Roughly what a property costs beside its text.
    const OVERHEAD: usize = 128;

    fn new() -> Self {
        Self(Self::MIB << 20)
    }

    fn spend(&mut self, bytes: usize) -> Result<(), Problem> {
        self.0 = self.0.checked_sub(bytes + Self::OVERHEAD).ok_or_else(|| {
            let message = format!("this expands to more than {} MiB of properties", Self::MIB);
            Problem::error("too-large", message).fix("keep bulk data out of configuration")
        })?;
        Ok(())
    }
}
