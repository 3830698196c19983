//! Builds Python beans with componentize-py.

use std::path::Path;
use std::process::Command;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::policy::Policy;

use super::{Compiler, Job, tool};

pub(super) const TOOL: &str = "componentize-py==0.25.1";
const REQUIREMENTS: &str = "Python 3.9 or later with venv and pip";

pub(super) const COMPILER: Compiler = Compiler {
    folder: "componentize-py",
    program: "bin/componentize-py",
    install,
    compile,
};

fn pip_install(job: &Job<'_>) -> Command {
    let mut pip = Command::new(job.tools.join("bin/python"));
    pip.args(["-m", "pip", "install", "--disable-pip-version-check"])
        .current_dir(job.folder);
    pip
}

/// Returns pip's arguments for the dependencies in `requirements.txt` and `pyproject.toml`, and the text of both files.
fn requirements(folder: &Path) -> Result<(Vec<String>, String), Problem> {
    let read = |name| {
        let path = folder.join(name);
        if path.exists() {
            Policy::process().read_text(&path).map(Some)
        } else {
            Ok(None)
        }
    };
    let listed = read("requirements.txt")?;
    let project = read("pyproject.toml")?;
    let mut arguments = Vec::new();
    if listed.is_some() {
        arguments.extend(["--requirement", "requirements.txt"].map(str::to_owned));
    }
    if let Some(file) = &project {
        let table = file.text.parse::<toml::Table>().map_err(|error| {
            Problem::error("syntax", format!("this is not valid TOML: {}", error.message()))
                .at(&file.place(error.span().unwrap_or_default()))
                .fix("correct the syntax at this place")
        })?;
        let dependencies = table
            .get("project")
            .and_then(|project| project.get("dependencies")?.as_array());
        arguments.extend(
            dependencies
                .into_iter()
                .flatten()
                .filter_map(|name| name.as_str().map(str::to_owned)),
        );
    }
    Ok((
        arguments,
        listed.iter().chain(&project).map(|file| file.text.as_str()).collect(),
    ))
}

fn install(job: &Job<'_>) -> Result<(), Problem> {
    let tools = &job.tools;
    // A virtual environment does not survive a move.
    tool::install_once(tools, &format!("{TOOL} in {}", tools.display()), || {
        let mut venv = Command::new("python3");
        tool::run(
            venv.args(["-m", "venv"]).arg(tools),
            "Making a virtual environment in .wasmboot",
            REQUIREMENTS,
            tool::cannot_install(TOOL, REQUIREMENTS),
        )?;
        tool::run(
            pip_install(job).arg(TOOL),
            &format!("Installing {TOOL} there, once"),
            REQUIREMENTS,
            tool::cannot_install(TOOL, REQUIREMENTS),
        )
    })?;
    let (arguments, texts) = requirements(job.folder)?;
    let packages = job.work.join("packages");
    tool::install_once(&packages, &format!("for:\n{texts}"), || {
        if arguments.is_empty() {
            return Ok(());
        }
        let what = format!("the dependencies of {}", job.shown);
        tool::run(
            pip_install(job).arg("--target").arg(&packages).args(&arguments),
            &format!("Installing {what}"),
            REQUIREMENTS,
            tool::cannot_install(&what, REQUIREMENTS),
        )
    })
}

fn compile(job: &Job<'_>, world: &str, component: &Path) -> Result<(), Problem> {
    let mut compiler = Command::new(&job.program);
    // The packages of an environment that happens to be active are not the bean's.
    compiler.current_dir(job.folder).env("VIRTUAL_ENV", &job.tools);
    compiler.arg("--wit-path").arg(job.work.join("wit")).args([
        "--world",
        world,
        "componentize",
        "bean",
        "--python-path",
        ".",
        "--python-path",
    ]);
    compiler.arg(job.work.join("packages")).arg("--output").arg(component);
    tool::run(
        &mut compiler,
        &format!("Building {} with componentize-py", job.shown),
        REQUIREMENTS,
        tool::does_not_compile(&job.shown, "componentize-py"),
    )
}
