//! The SDK is on no registry, so the command carries its source and writes it into applications.

use std::path::Path;

use super::{OWN_FOLDER, write};
use wasmboot_config::diagnostics::Problem;

macro_rules! files {
    ($($path:literal $(+ $ending:literal)?)*) => {
        &[$(($path, include_str!(concat!("../guest-sdk/", $path $(, $ending)?)))),*]
    };
}

/// Through links in this crate's folder, since `cargo package` takes nothing from outside it, nor a folder with a `Cargo.toml`.
const FILES: &[(&str, &str)] = files!(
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

/// What a Cargo manifest has as the SDK's path.
pub(super) const PATH: &str = ".wasmboot/guest-sdk";

/// Writes it beside a Cargo manifest, as the repository lays it out.
pub(super) fn write_into(folder: &Path) -> Result<(), Problem> {
    let own = folder.join(OWN_FOLDER);
    write(&own.join(".gitignore"), "*\n")?;
    // A file of an earlier SDK could clash with one of this.
    let home = folder.join(PATH);
    let strays = wasmboot_config::files::remove_strays(&home, FILES.iter().map(|(path, _)| *path));
    strays.map_err(|error| wasmboot_config::files::unwritable(&home, &error))?;
    // A crate inside another workspace's folder must not bring a workspace of its own.
    let sdk = FILES.iter().map(|(path, text)| {
        (
            folder.join(PATH).join(path),
            text.split("\n[dev-dependencies]").next().unwrap_or(text),
        )
    });
    let wit = wasmboot_wit::FILES
        .iter()
        .map(|(path, text)| (own.join("wit").join(path), *text));
    sdk.chain(wit).try_for_each(|(path, text)| write(&path, text))
}

/// Brings the copy that a project or its workspace depends on up to date, or back after a fresh checkout.
pub(super) fn refresh_for(project: &Path) -> Result<(), Problem> {
    for folder in project.ancestors() {
        let manifest = std::fs::read_to_string(folder.join("Cargo.toml")).unwrap_or_default();
        let paths = manifest.split(['"', '\'']).filter_map(|text| text.strip_suffix(PATH));
        paths
            .filter(|before| before.is_empty() || before.ends_with('/'))
            .try_for_each(|before| write_into(&folder.join(before)))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    #[test]
    fn every_source_of_the_sdk_is_carried() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../guest-sdk");
        let sources =
            crate::project::tree::sources(&root, &|path| path.ends_with("tests") || path.ends_with("Cargo.lock"));
        let mut carried: Vec<_> = super::FILES.iter().map(|(path, _)| root.join(path)).collect();
        carried.sort();
        assert_eq!(carried, Vec::from_iter(sources.into_iter().map(|(path, _)| path)));
    }
}
