//! A tenant's log, which has its own levels, rate limit and file. The host's log gets a copy under the tenant's name.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::file::open_for_append;
use super::host_secrets;
use super::line::{self, Line};
use super::output::Output;
use super::settings::{Format, LoggingSettings};
use wasmboot_config::diagnostics::{Problem, Problems, Severity};
use wasmboot_config::policy::{Account, Policy, TokenBucket};

/// The period of `tenants.limits.log`.
const RATE_PERIOD: Duration = Duration::from_secs(60);
/// The limit for the current file, and for the one rotated file.
const MAX_FILE_BYTES: u64 = 2 << 20;
const MAX_MESSAGE_BYTES: usize = 32 << 10;
/// An estimate of the length of a line's time and level.
const LINE_PREFIX_BYTES: usize = 32;
const MAX_LEVELS: usize = 256;
const MAX_REPORTED_PROBLEMS: usize = 100;

/// The most verbose level of any tenant. `tracing` has one maximum for the whole process, which must admit it.
static MAX_LEVEL: Mutex<LevelFilter> = Mutex::new(LevelFilter::OFF);

/// Stored in the policy of a tenant that sets any level.
struct TenantLevels(LoggingSettings);

/// Stored in the tenant's account, so that restarting does not reset the rate limit.
struct TenantLog {
    rate_limit: TokenBucket,
    /// When the log last warned that lines are dropped.
    last_warning: Mutex<Option<Instant>>,
    /// Held while the files are written, rotated or opened for reading.
    files: Mutex<()>,
}

pub(super) fn max_level() -> LevelFilter {
    *MAX_LEVEL.lock()
}

fn raise_max_level(level: LevelFilter) {
    let mut max_level = MAX_LEVEL.lock();
    if level > *max_level {
        *max_level = level;
        // Rebuilding the cache asks for the maximum level, which takes this lock.
        drop(max_level);
        tracing::callsite::rebuild_interest_cache();
    }
}

pub(super) fn configure(policy: &Policy, settings: LoggingSettings) -> Result<(), Problem> {
    if settings.level.0.len() > MAX_LEVELS {
        let message = format!("a tenant may set at most {MAX_LEVELS} levels in `logging.level`");
        return Err(Problem::error("refused", message).fix("set `logging.level.root`, and only the exceptions by name"));
    }
    raise_max_level(settings.max_level());
    if !settings.level.0.is_empty() {
        policy.state.insert(Arc::new(TenantLevels(settings)));
    }
    Ok(())
}

pub(super) fn record(policy: &Policy, event: &tracing::Event<'_>) {
    let filter = match policy.state.get::<TenantLevels>() {
        Some(levels) => levels.0.level_of(&line::logger_of(event)),
        None => LevelFilter::INFO,
    };
    if *event.metadata().level() <= filter {
        write(policy, || Line::from_event(event));
    }
}

/// Each problem is one line, so that nothing in a tenant's files can pass for a line of the host's.
pub(super) fn report(policy: &Policy, problems: &Problems) {
    let with_severity = |severity| problems.iter().filter(move |problem| problem.severity == severity);
    let errors_first = with_severity(Severity::Error).chain(with_severity(Severity::Warning));
    for problem in errors_first.take(MAX_REPORTED_PROBLEMS) {
        write(policy, || Line::from_problem(problem, &problem.notes));
    }
}

/// `make_line` is not called once the tenant is over its rate limit, so a dropped line costs no formatting.
fn write(policy: &Policy, make_line: impl FnOnce() -> Line) {
    let account = &policy.account;
    let log = TenantLog::of(account);
    if !log.try_spend(account, LINE_PREFIX_BYTES) {
        return;
    }
    let mut line = make_line().with_tenant(&account.name);
    line.message
        .truncate(line.message.floor_char_boundary(MAX_MESSAGE_BYTES));
    if !log.try_spend(account, line.text_size()) {
        return;
    }
    if let Some(confinement) = policy.confinement() {
        line.message = confinement.hide_host_paths(&line.message);
    }
    // The host's secrets are not masked in the tenant's file, since that would tell the tenant which guesses are right.
    log.append(account, &line.format(Format::Text, &policy.secrets, false));
    if host_logs(account, &line) {
        // The host's secrets are masked first. Otherwise a tenant's secret could split one of them and reveal the rest.
        line.message = policy.secrets.mask(&host_secrets().mask(&line.message)).into_owned();
        Output::current().write(&line);
    }
}

