//! Views as minijinja templates. All are read and parsed at start, so a view's name from a bean never reaches the file system.

mod engine;
mod escaping;
mod model;
mod table;
mod variables;
mod worker;

use std::path::Path;
use std::sync::Arc;

use minijinja::Environment;
use serde::{Deserialize, Serialize};

pub use worker::VIEW_JOB;

use super::messages::translate;
use crate::exchange::Exchange;
use crate::{View, ViewResolver, csrf};
use engine::Query;
use variables::Variables;
use wasmboot_config::diagnostics::{BoxError, Problem, Problems, TextFile, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::files;
use wasmboot_config::policy::{Isolation, Policy};
use wasmboot_config::worker_process::JobResult;
use worker::WorkerTemplates;

pub(crate) struct Templates {
    backend: Backend,
    /// The names of the templates that have been reported as invalid.
    invalid: Vec<String>,
}

enum Backend {
    InProcess(Box<Environment<'static>>),
    Worker(WorkerTemplates),
}

#[derive(Serialize, Deserialize)]
struct SyntaxError {
    line: usize,
    reason: String,
}

impl From<minijinja::Error> for SyntaxError {
    fn from(error: minijinja::Error) -> Self {
        Self {
            line: error.line().unwrap_or(1),
            reason: error.detail().unwrap_or_default().to_owned(),
        }
    }
}

impl Backend {
    fn add(&mut self, name: String, file: &Arc<TextFile>) -> Result<(), SyntaxError> {
        match self {
            Self::InProcess(engine) => Ok(engine.add_template_owned(name, file.text.clone())?),
            Self::Worker(templates) => templates.add(name, file),
        }
    }

    fn contains(&self, name: &str) -> bool {
        match self {
            Self::InProcess(engine) => engine.get_template(name).is_ok(),
            Self::Worker(templates) => templates.files.contains_key(name),
        }
    }

    fn names(&self) -> Vec<&str> {
        match self {
            Self::InProcess(engine) => engine.templates().map(|(name, _)| name).collect(),
            Self::Worker(templates) => templates.files.keys().map(String::as_str).collect(),
        }
    }
}

impl Templates {
    pub fn load(folder: Option<&Path>, policy: &Arc<Policy>, problems: &mut Problems) -> Self {
        let backend = match policy.template_engine {
            Isolation::InProcess => Backend::InProcess(Box::new(engine::new())),
            Isolation::WorkerProcess => Backend::Worker(WorkerTemplates::new(policy.clone())),
        };
        let mut templates = Self {
            backend,
            invalid: Vec::new(),
        };
        if let Some(folder) = folder {
            templates.add_folder(folder, "", policy, problems);
        }
        templates
    }

    /// Skips links to folders, which could form a loop, and editors' backup files.
    fn add_folder(&mut self, folder: &Path, prefix: &str, policy: &Policy, problems: &mut Problems) {
        for path in problems.capture(policy.list(folder)).unwrap_or_default() {
            let name = format!("{prefix}{}", path.file_name().unwrap_or_default().to_string_lossy());
            if path.is_dir() && !path.is_symlink() {
                self.add_folder(&path, &format!("{name}/"), policy, problems);
            } else if path.is_file()
                && !name.ends_with('~')
                && let Some(file) = problems.capture(policy.read_text(&path))
            {
                self.add_file(name, &files::format_1::migrate_view(file), problems);
            }
        }
    }

    fn add_file(&mut self, name: String, file: &Arc<TextFile>, problems: &mut Problems) {
        if let Some(offset) = file.text.find(" th:text=") {
            let problem = Problem::warning("invalid-template", "this is Thymeleaf, and views are Jinja");
            let place = file.place(offset + 1..offset + 8);
            problems.push(problem.at(&place).fix("write {{ value }} inside the element"));
        }
        let Err(SyntaxError { line, reason }) = self.backend.add(name.clone(), file) else {
            return;
        };
        self.invalid.push(name);
        let earlier_lines = file.text.split_inclusive('\n').take(line.saturating_sub(1));
        let start: usize = earlier_lines.map(str::len).sum();
        let problem = Problem::error("invalid-template", format!("this template is not valid: {reason}"))
            .at(&file.place(start..file.line_at(start).1.end))
            .fix("write it as in Jinja: {{ value }}, {% if a %}…{% endif %}, {% for a in b %}…{% endfor %}");
        problems.push(problem);
    }

    /// Returns the name of a view's template.
    fn find(&self, view: &str) -> Option<String> {
        let mut name = [view, ".html"].concat();
        if self.backend.contains(&name) {
            return Some(name);
        }
        name.truncate(view.len());
        self.backend.contains(&name).then_some(name)
    }

    /// Checks that a view exists. One whose template is invalid has been reported already.
    pub fn check(&self, view: &Located<String>) -> Result<(), Problem> {
        let is_invalid = self.invalid.iter().any(|name| without_html(name) == without_html(view));
        if is_invalid || self.find(view).is_some() {
            return Ok(());
        }
        let bare_name = without_html(view.trim_start_matches('/').trim_start_matches("templates/"));
        let fix = if view.starts_with("redirect:") {
            "take `view` away, and call `response.redirect` in the function".to_owned()
        } else if let Some(near) = nearest(bare_name, self.backend.names().into_iter().map(without_html)) {
            format!("did you mean `{near}`?")
        } else {
            format!("add templates/{bare_name}.html")
        };
        let problem = Problem::error("no-such-view", format!("there is no view `{}`", view.value));
        Err(problem.at(&view.place).fix(fix))
    }
}

fn without_html(name: &str) -> &str {
    name.trim_end_matches(".html")
}

impl ViewResolver for Templates {
    fn render(&self, view: &View<'_>) -> Result<Option<String>, BoxError> {
        let Some(name) = self.find(view.name) else {
            return Ok(None);
        };
        let variables = Variables::of(view.page);
        let exchange = view.page.request.exchange.clone();
        Ok(Some(match &self.backend {
            Backend::InProcess(engine) => {
                engine::render(engine, &name, variables, move |query| answer(&exchange, query))?
            }
            Backend::Worker(templates) => templates.render(name, variables, &exchange)?,
        }))
    }
}

/// The error is text, since the answer may go to a worker process.
fn answer(exchange: &Exchange, query: Query) -> JobResult {
    match query {
        // A message that no bundle has is shown as its key.
        Query::Message(key, arguments) => match translate(exchange, &key, &arguments) {
            Ok(message) => Ok(message.unwrap_or(key)),
            Err(error) => Err(error.to_string()),
        },
        Query::CsrfToken => csrf::token(exchange).map_err(|error| error.to_string()),
        Query::Template(name) => Err(format!("there is no template `{name}`")),
    }
}
