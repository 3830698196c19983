//! Paths that are written as other frameworks have them, and so would never match.

use super::Pattern;
use wasmboot_config::diagnostics::Problem;

impl Pattern {
    /// `subject` names the function.
    pub fn slips(&self, subject: &str) -> Vec<Problem> {
        let warning = |message: String, fix: String| Problem::warning("unused-variable", message).fix(fix);
        let foreign = self.text.split('/').filter_map(|segment| {
            let name = segment
                .strip_prefix(':')
                .or_else(|| segment.strip_prefix('<')?.strip_suffix('>')?.rsplit(':').next())?;
            Some(warning(
                format!("`{segment}` in the path of {subject} is no variable, and matches only itself"),
                format!("write {{{name}}}"),
            ))
        });
        let typed = self.variables.iter().filter_map(|(name, regex)| {
            let ty = regex
                .as_deref()
                .filter(|regex| ["int", "long", "number", "string", "str", "uuid", "path"].contains(regex))?;
            Some(warning(
                format!("{{{name}:{ty}}} in the path of {subject} matches only the text `{ty}`"),
                format!("write {{{name}}}; the parameter has the type"),
            ))
        });
        let query = self
            .text
            .split_once('?')
            .filter(|(_, rest)| rest.contains('='))
            .map(|_| {
                warning(
                    format!("`?` in the path of {subject} stands for one character, and begins no query"),
                    "leave the query out; the other parameters come from it by their names".to_owned(),
                )
            });
        foreign.chain(typed).chain(query).collect()
    }
}
