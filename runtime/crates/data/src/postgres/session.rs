//! The session state that every statement starts from. Connections are shared, so whatever a statement or a function
//! has changed is reset before the next caller. The reset is sent together with the statement or the commit.

use std::fmt::Write;
use std::sync::atomic::Ordering;

use tokio_postgres::Config;

use super::client::Client;
use super::errors::Failed;
use crate::connection::BackendPid;

const RESET_SETTINGS: [&str; 3] = ["reset session authorization", "reset role", "reset all"];
/// Together with `RESET_SETTINGS`, this is `discard all` except that prepared statements stay.
const DISCARD: [&str; 4] = ["close all", "unlisten *", "discard temp", "discard sequences"];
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
    /// Behind a pooler such as PgBouncer, each transaction may get another connection to the server. So nothing stays
    /// there from one to the next.
    pub is_pooled: bool,
    /// A `select` that applies the settings to the session. Behind a pooler it applies them to the transaction, and
    /// ends with the process ID.
    settings: String,
    /// The `select` that completes a reset.
    restore: String,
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
    pub async fn begin(client: &mut Client, config: &Config, is_pooled: Option<bool>) -> Result<Self, Failed> {
        let greeting =
            "select pg_backend_pid(), current_setting('server_version_num'), current_setting('transaction_read_only')";
        let [process, version, read_only] = client.query_row(greeting).await?;
        let process: i32 = process.parse().unwrap_or_default();
        let version: i32 = version.parse().unwrap_or_default();
        let is_pooled = is_pooled.unwrap_or(client.canceller.announced_process() != process);
        client.keeps_statements = !is_pooled;

        let pair = |name: &str, value: &str| (name.to_owned(), value.to_owned());
        let mut settings = vec![pair("timezone", "UTC")];
        // This makes a statement end with this process, however the process ends. Not every operating system supports
        // it.
        let watch = [pair("client_connection_check_interval", "1s")];
        if version >= FIRST_THAT_WATCHES_ITS_CLIENT && client.execute(&select_settings(&watch, true)).await.is_ok() {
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
        let mut settings = select_settings(&settings, is_pooled);
        if is_pooled {
            settings += ", pg_catalog.pg_backend_pid()";
        } else {
            client.execute(&settings).await?;
        }
        Ok(Self {
            process: BackendPid::new(i64::from(process).into()),
            is_read_only: read_only == "on",
            is_pooled,
            settings,
            restore: format!("{restore}, {UNLOCK}"),
        })
    }

    /// Queues what each transaction needs first. `read_settings` reads its answer.
    pub fn queue_settings(&self, client: &mut Client) -> Result<(), Failed> {
        if self.is_pooled {
            client.queue_command(&self.settings)?;
            // The process ID is needed while the next statement waits for a lock.
            client.queue_flush();
        }
        Ok(())
    }

    pub async fn read_settings(&self, client: &mut Client) -> Result<(), Failed> {
        if self.is_pooled
            && let Some(process) = client.read_command().await?
        {
            self.process.store(process.into(), Ordering::Relaxed);
        }
        Ok(())
    }

    pub fn queue_reset(&self, client: &mut Client, reset: Reset) -> Result<(), Failed> {
        if reset == Reset::None {
            return Ok(());
        }
        for command in RESET_SETTINGS.iter().chain(&DISCARD) {
            client.queue_named_command(command, command)?;
        }
        client.queue_named_command("restore settings", &self.restore)?;
        if reset == Reset::Thorough {
            client.queue_named_command("deallocate others", DEALLOCATE)?;
        }
        Ok(())
    }

    /// Returns the statements that restore the settings inside a transaction.
    pub fn reset_settings(&self) -> String {
        let reset = RESET_SETTINGS.join("; ");
        format!("{reset}; set client_encoding = 'UTF8'; {}", self.settings)
    }

    /// Returns the statements that roll back and begin again. As one message, they keep the same server connection.
    pub fn restart(&self, begin: &str) -> String {
        let settings = if self.is_pooled { &self.settings } else { "" };
        format!("rollback; {begin}; {settings}")
    }

    /// Commits or rolls back, and also returns whether the connection is clean for the next caller. The reset is in the
    /// same batch, because a pooler hands the connection on once that has been answered.
    pub async fn end_transaction(
        &self,
        client: &mut Client,
        commits: bool,
        reset: Reset,
    ) -> (Result<(), Failed>, bool) {
        // A failed commit skips the rest of its batch, so deferred constraints are checked before it.
        let commands: &[&str] = if !commits {
            &["rollback"]
        } else if reset != Reset::None && self.is_pooled {
            &["set constraints all immediate", "commit"]
        } else {
            &["commit"]
        };
        match self.run_with_reset(client, commands, reset).await {
            Ok(is_clean) => (Ok(()), is_clean),
            Err(failed) if failed.is_unfinished() => (Err(failed), false),
            Err(failed) => {
                let cleaned = self.run_with_reset(client, &["rollback"], reset).await;
                (Err(failed), matches!(cleaned, Ok(true)))
            }
        }
    }

    /// Fails if one of the commands does, and otherwise returns whether the reset has succeeded.
    async fn run_with_reset(&self, client: &mut Client, commands: &[&str], reset: Reset) -> Result<bool, Failed> {
        for command in commands {
            client.queue_command(command)?;
        }
        self.queue_reset(client, reset)?;
        client.queue_sync();
        for _ in commands {
            if let Err(failed) = client.read_command().await {
                return client.finish(Err(failed)).await;
            }
        }
        Ok(client.finish(Ok(())).await.is_ok())
    }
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
