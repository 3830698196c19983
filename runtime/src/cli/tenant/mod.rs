//! `wasmboot tenant`: shows and changes the tenants of a running host, through its endpoint.

mod client;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use http::Method;
use serde_json::Value;
use wasmboot_config::diagnostics::{Error, escape_controls};
use wasmboot_project::Projects;

use super::{Shared, error, print, pull_if_remote};
use client::ManagementClient;
use wasmboot_tenants::{check_name, package_for_deployment};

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
        Some(url) => ManagementClient::from_url(&url, &shared.properties),
        None => ManagementClient::from_environment(&shared.builder(manifest)?.environment()?),
    };
    let host = host.map_err(error)?;
    let send = async |method: Method, name: &str, suffix: &str, body: Vec<u8>| {
        check_name(name).map_err(error)?;
        let path = format!("tenants/{name}{suffix}");
        host.send(method, &path, body).await.map_err(error)
    };
    let text = match action {
        Action::Deploy { name, source } => {
            let package = read_package(&name, source)?;
            current_version(&name, &send(Method::PUT, &name, "", package).await?)
        }
        Action::List { name: None } => {
            let response = host.send(Method::GET, "tenants", Vec::new()).await.map_err(error)?;
            tenant_table(&parse_json(&response))
        }
        Action::List { name: Some(name) } => {
            version_table(&parse_json(&send(Method::GET, &name, "", Vec::new()).await?))
        }
        Action::Logs { name, lines } => send(Method::GET, &name, &format!("/logs?lines={lines}"), Vec::new()).await?,
        Action::Rollback { name, version } => {
            let query = version.map(|number| format!("?version={number}")).unwrap_or_default();
            let response = send(Method::POST, &name, &format!("/rollback{query}"), Vec::new()).await?;
            current_version(&name, &response)
        }
        Action::Remove { name, delete_data } => {
            send(Method::DELETE, &name, &format!("?data={delete_data}"), Vec::new()).await?;
            let data = if delete_data { "deleted" } else { "kept" };
            format!("{name} is removed, and its data is {data}\n")
        }
    };
    let lines = text.lines().map(|line| format!("{}\n", escape_controls(line)));
    print(&lines.collect::<String>())?;
    Ok(ExitCode::SUCCESS)
}

fn read_package(name: &str, source: PathBuf) -> Result<Vec<u8>, Error> {
    if let Err(mut problem) = check_name(name) {
        if Path::new(name).exists() {
            problem = problem.fix("give the name first: wasmboot tenant deploy NAME SOURCE");
        }
        return Err(error(problem));
    }
    wasmboot_core::logging::install();
    let source = pull_if_remote(source)?;
    tokio::task::block_in_place(|| package_for_deployment(&source, &Projects::new(&source))).map_err(error)
}

fn parse_json(response: &str) -> Value {
    serde_json::from_str(response).unwrap_or_default()
}

fn current_version(name: &str, response: &str) -> String {
    format!("{name} is at version {}\n", parse_json(response)["version"])
}

fn cell_text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

fn tenant_table(response: &Value) -> String {
    let rows = response["tenants"]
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
            let [state, version, requests] = ["state", "version", "requests"].map(|key| cell_text(&tenant[key]));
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

fn version_table(tenant: &Value) -> String {
    let rows = tenant["versions"].as_array().into_iter().flatten().map(|version| {
        let state = if version["number"] == tenant["version"] {
            cell_text(&tenant["state"])
        } else {
            String::new()
        };
        let [number, time, origin, digest] = ["number", "time", "origin", "digest"].map(|key| cell_text(&version[key]));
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
