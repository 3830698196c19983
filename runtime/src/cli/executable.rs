//! The command line of a program that `wasmboot package --executable` has made.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

const COMMANDS: [&str; 4] = ["run", "check", "call", "env"];

/// Gives the arguments that `wasmboot` would take for the same, or else ends with its help.
pub(super) fn arguments(program: &Path, mut arguments: Vec<OsString>) -> Result<Vec<OsString>, ExitCode> {
    let name = program.file_name().unwrap_or_default().display();
    let help = format!(
        "Usage: {name} [run] [-- ARGS]   start, and serve until a signal\n       \
         {name} check             plan without starting, and report every problem\n       \
         {name} call BEAN CALL    call one function, such as 'add(1, 2)'\n       \
         {name} env [KEY]         list the properties\n\n\
         Any --dotted.key=value sets a property, as do variables and application.toml in the working folder.\n"
    );
    let own = arguments.iter().take_while(|argument| *argument != "--");
    if own.clone().any(|argument| argument == "--help" || argument == "-h") {
        return Err(super::print(&help).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS));
    }
    match own
        .enumerate()
        .skip(1)
        .find(|(_, argument)| !argument.as_encoded_bytes().starts_with(b"-"))
    {
        Some((at, word)) if COMMANDS.iter().any(|command| word == command) => arguments.insert(at + 1, program.into()),
        Some((_, word)) => {
            eprintln!("error: there is no command {word:?}; a runner's arguments follow `--`\n\n{help}");
            return Err(ExitCode::from(2));
        }
        None if arguments
            .get(1)
            .is_some_and(|argument| argument == "--version" || argument == "-V") => {}
        None => {
            _ = arguments.splice(
                arguments.len().min(1)..arguments.len().min(1),
                ["run".into(), program.into()],
            )
        }
    }
    Ok(arguments)
}
