//! An OCI image with no base: a layer of this machine's C library, certificates and time zones, and one of the executable.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use flate2::write::GzEncoder;
use serde_json::{Value, json};
use tar::{EntryType, Header};

use super::{Subject, system};
use crate::diagnostics::{Problem, display_path};
use crate::files::{self, unreadable, unwritable};
use crate::project::registry::{Artifact, Blob, MANIFEST_TYPE, sha256};

pub(super) const USER: u64 = 65_532;
pub(super) const WORKING_FOLDER: &str = "/app";

/// A name with a tag, as Docker and Kubernetes take it.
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

/// A tar archive in order, without times. A file is executable if it has an ELF header.
fn archive<'a>(files: impl IntoIterator<Item = (&'a Path, &'a [u8])>, more_folders: &[&str]) -> io::Result<Vec<u8>> {
    let mut all: BTreeMap<&Path, Option<&[u8]>> = more_folders.iter().map(|folder| (Path::new(folder), None)).collect();
    for (path, bytes) in files {
        let path = path.strip_prefix("/").unwrap_or(path);
        all.extend(
            path.ancestors()
                .skip(1)
                .filter(|folder| !folder.as_os_str().is_empty())
                .map(|folder| (folder, None)),
        );
        all.insert(path, Some(bytes));
    }
    let mut tar = tar::Builder::new(Vec::new());
    for (path, bytes) in all {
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

/// With the digest that it has uncompressed.
fn layer(tar: &[u8]) -> io::Result<(Blob, String)> {
    let mut gzip = GzEncoder::new(Vec::new(), flate2::Compression::new(4));
    gzip.write_all(tar)?;
    Ok((
        Blob::new("application/vnd.oci.image.layer.v1.tar+gzip", gzip.finish()?),
        sha256(tar),
    ))
}

fn build(subject: &Subject, executable: &[u8]) -> io::Result<Artifact> {
    let (libraries, mut base) = (system::libraries()?, system::data());
    for library in &libraries {
        base.insert(crate::diagnostics::without_dots(library), std::fs::read(library)?);
    }
    base.insert(
        "/etc/passwd".into(),
        format!("root:x:0:0::/:/\napp:x:{USER}:{USER}::{WORKING_FOLDER}:/\n").into(),
    );
    base.insert("/etc/group".into(), format!("root:x:0:\napp:x:{USER}:\n").into());
    let base = layer(&archive(
        base.iter().map(|(path, bytes)| (path.as_path(), bytes.as_slice())),
        &["tmp", &WORKING_FOLDER[1..]],
    )?)?;
    let program = Path::new("/usr/local/bin").join(&subject.name);
    let own = layer(&archive([(program.as_path(), executable)], &[])?)?;

    let folders = BTreeSet::from_iter(libraries.iter().filter_map(|library| library.parent()?.to_str()));
    let (settings, architecture) = (&subject.settings, std::env::consts::ARCH);
    let server = (subject.report.web != "none").then_some(*settings.server.port);
    let ports = server
        .into_iter()
        .chain(settings.management.server.port.as_deref().copied());
    let config = json!({
        "architecture": match architecture { "x86_64" => "amd64", "aarch64" => "arm64", other => other },
        "os": "linux",
        "config": {
            "User": format!("{USER}:{USER}"),
            "Entrypoint": [program],
            "Cmd": subject.arguments,
            "WorkingDir": WORKING_FOLDER,
            "Env": [
                "SERVER_ADDRESS=0.0.0.0",
                "WASMBOOT_CACHE_DIR=/tmp/wasmboot",
                format!("SSL_CERT_FILE={}", system::CERTIFICATES),
                format!("LD_LIBRARY_PATH={}", Vec::from_iter(folders).join(":")),
            ],
            "ExposedPorts": Value::from_iter(ports.map(|port| (format!("{port}/tcp"), json!({})))),
            "StopSignal": "SIGTERM",
            "Labels": { "org.opencontainers.image.title": settings.app.name },
        },
        "rootfs": { "type": "layers", "diff_ids": [base.1, own.1] },
    });
    Ok(Artifact::new(
        Blob::new("application/vnd.oci.image.config.v1+json", config.to_string().into()),
        vec![base.0, own.0],
    ))
}

fn blob_path(digest: &str) -> PathBuf {
    Path::new("blobs").join(digest.replacen(':', "/", 1))
}

/// As an OCI layout: in an archive if `output` ends in `.tar`, and else as a folder.
pub(super) fn write(subject: &Subject, tag: &str, executable: &[u8], output: &Path) -> Result<(), Problem> {
    if !cfg!(target_os = "linux") {
        return Err(Problem::error(
            "unsupported",
            "an image holds this very program, so it can be made only on Linux",
        )
        .fix("make a package here, and the image from that"));
    }
    let is_archive = output.extension().is_some_and(|ending| ending == "tar");
    if !is_archive
        && !output.join("oci-layout").exists()
        && output.exists()
        && !files::list(output).is_ok_and(|entries| entries.is_empty())
    {
        return Err(Problem::error(
            "unwritable",
            format!("{} is there already, and is no OCI layout", display_path(output)),
        )
        .fix("name a new folder, or a file that ends in .tar"));
    }
    let Artifact { manifest, blobs } = build(subject, executable).map_err(|error| unwritable(output, &error))?;
    let mut named = manifest.descriptor();
    let whole = tag
        .parse::<oci_client::Reference>()
        .map_or(tag.to_owned(), |reference| reference.whole());
    named["annotations"] =
        json!({ "org.opencontainers.image.ref.name": tag.rsplit(':').next(), "io.containerd.image.name": whole });
    let paths: Vec<_> = blobs.iter().map(|blob| blob_path(&blob.digest)).collect();
    let documents = [
        ("oci-layout", json!({ "imageLayoutVersion": "1.0.0" })),
        // For `docker load`.
        (
            "manifest.json",
            json!([{ "Config": paths[0], "RepoTags": [tag], "Layers": paths[1..] }]),
        ),
        (
            "index.json",
            json!({ "schemaVersion": 2, "mediaType": "application/vnd.oci.image.index.v1+json", "manifests": [named] }),
        ),
    ];
    let mut all: Vec<_> = blobs
        .into_iter()
        .chain([manifest])
        .map(|blob| (blob_path(&blob.digest), blob.bytes))
        .collect();
    all.extend(documents.map(|(name, document)| (name.into(), document.to_string().into())));
    if !is_archive {
        return all
            .iter()
            .try_for_each(|(path, bytes)| files::write_whole(&output.join(path), 0o666, |file| file.write_all(bytes)));
    }
    files::write_whole(output, 0o666, |file| {
        file.write_all(&archive(
            all.iter().map(|(path, bytes)| (path.as_path(), &bytes[..])),
            &[],
        )?)
    })
}

/// The one image of a layout, from its folder or its archive.
pub(in crate::project) fn read_image(path: &Path) -> Result<Artifact, Problem> {
    let invalid = |reason: String| {
        Problem::error(
            "invalid-image",
            format!(
                "{} is not a component, a package or an OCI layout of one image: {reason}",
                display_path(path)
            ),
        )
        .fix("give a .wasm file, or what `wasmboot package` has written")
    };
    let mut inside = BTreeMap::new();
    if !path.is_dir() {
        let mut tar = tar::Archive::new(std::fs::File::open(path).map_err(|error| unreadable(path, &error))?);
        let reading = tar.entries().and_then(|mut entries| {
            entries.try_for_each(|entry| {
                entry.and_then(|mut entry| {
                    entry
                        .read_to_end(
                            inside
                                .entry(crate::diagnostics::without_dots(&entry.path()?))
                                .or_default(),
                        )
                        .map(drop)
                })
            })
        });
        reading.map_err(|_| invalid("it is no whole tar archive".to_owned()))?;
    }
    let mut read = |name: &Path| {
        inside
            .remove(name)
            .or_else(|| files::read(&path.join(name), 4096).ok())
            .ok_or_else(|| invalid(format!("it lacks {}", name.display())))
    };
    let parse = |bytes: &[u8]| serde_json::from_slice::<Value>(bytes).map_err(|error| invalid(error.to_string()));
    let index = parse(&read(Path::new("index.json"))?)?;
    let mut blob = |descriptor: &Value| {
        let [digest, media] = ["digest", "mediaType"].map(|key| descriptor[key].as_str().unwrap_or_default());
        let blob = Blob::new(media, read(&blob_path(digest))?);
        if blob.digest == digest {
            Ok(blob)
        } else {
            Err(invalid(format!("its blob {digest} is damaged")))
        }
    };
    let manifest = match index["manifests"].as_array().map(Vec::as_slice) {
        Some([only]) if only["mediaType"] == MANIFEST_TYPE => blob(only)?,
        _ => return Err(invalid("its index has no image, or several".to_owned())),
    };
    let parts = parse(&manifest.bytes)?;
    let blobs = [&parts["config"]]
        .into_iter()
        .chain(parts["layers"].as_array().into_iter().flatten())
        .map(blob);
    Ok(Artifact {
        blobs: blobs.collect::<Result<_, _>>()?,
        manifest,
    })
}
