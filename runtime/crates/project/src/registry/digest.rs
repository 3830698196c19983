//! Digests as OCI writes them: an algorithm, a colon, and the hash in lower-case hexadecimal.

use sha2::{Digest, Sha256, Sha384, Sha512};

fn format_digest(algorithm: &str, hash: &[u8]) -> String {
    let hex: String = hash.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{algorithm}:{hex}")
}

pub(crate) fn sha256(bytes: &[u8]) -> String {
    format_digest("sha256", &Sha256::digest(bytes))
}

/// Whether this is a digest of a supported algorithm. It is then also safe in a file's name and in a URL.
pub(crate) fn is_digest(text: &str) -> bool {
    text.split_once(':').is_some_and(|(algorithm, hex)| {
        matches!(
            (algorithm, hex.len()),
            ("sha256", 64) | ("sha384", 96) | ("sha512", 128)
        ) && hex.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
    })
}

pub(crate) fn is_digest_of(digest: &str, bytes: &[u8]) -> bool {
    let actual = match digest.split(':').next() {
        Some("sha384") => format_digest("sha384", &Sha384::digest(bytes)),
        Some("sha512") => format_digest("sha512", &Sha512::digest(bytes)),
        _ => sha256(bytes),
    };
    actual == digest
}
