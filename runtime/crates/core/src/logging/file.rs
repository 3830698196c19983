//! The log file, which is begun anew when it has grown large.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::settings::FileSettings;
use wasmboot_config::diagnostics::{Problem, display_path, io_reason};
use wasmboot_config::files;

pub(super) struct LogFile {
    path: PathBuf,
    file: File,
    size: u64,
    max_size: u64,
    max_history: u8,
    has_failed: bool,
}

impl LogFile {
    pub fn open(settings: &FileSettings) -> Result<Option<Self>, Problem> {
        let Some(name) = settings.name.as_ref().filter(|name| !name.as_os_str().is_empty()) else {
            return Ok(None);
        };
        let path = name.resolved_for_writing();
        let open = || {
            fs::create_dir_all(files::or_current(path.parent().unwrap_or(Path::new(""))))?;
            let file = append_to(&path)?;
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
        Ok(Some(Self {
            path,
            file,
            size: metadata.len(),
            // A device or a pipe must not be renamed.
            max_size: if metadata.is_file() { settings.max_size.0 } else { 0 },
            max_history: settings.max_history,
            has_failed: false,
        }))
    }

    /// A full disk must not stop the application, so a failure is only told, and once.
    pub fn write(&mut self, line: &str) {
        let is_full = self.max_size > 0 && self.size > 0 && self.size + line.len() as u64 > self.max_size;
        let begun = if is_full { self.begin_anew() } else { Ok(()) };
        let outcome = self.file.write_all(line.as_bytes()).and(begun);
        // What was not written does not count, or empty files would push the earlier ones out.
        self.size = match outcome {
            Ok(()) => self.size + line.len() as u64,
            Err(_) => self.file.metadata().map_or(self.size, |metadata| metadata.len()),
        };
        if let Err(error) = &outcome
            && !self.has_failed
        {
            _ = writeln!(
                io::stderr(),
                "cannot write the log to {}: {}",
                display_path(&self.path),
                io_reason(error)
            );
        }
        self.has_failed = outcome.is_err();
    }

    fn begin_anew(&mut self) -> io::Result<()> {
        let numbered = |number: u8| match number {
            0 => self.path.clone(),
            _ => self.path.with_added_extension(number.to_string()),
        };
        // It is gone if the last attempt could not open a new one.
        if self.path.exists() {
            _ = fs::remove_file(numbered(self.max_history));
            for number in (0..self.max_history).rev().filter(|number| numbered(*number).exists()) {
                fs::rename(numbered(number), numbered(number + 1))?;
            }
        }
        (self.file, self.size) = (append_to(&self.path)?, 0);
        Ok(())
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_cannot_be_written_push_no_earlier_file_out() {
        let folder = tempfile::tempdir().unwrap();
        let [path, earlier] = ["log", "log.1"].map(|name| folder.path().join(name));
        fs::write(&earlier, "earlier").unwrap();
        fs::write(&path, "").unwrap();
        let mut log = LogFile {
            // It refuses each write, as one on a full disk does.
            file: File::open(&path).unwrap(),
            path: path.clone(),
            size: 0,
            max_size: 10,
            max_history: 1,
            has_failed: true,
        };
        (0..5).for_each(|_| log.write("a line\n"));
        assert_eq!(fs::read_to_string(&earlier).unwrap(), "earlier");

        fs::remove_file(&path).unwrap();
        log.size = 10;
        log.write("the next\n");
        let texts = [&earlier, &path].map(|path| fs::read_to_string(path).unwrap());
        assert_eq!(texts, ["earlier", "the next\n"]);
    }
}
