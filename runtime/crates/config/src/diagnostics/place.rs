//! Where something was written: a span of a file, or a source that has no text.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::display_path;

/// A decoded text file, which stays in memory so that a problem can quote it.
#[derive(Debug)]
pub struct TextFile {
    pub path: PathBuf,
    pub text: String,
    /// It lies in a package or a tenant's version of format 1, whose rules were less strict.
    pub is_format_1: bool,
    line_starts: OnceLock<Vec<usize>>,
}

impl TextFile {
    pub fn new(path: impl Into<PathBuf>, text: String) -> Arc<Self> {
        Self::stored(path, text, false)
    }

    /// A text that may come from a package or a tenant's version.
    pub fn stored(path: impl Into<PathBuf>, text: String, is_format_1: bool) -> Arc<Self> {
        Arc::new(Self {
            path: path.into(),
            text,
            is_format_1,
            line_starts: OnceLock::new(),
        })
    }

    /// The same file with another text.
    pub fn with_text(&self, text: String) -> Arc<Self> {
        Self::stored(&self.path, text, self.is_format_1)
    }

    pub fn place(self: &Arc<Self>, span: Range<usize>) -> Place {
        let start = self.text.floor_char_boundary(span.start);
        let end = self.text.floor_char_boundary(span.end).max(start);
        Place::File(self.clone(), start..end)
    }

    /// The number (from 1) and the extent of the line that holds an offset.
    pub fn line_at(&self, offset: usize) -> (usize, Range<usize>) {
        let starts = self.line_starts.get_or_init(|| {
            let later = self.text.match_indices('\n').map(|(at, _)| at + 1);
            std::iter::once(0).chain(later).collect()
        });
        let number = starts.partition_point(|&start| start <= offset);
        let end = starts.get(number).map_or(self.text.len(), |next| next - 1);
        (number, starts[number - 1]..end)
    }
}

#[derive(Debug, Clone)]
pub enum Place {
    File(Arc<TextFile>, Range<usize>),
    /// A source without a text, such as "environment variable SERVER_PORT".
    Named(Arc<str>),
}

impl Place {
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        Self::Named(name.into())
    }

    /// The folder that a path written here is relative to.
    pub fn folder(&self) -> &Path {
        match self {
            Self::File(file, _) => file.path.parent().unwrap_or(Path::new("")),
            Self::Named(_) => Path::new(""),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(file, span) => {
                let (line, _) = file.line_at(span.start);
                write!(f, "{}:{line}", display_path(&file.path))
            }
            Self::Named(name) => f.write_str(name),
        }
    }
}
