mod binding;
mod fuzz;
mod random_inputs;
mod saved_files;
mod spring;

use std::path::Path;

use super::formats::{self, Document};
use super::{Environment, Inputs, Kind, Property, Rank, Source};
use crate::diagnostics::{Place, Problems, Secrets, TextFile};
use crate::policy::Policy;

fn environment_with(kind: Kind, pairs: &[(&str, &str)]) -> Environment {
    let mut source = Source::new("test", kind, Policy::process());
    for (key, text) in pairs {
        source.insert(Property::new(*key, *text, Place::named(*key))).unwrap();
    }
    let mut environment = Environment::new(Secrets::default());
    environment.add(Rank::Files, source);
    environment
}

fn parse(ending: &str, text: &str) -> (Vec<Document>, Problems) {
    let file = TextFile::new("test", text.to_owned());
    let mut problems = Problems::default();
    let documents = match ending {
        "env" => vec![formats::dotenv::parse(&file, &mut problems)],
        _ => formats::by_extension(ending).unwrap()(&file, &mut problems),
    };
    // Whatever the text was, the report of it must render.
    problems.render(&Secrets::default(), false);
    (documents, problems)
}

/// Loads `packaged/app.toml` with the folder itself as the working directory.
fn load(folder: &Path, files: &[(String, Vec<u8>)], inputs: Inputs) -> (Environment, Problems) {
    for (name, bytes) in [("packaged/app.toml".to_owned(), Vec::new())].iter().chain(files) {
        std::fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.join(name), bytes).unwrap();
    }
    let inputs = Inputs {
        manifest: folder.join("packaged/app.toml"),
        working_folder: folder.to_owned(),
        ..inputs
    };
    let mut problems = Problems::default();
    (Environment::load(&inputs, Secrets::default(), &mut problems), problems)
}

fn codes(problems: &Problems) -> Vec<&'static str> {
    problems.iter().map(|problem| problem.code).collect()
}
