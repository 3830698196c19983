//! Support for a pooler such as PgBouncer, which may use another server connection for each transaction. Behind one,
//! everything happens in a transaction and leaves nothing on the server connection.

use std::collections::HashSet;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};
use tokio_postgres::types::{Oid, Type};
use tokio_postgres::{Client, Column, Error, Statement};

/// Returns the process ID that the other end has announced. A pooler invents one, because it forwards cancellations
/// itself. The driver reveals the ID only in a cancel request, so it is made to write one into memory.
pub(super) async fn announced_process(client: &Client) -> Option<i32> {
    let mut request = Recorder(Vec::new());
    client.cancel_token().cancel_query_raw(&mut request, Plain).await.ok()?;
    // The request ends with the process ID and a key.
    let [process @ .., _, _, _, _] = *request.0.last_chunk::<8>()?;
    Some(i32::from_be_bytes(process))
}

/// A stream that records what is written to it, and agrees to TLS.
struct Recorder(Vec<u8>);

/// TLS that encrypts nothing.
struct Plain;

impl<'a> TlsConnect<&'a mut Recorder> for Plain {
    type Stream = &'a mut Recorder;
    type Error = Infallible;
    type Future = Ready<Result<Self::Stream, Infallible>>;

    fn connect(self, stream: Self::Stream) -> Self::Future {
        ready(Ok(stream))
    }
}

impl TlsStream for &mut Recorder {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl AsyncRead for Recorder {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        buffer.put_slice(b"S");
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Recorder {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// The statements with which the driver looks up a type that is not built in. The driver prepares them once, by name,
/// and expects them to stay. So each transaction prepares them again, and removes them at its end.
#[derive(Default)]
pub(super) struct TypeLookups {
    /// The name and the text of each.
    statements: Vec<(String, String)>,
    known_types: HashSet<Oid>,
}

impl TypeLookups {
    /// A pooler that tracks named statements itself renames them, so this finds none, and none needs restoring.
    const FIND: &str = "select name, statement from pg_catalog.pg_prepared_statements \
        where name ~ '^s[0-9]+$' and not from_sql and parameter_types = '{oid}' and statement ~ '^SELECT .*FROM pg_catalog'";

    /// Records the look-ups that the driver has prepared for this statement.
    pub async fn learn(&mut self, client: &Client, statement: &Statement) -> Result<(), Error> {
        let known = self.known_types.len();
        let types = statement
            .params()
            .iter()
            .chain(statement.columns().iter().map(Column::type_));
        self.known_types
            .extend(types.map(Type::oid).filter(|oid| Type::from_oid(*oid).is_none()));
        if self.known_types.len() > known {
            for row in client.query_typed(Self::FIND, &[]).await? {
                let found = (row.try_get(0)?, row.try_get(1)?);
                if !self.statements.contains(&found) {
                    self.statements.push(found);
                }
            }
        }
        Ok(())
    }

    pub fn restoring(&self) -> String {
        let prepare = |(name, text): &(String, String)| format!("prepare {name} (oid) as {text};");
        self.statements.iter().map(prepare).collect()
    }

    pub fn removals(&self) -> impl Iterator<Item = String> {
        self.statements.iter().map(|(name, _)| format!("deallocate {name}"))
    }
}
