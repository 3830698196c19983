//! The layers of the runtime's source.

use std::fs;
use std::path::Path;

use crate::support::repository;

crate::trials![each_folder_uses_only_those_below_it];

const LAYERS: [&str; 12] = [
    "cli",
    "project",
    "tenants",
    "application",
    "starters",
    "context",
    "plan",
    "sandbox",
    "environment",
    "files",
    "tenancy",
    "diagnostics",
];

fn check(path: &Path, above: &[&str]) {
    if path.is_dir() {
        return fs::read_dir(path)
            .unwrap()
            .for_each(|entry| check(&entry.unwrap().path(), above));
    }
    let text = fs::read_to_string(path).unwrap();
    for layer in above {
        assert!(
            !text.contains(&format!("crate::{layer}::")),
            "{} uses {layer}",
            path.display()
        );
    }
}

fn each_folder_uses_only_those_below_it() {
    let source = repository().join("runtime/src");
    let folders = fs::read_dir(&source)
        .unwrap()
        .filter(|entry| entry.as_ref().unwrap().path().is_dir());
    assert_eq!(folders.count(), LAYERS.len(), "a folder is missing from LAYERS");
    for (position, layer) in LAYERS.iter().enumerate() {
        check(&source.join(layer), &LAYERS[..position]);
    }
}
