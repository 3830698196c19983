//! Views as minijinja templates. All are read and parsed at start, so a name from a bean reaches no file.

mod aside;
mod engine;
mod escaping;
mod table;
mod variables;

use std::path::Path;
use std::sync::Arc;

use minijinja::Environment;

pub use aside::VIEWS;

use super::messages::translate;
use crate::exchange::Exchange;
use crate::{View, ViewResolver, csrf};
use engine::Question;
use variables::Variables;
use wasmboot_config::diagnostics::{BoxError, Problem, Problems, TextFile, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::files;
use wasmboot_config::tenancy::{self, Answer};

pub(crate) struct Templates {
    store: Store,
    /// The names of those that have been reported as not valid.
    broken: Vec<String>,
}

enum Store {
    Parsed(Box<Environment<'static>>),
    Aside(aside::Sources),
}

/// A line's number, and what is wrong there.
type Mistake = (usize, String);

fn mistake(error: minijinja::Error) -> Mistake {
    (error.line().unwrap_or(1), error.detail().unwrap_or_default().to_owned())
}

impl Store {
    fn add(&mut self, name: String, file: &Arc<TextFile>) -> Result<(), Mistake> {
        match self {
            Self::Parsed(engine) => engine.add_template_owned(name, file.text.clone()).map_err(mistake),
            Self::Aside(sources) => sources.add(name, file),
        }
    }

    fn has(&self, name: &str) -> bool {
        match self {
            Self::Parsed(engine) => engine.get_template(name).is_ok(),
            Self::Aside(sources) => sources.files.contains_key(name),
        }
    }

    fn names(&self) -> Vec<&str> {
        match self {
            Self::Parsed(engine) => engine.templates().map(|(name, _)| name).collect(),
            Self::Aside(sources) => sources.files.keys().map(String::as_str).collect(),
        }
    }
}

impl Templates {
    pub fn load(folder: Option<&Path>, problems: &mut Problems) -> Self {
        let store = match tenancy::current() {
            Some(tenancy) => Store::Aside(aside::Sources::new(tenancy)),
            None => Store::Parsed(Box::new(engine::new())),
        };
        let mut templates = Self {
            store,
            broken: Vec::new(),
        };
        folder
            .into_iter()
            .for_each(|folder| templates.add_folder(folder, "", problems));
        templates
    }

    fn add_folder(&mut self, folder: &Path, prefix: &str, problems: &mut Problems) {
        for path in problems.keep(files::list(folder)).unwrap_or_default() {
            let name = format!("{prefix}{}", path.file_name().unwrap_or_default().to_string_lossy());
            if path.is_dir() && !path.is_symlink() {
                self.add_folder(&path, &format!("{name}/"), problems);
            } else if let Some(file) = (path.is_file() && !name.ends_with('~'))
                .then(|| problems.keep(files::read_text(&path).map(files::format_1::migrate_view)))
                .flatten()
            {
                problems.extend(file.text.find(" th:text=").map(|at| {
                    let problem = Problem::warning("invalid-template", "this is Thymeleaf, and views are Jinja");
                    problem
                        .at(&file.place(at + 1..at + 8))
                        .fix("write {{ value }} inside the element")
                }));
                let Err((line, reason)) = self.store.add(name.clone(), &file) else {
                    continue;
                };
                self.broken.push(name);
                let start = file
                    .text
                    .split_inclusive('\n')
                    .take(line.saturating_sub(1))
                    .map(str::len)
                    .sum::<usize>();
                let problem = Problem::error("invalid-template", format!("this template is not valid: {reason}"));
                problems.push(
                    problem.at(&file.place(start..file.line_at(start).1.end)).fix(
                        "write it as in Jinja: {{ value }}, {% if a %}…{% endif %}, {% for a in b %}…{% endfor %}",
                    ),
                );
            }
        }
    }

    fn find(&self, view: &str) -> Option<String> {
        [format!("{view}.html"), view.to_owned()]
            .into_iter()
            .find(|name| self.store.has(name))
    }

    pub fn check(&self, view: &Located<String>) -> Result<(), Problem> {
        let is_broken = self
            .broken
            .iter()
            .any(|name| name.trim_end_matches(".html") == view.trim_end_matches(".html"));
        (is_broken || self.find(view).is_some()).then_some(()).ok_or_else(|| {
            let names = self
                .store
                .names()
                .into_iter()
                .map(|name| name.trim_end_matches(".html"));
            let plain = view
                .trim_start_matches('/')
                .trim_start_matches("templates/")
                .trim_end_matches(".html");
            let fix = match nearest(plain, names) {
                _ if view.starts_with("redirect:") => {
                    "take `view` away, and call `response.redirect` in the function".to_owned()
                }
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("add templates/{plain}.html"),
            };
            Problem::error("no-such-view", format!("there is no view `{}`", view.value))
                .at(&view.place)
                .fix(fix)
        })
    }
}

impl ViewResolver for Templates {
    fn render(&self, view: &View<'_>) -> Result<Option<String>, BoxError> {
        let Some(name) = self.find(view.name) else {
            return Ok(None);
        };
        let (variables, exchange) = (Variables::of(view.page), view.page.request.exchange.clone());
        Ok(Some(match &self.store {
            Store::Parsed(engine) => {
                engine::render(engine, &name, variables, move |question| answer(&exchange, question))?
            }
            Store::Aside(sources) => sources.render(name, variables, &exchange)?,
        }))
    }
}

fn answer(exchange: &Exchange, question: Question) -> Answer {
    match question {
        // A message that no bundle has is its key.
        Question::Message(key, arguments) => Ok(translate(exchange, &key, &arguments)
            .map_err(|error| error.to_string())?
            .unwrap_or(key)),
        Question::CsrfToken => csrf::token(exchange).map_err(|error| error.to_string()),
        Question::Template(name) => Err(format!("there is no template `{name}`")),
    }
}
