//! Builds JavaScript, TypeScript and Python beans, with tools that it installs inside the application.

mod javascript;
mod python;
mod tool;

use std::fs::File;
use std::path::{Path, PathBuf};

use super::{OWN_FOLDER, tree, wit, write};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::{self, unwritable};

/// What builds the beans of one language.
struct Compiler {
    /// Its folder among the application's tools, and its program in there.
    folder: &'static str,
    program: &'static str,
    install: fn(&Job<'_>) -> Result<(), Problem>,
    /// It is given the world, and the file to make.
    compile: fn(&Job<'_>, &str, &Path) -> Result<(), Problem>,
}

pub(super) struct Script<'a> {
    /// As the manifest names it.
    written: &'a Path,
    /// The file that exports the world's functions.
    entry: PathBuf,
}

/// What a language's compiler is given. All paths are absolute.
struct Job<'a> {
    /// The bean's folder as messages have it.
    shown: String,
    folder: &'a Path,
    entry: &'a Path,
    /// Where the compiler is installed, and its program.
    tools: PathBuf,
    program: PathBuf,
    /// For this bean's own files.
    work: &'a Path,
}

impl<'a> Script<'a> {
    pub fn find(folder: &'a Path) -> Option<Self> {
        let usual = ["bean.ts", "bean.js", "bean.py"].map(PathBuf::from);
        let entry = javascript::main_of(folder)
            .into_iter()
            .chain(usual)
            .find(|entry| folder.join(entry).is_file())?;
        Some(Self { written: folder, entry })
    }

    fn compiler(&self) -> Compiler {
        match self.entry.extension().is_some_and(|ending| ending == "py") {
            true => python::COMPILER,
            false => javascript::COMPILER,
        }
    }

    /// `application` is the manifest's folder.
    pub fn build(&self, application: &Path) -> Result<PathBuf, Problem> {
        let absolute = |path: &Path| files::identity(path).unwrap_or_else(|| path.to_owned());
        let (folder, application) = (absolute(self.written), absolute(application));
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let place = blake3::hash(
            folder
                .strip_prefix(&application)
                .unwrap_or(&folder)
                .as_os_str()
                .as_encoded_bytes(),
        );
        let own = application.join(OWN_FOLDER);
        let work = own.join("build").join(format!("{name}-{}", &place.to_hex()[..8]));
        let (component, stamp, wit) = (
            work.join(format!("{name}.wasm")),
            work.join("stamp"),
            wit::folder_of(&folder, self.written)?,
        );
        // With the component's own state in it, one that is damaged is made again.
        let stamp_of = |sources: &str| format!("{sources} {:?}", tree::state(&component));
        let is_fresh =
            || std::fs::read_to_string(&stamp).is_ok_and(|known| known == stamp_of(&fingerprint(&folder, &wit)));
        if is_fresh() {
            return Ok(component);
        }

        write(&own.join(".gitignore"), "*\n")?;
        let lock = File::create(own.join("lock")).and_then(|file| file.lock().map(|()| file));
        let _lock = lock.map_err(|error| unwritable(&own.join("lock"), &error))?;
        if !is_fresh() {
            let compiler = self.compiler();
            let tools = own.join("tools").join(compiler.folder);
            let job = Job {
                shown: display_path(self.written),
                folder: &folder,
                entry: &self.entry,
                program: tools.join(compiler.program),
                tools,
                work: &work,
            };
            wit::choose_world(&wit, &name)?;
            tool::forget_if_damaged(&job.tools, &job.program);
            (compiler.install)(&job)?;
            // Taken now, so that a file that is saved during the build leaves it stale.
            let built_from = fingerprint(&folder, &wit);
            let (world, partial) = (wit::stage(&wit, &name, &work.join("wit"))?, work.join("partial.wasm"));
            (compiler.compile)(&job, &world, &partial)?;
            std::fs::rename(&partial, &component).map_err(|error| unwritable(&component, &error))?;
            write(&stamp, stamp_of(&built_from))?;
        }
        Ok(component)
    }
}

fn fingerprint(folder: &Path, wit: &Path) -> String {
    let is_component = |path: &Path| path.extension().is_some_and(|ending| ending == "wasm");
    let sources = [folder, wit].map(|root| {
        let files = tree::sources(root, &is_component).into_iter();
        Vec::from_iter(files.map(|(path, state)| (path.strip_prefix(root).map(Path::to_owned), state)))
    });
    blake3::hash(
        format!(
            "{sources:?} {} {} {} {:?}",
            env!("CARGO_PKG_VERSION"),
            javascript::TOOL,
            python::TOOL,
            wasmboot_wit::FILES
        )
        .as_bytes(),
    )
    .to_string()
}
