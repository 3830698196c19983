//! A component's `wasmboot` sections, as the weakest layer of its definition.

use std::sync::Arc;

use super::{Schema, protected};
use wasmboot_config::diagnostics::{Problem, Problems, TextFile, display_path};
use wasmboot_config::environment::Source;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::Binary;

/// Text without a `MARK` is of the format 1.
const FORMAT: u32 = 1;
/// It begins a line, and the format's number follows. A key would not do: the linker joins pieces that each state it.
const MARK: &str = "#:format ";

pub(super) fn read(
    binary: &Binary,
    bean: &str,
    schema: &Schema,
    policy: &Arc<Policy>,
    problems: &mut Problems,
) -> Result<Option<Source>, Problem> {
    let Some(text) = &binary.world.metadata else {
        return Ok(None);
    };
    let file = TextFile::stored(
        format!("{} (metadata)", display_path(&binary.path)),
        text.clone(),
        policy.is_format_1(&binary.path),
    );
    let who = format!("the metadata of `{bean}`");
    check_format(&file, &who)?;
    let layer = Source::from_manifest(&file, policy, problems);
    protected::refuse_protected_keys(&layer, &who, schema)?;
    if let Some((place, _)) = layer.at("provides").key_place() {
        let problem = Problem::error(
            "refused",
            format!("{who} sets `provides`, which is for a bean with a factory"),
        );
        return Err(problem.at(place).fix("remove it; a component provides what it exports"));
    }
    Ok(Some(layer))
}

/// This comes before the text is parsed, since a later format need not be TOML.
fn check_format(file: &Arc<TextFile>, who: &str) -> Result<(), Problem> {
    for (at, _) in file.text.match_indices(MARK) {
        let (_, line) = file.line_at(at);
        if line.start != at {
            continue;
        }
        let problem = match file.text[at + MARK.len()..line.end].trim().parse::<u32>() {
            Ok(1..=FORMAT) => continue,
            Ok(newer) if newer > FORMAT => {
                let message = format!("{who} is of the format {newer}, and this wasmboot reads {FORMAT}");
                Problem::error("newer-format", message)
                    .fix("install a later wasmboot, or build the bean with this one's SDK")
            }
            _ => Problem::error("syntax", format!("{who} names a format that does not exist"))
                .fix(format!("write `{MARK}{FORMAT}`, or leave the line out")),
        };
        return Err(problem.at(&file.place(line)));
    }
    Ok(())
}
