#![allow(unused_imports)]

use std::sync::Arc;

use indexmap::IndexMap;
use wasmboot_config::diagnostics::*;
use wasmboot_config::environment::*;
use wasmboot_config::files::unreadable;
use wasmboot_core::application::*;
use wasmboot_core::context::*;
use wasmboot_core::plan::DataAccess;
use wasmboot_core::plan::interfaces::*;
use wasmboot_core::starter::*;
use wasmboot_data::{Data, DataConfig, DataSettings, KeyValueSettings, MigrationSettings, SourceSettings};
use wasmboot_starters::cache::EvictionLog;
use wasmboot_starters::redis::Redis;
use wasmboot_starters::scheduling::Claims;
use wasmboot_starters::seed_store::{DataFolder, SeedStore};

#[derive(Debug, Clone, Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct DataTables {
    pub data: DataSettings,
    pub datasource: SourceSettings,
    /// More data sources, each with the keys of `app.datasource`.
    #[schemars(with = "IndexMap<String, Unbound>")]
    pub datasources: IndexMap<String, SourceSettings>,
    pub migrations: MigrationSettings,
    pub keyvalue: KeyValueSettings,
}

pub struct DataStarter {
    data: Data,
    seed: Option<Arc<dyn SeedStore>>,
    folder: Arc<DataFolder>,
}

impl Starter for DataStarter {
    const NAME: &str = "data";
    type Settings = DataTables;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<dyn Claims>(|starter| {
            starter
                .data
                .is_on_postgres()
                .then(|| Arc::new(starter.data.clone()) as _)
        });
        declaration.provides::<dyn EvictionLog>(|starter| starter.data.eviction_log());
        declaration.provides::<dyn SeedStore>(|starter| starter.seed.clone());
        declaration.provides::<DataFolder>(|starter| Some(starter.folder.clone()));
        declaration.manifest_only_keys(&["datasource"]);
        declaration.implementing_keys(&["query"]);
        declaration
            .lint_functions(|function, problems| problems.extend(function.child("transactional").missing_units()));
        declaration.configure(isolate_test);
        declaration.package(|settings, contents| {
            let tables: &DataTables = settings.get();
            contents.read.insert(contents.folder.join("migrations"));
            for source in tables.datasources.values().chain([&tables.datasource]) {
                contents.read.extend(path_in_file(&source.migrations));
            }
            contents.written.insert(contents.path_or(&tables.data.folder, "data"));
        });
    }

    fn new(settings: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let application = setup.application;
        let config = DataConfig {
            folder: application.folder,
            data: &settings.data,
            default: &settings.datasource,
            named: &settings.datasources,
            migrations: &settings.migrations,
            keyvalue: &settings.keyvalue,
            is_named: application.settings.is_named,
            names_its_databases: application.purpose == Purpose::Run && !application.is_supervised,
        };
        let data = Data::new(&config, setup.service::<Redis>());
        super::initialize(&data, setup, |name| {
            match KEYVALUE.iter().position(|known| *known == name) {
                Some(index) => HostImport::unless_provided(name, KEYVALUE[index - index % 3]),
                None => name.into(),
            }
        });
        let seed = data.seed_store(&application.settings.app.name, &settings.datasource);
        let folder = (!settings.data.temporary).then(|| settings.data.folder_in(application.folder));
        let folder = Arc::new(DataFolder(folder));
        Some(Arc::new(Self { data, seed, folder }))
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        for bean in context.beans() {
            let access = DataAccess::of(&bean.definition, bean.host_imports());
            let detail = |key, label, items| BeanDetail {
                bean: bean.name().to_owned(),
                key,
                label,
                items,
            };
            description.bean_details.extend([
                detail("database.datasources", "has database access to", access.datasources),
                detail("database.buckets", "has bucket access to", access.buckets),
            ]);
        }
    }
}

/// A test that asks for what is stored gets a copy. Only the data folder can be copied.
fn isolate_test(settings: &mut Settings, configuring: &mut Configuring<'_>) -> Result<(), Problem> {
    let tables: &DataTables = settings.get();
    if !configuring.is_test || tables.data.temporary {
        return Ok(());
    }
    let has_a_url = tables
        .datasources
        .values()
        .chain([&tables.datasource])
        .any(|source| !source.url.is_empty());
    let of_tenants = configuring.view().at("tenants").leaves();
    let grants_a_database = of_tenants.iter().any(|(key, _)| key.squashed().contains("datasources"));
    let Some(scratch) = configuring
        .environment
        .scratch
        .as_ref()
        .filter(|_| !has_a_url && !grants_a_database)
    else {
        return Err(configuring.not_isolated("app.data.temporary", "use a real database"));
    };
    let data = tables.data.folder_in(configuring.folder);
    let value = scratch.copy_of(&data).map_err(|error| unreadable(&data, &error))?;
    settings.update(|tables: &mut DataTables| tables.data.folder = Some(Located { value, place: None }));
    Ok(())
}
