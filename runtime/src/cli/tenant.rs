//! `wasmboot tenant`: shows and changes the tenants of a running host, through its endpoint.

use std::path::PathBuf;
use std::process::ExitCode;

use http::Method;
use serde_json::Value;

use super::{Shared, error, print, pulled};
use crate::project::Projects;
use crate::project::management::Management;
use crate::tenants::{check_name, package_of};
use wasmboot_config::diagnostics::{Error, escape_controls};

#[derive(clap::Args)]
#[command(after_help = "\
The host's address and token are read from its manifest, as the host reads them. For a host elsewhere, give --url, and \
the token in the variable MANAGEMENT_TOKEN.

Examples:
  wasmboot tenant deploy acme path/to/acme
  wasmboot tenant list --url https://apps.example.com/actuator
  wasmboot tenant rollback acme")]
pub(super) struct Arguments {
    #[command(subcommand)]
    action: Action,
    /// The host's manifest, its folder, or a package [default: app.toml]
    #[arg(long, global = true, conflicts_with = "url")]
    manifest: Option<PathBuf>,
    /// Where the host's endpoints are, such as http://127.0.0.1:8081/actuator
    #[arg(long, global = true)]
    url: Option<String>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Build a tenant, send it, and switch to it once it has started
    Deploy {
        /// The tenant
        name: String,
        /// Its folder, or a package, which may be at oci://…
        source: PathBuf,
    },
    /// List the tenants with their states and use, or the versions of one
    List {
        /// The tenant
        name: Option<String>,
    },
    /// Print the end of a tenant's log
    Logs {
        /// The tenant
        name: String,
        /// How many lines
        #[arg(long, short = 'n', default_value_t = 200)]
        lines: usize,
    },
    /// Go back to the version before, or to another that is kept
    Rollback {
        /// The tenant
        name: String,
        /// Its number
        version: Option<u32>,
    },
    /// Stop a tenant for good, and keep its data
    Remove {
        /// The tenant
        name: String,
        /// Also delete its versions, files, SQLite databases and log
        #[arg(long)]
        delete_data: bool,
    },
}

pub(super) async fn run(Arguments { action, manifest, url }: Arguments, shared: &Shared) -> Result<ExitCode, Error> {
    let host = match url {
        Some(url) => Management::at(&url, &shared.properties),
        None => Management::of(&shared.builder(manifest)?.environment()?),
    };
    let host = host.map_err(error)?;
    let ask = async |method: Method, name: &str, more: String, body: Vec<u8>| {
        check_name(name).map_err(error)?;
        host.send(method, &format!("tenants/{name}{more}"), body)
            .await
            .map_err(error)
    };
    let json = |text: String| serde_json::from_str::<Value>(&text).unwrap_or_default();
    let now_at = |name: &str, answer: String| format!("{name} is at version {}\n", json(answer)["version"]);
    let text = match action {
        Action::Deploy { name, source } => {
            check_name(&name).map_err(|problem| match std::path::Path::new(&name).exists() {
                true => error(problem.fix("give the name first: wasmboot tenant deploy NAME SOURCE")),
                false => error(problem),
            })?;
            wasmboot_core::logging::install();
            let source = pulled(source)?;
            let package =
                tokio::task::block_in_place(|| package_of(&source, &Projects::new(&source))).map_err(error)?;
            now_at(&name, ask(Method::PUT, &name, String::new(), package).await?)
        }
        Action::List { name: None } => tenants(&json(
            host.send(Method::GET, "tenants", Vec::new()).await.map_err(error)?,
        )),
        Action::List { name: Some(name) } => versions(&json(ask(Method::GET, &name, String::new(), Vec::new()).await?)),
        Action::Logs { name, lines } => ask(Method::GET, &name, format!("/logs?lines={lines}"), Vec::new()).await?,
        Action::Rollback { name, version } => {
            let query = version.map(|number| format!("?version={number}")).unwrap_or_default();
            now_at(
                &name,
                ask(Method::POST, &name, format!("/rollback{query}"), Vec::new()).await?,
            )
        }
        Action::Remove { name, delete_data } => {
            ask(Method::DELETE, &name, format!("?data={delete_data}"), Vec::new()).await?;
            format!(
                "{name} is removed, and its data is {}\n",
                if delete_data { "deleted" } else { "kept" }
            )
        }
    };
    let lines = text.lines().map(|line| format!("{}\n", escape_controls(line)));
    print(&lines.collect::<String>()).map(|()| ExitCode::SUCCESS)
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn tenants(answer: &Value) -> String {
    let rows = answer["tenants"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, tenant)| {
            let size =
                |key: &str| indicatif::HumanBytes(tenant["quotas"][key]["used"].as_u64().unwrap_or(0)).to_string();
            let problem = tenant["problem"]
                .as_str()
                .and_then(|report| report.lines().next())
                .unwrap_or_default();
            let [state, version, requests] = ["state", "version", "requests"].map(|key| plain(&tenant[key]));
            [
                name.clone(),
                state,
                version,
                requests,
                size("memory"),
                size("storage"),
                problem.to_owned(),
            ]
        });
    table(
        ["TENANT", "STATE", "VERSION", "REQUESTS", "MEMORY", "STORAGE", "PROBLEM"],
        rows,
    )
}

fn versions(tenant: &Value) -> String {
    let rows = tenant["versions"].as_array().into_iter().flatten().map(|version| {
        let state = if version["number"] == tenant["version"] {
            plain(&tenant["state"])
        } else {
            String::new()
        };
        let [number, time, origin, digest] = ["number", "time", "origin", "digest"].map(|key| plain(&version[key]));
        [number, time, origin, digest, state]
    });
    let problem = tenant["problem"].as_str().map(|report| format!("\n{report}\n"));
    table(["VERSION", "DEPLOYED", "FROM", "DIGEST", "STATE"], rows) + &problem.unwrap_or_default()
}

fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [heading.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
