//! Writes and reads an image in an OCI layout, which is a folder or a tar archive of one.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use wasmboot_config::diagnostics::{Problem, display_path, normalize_path};
use wasmboot_config::files::{self, unreadable};
use wasmboot_config::policy::Policy;

use super::image::archive;
use crate::registry::{Artifact, Blob, MANIFEST_TYPE, is_digest};

const VERSION: &str = "1.0.0";

fn blob_path(digest: &str) -> PathBuf {
    Path::new("blobs").join(digest.replacen(':', "/", 1))
}

fn is_archive(output: &Path) -> bool {
    output.extension().is_some_and(|extension| extension == "tar")
}

/// Checks that a layout with this tag can be written to `output` without overwriting anything else.
pub(super) fn check_output(tag: &str, output: &Path) -> Result<(), Problem> {
    if tag.contains('@') {
        let message = format!("{tag} has a digest, which follows from the image");
        return Err(Problem::error("invalid-value", message).fix("give a tag, such as :1.2.0"));
    }
    let index = Policy::process()
        .read(&output.join("index.json"), 16)
        .unwrap_or_default();
    let index: Value = serde_json::from_slice(&index).unwrap_or_default();
    let is_empty = !output.exists() || Policy::process().list(output).is_ok_and(|entries| entries.is_empty());
    let has_one_image = output.join("oci-layout").exists() && index["manifests"].get(1).is_none();
    if is_archive(output) || is_empty || has_one_image {
        return Ok(());
    }
    let message = format!(
        "{} is there already, and is not an OCI layout of one image",
        display_path(output)
    );
    Err(Problem::error("unwritable", message).fix("name a new folder, or a file that ends in .tar"))
}

/// Writes an archive if `output` ends in `.tar`, and a folder otherwise.
pub(super) fn write(Artifact { manifest, blobs }: Artifact, tag: &str, output: &Path) -> Result<(), Problem> {
    let mut descriptor = manifest.descriptor();
    let full_name = tag
        .parse::<oci_client::Reference>()
        .map_or(tag.to_owned(), |reference| reference.whole());
    descriptor["annotations"] =
        json!({ "org.opencontainers.image.ref.name": tag.rsplit(':').next(), "io.containerd.image.name": full_name });
    let paths: Vec<_> = blobs.iter().map(|blob| blob_path(&blob.digest)).collect();
    let documents = [
        // `docker load` needs this file.
        (
            "manifest.json",
            json!([{ "Config": paths[0], "RepoTags": [tag], "Layers": paths[1..] }]),
        ),
        (
            "index.json",
            json!({ "schemaVersion": 2, "mediaType": "application/vnd.oci.image.index.v1+json", "manifests": [descriptor] }),
        ),
    ];
    // The marker is written first and the index last, so that a folder which a full disk has left incomplete can be written
    // again.
    let marker = json!({ "imageLayoutVersion": VERSION });
    let mut entries: Vec<(PathBuf, Vec<u8>)> = vec![("oci-layout".into(), marker.to_string().into())];
    entries.extend(
        blobs
            .into_iter()
            .chain([manifest])
            .map(|blob| (blob_path(&blob.digest), blob.bytes)),
    );
    entries.extend(documents.map(|(name, document)| (name.into(), document.to_string().into())));
    if !is_archive(output) {
        for (path, bytes) in &entries {
            files::write_atomically(&output.join(path), 0o666, |file| file.write_all(bytes))?;
        }
        return Ok(());
    }
    files::write_atomically(output, 0o666, |file| {
        file.write_all(&archive(
            entries.iter().map(|(path, bytes)| (path.as_path(), &bytes[..])),
            &[],
        )?)
    })
}

fn read_archive(file: File) -> io::Result<BTreeMap<PathBuf, Vec<u8>>> {
    let mut files = BTreeMap::new();
    for entry in tar::Archive::new(file).entries()? {
        let mut entry = entry?;
        let path = normalize_path(&entry.path()?);
        entry.read_to_end(files.entry(path).or_default())?;
    }
    Ok(files)
}

/// Reads the only image of a layout, from its folder or its archive.
pub(crate) fn read_layout(path: &Path) -> Result<Artifact, Problem> {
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
    let archived = if path.is_dir() {
        BTreeMap::new()
    } else {
        let file = File::open(path).map_err(|error| unreadable(path, &error))?;
        read_archive(file).map_err(|_| invalid("it is not a complete tar archive".to_owned()))?
    };
    let read = |name: &Path| {
        archived
            .get(name)
            .cloned()
            .or_else(|| Policy::process().read(&path.join(name), 4096).ok())
            .ok_or_else(|| invalid(format!("it lacks {}", name.display())))
    };
    let parse = |bytes: &[u8]| serde_json::from_slice::<Value>(bytes).map_err(|error| invalid(error.to_string()));
    let version = parse(&read(Path::new("oci-layout"))?)?["imageLayoutVersion"].clone();
    if !version.as_str().is_some_and(|version| version.starts_with("1.")) {
        return Err(invalid(format!(
            "its version is {version}, and this wasmboot reads {VERSION}"
        )));
    }
    let index = parse(&read(Path::new("index.json"))?)?;
    let blob = |descriptor: &Value| {
        let digest = descriptor["digest"].as_str().unwrap_or_default();
        let media_type = descriptor["mediaType"].as_str().unwrap_or_default();
        if !is_digest(digest) || !digest.starts_with("sha256:") {
            return Err(invalid(format!("{digest:?} is not a SHA-256 digest")));
        }
        let blob = Blob::new(media_type, read(&blob_path(digest))?);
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
