//! Warns of paths that are written in another framework's syntax, and so would never match.

use super::Pattern;
use wasmboot_config::diagnostics::Problem;

/// Other frameworks write a variable's type where Spring has its regular expression.
const TYPE_NAMES: [&str; 7] = ["int", "long", "number", "string", "str", "uuid", "path"];

impl Pattern {
    /// `subject` names the function.
    pub(crate) fn lint(&self, subject: &str) -> Vec<Problem> {
        let mut problems = Vec::new();
        let mut warn =
            |message: String, fix: String| problems.push(Problem::warning("unused-variable", message).fix(fix));
        for segment in self.text.split('/') {
            if let Some(name) = foreign_variable(segment) {
                warn(
                    format!("`{segment}` in the path of {subject} is not a variable, and matches only itself"),
                    format!("write {{{name}}}"),
                );
            }
        }
        for (name, regex) in &self.variables {
            if let Some(ty) = regex.as_deref().filter(|regex| TYPE_NAMES.contains(regex)) {
                warn(
                    format!("{{{name}:{ty}}} in the path of {subject} matches only the text `{ty}`"),
                    format!("write {{{name}}}; the parameter has the type"),
                );
            }
        }
        if self.text.split_once('?').is_some_and(|(_, rest)| rest.contains('=')) {
            warn(
                format!("`?` in the path of {subject} stands for one character, and begins no query"),
                "leave the query out; the other parameters come from it by their names".to_owned(),
            );
        }
        problems
    }
}

/// Returns the name in `:name`, `<name>` or `<type:name>`.
fn foreign_variable(segment: &str) -> Option<&str> {
    let in_brackets = || segment.strip_prefix('<')?.strip_suffix('>')?.rsplit(':').next();
    segment.strip_prefix(':').or_else(in_brackets)
}
