//! An image in an OCI layout, which is a folder or a tar archive of one.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::image::archive;
use crate::project::registry::{Artifact, Blob, MANIFEST_TYPE, is_digest};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::files::{self, unreadable};

const VERSION: &str = "1.0.0";

fn blob_path(digest: &str) -> PathBuf {
    Path::new("blobs").join(digest.replacen(':', "/", 1))
}

fn is_archive(output: &Path) -> bool {
    output.extension().is_some_and(|ending| ending == "tar")
}

/// Whether a layout of this name can be written there, and nothing else is lost by that.
pub(super) fn check(tag: &str, output: &Path) -> Result<(), Problem> {
    if tag.contains('@') {
        let message = format!("{tag} has a digest, which follows from the image");
        return Err(Problem::error("invalid-value", message).fix("give a tag, such as :1.2.0"));
    }
    let index = files::read(&output.join("index.json"), 16).unwrap_or_default();
    let index: Value = serde_json::from_slice(&index).unwrap_or_default();
    let is_empty = !output.exists() || files::list(output).is_ok_and(|entries| entries.is_empty());
    let is_of_one_image = output.join("oci-layout").exists() && index["manifests"].get(1).is_none();
    if is_archive(output) || is_empty || is_of_one_image {
        return Ok(());
    }
    let message = format!(
        "{} is there already, and is no OCI layout of one image",
        display_path(output)
    );
    Err(Problem::error("unwritable", message).fix("name a new folder, or a file that ends in .tar"))
}

/// In an archive if `output` ends in `.tar`, and else as a folder.
pub(super) fn write(Artifact { manifest, blobs }: Artifact, tag: &str, output: &Path) -> Result<(), Problem> {
    let mut named = manifest.descriptor();
    let whole = tag
        .parse::<oci_client::Reference>()
        .map_or(tag.to_owned(), |reference| reference.whole());
    named["annotations"] =
        json!({ "org.opencontainers.image.ref.name": tag.rsplit(':').next(), "io.containerd.image.name": whole });
    let paths: Vec<_> = blobs.iter().map(|blob| blob_path(&blob.digest)).collect();
    let documents = [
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
    // A folder is marked first and its index comes last, so one that a full disk has cut short can be written again.
    let mark = json!({ "imageLayoutVersion": VERSION });
    let mut all: Vec<(PathBuf, Vec<u8>)> = vec![("oci-layout".into(), mark.to_string().into())];
    all.extend(
        blobs
            .into_iter()
            .chain([manifest])
            .map(|blob| (blob_path(&blob.digest), blob.bytes)),
    );
    all.extend(documents.map(|(name, document)| (name.into(), document.to_string().into())));
    if !is_archive(output) {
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
pub(in crate::project) fn read_layout(path: &Path) -> Result<Artifact, Problem> {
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
    let mut inside: BTreeMap<PathBuf, Vec<u8>> = BTreeMap::new();
    if !path.is_dir() {
        let mut tar = tar::Archive::new(std::fs::File::open(path).map_err(|error| unreadable(path, &error))?);
        let reading = tar.entries().and_then(|mut entries| {
            entries.try_for_each(|entry| {
                entry.and_then(|mut entry| {
                    entry
                        .read_to_end(
                            inside
                                .entry(wasmboot_config::diagnostics::without_dots(&entry.path()?))
                                .or_default(),
                        )
                        .map(drop)
                })
            })
        });
        reading.map_err(|_| invalid("it is no whole tar archive".to_owned()))?;
    }
    let read = |name: &Path| {
        inside
            .get(name)
            .cloned()
            .or_else(|| files::read(&path.join(name), 4096).ok())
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
        let [digest, media] = ["digest", "mediaType"].map(|key| descriptor[key].as_str().unwrap_or_default());
        if !is_digest(digest) || !digest.starts_with("sha256:") {
            return Err(invalid(format!("{digest:?} is no digest of SHA-256")));
        }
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
