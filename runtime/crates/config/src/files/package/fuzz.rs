//! Fuzzes a package's seal, its archive and its index.

use std::path::{Component, Path};

use super::{Entries, FILES, INDEX, Index, pack, read_entries, seal};
use wasmboot_testing::fuzzing;

const MAX_BYTES: u64 = 1 << 20;

#[test]
fn packages() {
    let index = br#"{"name":"a","manifest":"files/app.toml","sources":{"oci://b":"components/b.wasm"}}"#;
    let entries = [(INDEX, &index[..]), ("files/app.toml", b"a = 1"), ("files/empty/", b"")];
    let entries = Entries::from(entries.map(|(name, bytes)| (name.to_owned(), bytes.to_vec())));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("test.wapp");
    let read = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        read_entries(&path, MAX_BYTES, 100).inspect_err(|problem| assert!(problem.fix.is_some()))
    };
    let seeds = [pack(&entries).unwrap(), index.to_vec()];
    assert_eq!(read(&seeds[0]).unwrap(), Some(entries));
    let words = "../ / ./ \\ \0 PK\x01\x02 PK\x03\x04 PK\x05\x06 PK\x06\x06 PK\x06\x07";
    fuzzing::bytes(&seeds, words, |bytes| {
        if let Ok(index) = Index::parse(&path, Some(bytes), |_| true) {
            assert!(Path::new(&index.manifest).starts_with(FILES));
        }
        if bytes.len() < seal::LENGTH {
            return assert!(read(bytes).is_err());
        }
        // Someone who changes a package on purpose can also seal it again.
        for entries in [read(bytes), read(&seal::seal(bytes.to_vec()))]
            .into_iter()
            .flatten()
            .flatten()
        {
            assert!(entries.values().map(Vec::len).sum::<usize>() as u64 <= MAX_BYTES);
            let mut parts = entries.keys().flat_map(|name| Path::new(name).components());
            assert!(parts.all(|part| matches!(part, Component::Normal(_))));
        }
    });
}
