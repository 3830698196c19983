//! `app.scan`: each component or project in a folder is a bean, named after it.

use std::path::{Path, PathBuf};

use globset::{Glob, GlobSet, GlobSetBuilder};
use schemars::JsonSchema;
use serde::Deserialize;

use super::SourceBuilder;
use wasmboot_config::diagnostics::{Problem, Problems, display_path};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;

/// Compiling a pattern recurses for each level of braces, so this also bounds the stack.
const MAX_PATTERN_LENGTH: usize = 1024;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ScanSettings {
    /// The folder.
    pub(super) path: Located<PathBuf>,
    /// Only the entries whose names match one of these patterns, such as `*-service`.
    include: Vec<Located<String>>,
    /// Not the entries whose names match one of these patterns.
    exclude: Vec<Located<String>>,
}

impl ScanSettings {
    /// Returns each bean's name and source, sorted by name.
    pub(super) fn scan(
        &self,
        builder: &dyn SourceBuilder,
        policy: &Policy,
        problems: &mut Problems,
    ) -> Vec<(String, PathBuf)> {
        let include = compile_globs(&self.include, problems);
        let exclude = compile_globs(&self.exclude, problems);
        let folder = self.path.resolve(policy);
        let Some(entries) = problems.capture(policy.list(&folder).map_err(|problem| problem.at(&self.path.place)))
        else {
            return Vec::new();
        };
        let is_wanted = |name: &str, path: &Path| {
            let matches =
                |patterns: &GlobSet| patterns.is_match(name) || patterns.is_match(path.file_name().unwrap_or_default());
            (self.include.is_empty() || matches(&include)) && !matches(&exclude)
        };
        let mut found = Vec::new();
        for path in entries {
            match bean_name(&path, builder) {
                Some(name) => found.push((name, path)),
                None if is_wanted(&path.file_name().unwrap_or_default().to_string_lossy(), &path)
                    && looks_like_project(&path) =>
                {
                    let message = format!(
                        "{} is not a bean, since it has no Cargo.toml, bean.js, bean.ts or bean.py",
                        display_path(&path)
                    );
                    problems.push(
                        Problem::warning("not-a-project", message)
                            .at(&self.path.place)
                            .fix("rename its main file, or name the folder in the scan's `exclude`"),
                    );
                }
                None => {}
            }
        }
        if found.is_empty() {
            let problem = Problem::warning(
                "nothing-scanned",
                format!("{} holds no component or project", display_path(&folder)),
            );
            problems.push(
                problem
                    .at(&self.path.place)
                    .fix("name the folder that holds the beans, not a bean itself"),
            );
        }
        found.retain(|(name, path)| is_wanted(name, path));
        found
    }
}

/// Whether a folder has a file that other tools take for a project's main file.
fn looks_like_project(folder: &Path) -> bool {
    let main_files = [
        "main.py",
        "app.py",
        "index.js",
        "main.js",
        "index.ts",
        "main.ts",
        "src/lib.rs",
        "src/main.rs",
    ];
    folder.is_dir() && main_files.iter().any(|file| folder.join(file).is_file())
}

fn bean_name(path: &Path, builder: &dyn SourceBuilder) -> Option<String> {
    let name = if path.is_dir() {
        path.file_name().filter(|_| builder.is_project(path))?
    } else if path.extension()?.eq_ignore_ascii_case("wasm") {
        path.file_stem()?
    } else {
        return None;
    };
    Some(name.to_string_lossy().into_owned())
}

/// Compiles glob patterns. An invalid one is reported and left out.
pub fn compile_globs(texts: &[Located<String>], problems: &mut Problems) -> GlobSet {
    let invalid = |text: &Located<String>, message: String| {
        Problem::error("invalid-value", message)
            .at(&text.place)
            .fix("use `*`, `?`, `[a-z]` and `{a,b}`")
    };
    let mut set = GlobSetBuilder::new();
    for text in texts {
        let glob = if text.len() > MAX_PATTERN_LENGTH {
            Err(format!("a pattern is longer than {MAX_PATTERN_LENGTH} bytes"))
        } else {
            Glob::new(text).map_err(|error| format!("`{}` is not a pattern: {}", text.value, error.kind()))
        };
        if let Some(glob) = problems.capture(glob.map_err(|message| invalid(text, message))) {
            set.add(glob);
        }
    }
    set.build().unwrap_or_else(|_| {
        let message = "these patterns are too many or nested too deeply";
        problems.extend(texts.first().map(|first| invalid(first, message.to_owned())));
        GlobSet::empty()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_that_cannot_be_compiled_is_reported() {
        for depth in [250, 100_000] {
            let value = format!("{}b{}", "{a,".repeat(depth), "}".repeat(depth));
            let mut problems = Problems::default();
            compile_globs(&[Located { value, place: None }], &mut problems);
            assert!(problems.has_errors(), "{depth}");
        }
    }
}
