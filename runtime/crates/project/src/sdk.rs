//! The SDK is on no registry, so the command embeds its source and writes it into applications.

use std::path::Path;

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::files;

use super::{WORK_FOLDER, write_if_changed};

macro_rules! embed {
    ($($path:literal $(+ $extension:literal)?)*) => {
        &[$(($path, include_str!(concat!("../guest-sdk/", $path $(, $extension)?)))),*]
    };
}

/// The files are included through links in this crate's folder, since `cargo package` takes nothing from outside it, nor a
/// folder with a `Cargo.toml`.
const FILES: &[(&str, &str)] = embed!(
    "Cargo.toml" + ".in" "macros/Cargo.toml" + ".in" "macros/src/arguments.rs" "macros/src/bean/advice.rs"
    "macros/src/bean/callbacks.rs" "macros/src/bean/foreign.rs" "macros/src/bean/function.rs" "macros/src/bean/keys.rs"
    "macros/src/bean/mod.rs" "macros/src/bean/web.rs" "macros/src/bindings/derives.rs" "macros/src/bindings/mod.rs"
    "macros/src/bindings/names.rs" "macros/src/bindings/traits.rs" "macros/src/lib.rs" "macros/src/metadata.rs"
    "macros/src/settings.rs"
    "src/aspect.rs" "src/context.rs" "src/error.rs" "src/events.rs" "src/glue.rs" "src/import.rs" "src/lib.rs"
    "src/logger.rs" "src/messages.rs" "src/metrics.rs" "src/runner.rs" "src/security.rs" "src/settings.rs"
    "src/sql/arguments.rs" "src/sql/mod.rs" "src/sql/rows.rs" "src/transaction.rs" "src/web/cookie.rs"
    "src/web/filter.rs" "src/web/mod.rs" "src/web/request.rs" "src/web/response.rs" "src/web/session.rs"
    "src/web/websockets.rs" "src/web/upload.rs"
);

/// The SDK's path in an application's Cargo manifest.
pub(super) const PATH: &str = ".wasmboot/guest-sdk";

/// Writes the SDK and its WIT below a Cargo manifest's folder, in the layout of the repository.
fn write_into(folder: &Path) -> Result<(), Problem> {
    let work_folder = folder.join(WORK_FOLDER);
    write_if_changed(&work_folder.join(".gitignore"), "*\n")?;
    let sdk_folder = folder.join(PATH);
    // A file from an earlier version of the SDK could conflict with one of this version.
    files::remove_unlisted(&sdk_folder, FILES.iter().map(|(path, _)| *path))
        .map_err(|error| files::unwritable(&sdk_folder, &error))?;
    for (path, text) in FILES {
        // The end of a manifest is cut off, since a crate inside another workspace must not declare one of its own.
        let text = text.split("\n[dev-dependencies]").next().unwrap_or(text);
        write_if_changed(&sdk_folder.join(path), text)?;
    }
    for (path, text) in wasmboot_wit::FILES {
        write_if_changed(&work_folder.join("wit").join(path), text)?;
    }
    Ok(())
}

/// Updates the copy of the SDK that a project or its workspace depends on, or restores it after a fresh checkout.
pub(super) fn refresh_for(project: &Path) -> Result<(), Problem> {
    for folder in project.ancestors() {
        let manifest = std::fs::read_to_string(folder.join("Cargo.toml")).unwrap_or_default();
        for prefix in manifest.split(['"', '\'']).filter_map(|text| text.strip_suffix(PATH)) {
            if prefix.is_empty() || prefix.ends_with('/') {
                write_into(&folder.join(prefix))?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    #[test]
    fn every_source_of_the_sdk_is_embedded() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../guest-sdk");
        let sources = crate::source_files::list(&root, &|path| path.ends_with("tests") || path.ends_with("Cargo.lock"));
        let mut embedded: Vec<_> = super::FILES.iter().map(|(path, _)| root.join(path)).collect();
        embedded.sort();
        assert_eq!(embedded, Vec::from_iter(sources.into_iter().map(|(path, _)| path)));
    }
}
