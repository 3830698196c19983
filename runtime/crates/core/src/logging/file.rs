//! The log file, which is rotated by size.
//!
//! The crates for this do not fit a log that must never stop its application. `file-rotate` panics if it cannot create or
//! list the folder, or if another program moves one of its files. `logroller` starts a thread of its own. Both would add
//! `chrono` and `flate2` to the core.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::output::{Output, describe_loss, write_to_console};
use super::pipe::Pipe;
use super::settings::FileSettings;
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::files;
use wasmboot_config::policy::Policy;

#[derive(Clone)]
pub(super) enum FileOutput {
    Regular(Arc<Mutex<LogFile>>),
    /// A device or a named pipe, such as `/dev/stdout`. It has a reader, and must not be renamed.
    Pipe(Arc<Pipe>),
}

pub(super) struct LogFile {
    path: PathBuf,
    file: File,
    size: u64,
    /// 0 turns rotation off.
    max_size: u64,
    max_history: u8,
    /// Whether the latest write failed.
    is_failing: bool,
}

impl FileOutput {
    /// Returns `None` if no file is configured.
    pub fn open(settings: &FileSettings) -> Result<Option<Self>, Problem> {
        let Some(name) = settings.name.as_ref().filter(|name| !name.as_os_str().is_empty()) else {
            return Ok(None);
        };
        let path = name.resolve_for_writing(Policy::process());
        let open = || {
            fs::create_dir_all(files::or_current(path.parent().unwrap_or(Path::new(""))))?;
            let file = open_for_append(&path)?;
            Ok((file.metadata()?, file))
        };
        let (metadata, file) = open().map_err(|error: io::Error| {
            Problem::error(
                "unwritable",
                format!("cannot write the log to {}: {}", display_path(&path), io_reason(&error)),
            )
            .at(&name.place)
            .fix("name a file in a folder that you may write to")
        })?;
        if !metadata.is_file() {
            let describe_loss = |count| describe_loss(count, Output::current().settings.structured.format.file);
            return Ok(Some(Self::Pipe(Pipe::new(file, describe_loss))));
        }
        let file = LogFile {
            path,
            file,
            size: metadata.len(),
            max_size: settings.max_size.0,
            max_history: settings.max_history,
            is_failing: false,
        };
        Ok(Some(Self::Regular(Arc::new(Mutex::new(file)))))
    }

    pub fn write(&self, line: &str) {
        match self {
            Self::Regular(file) => file.lock().write(line),
            Self::Pipe(pipe) => pipe.write(line),
        }
    }
}

impl LogFile {
    /// A full disk must not stop the application, so the first of a run of failures is only reported on standard error.
    fn write(&mut self, line: &str) {
        let is_full = self.max_size > 0 && self.size > 0 && self.size + line.len() as u64 > self.max_size;
        let rotated = if is_full { self.rotate() } else { Ok(()) };
        let result = self.file.write_all(line.as_bytes()).and(rotated);
        // Only bytes that were written count. Otherwise a full disk would rotate empty files in, and the history out.
        self.size = match result {
            Ok(()) => self.size + line.len() as u64,
            Err(_) => self.file.metadata().map_or(self.size, |metadata| metadata.len()),
        };
        if let Err(error) = &result
            && !self.is_failing
        {
            let path = display_path(&self.path);
            write_to_console(&format!("cannot write the log to {path}: {}\n", io_reason(error)));
        }
        self.is_failing = result.is_err();
    }

    /// Renames `NAME` to `NAME.1`, that to `NAME.2` and so on, and opens a new file.
    fn rotate(&mut self) -> io::Result<()> {
        let numbered = |number: u8| match number {
            0 => self.path.clone(),
            _ => self.path.with_added_extension(number.to_string()),
        };
        // The file is missing if the previous rotation could not open a new one.
        if self.path.exists() {
            _ = fs::remove_file(numbered(self.max_history));
            for number in (0..self.max_history).rev().filter(|number| numbered(*number).exists()) {
                fs::rename(numbered(number), numbered(number + 1))?;
            }
        }
        self.file = open_for_append(&self.path)?;
        self.size = 0;
        Ok(())
    }
}

pub(super) fn open_for_append(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_writes_do_not_rotate_the_history_away() {
        let folder = tempfile::tempdir().unwrap();
        let [path, earlier] = ["log", "log.1"].map(|name| folder.path().join(name));
        fs::write(&earlier, "earlier").unwrap();
        fs::write(&path, "").unwrap();
        let mut log = LogFile {
            // A read-only handle fails each write, as a full disk does.
            file: File::open(&path).unwrap(),
            path: path.clone(),
            size: 0,
            max_size: 10,
            max_history: 1,
            is_failing: true,
        };
        for _ in 0..5 {
            log.write("a line\n");
        }
        assert_eq!(fs::read_to_string(&earlier).unwrap(), "earlier");

        fs::remove_file(&path).unwrap();
        log.size = 10;
        log.write("the next\n");
        let texts = [&earlier, &path].map(|path| fs::read_to_string(path).unwrap());
        assert_eq!(texts, ["earlier", "the next\n"]);
    }
}
