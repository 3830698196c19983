//! The files that a bean or a starter names as its own property source.

use std::path::PathBuf;
use std::sync::Arc;

use super::activation::condition;
use super::{location, source_from_document};
use crate::diagnostics::{Place, Problem, Problems, display_path};
use crate::environment::{ConfigAccess, Environment, Kind, Located, RESERVED_TABLES, Rank, Source};

impl Environment {
    /// A starter's file has no supplier: it is trusted as the starter's manifest is.
    pub fn add_bean_file(
        &mut self,
        path: &Located<PathBuf>,
        supplier: Option<&Arc<ConfigAccess>>,
        problems: &mut Problems,
    ) {
        let resolved = path.resolve(&self.policy);
        let read =
            location::parser_for(&resolved, None).and_then(|parse| Ok((parse, self.policy.read_text(&resolved)?)));
        let Some((parse, file)) = problems.capture(read.map_err(|problem| problem.at(&path.place))) else {
            return;
        };
        self.files.push(resolved.clone());
        for document in parse(&file, problems) {
            let mut source =
                source_from_document(display_path(&resolved), Kind::File, document, &self.policy, problems);
            source.supplier = supplier.cloned();
            if self.profiles.accept(&condition(self.trusted(), &source, problems)) {
                if let Some(supplier) = supplier {
                    warn_of_ignored_keys(&source, &supplier.bean, problems);
                }
                self.add(Rank::BeanFiles, source);
            }
        }
    }
}

impl Source {
    /// The keys in wasmboot's own tables. They would be ignored, coming from a bean.
    fn reserved_keys(&self) -> Vec<(String, &Place)> {
        let leaves = RESERVED_TABLES
            .iter()
            .flat_map(|table| self.at(table).leaves().into_iter().map(move |leaf| (table, leaf)));
        leaves
            .filter(|(_, (key, _))| !key.squashed().starts_with("configactivate"))
            .map(|(table, (key, found))| (format!("{table}.{key}"), &found.property.key_place))
            .collect()
    }

    pub fn check_reserved_tables(&self, bean: &str) -> Result<(), Problem> {
        let reserved = self.reserved_keys();
        let Some((key, place)) = reserved.first() else {
            return Ok(());
        };
        let message = format!("`{bean}` sets `{key}`, and a bean cannot set wasmboot's own keys");
        Err(Problem::error("refused", message)
            .at(*place)
            .fix("set it in the manifest, if you want it"))
    }
}

fn warn_of_ignored_keys(source: &Source, bean: &str, problems: &mut Problems) {
    for (key, place) in source.reserved_keys() {
        let message = format!("`{key}` is ignored: `{bean}` supplies it, and a bean cannot set wasmboot's own keys");
        problems.push(
            Problem::warning("key-not-allowed-here", message)
                .at(place)
                .fix("set it in the manifest, if you want it"),
        );
    }
}
