//! The services that other starters ask for by type. Each keeps state that replicas share in a table in PostgreSQL.

pub(crate) mod claims;
pub(crate) mod evictions;
pub(crate) mod seeds;
