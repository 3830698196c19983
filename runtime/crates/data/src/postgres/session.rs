//! The session state that every statement starts from. Connections are shared, so whatever a statement or a function
//! has changed is reset before the next caller. The reset is sent together with the statement or the commit.

use std::fmt::Write;
use std::sync::atomic::Ordering;

use futures_util::TryStreamExt;
use tokio_postgres::{Client, Config, Error, SimpleQueryMessage};

use super::pooler::{self, TypeLookups};
use crate::connection::BackendPid;

const RESET_SETTINGS: &str = "reset session authorization; reset role; reset all";
/// Together with `RESET_SETTINGS`, this is `discard all` except that prepared statements stay.
const DISCARD: &str = "close all; unlisten *; discard temp; discard sequences";
const DEALLOCATE: &str = "do $$ declare found_name text; begin \
    for found_name in select name from pg_catalog.pg_prepared_statements where from_sql loop \
    execute pg_catalog.format('deallocate %I', found_name); end loop; end $$";
const UNLOCK: &str = "pg_catalog.pg_advisory_unlock_all()";
const FIRST_THAT_WATCHES_ITS_CLIENT: i32 = 140_000;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reset {
    #[default]
    None,
    Usual,
    /// Follows a user's function or procedure. It also removes the statements of `prepare`, which takes longer.
    Thorough,
}

pub(super) struct Session {
    pub process: BackendPid,
    pub is_read_only: bool,
    /// This is set behind a pooler, where nothing stays on the server from one transaction to the next.
    pub lookups: Option<TypeLookups>,
    /// A `select` that applies the settings to the session, or behind a pooler to the transaction.
    settings: String,
    reset: String,
    thorough_reset: String,
}

pub(super) struct BeginStatements {
    /// The text to pass to `send`.
    pub first: String,
    /// The text to follow a rollback in the same message, which keeps the same server connection.
    pub again: String,
}

/// Runs statements, and records the backend's process ID if they begin a transaction behind a pooler.
pub(super) async fn send(client: &Client, statements: &str, process: &BackendPid) -> Result<(), Error> {
    for message in client.simple_query(statements).await? {
        if let SimpleQueryMessage::Row(row) = message
            && let Some(Ok(number)) = row.try_get(row.len().saturating_sub(1))?.map(str::parse)
        {
            process.store(number, Ordering::Relaxed);
        }
    }
    Ok(())
}

