//! `wasmboot.lock`, which records the digest that each tag had when it was first pulled.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::Staged;
use wasmboot_config::policy::Policy;

use super::digest::is_digest;

const VERSION: u32 = 1;
const HEADING: &str = "# wasmboot writes this file, and `wasmboot build --update` moves its tags on. Commit it.\n";

pub(crate) struct Lock {
    path: PathBuf,
    /// Whether every tag is resolved again, whatever the file says.
    pub is_updating: bool,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    #[serde(default)]
    components: BTreeMap<String, String>,
}

impl Lock {
    pub fn new(folder: &Path) -> Self {
        Self {
            path: folder.join("wasmboot.lock"),
            is_updating: false,
        }
    }

    fn read(&self) -> Result<Contents, Problem> {
        if !self.path.exists() {
            return Ok(Contents {
                version: VERSION,
                components: BTreeMap::new(),
            });
        }
        let file = Policy::process().read_text(&self.path)?;
        let shown = display_path(&self.path);
        let version = file
            .text
            .parse::<toml::Table>()
            .ok()
            .and_then(|table| table.get("version")?.as_integer());
        if let Some(later) = version.filter(|version| *version > VERSION.into()) {
            let message = format!("{shown} is of version {later}, and this wasmboot reads {VERSION}");
            return Err(
                Problem::error("invalid-lock", message).fix("install the wasmboot that wrote it, or a later one")
            );
        }
        let invalid = |reason: &str, span| {
            Problem::error("invalid-lock", format!("{shown} cannot be read: {reason}"))
                .at(&file.place(span))
                .fix("correct it, or delete it to resolve every tag again")
        };
        let contents: Contents = toml::from_str(&file.text)
            .map_err(|error| invalid(error.message().trim(), error.span().unwrap_or_default()))?;
        match contents.components.iter().find(|(_, digest)| !is_digest(digest)) {
            Some((reference, _)) => {
                let offset = file.text.find(reference).unwrap_or_default();
                Err(invalid(
                    "a digest is `sha256:` and 64 hexadecimal digits",
                    offset..offset + reference.len(),
                ))
            }
            None => Ok(contents),
        }
    }

    pub(super) fn pinned(&self, reference: &str) -> Result<Option<String>, Problem> {
        Ok(self.read()?.components.remove(reference).filter(|_| !self.is_updating))
    }

    /// Records a digest. Other entries are kept, since another profile may use them.
    pub(super) fn pin(&self, reference: &str, digest: &str) -> Result<(), Problem> {
        let mut contents = self.read()?;
        let previous = contents.components.insert(reference.to_owned(), digest.to_owned());
        if previous.as_deref() == Some(digest) {
            return Ok(());
        }
        let text = toml::to_string(&contents).expect("a number and a table of texts are TOML");
        let written = Staged::from_text(&self.path, &format!("{HEADING}{text}")).and_then(Staged::commit);
        written.map_err(|problem| {
            problem.note(format!(
                "where no lock can be written, name the digest: {reference}@{digest}"
            ))
        })?;
        tracing::info!("Pinned {reference} at {digest}");
        Ok(())
    }
}