/// Whether the host's level for `tenant/logger`, else for the tenant, else for `tenants`, admits the line.
fn host_logs(account: &Account, line: &Line) -> bool {
    let qualified = line.qualified_logger();
    let loggers = [&*qualified, &account.name, "tenants"];
    line.level <= Output::current().settings.first_level_of(&loggers)
}

/// Writes a message from the host about a tenant to both logs, outside the tenant's rate limit.
///
/// The message should not quote the tenant, because the host's secrets are masked in it.
pub fn log_about_tenant(account: &Account, level: Level, message: &str) {
    let line = Line::new(level, message.to_owned()).with_tenant(&account.name);
    TenantLog::of(account).append(account, &line.format(Format::Text, host_secrets(), false));
    if host_logs(account, &line) {
        Output::current().write(&line);
    }
}

/// Returns the last `count` lines of a tenant's log. It blocks while it reads the files.
pub fn tail(account: &Account, count: usize) -> String {
    let log = TenantLog::of(account);
    let path = account.log_file();
    let files = {
        let _guard = log.files.lock();
        [rotated_path(&path), path].map(File::open)
    };
    let texts = files.map(|file| file.and_then(io::read_to_string).unwrap_or_default());
    let lines = texts.iter().flat_map(|text| text.split_inclusive('\n'));
    let newest_first: Vec<&str> = lines.rev().take(count).collect();
    newest_first.into_iter().rev().collect()
}

fn rotated_path(path: &Path) -> PathBuf {
    path.with_added_extension("1")
}

impl TenantLog {
    fn of(account: &Account) -> Arc<Self> {
        account.state.get_or_insert_with(|| Self {
            rate_limit: TokenBucket::new(account.limits.log, RATE_PERIOD),
            last_warning: Mutex::default(),
            files: Mutex::default(),
        })
    }

    /// Returns false if the tenant is over its rate limit, and warns of that once in each period.
    fn try_spend(&self, account: &Account, bytes: usize) -> bool {
        if self.rate_limit.try_take(bytes as u64) {
            return true;
        }
        let mut last_warning = self.last_warning.lock();
        if last_warning.is_none_or(|time| time.elapsed() >= RATE_PERIOD) {
            *last_warning = Some(Instant::now());
            drop(last_warning);
            let limit = account.limits.log;
            let message = format!(
                "Lines are being dropped, since the tenant logs more than `tenants.limits.log` allows: {limit} bytes a minute"
            );
            log_about_tenant(account, Level::WARN, &message);
        }
        false
    }

    /// An error is ignored, since the host's log still gets the line.
    fn append(&self, account: &Account, line: &str) {
        let _guard = self.files.lock();
        _ = append_to_file(&account.log_file(), line);
    }
}

/// The file is opened for each line, so that thousands of tenants hold no descriptors. The rate limit bounds that cost.
fn append_to_file(path: &Path, line: &str) -> io::Result<()> {
    let mut file = open_for_append(path).or_else(|error| {
        fs::create_dir_all(path.parent().ok_or(error)?)?;
        open_for_append(path)
    })?;
    if file.metadata()?.len() + line.len() as u64 > MAX_FILE_BYTES {
        fs::rename(path, rotated_path(path))?;
        file = open_for_append(path)?;
    }
    file.write_all(line.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use wasmboot_config::policy::Limits;

    #[test]
    fn the_files_stay_small_and_the_tail_spans_both() {
        let folder = tempfile::tempdir().unwrap();
        let account = Account::new("acme".into(), Arc::new(Limits::small()), folder.path().into());
        assert_eq!(tail(&account, 5), "");
        let line = |number: u32| format!("{number}{}\n", ".".repeat(900_000));
        for number in 0..7 {
            TenantLog::of(&account).append(&account, &line(number));
        }
        assert!(tail(&account, 2) == line(5) + &line(6));
        assert!(tail(&account, 100) == line(4) + &line(5) + &line(6));
    }
}
