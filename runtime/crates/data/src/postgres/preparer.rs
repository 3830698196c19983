//! Asks the server about statements and types, in such a way that an error does not abort the open transaction.

use tokio_postgres::types::{Kind, Oid, Type};

use super::client::Client;
use super::errors::Failed;
use super::statement::{Column, Statement};

pub(super) struct Preparer<'a> {
    pub client: &'a mut Client,
    /// The statement that makes the open transaction usable again after an error.
    pub undo: Option<&'a str>,
}

impl Preparer<'_> {
    /// The server infers each type that is `unknown`.
    pub async fn prepare(&mut self, text: &str, types: &[Type]) -> Result<Statement, Failed> {
        let outcome = self.describe(text, types).await;
        self.recover(outcome).await
    }

    pub async fn query_flags<const N: usize>(&mut self, text: &str) -> Result<[bool; N], Failed> {
        let outcome = self.client.query_flags(text).await;
        self.recover(outcome).await
    }

    /// Passes on the result of a request that may be refused, after making the transaction usable again.
    pub async fn recover<T>(&mut self, outcome: Result<T, Failed>) -> Result<T, Failed> {
        if let (Err(failed), Some(undo)) = (&outcome, self.undo)
            && failed.code.is_some()
        {
            // If this fails, so does the next request, which reports it.
            _ = self.client.execute(undo).await;
        }
        outcome
    }

    async fn describe(&mut self, text: &str, types: &[Type]) -> Result<Statement, Failed> {
        self.client.queue_description(text, types)?;
        self.client.queue_sync();
        let signature = self.client.read_signature().await;
        let signature = self.client.finish(signature).await?;
        let mut parameters = Vec::new();
        for oid in signature.parameters {
            parameters.push(self.look_up(oid).await?);
        }
        let mut columns = Vec::new();
        for field in signature.fields {
            columns.push(Column {
                name: field.name,
                ty: self.look_up(field.ty).await?,
                modifier: field.modifier,
            });
        }
        Ok(Statement::new(text, parameters, columns))
    }

    async fn look_up(&mut self, oid: Oid) -> Result<Type, Failed> {
        // A domain or an array leads to another type, which must be known first.
        let mut missing = vec![oid];
        while let Some(&next) = missing.last() {
            let needed = match self.known(next) {
                Some(_) => None,
                None => self.learn(next).await?,
            };
            match needed {
                Some(inner) if missing.contains(&inner) => return Err(Failed::unexpected_message()),
                Some(inner) => missing.push(inner),
                None => _ = missing.pop(),
            }
        }
        self.known(oid).ok_or_else(Failed::unexpected_message)
    }

    fn known(&self, oid: Oid) -> Option<Type> {
        Type::from_oid(oid).or_else(|| self.client.types.get(&oid).cloned())
    }

    /// Reads a type from the catalog. Returns the type that it is made of instead, if that is not known yet.
    async fn learn(&mut self, oid: Oid) -> Result<Option<Oid>, Failed> {
        let definition = format!(
            "select typname, nspname, typtype, case typtype when 'd' then typbasetype else typelem end \
             from pg_catalog.pg_type join pg_catalog.pg_namespace as n on n.oid = typnamespace where pg_type.oid = {oid}"
        );
        let [name, schema, sort, inner] = self.client.query_row(&definition).await?;
        let inner = inner.parse().unwrap_or_default();
        let kind = match (sort.as_str(), self.known(inner)) {
            ("e", _) => {
                let labels =
                    format!("select enumlabel from pg_catalog.pg_enum where enumtypid = {oid} order by enumsortorder");
                Kind::Enum(self.client.query(&labels).await?.concat())
            }
            _ if inner == 0 => Kind::Simple,
            (_, None) => return Ok(Some(inner)),
            ("d", Some(base)) => Kind::Domain(base),
            (_, Some(item)) => Kind::Array(item),
        };
        self.client.types.insert(oid, Type::new(name, oid, kind, schema));
        Ok(None)
    }
}