/// Returns a string literal that means the same under any setting.
pub(super) fn quoted(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

fn select_settings(settings: &[(String, String)], is_local: bool) -> String {
    let mut text = String::new();
    for (name, value) in settings {
        let start = if text.is_empty() { "select" } else { "," };
        let name = quoted(name);
        let value = quoted(value);
        _ = write!(text, "{start} pg_catalog.set_config({name}, {value}, {is_local})");
    }
    text
}

impl Session {
    /// `is_pooled` is the URL's `pool_mode`, if it has one.
    pub async fn begin(client: &Client, config: &Config, is_pooled: Option<bool>) -> Result<Self, Error> {
        let greeting = "select pg_backend_pid(), current_setting('server_version_num')::int, \
                        current_setting('transaction_read_only')::bool";
        let row = client.query_typed_one(greeting, &[]).await?;
        let process: i32 = row.try_get(0)?;
        let version: i32 = row.try_get(1)?;
        let is_pooled = match is_pooled {
            Some(said) => said,
            None => pooler::announced_process(client).await != Some(process),
        };

        let pair = |name: &str, value: &str| (name.to_owned(), value.to_owned());
        let mut settings = vec![pair("timezone", "UTC")];
        // This makes a statement end with this process, however the process ends. Not every operating system supports
        // it.
        let watch = [pair("client_connection_check_interval", "1s")];
        if version >= FIRST_THAT_WATCHES_ITS_CLIENT
            && client.batch_execute(&select_settings(&watch, true)).await.is_ok()
        {
            settings.extend(watch);
        }
        let options = parse_options(config.get_options().unwrap_or_default());
        settings.retain(|(name, _)| options.iter().all(|(given, _)| given != name));
        // A pooler does not forward the URL's options.
        if is_pooled {
            settings.extend(options);
        }
        // The search for placeholders assumes standard strings, whatever the server's default is.
        settings.push(pair("standard_conforming_strings", "on"));

        // A pooler tracks these two settings for its client, and would take a reset for a change of them.
        let name = config.get_application_name().unwrap_or_default();
        let named = [pair("client_encoding", "UTF8"), pair("application_name", name)];
        let restore = select_settings(if is_pooled { &named } else { &settings }, false);
        let reset = format!("{RESET_SETTINGS}; {DISCARD}; {restore}, {UNLOCK}");
        let session = Self {
            process: BackendPid::new(i64::from(process).into()),
            is_read_only: row.try_get(2)?,
            lookups: is_pooled.then(TypeLookups::default),
            settings: select_settings(&settings, is_pooled),
            thorough_reset: format!("{reset}; {DEALLOCATE}"),
            reset,
        };
        if !is_pooled {
            client.batch_execute(&session.settings).await?;
        }
        Ok(session)
    }

    pub fn is_pooled(&self) -> bool {
        self.lookups.is_some()
    }

    pub fn reset(&self, reset: Reset) -> &str {
        match reset {
            Reset::None => "",
            Reset::Usual => &self.reset,
            Reset::Thorough => &self.thorough_reset,
        }
    }

    /// Returns the statements that restore the settings inside a transaction.
    pub fn reset_settings(&self) -> String {
        format!("{RESET_SETTINGS}; set client_encoding = 'UTF8'; {}", self.settings)
    }

    /// Returns the statements to send in place of a plain `begin`.
    pub fn begin_statements(&self, begin: &str) -> BeginStatements {
        let Some(lookups) = &self.lookups else {
            return BeginStatements {
                first: begin.to_owned(),
                again: begin.to_owned(),
            };
        };
        let again = format!("{begin}; {}", self.settings);
        BeginStatements {
            first: format!("{again}, pg_catalog.pg_backend_pid(); {}", lookups.restoring()),
            again,
        }
    }

    /// Commits or rolls back, and also returns whether the connection is clean for the next caller. The reset is in the
    /// same message, because a pooler hands the connection on once that message has been answered.
    pub async fn end_transaction(&self, client: &Client, commits: bool, reset: Reset) -> (Result<(), Error>, bool) {
        let removals = self.lookups.iter().flat_map(TypeLookups::removals);
        let mut steps: Vec<String> = Vec::new();
        if commits {
            steps.extend(removals);
            // A failed commit skips the rest of its message, so deferred constraints are checked before it.
            steps
                .extend((reset != Reset::None && self.is_pooled()).then(|| "set constraints all immediate".to_owned()));
            steps.push("commit".to_owned());
        } else {
            steps.push("rollback".to_owned());
            steps.extend(removals);
        }
        let needed = steps.len();
        let reset = self.reset(reset);
        let (done, outcome) = count_completed(client, &format!("{}; {reset}", steps.join("; "))).await;
        match outcome {
            Ok(()) => (Ok(()), true),
            Err(_) if done >= needed => (Ok(()), false),
            Err(error) => {
                let is_clean = client.batch_execute(&format!("rollback; {reset}")).await.is_ok();
                (Err(error), is_clean)
            }
        }
    }
}

/// Runs statements, and also returns how many of them have succeeded.
async fn count_completed(client: &Client, statements: &str) -> (usize, Result<(), Error>) {
    let mut done = 0;
    let running = async {
        let mut messages = std::pin::pin!(client.simple_query_raw(statements).await?);
        while let Some(message) = messages.try_next().await? {
            done += usize::from(matches!(message, SimpleQueryMessage::CommandComplete(_)));
        }
        Ok(())
    };
    let outcome = running.await;
    (done, outcome)
}

/// Parses the settings in a URL's `options`, which are a server's command line: `-c name=value`, `-cname=value` or
/// `--name=value`, with a backslash before a space that is part of one.
fn parse_options(options: &str) -> Vec<(String, String)> {
    let mut words = vec![String::new()];
    let mut characters = options.chars();
    while let Some(character) = characters.next() {
        match (character, words.last_mut()) {
            ('\\', Some(word)) => word.extend(characters.next()),
            (other, Some(word)) if !other.is_ascii_whitespace() => word.push(other),
            _ => words.push(String::new()),
        }
    }
    let setting = |word: &String| {
        let (name, value) = word.split_once('=')?;
        let name = name.strip_prefix("--").or(name.strip_prefix("-c")).unwrap_or(name);
        Some((name.replace('-', "_").to_lowercase(), value.to_owned()))
    };
    words.iter().filter_map(setting).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_read_as_the_server_reads_them() {
        let found = parse_options(r"-c search_path=a,\ b  -cTimeZone=Asia/Tokyo --lock-timeout=1s");
        let found: Vec<_> = found.iter().map(|(name, value)| format!("{name}: {value}")).collect();
        assert_eq!(found, ["search_path: a, b", "timezone: Asia/Tokyo", "lock_timeout: 1s"]);
    }
}
