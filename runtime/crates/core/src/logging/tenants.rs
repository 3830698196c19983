//! A tenant's lines: its own levels, its allowance and its file. The host's log gets a copy under the tenant's name.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::line::{self, Line};
use super::settings::{Format, LoggingSettings};
use super::{SECRETS, sink};
use crate::context::lock;
use wasmboot_config::diagnostics::{Problem, Problems, Severity};
use wasmboot_config::tenancy::{Account, Allowance, Tenancy};

const MINUTE: Duration = Duration::from_secs(60);
/// Of each of its two files.
const LARGEST_FILE: u64 = 2 << 20;
const LONGEST_MESSAGE: usize = 32 << 10;
/// About what a line's time and level take.
const HEAD: usize = 32;
const MOST_LEVELS: usize = 256;
const MOST_PROBLEMS: usize = 100;

/// The most that any tenant has asked for. `tracing` has one switch for the whole process, which must let that through.
static MOST_VERBOSE: Mutex<LevelFilter> = Mutex::new(LevelFilter::OFF);

/// A part of a tenancy that sets any level.
struct Levels(LoggingSettings);

/// A part of an account, so that a new start gives no new allowance.
struct Journal {
    allowance: Allowance,
    /// When it was last told that lines are dropped.
    warned: Mutex<Option<Instant>>,
    files: Mutex<()>,
}

pub(super) fn most_verbose() -> LevelFilter {
    *lock(&MOST_VERBOSE)
}

pub(super) fn configure(tenancy: &Tenancy, settings: LoggingSettings) -> Result<(), Problem> {
    if settings.level.0.len() > MOST_LEVELS {
        let message = format!("a tenant may set at most {MOST_LEVELS} levels in `logging.level`");
        return Err(Problem::error("refused", message).fix("set `logging.level.root`, and only the exceptions by name"));
    }
    let (wanted, mut most) = (settings.most_verbose(), lock(&MOST_VERBOSE));
    let is_raised = wanted > *most;
    *most = wanted.max(*most);
    drop(most);
    if is_raised {
        tracing::callsite::rebuild_interest_cache();
    }
    if !settings.level.0.is_empty() {
        tenancy.parts.insert(Arc::new(Levels(settings)));
    }
    Ok(())
}

/// A line that is dropped is not even put together.
pub(super) fn record(tenancy: &Tenancy, event: &tracing::Event<'_>) {
    let levels = tenancy.parts.get::<Levels>();
    let least = levels.map_or(LevelFilter::INFO, |levels| levels.0.level_of(&line::logger_of(event)));
    if *event.metadata().level() <= least {
        write(tenancy, || Line::of(event));
    }
}

/// Each problem is one line, so that nothing in a tenant's files can pass for a line of the host's.
pub(super) fn report(tenancy: &Tenancy, problems: &Problems) {
    let of = |severity| problems.iter().filter(move |problem| problem.severity == severity);
    for problem in of(Severity::Error).chain(of(Severity::Warning)).take(MOST_PROBLEMS) {
        write(tenancy, || Line::of_problem(problem, &problem.notes));
    }
}

fn write(tenancy: &Tenancy, make: impl FnOnce() -> Line) {
    let (account, journal) = (&tenancy.account, Journal::of(&tenancy.account));
    if !journal.spend(account, HEAD) {
        return;
    }
    let mut line = make().of_tenant(&account.name);
    line.message.truncate(line.message.floor_char_boundary(LONGEST_MESSAGE));
    if !journal.spend(account, line.size()) {
        return;
    }
    line.message = tenancy.fence.reword(&line.message);
    // Masking the host's secrets in here would tell the tenant which of its guesses are right.
    journal.append(account, &line.format(Format::Text, &tenancy.secrets, false));
    if is_for_the_host(account, &line) {
        // The host's come first, or a tenant's secret could cut one of them in two and leave the halves.
        line.message = tenancy.secrets.mask(&SECRETS.mask(&line.message)).into_owned();
        sink().write(&line, true);
    }
}

fn is_for_the_host(account: &Account, line: &Line) -> bool {
    line.level
        <= sink()
            .settings
            .level_of_first(&[&line.name(), &account.name, "tenants"])
}

/// The host's own words about a tenant, for both logs. They are outside its allowance. The host's secrets are masked
/// in them, so they should not quote the tenant.
pub fn note(account: &Account, level: Level, text: &str) {
    let line = Line::own(level, text.to_owned()).of_tenant(&account.name);
    Journal::of(account).append(account, &line.format(Format::Text, &SECRETS, false));
    if is_for_the_host(account, &line) {
        sink().write(&line, true);
    }
}

/// The last lines of its files. It blocks while it reads them.
pub fn tail(account: &Account, lines: usize) -> String {
    let (journal, path) = (Journal::of(account), account.log_file());
    let files = {
        let _files = lock(&journal.files);
        [earlier(&path), path].map(File::open)
    };
    let texts = files.map(|file| file.and_then(io::read_to_string).unwrap_or_default());
    let all = texts.iter().flat_map(|text| text.split_inclusive('\n'));
    Vec::from_iter(all.rev().take(lines)).into_iter().rev().collect()
}

fn earlier(path: &Path) -> PathBuf {
    path.with_added_extension("1")
}

impl Journal {
    fn of(account: &Account) -> Arc<Self> {
        account.parts.get_or(|| Self {
            allowance: Allowance::new(account.bounds.log, MINUTE),
            warned: Mutex::default(),
            files: Mutex::default(),
        })
    }

    fn spend(&self, account: &Account, bytes: usize) -> bool {
        if self.allowance.spend(bytes as u64) {
            return true;
        }
        let mut warned = lock(&self.warned);
        if warned.is_none_or(|since| since.elapsed() >= MINUTE) {
            *warned = Some(Instant::now());
            drop(warned);
            let most = account.bounds.log;
            let text = format!(
                "Lines are being dropped, since the tenant logs more than `tenants.limits.log` allows: {most} bytes a minute"
            );
            note(account, Level::WARN, &text);
        }
        false
    }

    /// The file is opened for each line, so that thousands of tenants keep no descriptors. The allowance makes that rare
    /// enough. A line that cannot be written is still in the host's log.
    fn append(&self, account: &Account, line: &str) {
        let (_files, path) = (lock(&self.files), account.log_file());
        let open = || File::options().create(true).append(true).open(&path);
        let append = || {
            let mut file = open().or_else(|_| {
                path.parent().map_or(Ok(()), fs::create_dir_all)?;
                open()
            })?;
            if file.metadata()?.len() + line.len() as u64 > LARGEST_FILE {
                fs::rename(&path, earlier(&path))?;
                file = open()?;
            }
            file.write_all(line.as_bytes())
        };
        _ = append();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_files_stay_small_and_the_tail_spans_both() {
        let folder = tempfile::tempdir().unwrap();
        let account = Account::new(
            "acme".into(),
            Arc::new(wasmboot_config::tenancy::Bounds::small()),
            folder.path().into(),
        );
        assert_eq!(tail(&account, 5), "");
        let line = |number: u32| format!("{number}{}\n", ".".repeat(900_000));
        (0..7).for_each(|number| Journal::of(&account).append(&account, &line(number)));
        assert!(tail(&account, 2) == line(5) + &line(6));
        assert!(tail(&account, 100) == line(4) + &line(5) + &line(6));
    }
}
