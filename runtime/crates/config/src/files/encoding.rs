//! Decodes text files: UTF-8, or UTF-16 with a byte-order mark.

use std::path::Path;

use encoding_rs::{DecoderResult, UTF_8};

use crate::diagnostics::{Place, Problem, display_path};

/// Decodes a file and makes every line end in `\n`.
pub(super) fn decode(path: &Path, bytes: &[u8]) -> Result<String, Problem> {
    let mut decoder = UTF_8.new_decoder();
    let capacity = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut decoded = String::with_capacity(capacity.unwrap_or_default());
    let (outcome, _) = decoder.decode_to_string_without_replacement(bytes, &mut decoded, true);
    // Tools that join or convert files leave a second mark behind the first.
    let text = decoded.trim_start_matches('\u{feff}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let (reason, valid) = match text.split_once('\0') {
        None if outcome == DecoderResult::InputEmpty => return Ok(text),
        None => (format!("is not valid {}", decoder.encoding().name()), text.as_str()),
        Some((before, _)) => (
            "holds zero bytes: it is binary, UTF-32, or UTF-16 without a byte-order mark".to_owned(),
            before,
        ),
    };
    let line = valid.matches('\n').count() + 1;
    let shown = display_path(path);
    // The line is not quoted: it cannot be shown as it was meant, and may hold a secret.
    Err(Problem::error("encoding", format!("{shown}, line {line}, {reason}"))
        .at(&Place::named(format!("{shown}:{line}")))
        .fix("save it as UTF-8"))
}

#[cfg(test)]
mod tests {
    use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

    use super::*;

    #[test]
    fn every_encoding_decodes_to_the_same_text() {
        let text = "größe=5 €\nb=2\n";
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big] {
            assert_eq!(decode(Path::new("a"), bytes).unwrap(), text);
        }
    }

    #[test]
    fn another_encoding_is_refused_with_the_line() {
        for (encoding, word) in [
            (WINDOWS_1252, "café"),
            (WINDOWS_1251, "Привет"),
            (GBK, "你好世界"),
            (SHIFT_JIS, "こんにちは"),
        ] {
            let text = format!("a=1\r\nb=2\rc={word}\n");
            let problem = decode(Path::new("a.yml"), &encoding.encode(&text).0).unwrap_err();
            assert_eq!(problem.message, "a.yml, line 3, is not valid UTF-8");
            assert_eq!(problem.fix.as_deref(), Some("save it as UTF-8"));
        }
    }

    #[test]
    fn binary_data_is_refused() {
        let reason = |bytes| decode(Path::new("a"), bytes).unwrap_err().message.clone();
        assert!(reason(b"a\0=\x001\0").contains("without a byte-order mark"));
        assert_eq!(reason(b"\xff\xfe\n\0a"), "a, line 2, is not valid UTF-16LE");
    }
}
