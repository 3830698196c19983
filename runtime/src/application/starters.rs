//! The built-in features that every application starts with. Each does nothing until a bean needs it.

use std::sync::Arc;

use super::Builder;
use super::settings::Settings;
use crate::context::{Bootstrap, Extensions, Initializer, Service};
use crate::diagnostics::BoxError;
use crate::environment::Properties;
use crate::starters::background::Background;
use crate::starters::cache::Caches;
use crate::starters::call_log::CallLogs;
use crate::starters::data::Data;
use crate::starters::retry::Retries;
use crate::starters::scheduling::Scheduler;
use crate::starters::security::Security;
use crate::starters::stub::Stub;
use crate::starters::web::Web;

/// Those that are nothing but a service. They stop in this order.
struct Services;

impl Initializer for Services {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        let services: [Arc<dyn Service>; 5] = [
            Arc::new(Scheduler::default()),
            Arc::new(Background::default()),
            Arc::new(CallLogs),
            Arc::new(Retries),
            Arc::new(Caches::default()),
        ];
        extensions.services.extend(services);
        Ok(())
    }
}

pub(super) fn built_in(settings: &Settings, builder: &Builder, security: &Security) -> [Box<dyn Initializer>; 5] {
    let app = &settings.app;
    [
        Box::new(Stub),
        Box::new(Web::new(
            app.web,
            settings.server.clone(),
            builder.web.clone(),
            security.clone(),
        )),
        Box::new(security.clone()),
        Box::new(Services),
        Box::new(Data::new(
            builder.inputs.manifest_folder(),
            &app.data,
            &app.datasource,
            &app.datasources,
            &app.keyvalue,
        )),
    ]
}
