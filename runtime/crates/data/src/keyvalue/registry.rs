//! The table in the default data source that lists the other locations where the application has stored buckets. A
//! start then knows about them even if its settings do not lead there.

use indexmap::IndexMap;

use super::location::Location;
use crate::own_table::{OwnTable, has_table};
use crate::source::DataSource;
use crate::statement::host_request;
use crate::table::Table;
use crate::value::Value;
use wasmboot_config::diagnostics::Problem;

const TABLE: OwnTable = OwnTable {
    name: "wasmboot_bucket_locations",
    version: 1,
    definition: |_| {
        "create table if not exists wasmboot_bucket_locations (location text primary key, server text not null)"
            .to_owned()
    },
};

/// Returns each location with the address of its server, which is empty for SQL.
pub(super) async fn read(source: &DataSource) -> Result<IndexMap<Location, String>, Problem> {
    if !source.may_hold_data() {
        return Ok(IndexMap::new());
    }
    let exists = has_table(&mut source.acquire_at_start().await?, source.dialect, TABLE.name).await;
    if !exists.map_err(|error| source.unusable(&error))? {
        return Ok(IndexMap::new());
    }
    TABLE.open(source).await?;
    let table = run(
        source,
        "select location, server from wasmboot_bucket_locations",
        Vec::new(),
    )
    .await?;
    let text = |value: &Value| String::from_utf8_lossy(value.bytes()).into_owned();
    let entry = |row: &Vec<Value>| Some((Location::parse(&text(&row[0]))?, text(&row[1])));
    Ok(table.to_rows().iter().filter_map(entry).collect())
}

pub(super) async fn add(source: &DataSource, location: &Location, server: &str) -> Result<(), Problem> {
    TABLE.open(source).await?;
    let text = "insert into wasmboot_bucket_locations values (?, ?) on conflict (location) do update set server = excluded.server";
    let row = vec![Value::Text(location.to_string()), Value::Text(server.to_owned())];
    run(source, text, row).await.map(drop)
}

pub(super) async fn remove(source: &DataSource, location: &Location) -> Result<(), Problem> {
    let text = "delete from wasmboot_bucket_locations where location = ?";
    run(source, text, vec![Value::Text(location.to_string())])
        .await
        .map(drop)
}

async fn run(source: &DataSource, text: &str, arguments: Vec<Value>) -> Result<Table, Problem> {
    let mut lease = source.acquire_at_start().await?;
    let outcome = lease.run(host_request(text, source.dialect, arguments)).await;
    outcome.map_err(|error| source.unusable(&error))
}
