//! Finds this program's own file, and the system files that it needs at run time.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use wasmboot_config::policy::Policy;

/// glibc loads these by name when it resolves a host, if it is older than 2.34.
const RESOLVERS: [&str; 3] = ["libnss_dns.so.2", "libnss_files.so.2", "libresolv.so.2"];
const ZONES: &str = "/usr/share/zoneinfo";
pub(super) const CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

pub fn current_executable() -> io::Result<PathBuf> {
    let found = std::env::current_exe();
    // `current_exe` needs /proc, which a chroot may lack.
    #[cfg(target_os = "linux")]
    let found = found.or_else(|_| {
        rustix::param::linux_execfn()
            .to_str()
            .map(PathBuf::from)
            .map_err(io::Error::other)
    });
    found
}

/// Returns the dynamic loader and the shared libraries, as the loader itself lists them. A static program has none.
pub(super) fn libraries() -> io::Result<BTreeSet<PathBuf>> {
    let listing = Command::new(current_executable()?)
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

/// Returns the root certificates and the time zones, by their paths.
pub(super) fn data_files() -> BTreeMap<PathBuf, Vec<u8>> {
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
    let is_duplicate = |path: &Path| ["posix", "right", "localtime"].iter().any(|name| path.ends_with(name));
    for (path, _) in crate::source_files::list(Path::new(ZONES), &is_duplicate) {
        if let Ok(bytes) = Policy::process().read(&path, 1)
            && bytes.starts_with(b"TZif")
        {
            data.insert(path, bytes);
        }
    }
    data
}
