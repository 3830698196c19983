//! PostgreSQL's protocol after the login.
//!
//! Requests are queued, and a `Sync` message ends a batch of them. The server answers a batch in one write, and skips the
//! rest of it after an error. Waking the server and being woken by it costs several times what a simple statement does,
//! so everything that can share a batch does. tokio-postgres sends a `Sync` with each statement, and so is not used here.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Buf;
use postgres_protocol::IsNull;
use postgres_protocol::message::backend::{
    BIND_COMPLETE_TAG, CLOSE_COMPLETE_TAG, COMMAND_COMPLETE_TAG, COPY_IN_RESPONSE_TAG, DATA_ROW_TAG,
    EMPTY_QUERY_RESPONSE_TAG, ERROR_RESPONSE_TAG, NO_DATA_TAG, PARAMETER_DESCRIPTION_TAG, PARSE_COMPLETE_TAG,
    READY_FOR_QUERY_TAG, ROW_DESCRIPTION_TAG,
};
use postgres_protocol::message::frontend;
use tokio_postgres::types::{Oid, Type};

use super::errors::{Cause, Failed};
use super::statement::{self, Signature, Statement};
use super::stream::{Canceller, Stream};
use super::types::{self, Argument};
use super::wire::Wire;
use crate::table::Table;
use crate::value::ErrorKind;

const MAX_PREPARED: usize = 256;
/// The limit for a row of the host's own queries. It is also how much larger than its values any row may be.
const MAX_ROW_OVERHEAD: usize = 1 << 20;
const BINARY: i16 = 1;
/// The status of a connection that is in no transaction.
const IDLE: u8 = b'I';

pub(super) struct Client {
    wire: Wire,
    pub canceller: Arc<Canceller>,
    /// This is `false` behind a pooler, where the next batch may reach another connection to the server.
    pub keeps_statements: bool,
    /// The types that are not built in, as far as they have been looked up.
    pub types: HashMap<Oid, Type>,
    /// The statements that the server may have, each with whether it certainly has.
    prepared: HashMap<Box<str>, bool>,
    /// The statements that the unanswered batches prepare.
    unconfirmed: Vec<Box<str>>,
    unanswered_batches: usize,
    status: u8,
    is_lost: bool,
}

impl Client {
    pub fn new(stream: Stream, canceller: Canceller) -> Self {
        Self {
            wire: Wire::new(stream),
            canceller: Arc::new(canceller),
            keeps_statements: false,
            types: HashMap::new(),
            prepared: HashMap::new(),
            unconfirmed: Vec::new(),
            unanswered_batches: 0,
            status: IDLE,
            is_lost: false,
        }
    }

    /// Whether the server may still be working on a batch.
    pub fn is_busy(&self) -> bool {
        self.unanswered_batches > 0
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost
    }

    /// Whether the server was in a transaction at the end of its latest answer.
    pub fn is_in_transaction(&self) -> bool {
        self.status != IDLE
    }

    /// Notices, without a round trip, that the server has closed an idle connection.
    pub fn check_for_hangup(&mut self) {
        self.is_lost = self.is_lost || self.wire.has_unexpected_input();
    }

    /// Removes all prepared statements if there are too many. Call it before anything else is queued.
    pub fn limit_prepared(&mut self) -> Result<(), Failed> {
        if self.prepared.len() > MAX_PREPARED {
            for (name, _) in self.prepared.drain() {
                frontend::close(b'S', &name, &mut self.wire.output)?;
            }
        }
        Ok(())
    }

    /// Has a statement prepared again at its next use.
    pub fn forget(&mut self, name: &str) {
        if let Some(is_prepared) = self.prepared.get_mut(name) {
            *is_prepared = false;
        }
    }

    /// Call this after a statement that may have run `deallocate`. A bean's statement that has gone is prepared again
    /// after its error, but there is no second attempt for a reset.
    pub fn forget_commands(&mut self) {
        for (name, is_prepared) in &mut self.prepared {
            *is_prepared &= name.starts_with(statement::NAME_PREFIX);
        }
    }

