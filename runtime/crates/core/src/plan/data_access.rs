//! Which data a bean can reach, and the refusal of a component that would reach it without a grant.

use serde::Serialize;

use super::{Body, Definition, Wire, interfaces};
use wasmboot_config::diagnostics::{Problem, Problems, display_path};
use wasmboot_sandbox::Port;

/// The name of the data source and of the bucket that need no settings.
const DEFAULT: &str = "default";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Store {
    Sql,
    Buckets,
}

/// What a bean can read and change, whether by a grant, by default, or as a repository.
#[derive(Default, Serialize)]
pub struct DataAccess {
    pub datasources: Vec<String>,
    pub buckets: Vec<String>,
}

impl DataAccess {
    /// `host_imports` are the interfaces that the host answers for the bean.
    pub fn of<'a>(definition: &Definition, host_imports: impl Iterator<Item = &'a str>) -> Self {
        let mut access = Self::default();
        access
            .datasources
            .extend(definition.repository_source().map(str::to_owned));
        for interface in host_imports {
            if interface == interfaces::SQL {
                access.datasources = definition.grants.data_sources().map(str::to_owned).collect();
            } else if interfaces::KEYVALUE.contains(&interface) {
                access.buckets = definition.grants.buckets().map(str::to_owned).collect();
            }
        }
        access
    }
}

impl Definition {
    /// The data source of a bean of the `sql` factory.
    pub(super) fn repository_source(&self) -> Option<&str> {
        self.settings
            .factory
            .as_ref()
            .filter(|factory| factory.value == "sql")?;
        let named = self.settings.datasource.as_ref();
        Some(named.map_or(DEFAULT, |name| name.as_str()))
    }
}

/// `wires` has one entry for each import of `body`.
pub(super) fn check_imports(definition: &Definition, body: &Body, wires: &[Wire], problems: &mut Problems) {
    if body.is_own {
        return;
    }
    let imports = || body.binary.world.imports.iter().zip(wires);
    let importing = |store| imports().find(|(port, wire)| store_behind(port, wire) == Some(store));
    let allow = &definition.settings.allow;
    for (store, is_decided) in [
        (Store::Sql, allow.datasources.is_some()),
        (Store::Buckets, allow.keyvalue.is_some()),
    ] {
        if !is_decided && let Some((port, _)) = importing(store) {
            problems.push(missing_grant(definition, body, port, store));
        }
    }
}

/// `None` also for an import that another bean answers, since that one needs the grant then.
fn store_behind(port: &Port, wire: &Wire) -> Option<Store> {
    let Wire::Context(interface) = wire else {
        return None;
    };
    match *interface {
        _ if port.functions.is_empty() => None,
        interfaces::SQL => Some(Store::Sql),
        // Its other functions concern only a transaction that is under way.
        interfaces::TRANSACTION if port.functions.contains_key("begin") => Some(Store::Sql),
        _ if interfaces::KEYVALUE.contains(interface) => Some(Store::Buckets),
        _ => None,
    }
}

fn missing_grant(definition: &Definition, body: &Body, port: &Port, store: Store) -> Problem {
    let bean = &definition.name;
    let (what, power, key) = match store {
        Store::Sql => ("data source", "read, change and drop every table", "datasources"),
        Store::Buckets => ("bucket", "read and change every key", "keyvalue"),
    };
    let source = display_path(&body.source);
    let origin = if definition.settings.build.is_some() {
        format!("wasmboot cannot tell what the `build` command makes {source} from")
    } else {
        format!("{source} is not built from the application's own sources")
    };
    // A table in the manifest does not apply to a bean whose name a post-processor chose.
    let table = &definition.reach.bean;
    let message = format!("`{bean}` imports {}, and is granted no {what}", port.name.unversioned());
    Problem::error("needs-grant", message)
        .at(&definition.place)
        .note(format!("{origin}, so it has none by default"))
        .fix(format!(
            "to let it {power}, add to [beans.{table}]: allow.{key} = [\"{DEFAULT}\"]\n\
             to start it with no access: allow.{key} = []"
        ))
}
