//! Bytes to text: UTF-8, UTF-16 by its byte-order mark, else Windows-1252.

use encoding_rs::{Encoding, WINDOWS_1252};

/// Decodes a file and makes every line end in `\n`. The error completes "FILE …".
pub(super) fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match Encoding::for_bom(bytes) {
        Some((encoding, mark)) => encoding
            .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
            .ok_or_else(|| format!("is marked as {} but is not valid in it", encoding.name()))?,
        None => match std::str::from_utf8(bytes) {
            Ok(text) => text.into(),
            // Piece by piece, so that one stray byte does not garble the rest of a UTF-8 file.
            Err(_) => bytes
                .utf8_chunks()
                .flat_map(|chunk| {
                    [
                        chunk.valid().into(),
                        WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0,
                    ]
                })
                .collect::<String>()
                .into(),
        },
    };
    if text.contains('\0') {
        return Err("holds zero bytes: it is binary, UTF-32, or UTF-16 without a byte-order mark".into());
    }
    // Tools that join or convert files leave a second mark behind the first.
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let text = "größe=5 €\nb=2\n";
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let legacy = WINDOWS_1252.encode(text).0;
        for bytes in [text.as_bytes(), marked.as_bytes(), &little, &big, &legacy] {
            assert_eq!(decode(bytes).unwrap(), text);
        }
    }

    #[test]
    fn a_stray_byte_spoils_nothing_else() {
        assert_eq!(
            decode(b"a=Caf\xc3\xa9 \x92\n# caf\xe9\n").unwrap(),
            "a=Café ’\n# café\n"
        );
    }

    #[test]
    fn what_is_not_text_is_refused() {
        assert!(
            decode(b"a\0=\x001\0")
                .unwrap_err()
                .contains("without a byte-order mark")
        );
        assert!(decode(b"\xff\xfea").unwrap_err().contains("UTF-16LE"));
    }
}
