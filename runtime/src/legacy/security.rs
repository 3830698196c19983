#![allow(unused_imports)]

use std::sync::Arc;

use wasmboot_config::diagnostics::*;
use wasmboot_config::environment::*;
use wasmboot_core::application::*;
use wasmboot_core::context::*;
use wasmboot_core::plan::interfaces::*;
use wasmboot_core::starter::*;
use wasmboot_starters::redis::{Redis, RedisSettings};
use wasmboot_starters::seed_store::SeedStore;
use wasmboot_web::security::{Security, SecuritySettings, SeedInRedis, Stores};

pub struct SecurityStarter(Arc<Security>);

impl Starter for SecurityStarter {
    const NAME: &str = "security";
    const TABLE: &str = "app.security";
    type Settings = SecuritySettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.provides::<Security>(|starter| Some(starter.0.clone()));
        declaration.privileged_exports(&[AUTHENTICATOR]);
        declaration.package(|settings, contents| {
            contents
                .read
                .extend(path_in_file(&settings.get::<SecuritySettings>().jwt.jwks))
        });
    }

    fn new(settings: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let redis = setup.service::<Redis>();
        let data = &setup.settings::<super::data::DataTables>().data;
        let redis_settings: &RedisSettings = setup.settings();
        let seed_in_redis = || Some(Arc::new(SeedInRedis::new(redis.clone()?, redis_settings)) as _);
        let stores = Stores {
            data_folder: (!data.temporary).then(|| data.folder_in(setup.application.folder)),
            seed: setup.service::<dyn SeedStore>().or_else(seed_in_redis),
            redis: redis.clone(),
            is_named: setup.application.settings.is_named,
        };
        let security = Security::new(settings, stores, setup.problems);
        super::initialize(&security, setup, Into::into);
        setup.extensions.principal = security.system();
        Some(Arc::new(Self(Arc::new(security))))
    }
}
