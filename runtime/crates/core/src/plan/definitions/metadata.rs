//! A component's `wasmboot` sections, as the weakest layer of its definition.

use std::sync::Arc;

use super::{Schema, protected};
use wasmboot_config::diagnostics::{Problem, Problems, TextFile, display_path};
use wasmboot_config::environment::Source;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::Binary;

/// The newest format that this release reads. Text without a marker is in format 1.
const FORMAT: u32 = 1;
/// It starts a line, and is followed by the format's number. It cannot be a TOML key, because the linker concatenates
/// sections that each state it.
const FORMAT_MARKER: &str = "#:format ";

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
    let subject = format!("the metadata of `{bean}`");
    check_format(&file, &subject)?;
    let layer = Source::from_manifest(&file, policy, problems);
    protected::refuse_protected_keys(&layer, &subject, schema)?;
    if let Some((place, _)) = layer.at("provides").key_place() {
        let problem = Problem::error(
            "refused",
            format!("{subject} sets `provides`, which is for a bean with a factory"),
        );
        return Err(problem.at(place).fix("remove it; a component provides what it exports"));
    }
    Ok(Some(layer))
}

/// This comes before the text is parsed, since a later format need not be TOML.
fn check_format(file: &Arc<TextFile>, subject: &str) -> Result<(), Problem> {
    for (offset, _) in file.text.match_indices(FORMAT_MARKER) {
        let (_, line) = file.line_at(offset);
        if line.start != offset {
            continue;
        }
        let problem = match file.text[offset + FORMAT_MARKER.len()..line.end].trim().parse::<u32>() {
            Ok(1..=FORMAT) => continue,
            Ok(newer) if newer > FORMAT => {
                let message = format!("{subject} is of the format {newer}, and this wasmboot reads {FORMAT}");
                Problem::error("newer-format", message)
                    .fix("install a later wasmboot, or build the bean with this one's SDK")
            }
            _ => Problem::error("syntax", format!("{subject} names a format that does not exist"))
                .fix(format!("write `{FORMAT_MARKER}{FORMAT}`, or leave the line out")),
        };
        return Err(problem.at(&file.place(line)));
    }
    Ok(())
}
