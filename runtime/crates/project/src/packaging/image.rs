//! Builds an OCI image without a base image. One layer has this machine's C library, certificates and time zones, and
//! the other has the executable.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::Path;

use flate2::write::GzEncoder;
use serde_json::{Value, json};
use tar::{EntryType, Header};
use wasmboot_config::diagnostics::{Problem, normalize_path};
use wasmboot_config::files::unwritable;

use super::{PackagedApplication, layout, system};
use crate::registry::{Artifact, Blob, sha256};

pub(super) const USER: u64 = 65_532;
pub(super) const WORKING_FOLDER: &str = "/app";

/// Validates an image's name, and adds `:latest` if it has no tag.
pub(super) fn tag(name: &str) -> Result<String, Problem> {
    let name = name.trim_start_matches("oci://");
    let invalid = |error| {
        Problem::error(
            "invalid-value",
            format!("`{name}` is not the name of an image: {error}"),
        )
        .fix("write one such as registry.example.com/team/shop:1.2.0")
    };
    name.parse::<oci_client::Reference>().map_err(invalid)?;
    Ok(if name.rsplit('/').next().is_some_and(|last| last.contains(':')) {
        name.to_owned()
    } else {
        format!("{name}:latest")
    })
}

/// Creates a reproducible tar archive: sorted, and without times. A file is executable if it has an ELF header.
pub(super) fn archive<'a>(
    files: impl IntoIterator<Item = (&'a Path, &'a [u8])>,
    empty_folders: &[&str],
) -> io::Result<Vec<u8>> {
    let mut entries: BTreeMap<&Path, Option<&[u8]>> =
        empty_folders.iter().map(|folder| (Path::new(folder), None)).collect();
    for (path, bytes) in files {
        let path = path.strip_prefix("/").unwrap_or(path);
        entries.extend(
            path.ancestors()
                .skip(1)
                .filter(|folder| !folder.as_os_str().is_empty())
                .map(|folder| (folder, None)),
        );
        entries.insert(path, Some(bytes));
    }
    let mut tar = tar::Builder::new(Vec::new());
    for (path, bytes) in entries {
        let (mode, owner) = match bytes {
            None if path == Path::new("tmp") => (0o1777, 0),
            None if Path::new("/").join(path) == Path::new(WORKING_FOLDER) => (0o755, USER),
            Some(bytes) if !bytes.starts_with(b"\x7fELF") => (0o644, 0),
            _ => (0o755, 0),
        };
        let mut header = Header::new_gnu();
        header.set_entry_type(if bytes.is_some() {
            EntryType::Regular
        } else {
            EntryType::Directory
        });
        header.set_size(bytes.unwrap_or_default().len() as u64);
        header.set_mode(mode);
        header.set_uid(owner);
        header.set_gid(owner);
        header.set_mtime(0);
        tar.append_data(&mut header, path, bytes.unwrap_or_default())?;
    }
    tar.into_inner()
}

/// Compresses a layer, and also returns its uncompressed digest.
fn layer(tar: &[u8]) -> io::Result<(Blob, String)> {
    let mut gzip = GzEncoder::new(Vec::new(), flate2::Compression::new(4));
    gzip.write_all(tar)?;
    Ok((
        Blob::new("application/vnd.oci.image.layer.v1.tar+gzip", gzip.finish()?),
        sha256(tar),
    ))
}

fn build(application: &PackagedApplication, executable: &[u8]) -> io::Result<Artifact> {
    let libraries = system::libraries()?;
    let mut base = system::data_files();
    for library in &libraries {
        base.insert(normalize_path(library), std::fs::read(library)?);
    }
    base.insert(
        "/etc/passwd".into(),
        format!("root:x:0:0::/:/\napp:x:{USER}:{USER}::{WORKING_FOLDER}:/\n").into(),
    );
    base.insert("/etc/group".into(), format!("root:x:0:\napp:x:{USER}:\n").into());
    let base_files = base.iter().map(|(path, bytes)| (path.as_path(), bytes.as_slice()));
    let (base_layer, base_digest) = layer(&archive(base_files, &["tmp", &WORKING_FOLDER[1..]])?)?;
    let program = Path::new("/usr/local/bin").join(&application.name);
    let (program_layer, program_digest) = layer(&archive([(program.as_path(), executable)], &[])?)?;

    let folders = BTreeSet::from_iter(libraries.iter().filter_map(|library| library.parent()?.to_str()));
    let ports = [application.server_port(), application.features.management.port];
    let ports = ports.into_iter().flatten().filter(|port| *port != 0);
    let architecture = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    let config = json!({
        "architecture": architecture,
        "os": "linux",
        "config": {
            "User": format!("{USER}:{USER}"),
            "Entrypoint": [program],
            "Cmd": application.arguments,
            "WorkingDir": WORKING_FOLDER,
            "Env": [
                "SERVER_ADDRESS=0.0.0.0",
                "WASMBOOT_CACHE_DIR=/tmp/wasmboot",
                format!("SSL_CERT_FILE={}", system::CERTIFICATES),
                format!("LD_LIBRARY_PATH={}", Vec::from_iter(folders).join(":")),
            ],
            "ExposedPorts": Value::from_iter(ports.map(|port| (format!("{port}/tcp"), json!({})))),
            "StopSignal": "SIGTERM",
            "Labels": { "org.opencontainers.image.title": application.settings.app.name },
        },
        "rootfs": { "type": "layers", "diff_ids": [base_digest, program_digest] },
    });
    Ok(Artifact::new(
        Blob::new("application/vnd.oci.image.config.v1+json", config.to_string().into()),
        vec![base_layer, program_layer],
    ))
}

pub(super) fn write(
    application: &PackagedApplication,
    tag: &str,
    executable: &[u8],
    output: &Path,
) -> Result<(), Problem> {
    if !cfg!(target_os = "linux") {
        return Err(Problem::error(
            "unsupported",
            "an image contains this program, so it can be made only on Linux",
        )
        .fix("make a package here, and the image from that"));
    }
    let image = build(application, executable).map_err(|error| unwritable(output, &error))?;
    layout::write(image, tag, output)
}
