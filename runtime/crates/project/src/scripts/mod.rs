//! Builds JavaScript, TypeScript and Python beans, with tools that it installs inside the application.

mod javascript;
mod python;
mod tool;

use std::fs::File;
use std::path::{Path, PathBuf};

use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::unwritable;
use wasmboot_config::policy::Policy;

use super::{WORK_FOLDER, source_files, wit, write_if_changed};

/// The tool that builds the beans of one language.
struct Compiler {
    /// The name of its folder among the application's tools.
    folder: &'static str,
    /// The path of its program, relative to that folder.
    program: &'static str,
    install: fn(&Job<'_>) -> Result<(), Problem>,
    /// Takes the world's name, and the path of the component to write.
    compile: fn(&Job<'_>, &str, &Path) -> Result<(), Problem>,
}

pub(super) struct Script<'a> {
    /// The bean's folder, as the manifest names it.
    source: &'a Path,
    /// The file that exports the world's functions.
    entry: PathBuf,
}

/// The inputs of a language's compiler. All paths are absolute.
struct Job<'a> {
    /// The bean's folder as messages show it.
    shown: String,
    folder: &'a Path,
    entry: &'a Path,
    /// Where the compiler is installed.
    tools: PathBuf,
    program: PathBuf,
    /// The folder for this bean's build files.
    work: &'a Path,
}

impl<'a> Script<'a> {
    pub fn find(folder: &'a Path) -> Option<Self> {
        let default_entries = ["bean.ts", "bean.js", "bean.py"].map(PathBuf::from);
        let entry = javascript::main_of(folder)
            .into_iter()
            .chain(default_entries)
            .find(|entry| folder.join(entry).is_file())?;
        Some(Self { source: folder, entry })
    }

    fn compiler(&self) -> Compiler {
        if self.entry.extension().is_some_and(|extension| extension == "py") {
            python::COMPILER
        } else {
            javascript::COMPILER
        }
    }

    /// `application` is the manifest's folder.
    pub fn build(&self, application: &Path) -> Result<PathBuf, Problem> {
        let absolute = |path: &Path| Policy::process().canonicalize(path).unwrap_or_else(|| path.to_owned());
        let folder = absolute(self.source);
        let application = absolute(application);
        let name = folder.file_name().unwrap_or_default().to_string_lossy();
        let relative = folder.strip_prefix(&application).unwrap_or(&folder);
        let path_hash = blake3::hash(relative.as_os_str().as_encoded_bytes());
        let work_root = application.join(WORK_FOLDER);
        let work = work_root
            .join("build")
            .join(format!("{name}-{}", &path_hash.to_hex()[..8]));
        let component = work.join(format!("{name}.wasm"));
        let stamp = work.join("stamp");
        let wit = wit::folder_of(&folder, self.source)?;
        // The stamp includes the state of the component, so that a damaged one is built again.
        let stamp_of = |sources: &str| format!("{sources} {:?}", source_files::state(&component));
        let is_fresh =
            || std::fs::read_to_string(&stamp).is_ok_and(|recorded| recorded == stamp_of(&fingerprint(&folder, &wit)));
        if is_fresh() {
            return Ok(component);
        }

        write_if_changed(&work_root.join(".gitignore"), "*\n")?;
        let lock = File::create(work_root.join("lock")).and_then(|file| file.lock().map(|()| file));
        let _lock = lock.map_err(|error| unwritable(&work_root.join("lock"), &error))?;
        // Another process may have built it while this one waited for the lock.
        if !is_fresh() {
            let compiler = self.compiler();
            let tools = work_root.join("tools").join(compiler.folder);
            let job = Job {
                shown: display_path(self.source),
                folder: &folder,
                entry: &self.entry,
                program: tools.join(compiler.program),
                tools,
                work: &work,
            };
            wit::choose_world(&wit, &name)?;
            tool::invalidate_if_damaged(&job.tools, &job.program);
            (compiler.install)(&job)?;
            // The fingerprint is taken before the build, so that a file that is saved during the build leaves it stale.
            let built_from = fingerprint(&folder, &wit);
            let world = wit::stage(&wit, &name, &work.join("wit"))?;
            let partial = work.join("partial.wasm");
            (compiler.compile)(&job, &world, &partial)?;
            std::fs::rename(&partial, &component).map_err(|error| unwritable(&component, &error))?;
            write_if_changed(&stamp, stamp_of(&built_from))?;
        }
        Ok(component)
    }
}

fn fingerprint(folder: &Path, wit: &Path) -> String {
    let is_component = |path: &Path| path.extension().is_some_and(|extension| extension == "wasm");
    let sources = [folder, wit].map(|root| {
        let files = source_files::list(root, &is_component).into_iter();
        Vec::from_iter(files.map(|(path, state)| (path.strip_prefix(root).map(Path::to_owned), state)))
    });
    let description = format!(
        "{sources:?} {} {} {} {:?}",
        env!("CARGO_PKG_VERSION"),
        javascript::TOOL,
        python::TOOL,
        wasmboot_wit::FILES
    );
    blake3::hash(description.as_bytes()).to_string()
}
