//! Builds a package by hand, as docs/packages.md describes the format.

use std::io::{Cursor, Write};

pub fn seal(format: u32, entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in entries {
        zip.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.set_comment(" ".repeat(103)).unwrap();
    let bytes = zip.finish().unwrap().into_inner();
    let bytes = &bytes[..bytes.len() - 103];
    [
        bytes,
        format!(
            "wasmboot-package {format:04} {:016} {}",
            bytes.len(),
            blake3::hash(bytes)
        )
        .as_bytes(),
    ]
    .concat()
}