    fn forget_unconfirmed(&mut self) {
        for name in std::mem::take(&mut self.unconfirmed) {
            self.forget(&name);
        }
    }

    /// Queues what prepares a statement, unless the server has it. Returns the name to bind, and whether it is new.
    fn queue_parse<'n>(&mut self, name: &'n str, text: &str, types: &[Type]) -> Result<(&'n str, bool), Failed> {
        let name = if self.keeps_statements { name } else { "" };
        if !name.is_empty() {
            if self.prepared.get(name) == Some(&true) {
                return Ok((name, false));
            }
            // The server does not replace a statement, and does not mind closing one that it lacks.
            frontend::close(b'S', name, &mut self.wire.output)?;
            self.prepared.insert(name.into(), true);
            self.unconfirmed.push(name.into());
        }
        frontend::parse(name, text, types.iter().map(Type::oid), &mut self.wire.output)?;
        Ok((name, true))
    }

    /// Queues one of the host's statements that has no parameters. `read_command` reads its answer.
    pub fn queue_named_command(&mut self, name: &str, text: &str) -> Result<(), Failed> {
        let (name, _) = self.queue_parse(name, text, &[])?;
        self.queue_run(name, &[], std::iter::empty())
    }

    /// As `queue_named_command`, for a command that the server must not keep. SQL can `execute` or replace whatever has
    /// a name, so a bean could end its transaction with a prepared `rollback`.
    pub fn queue_command(&mut self, text: &str) -> Result<(), Failed> {
        self.queue_named_command("", text)
    }

    /// Queues a statement. `read_rows` reads its answer.
    pub fn queue_statement<'a>(
        &mut self,
        statement: &Statement,
        arguments: impl Iterator<Item = Argument<'a>>,
    ) -> Result<(), Failed> {
        let (name, is_new) = self.queue_parse(&statement.name, &statement.text, &statement.parameters)?;
        if is_new {
            frontend::describe(b'S', name, &mut self.wire.output)?;
        }
        self.queue_run(name, &statement.parameters, arguments)
    }

    fn queue_run<'a>(
        &mut self,
        name: &str,
        types: &[Type],
        arguments: impl Iterator<Item = Argument<'a>>,
    ) -> Result<(), Failed> {
        let output = &mut self.wire.output;
        let formats = types.iter().map(|ty| i16::from(types::is_sent_as_bytes(ty)));
        let write = |(argument, ty): (Argument<'_>, &Type), output: &mut _| {
            Ok(if argument.write(ty, output)? {
                IsNull::No
            } else {
                IsNull::Yes
            })
        };
        if frontend::bind("", name, formats, arguments.zip(types), write, [BINARY], output).is_err() {
            // A part of the message has been queued.
            self.is_lost = true;
            return Err(Failed::new(
                ErrorKind::Invalid.because("its arguments are too large"),
                Cause::Lost,
            ));
        }
        Ok(frontend::execute("", 0, output)?)
    }

    /// Queues the question of what types a statement has. `read_signature` reads its answer.
    pub fn queue_description(&mut self, text: &str, types: &[Type]) -> Result<(), Failed> {
        self.queue_parse("", text, types)?;
        Ok(frontend::describe(b'S', "", &mut self.wire.output)?)
    }

    /// Has the server send its answers up to here without waiting for the end of the batch.
    pub fn queue_flush(&mut self) {
        frontend::flush(&mut self.wire.output);
    }

    /// Ends a batch. `finish` reads the end of its answer.
    pub fn queue_sync(&mut self) {
        frontend::sync(&mut self.wire.output);
        self.unanswered_batches += 1;
    }

    /// Returns the tag of the next message, unless that is an error.
    async fn receive(&mut self, max_row_bytes: usize) -> Result<u8, Failed> {
        let failed = match self.wire.receive(max_row_bytes).await {
            Ok(READY_FOR_QUERY_TAG) => {
                self.status = self.wire.body().first().copied().unwrap_or_default();
                self.unanswered_batches = self.unanswered_batches.saturating_sub(1);
                if !self.is_busy() {
                    self.unconfirmed.clear();
                    self.wire.shrink();
                }
                return Ok(READY_FOR_QUERY_TAG);
            }
            Ok(ERROR_RESPONSE_TAG) => Failed::from_response(self.wire.body()),
            // The server would wait for rows.
            Ok(COPY_IN_RESPONSE_TAG) => Failed::unexpected_message(),
            Ok(tag) => return Ok(tag),
            Err(error) => error.into(),
        };
        self.forget_unconfirmed();
        self.is_lost |= failed.cause == Cause::Lost;
        Err(failed)
    }

    fn unexpected(&mut self) -> Failed {
        self.is_lost = true;
        Failed::unexpected_message()
    }

    /// Returns the last value that the command has returned, if that is an `integer`.
    pub async fn read_command(&mut self) -> Result<Option<i32>, Failed> {
        let mut number = None;
        loop {
            match self.receive(MAX_ROW_OVERHEAD).await? {
                COMMAND_COMPLETE_TAG => return Ok(number),
                DATA_ROW_TAG => number = self.wire.body().last_chunk().copied().map(i32::from_be_bytes),
                CLOSE_COMPLETE_TAG | PARSE_COMPLETE_TAG | BIND_COMPLETE_TAG => {}
                _ => return Err(self.unexpected()),
            }
        }
    }

    /// Reads a statement's rows into `table`, or only counts them if `keeps_rows` is `false`.
    pub async fn read_rows(
        &mut self,
        statement: &Statement,
        table: &mut Table,
        keeps_rows: bool,
    ) -> Result<(), Failed> {
        let max_row_bytes = if keeps_rows {
            table.max_bytes().saturating_mul(2).saturating_add(MAX_ROW_OVERHEAD)
        } else {
            0
        };
        loop {
            let fields = match self.receive(max_row_bytes).await? {
                DATA_ROW_TAG if keeps_rows => {
                    read_row(self.wire.body(), statement, table)?;
                    continue;
                }
                COMMAND_COMPLETE_TAG => {
                    table.count = count_in(self.wire.body());
                    return Ok(());
                }
                ROW_DESCRIPTION_TAG => statement::read_fields(self.wire.body())?,
                NO_DATA_TAG => Vec::new(),
                EMPTY_QUERY_RESPONSE_TAG => return Ok(()),
                DATA_ROW_TAG
                | CLOSE_COMPLETE_TAG
                | PARSE_COMPLETE_TAG
                | PARAMETER_DESCRIPTION_TAG
                | BIND_COMPLETE_TAG => {
                    continue;
                }
                _ => return Err(self.unexpected()),
            };
            // From here on, the server itself refuses to change the columns of a prepared statement.
            if !statement.has_columns(&fields) {
                self.forget_unconfirmed();
                if keeps_rows {
                    return Err(Failed::schema_changed());
                }
            }
        }
    }

    pub async fn read_signature(&mut self) -> Result<Signature, Failed> {
        let mut signature = Signature::default();
        loop {
            match self.receive(0).await? {
                PARAMETER_DESCRIPTION_TAG => signature.parameters = statement::read_parameters(self.wire.body())?,
                ROW_DESCRIPTION_TAG => {
                    signature.fields = statement::read_fields(self.wire.body())?;
                    return Ok(signature);
                }
                NO_DATA_TAG => return Ok(signature),
                CLOSE_COMPLETE_TAG | PARSE_COMPLETE_TAG => {}
                _ => return Err(self.unexpected()),
            }
        }
    }

    /// Reads to the end of a batch, whose `outcome` so far is given. A statement outside a transaction commits there,
    /// and may still fail.
    pub async fn finish<T>(&mut self, mut outcome: Result<T, Failed>) -> Result<T, Failed> {
        while !outcome.as_ref().is_err_and(Failed::is_unfinished) {
            match self.receive(0).await {
                Ok(READY_FOR_QUERY_TAG) => break,
                Ok(_) => {}
                Err(failed) if outcome.is_ok() || failed.cause == Cause::Lost => outcome = Err(failed),
                Err(_) => {}
            }
        }
        outcome
    }

    /// Discards the rest of all answers, with their errors.
    pub async fn drain(&mut self) -> Result<(), Failed> {
        self.forget_unconfirmed();
        while self.is_busy() {
            match self.receive(0).await {
                Err(failed) if failed.cause == Cause::Lost => return Err(failed),
                _ => {}
            }
        }
        Ok(())
    }

    /// Runs any number of statements as a batch of their own.
    pub async fn execute(&mut self, statements: &str) -> Result<(), Failed> {
        frontend::query(statements, &mut self.wire.output)?;
        self.unanswered_batches += 1;
        self.finish(Ok(())).await
    }

    /// Returns the rows of one of the host's own queries as text, in which null is empty.
    pub async fn query(&mut self, text: &str) -> Result<Vec<Vec<String>>, Failed> {
        frontend::query(text, &mut self.wire.output)?;
        self.unanswered_batches += 1;
        let mut rows = Vec::new();
        loop {
            match self.receive(MAX_ROW_OVERHEAD).await {
                Ok(DATA_ROW_TAG) => rows.push(read_texts(self.wire.body())?),
                Ok(READY_FOR_QUERY_TAG) => return Ok(rows),
                Ok(_) => {}
                Err(failed) => return self.finish(Err(failed)).await,
            }
        }
    }

    /// As `query`, for one row of `N` columns.
    pub async fn query_row<const N: usize>(&mut self, text: &str) -> Result<[String; N], Failed> {
        let row = self.query(text).await?.pop().and_then(|row| row.try_into().ok());
        row.ok_or_else(|| self.unexpected())
    }

    /// As `query`, for one row of booleans.
    pub async fn query_flags<const N: usize>(&mut self, text: &str) -> Result<[bool; N], Failed> {
        Ok(self.query_row(text).await?.map(|flag| flag == "t"))
    }

    /// Makes a round trip that asks the server for nothing.
    pub async fn ping(&mut self) -> Result<(), Failed> {
        self.queue_sync();
        self.finish(Ok(())).await
    }

    /// Waits for the running batch, and says goodbye. What has not been sent by now never is.
    pub async fn close(&mut self) {
        if !self.is_lost && self.wire.output.is_empty() && self.drain().await.is_ok() {
            frontend::terminate(&mut self.wire.output);
            _ = self.wire.send().await;
        }
    }
}

fn read_row(mut body: &[u8], statement: &Statement, table: &mut Table) -> Result<(), Failed> {
    let cut_off = |error| Failed::new(error, Cause::CutOff);
    if body.is_empty() {
        return Err(cut_off(table.too_large()));
    }
    if usize::from(body.try_get_u16()?) != statement.columns.len() {
        return Err(Failed::unexpected_message());
    }
    table.begin_row().map_err(cut_off)?;
    for column in &statement.columns {
        types::read(column, statement::read_value(&mut body)?, table).map_err(cut_off)?;
    }
    Ok(())
}

fn read_texts(mut body: &[u8]) -> Result<Vec<String>, Failed> {
    let text = |value: Option<&[u8]>| String::from_utf8_lossy(value.unwrap_or_default()).into_owned();
    (0..body.try_get_u16()?)
        .map(|_| statement::read_value(&mut body).map(text))
        .collect()
}

/// Returns the number of rows in a `CommandComplete`, such as `INSERT 0 1`.
fn count_in(body: &[u8]) -> u64 {
    let tag = std::str::from_utf8(body).unwrap_or_default().trim_end_matches('\0');
    let last = tag.rsplit(' ').next().unwrap_or_default();
    last.parse().unwrap_or_default()
}
