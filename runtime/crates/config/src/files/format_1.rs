//! The migration of stored packages and tenants' versions from format 1 to format 2.
//!
//! The two are laid out alike, and differ in the rules that their applications were checked by. Nobody can edit what is
//! stored, so it is migrated each time it is opened, and never rewritten. This is the part for its files;
//! `application::format_1` has the part for its settings.

use std::sync::Arc;

use encoding_rs::{Encoding, WINDOWS_1252};

use crate::diagnostics::{Place, Problem, Severity, TextFile};

/// The code pages in which Windows saves "ANSI" text, and the others that are in wide use.
const LEGACY_ENCODINGS: [&Encoding; 20] = {
    use encoding_rs::*;
    [
        WINDOWS_1252,
        WINDOWS_1251,
        GB18030,
        GBK,
        BIG5,
        SHIFT_JIS,
        EUC_JP,
        EUC_KR,
        WINDOWS_1250,
        WINDOWS_1253,
        WINDOWS_1254,
        WINDOWS_1255,
        WINDOWS_1256,
        WINDOWS_1257,
        WINDOWS_1258,
        WINDOWS_874,
        ISO_8859_2,
        ISO_8859_15,
        KOI8_R,
        KOI8_U,
    ]
};

/// Turns an error that format 2 introduced into a warning, if it points into a file of format 1. The caller then goes
/// on as if there were no such rule.
pub fn downgrade_to_warning(problem: Problem) -> Problem {
    match &problem.place {
        Some(Place::File(file, _)) if problem.severity == Severity::Error && file.is_format_1 => problem
            .with_severity(Severity::Warning)
            .note("it starts all the same, since it was stored in format 1; a new package or deployment is refused for this"),
        _ => problem,
    }
}

/// Converts a text file of format 1 to the encoding that format 2 requires.
pub(super) fn migrate_text(bytes: Vec<u8>) -> Vec<u8> {
    if Encoding::for_bom(&bytes).is_some() {
        return bytes;
    }
    transcode(&bytes).into_bytes()
}

/// Pins the escaping of a format 1 template that format 2's rules would break.
pub fn migrate_view(file: Arc<TextFile>) -> Arc<TextFile> {
    let text = &file.text;
    let builds_fields_itself = || ["replace(", "join(", "~"].iter().any(|sign| text.contains(sign));
    let escape = match file.path.extension().and_then(|ending| ending.to_str()) {
        Some("csv") if builds_fields_itself() => "none",
        Some("tsv") if builds_fields_itself() => "html",
        Some("yaml" | "yml" | "mjs" | "ics" | "vcf") => "html",
        _ => return file,
    };
    // A template's `extends` cannot be inside a block.
    if !file.is_format_1 || text.contains(" extends ") {
        return file;
    }
    // The engine drops the last line break of a template.
    let body = text.strip_suffix('\n').unwrap_or(text);
    let wrapped = format!("{{% autoescape \"{escape}\" %}}{body}{{% endautoescape %}}");
    file.with_text(wrapped)
}

/// In format 1, the bytes that are not UTF-8 stand for characters of Windows-1252.
fn transcode(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.push_str(&WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0);
    }
    text
}

/// The texts that format 1 would have read if this one had been saved in a legacy encoding. A database has the checksum
/// of one of them if a migration was applied before it was saved as UTF-8.
pub fn legacy_decodings(text: &str) -> impl Iterator<Item = String> {
    let encodings = LEGACY_ENCODINGS.into_iter().filter(|_| !text.is_ascii());
    encodings.filter_map(|encoding| {
        let (bytes, _, is_lossy) = encoding.encode(text);
        (!is_lossy).then(|| transcode(&bytes))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_bytes_that_are_not_utf_8_are_transcoded() {
        let migrated = migrate_text(b"a=Caf\xc3\xa9 \x92\n# caf\xe9\n".to_vec());
        assert_eq!(migrated, "a=Café ’\n# café\n".as_bytes());
    }

    #[test]
    fn legacy_decodings_match_what_format_1_read() {
        for (text, misread) in [("你好世界", "ÄãºÃÊÀ½ç"), ("Привет", "Ïðèâåò")] {
            assert!(legacy_decodings(text).any(|found| found == misread));
        }
        assert_eq!(legacy_decodings("plain").count(), 0);
    }
}
