//! Digests as OCI writes them: an algorithm, a colon, and the hash in lower-case hexadecimal.

use sha2::{Digest, Sha256, Sha384, Sha512};

fn written(algorithm: &str, hash: &[u8]) -> String {
    let hex: String = hash.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("{algorithm}:{hex}")
}

pub(in crate::project) fn sha256(bytes: &[u8]) -> String {
    written("sha256", &Sha256::digest(bytes))
}

/// Whether it is of an algorithm that can be checked, and so also fit for a file's name and a URL.
pub(in crate::project) fn is_digest(text: &str) -> bool {
    text.split_once(':').is_some_and(|(algorithm, hex)| {
        matches!(
            (algorithm, hex.len()),
            ("sha256", 64) | ("sha384", 96) | ("sha512", 128)
        ) && hex.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'))
    })
}

pub(in crate::project) fn is_digest_of(digest: &str, bytes: &[u8]) -> bool {
    let own = match digest.split(':').next() {
        Some("sha384") => written("sha384", &Sha384::digest(bytes)),
        Some("sha512") => written("sha512", &Sha512::digest(bytes)),
        _ => sha256(bytes),
    };
    own == digest
}
