//! `configtree:`: a folder in which each file's name is a key and its text the value.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::diagnostics::{Place, Problems, Severity, display_path};
use crate::environment::Property;
use crate::environment::formats::Document;
use crate::environment::source::{MAX_DEPTH, too_deep};
use crate::files;
use crate::policy::Policy;

pub(super) fn read(folder: &Path, policy: &Policy, problems: &mut Problems) -> Document {
    let mut tree = Tree {
        document: Vec::new(),
        visited: HashSet::new(),
        policy,
        problems,
    };
    tree.read(folder, &[]);
    tree.document
}

struct Tree<'a> {
    document: Document,
    /// Links are followed, as Kubernetes mounts need, so a folder could turn up again.
    visited: HashSet<Option<PathBuf>>,
    policy: &'a Policy,
    problems: &'a mut Problems,
}

impl Tree<'_> {
    fn read(&mut self, folder: &Path, elements: &[&str]) {
        if elements.len() > MAX_DEPTH {
            return self.problems.push(too_deep().at(&Place::named(display_path(folder))));
        }
        if !self.visited.insert(self.policy.canonicalize(folder)) {
            return;
        }
        for path in self.problems.capture(self.policy.list(folder)).unwrap_or_default() {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let elements = [elements, &[&name]].concat();
            if path.is_dir() {
                self.read(&path, &elements);
                continue;
            }
            // A mount often holds a key store beside its text values.
            let file = self.policy.read_text(&path).map_err(|problem| match problem.code {
                "encoding" if is_binary(&path, self.policy) => problem
                    .with_severity(Severity::Warning)
                    .note("it is left out of the properties"),
                _ => problem,
            });
            if let Some(file) = self.problems.capture(file) {
                let one_line = file.text.strip_suffix('\n').filter(|line| !line.contains('\n'));
                // The place has no text, so that no message can quote the secret.
                let place = Place::named(display_path(&path));
                self.document.push(Property {
                    literal: true,
                    ..Property::new(elements.join("."), one_line.unwrap_or(&file.text), place)
                });
            }
        }
    }
}

/// Text in another encoding does not count as binary, because leaving it out would drop a setting.
fn is_binary(path: &Path, policy: &Policy) -> bool {
    let is_control = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    policy
        .read(path, files::MAX_TEXT_MIB)
        .is_ok_and(|bytes| bytes.iter().any(is_control))
}
