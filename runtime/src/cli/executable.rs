//! Translates the command line of a program that `wasmboot package --executable` has made.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

const COMMANDS: [&str; 4] = ["run", "check", "call", "env"];

/// Returns the equivalent arguments for `wasmboot`. The error is an exit code, after the program's help has been printed.
pub(super) fn arguments(program: &Path, mut arguments: Vec<OsString>) -> Result<Vec<OsString>, ExitCode> {
    let name = program.file_name().unwrap_or_default().display();
    let help = format!(
        "Usage: {name} [run] [-- ARGS]   start, and serve until a signal\n       \
         {name} check             plan without starting, and report every problem\n       \
         {name} call BEAN CALL    call one function, such as 'add(1, 2)'\n       \
         {name} env [KEY]         list the properties\n\n\
         Any --dotted.key=value sets a property, as do variables and application.toml in the working folder.\n"
    );
    let mut before_separator = arguments.iter().take_while(|argument| *argument != "--").enumerate();
    if before_separator
        .clone()
        .any(|(_, argument)| argument == "--help" || argument == "-h")
    {
        return Err(super::print(&help).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS));
    }
    let asks_for_version = arguments
        .get(1)
        .is_some_and(|first| first == "--version" || first == "-V");
    match before_separator.find(|(index, argument)| *index > 0 && !argument.as_encoded_bytes().starts_with(b"-")) {
        Some((index, word)) if COMMANDS.iter().any(|command| word == command) => {
            arguments.insert(index + 1, program.into());
        }
        Some((_, word)) => {
            eprintln!("error: there is no command {word:?}; a runner's arguments follow `--`\n\n{help}");
            return Err(ExitCode::from(2));
        }
        None if asks_for_version => {}
        None => {
            let after_name = arguments.len().min(1);
            arguments.splice(after_name..after_name, ["run".into(), program.into()]);
        }
    }
    Ok(arguments)
}
