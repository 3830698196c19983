//! Which data a bean can reach, and the refusal of a bean that would reach it without a grant.

use wasmboot_config::diagnostics::{Problem, Problems, display_path};
use wasmboot_config::files::format_1;
use wasmboot_core::context::Bean;
use wasmboot_core::plan::{Body, Definition};
use wasmboot_core::starter::BeanDetail;
use wasmboot_sandbox::Port;

use crate::interfaces::{self, SQL, TRANSACTION};
use crate::settings::{BeanSettings, FunctionSettings};
use crate::{DEFAULT, repository};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Store {
    Sql,
    Buckets,
}

/// Lists what a bean can read and change, whether by a grant, by default, or as a repository.
pub(crate) fn describe(bean: &Bean) -> [BeanDetail; 2] {
    let grants = &bean.definition.grants;
    let mut sources = Vec::from_iter(repository_source(&bean.definition).map(str::to_owned));
    let mut buckets = Vec::new();
    for interface in bean.host_imports() {
        if interface == SQL {
            sources = grants.data_sources().map(str::to_owned).collect();
        } else if interfaces::is_keyvalue(interface) {
            buckets = grants.buckets().map(str::to_owned).collect();
        }
    }
    let detail = |key, label, items| BeanDetail {
        bean: bean.name().to_owned(),
        key,
        label,
        items,
    };
    [
        detail("database.datasources", "has database access to", sources),
        detail("database.buckets", "has bucket access to", buckets),
    ]
}

pub(crate) fn check(bean: &Bean, problems: &mut Problems) {
    let definition = &bean.definition;
    let allow = &definition.settings.allow;
    // The application's own code has the default data source and bucket without a grant.
    for body in definition.bodies.iter().filter(|body| !body.is_own) {
        for (store, is_decided) in [
            (Store::Sql, allow.datasources.is_some()),
            (Store::Buckets, allow.keyvalue.is_some()),
        ] {
            let mut imports = body.binary.world.imports.iter();
            if !is_decided && let Some(port) = imports.find(|port| store_behind(bean, port) == Some(store)) {
                problems.push(missing_grant(definition, body, port, store));
            }
        }
    }
    problems.capture(check_query_authors(definition).map_err(format_1::downgrade_to_warning));
}

/// Returns the name of the data source of a bean of the `sql` factory.
fn repository_source(definition: &Definition) -> Option<&str> {
    let factory = definition.settings.factory.as_ref()?;
    let named = definition.bean_settings::<BeanSettings>().datasource.as_ref();
    (factory.value == repository::FACTORY).then(|| named.map_or(DEFAULT, |name| name.as_str()))
}

/// Returns `None` for an import that another bean implements, because that bean needs the grant then.
fn store_behind(bean: &Bean, port: &Port) -> Option<Store> {
    match bean
        .host_imports()
        .find(|interface| port.name.is_compatible_with_str(interface))?
    {
        _ if port.functions.is_empty() => None,
        SQL => Some(Store::Sql),
        // The other functions of this interface concern only a transaction that is already open.
        TRANSACTION if port.functions.contains_key("begin") => Some(Store::Sql),
        interface if interfaces::is_keyvalue(interface) => Some(Store::Buckets),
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

/// Whoever writes a repository's query can run any SQL, so a post-processor that writes one needs the grant.
fn check_query_authors(definition: &Definition) -> Result<(), Problem> {
    let Some(source) = repository_source(definition) else {
        return Ok(());
    };
    for edit in &definition.function_edits {
        let author = &edit.author;
        let mut functions = edit.functions.values();
        let sets_a_query = functions.any(|function| function.of_starters.get::<FunctionSettings>().query.is_some());
        if !sets_a_query || author.grants.data_sources().any(|granted| granted == source) {
            continue;
        }
        let message = format!(
            "`{}` sets a query of `{}`, and is not granted the data source `{source}`",
            author.name, definition.name
        );
        let granted: Vec<_> = author.grants.data_sources().chain([source]).collect();
        return Err(Problem::error("needs-grant", message).at(&author.place).fix(format!(
            "to let it read, change and drop every table, add to [beans.{}]: allow.datasources = {granted:?}",
            author.reach.bean
        )));
    }
    Ok(())
}
