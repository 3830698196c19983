//! This program's own file, and what it needs of the system that it runs on.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use wasmboot_config::files;

/// glibc loads these by name when it resolves a host, if it is older than 2.34.
const RESOLVERS: [&str; 3] = ["libnss_dns.so.2", "libnss_files.so.2", "libresolv.so.2"];
const ZONES: &str = "/usr/share/zoneinfo";
pub(super) const CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

pub fn own_program() -> io::Result<PathBuf> {
    let found = std::env::current_exe();
    // That needs /proc, which a chroot may lack.
    #[cfg(target_os = "linux")]
    let found = found.or_else(|_| {
        rustix::param::linux_execfn()
            .to_str()
            .map(PathBuf::from)
            .map_err(io::Error::other)
    });
    found
}

/// The dynamic loader and the shared libraries, as the loader itself lists them. A static program has none.
pub(super) fn libraries() -> io::Result<BTreeSet<PathBuf>> {
    let listing = Command::new(own_program()?)
        .arg("--version")
        .env("LD_TRACE_LOADED_OBJECTS", "1")
        .env_remove("LD_PRELOAD")
        .output()?;
    let listing = String::from_utf8_lossy(&listing.stdout);
    let paths = listing
        .lines()
        .filter_map(|line| Some(PathBuf::from(line.rsplit_once(" (0x")?.0.rsplit("=> ").next()?.trim())));
    let mut libraries: BTreeSet<_> = paths.filter(|path| path.is_absolute()).collect();
    if let Some(libc) = libraries.iter().find(|path| path.ends_with("libc.so.6")).cloned() {
        libraries.extend(
            RESOLVERS
                .map(|name| libc.with_file_name(name))
                .into_iter()
                .filter(|path| path.exists()),
        );
    }
    Ok(libraries)
}

/// The root certificates and the time zones, by their paths.
pub(super) fn data() -> BTreeMap<PathBuf, Vec<u8>> {
    let roots = rustls_native_certs::load_native_certs().certs;
    let pem = roots.iter().map(|root| {
        let text = STANDARD.encode(root);
        let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
        format!(
            "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
            lines.join("\n")
        )
    });
    let mut data = BTreeMap::from([(
        PathBuf::from(CERTIFICATES),
        String::from_iter(BTreeSet::from_iter(pem)).into(),
    )]);
    let is_another_kind = |path: &Path| ["posix", "right", "localtime"].iter().any(|name| path.ends_with(name));
    let zones = crate::project::tree::sources(Path::new(ZONES), &is_another_kind).into_iter();
    data.extend(zones.filter_map(|(path, _)| {
        Some((
            path.clone(),
            files::read(&path, 1).ok().filter(|bytes| bytes.starts_with(b"TZif"))?,
        ))
    }));
    data
}
