//! A new bean's name, which must do for an interface, a module and a class in every language.

use std::fmt;
use std::path::Path;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::files;
use wasmboot_sandbox::camel_case;

/// The keywords of WIT, Rust, JavaScript and Python, and the names that the SDK and the tools use.
const TAKEN: &str = "abstract and as assert async await bean become bindings bool borrow box break case catch char class const \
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
        let invalid = |why: &str| {
            Problem::error(
                "invalid-name",
                format!("`{name}` cannot be the name of a new bean, since {why}"),
            )
        };
        if !name.split('-').all(is_word) {
            return Err(invalid("WIT does not allow it")
                .fix("use words of a-z and digits that start with a letter, joined by `-`, such as order-store"));
        }
        if TAKEN.split(' ').any(|taken| taken == name) {
            return Err(invalid("one of the languages has a use for that word")
                .fix(format!("choose another, such as {name}-service")));
        }
        Ok(Self(name.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Replaces each spelling of `my-name`.
    pub fn put_into(&self, template: &str) -> String {
        let spellings = [
            ("my-name", self.0.clone()),
            ("my_name", self.0.replace('-', "_")),
            ("myName", camel_case(&self.0)),
            ("MyName", camel_case(&format!("-{}", self.0))),
        ];
        spellings
            .into_iter()
            .fold(template.to_owned(), |text, (from, to)| text.replace(from, &to))
    }

    /// Its WIT, which joins the package in the application's folder, or begins one.
    pub fn wit_for(&self, folder: &Path, template: &str) -> Result<String, Problem> {
        // Every file names the package, so that any of them can be removed.
        let mut package = "local:app".to_owned();
        for path in files::list(folder)
            .unwrap_or_default()
            .iter()
            .filter(|path| path.extension().is_some_and(|ending| ending == "wit"))
        {
            let file = files::read_text(path)?;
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
                        wasmboot_config::diagnostics::display_path(path)
                    ),
                );
                return Err(problem.fix("choose another name; the new bean's world can still export that interface"));
            }
        }
        Ok(format!("package {package};\n\n{}", self.put_into(template)))
    }
}

impl fmt::Display for BeanName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
