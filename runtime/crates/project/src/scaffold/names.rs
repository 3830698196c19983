//! A new bean's name, which must be valid for an interface, a module and a class in every language.

use std::fmt;
use std::path::Path;

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::camel_case;

/// The keywords of WIT, Rust, JavaScript and Python, and the names that the SDK and the tools use.
const RESERVED: &str = "abstract and as assert async await bean become bindings bool borrow box break case catch char class const \
    constructor continue core crate debugger def default del delete do dyn elif else enum error-context events except export exports \
    extends extern f32 f64 false final finally flags fn for from func function future gen global guest if impl implements import imports in \
    include instanceof interface is lambda let list log loop macro map match mod move mut new nonlocal not null option or override own package pass \
    priv private protected pub public raise record ref resource result return s16 s32 s64 s8 self serde static std stream string struct super switch \
    test this throw trait true try tuple type typeof u16 u32 u64 u8 unsafe unsized use var variant virtual void where while with world yield";

pub(super) struct BeanName(String);

impl BeanName {
    pub fn new(name: &str) -> Result<Self, Problem> {
        let is_word = |word: &str| {
            word.starts_with(|c: char| c.is_ascii_lowercase())
                && word.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit())
        };
        let invalid = |reason: &str| {
            Problem::error(
                "invalid-name",
                format!("`{name}` cannot be the name of a new bean, since {reason}"),
            )
        };
        if !name.split('-').all(is_word) {
            return Err(invalid("WIT does not allow it")
                .fix("use words of a-z and digits that start with a letter, joined by `-`, such as order-store"));
        }
        if RESERVED.split(' ').any(|reserved| reserved == name) {
            return Err(invalid("it is a reserved word in one of the languages")
                .fix(format!("choose another, such as {name}-service")));
        }
        Ok(Self(name.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Replaces each spelling of `my-name`.
    pub fn fill_template(&self, template: &str) -> String {
        let spellings = [
            ("my-name", self.0.clone()),
            ("my_name", self.0.replace('-', "_")),
            ("myName", camel_case(&self.0)),
            ("MyName", camel_case(&format!("-{}", self.0))),
        ];
        let mut text = template.to_owned();
        for (placeholder, name) in spellings {
            text = text.replace(placeholder, &name);
        }
        text
    }

    /// Returns the bean's WIT file, in the package that `folder` already has, or else in a new one.
    pub fn wit_for(&self, folder: &Path, template: &str) -> Result<String, Problem> {
        // Every file names the package, so that any of them can be removed.
        let mut package = "local:app".to_owned();
        for path in &Policy::process().list(folder).unwrap_or_default() {
            if path.extension().is_none_or(|extension| extension != "wit") {
                continue;
            }
            let file = Policy::process().read_text(path)?;
            let words: Vec<&str> = file
                .text
                .lines()
                .flat_map(|line| line.split("//").next())
                .flat_map(|line| line.split([' ', '\t', '{']))
                .filter(|word| !word.is_empty())
                .collect();
            if let ["package", name, ..] = words[..] {
                package = name.split(';').next().unwrap_or_default().to_owned();
            }
            if words
                .windows(2)
                .any(|pair| ["interface", "world"].contains(&pair[0]) && pair[1].trim_end_matches("-bean") == self.0)
            {
                let problem = Problem::error(
                    "exists",
                    format!(
                        "{} has an interface or a world of this name already",
                        display_path(path)
                    ),
                );
                return Err(problem.fix("choose another name; the new bean's world can still export that interface"));
            }
        }
        Ok(format!("package {package};\n\n{}", self.fill_template(template)))
    }
}

impl fmt::Display for BeanName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
