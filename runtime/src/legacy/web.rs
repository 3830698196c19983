#![allow(unused_imports)]

use std::sync::Arc;

use wasmboot_config::diagnostics::*;
use wasmboot_config::environment::*;
use wasmboot_core::application::*;
use wasmboot_core::context::*;
use wasmboot_core::plan::interfaces::*;
use wasmboot_core::starter::*;
use wasmboot_starters::metrics::Metrics;
use wasmboot_starters::redis::Redis;
use wasmboot_starters::traces::Tracer;
use wasmboot_web::{KeptPort, Mount, Router, ServerSettings, Web, WebExtensions, WebRegistry, WebType};

#[derive(Debug, Clone, Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AppKeys {
    /// Whether there is a server. By default there is one if a bean has a route or exports an HTTP handler.
    pub web: Option<WebType>,
}

pub struct WebStarter(Arc<WebRegistry>);

impl Starter for WebStarter {
    const NAME: &str = "web";
    const TABLE: &str = "server";
    const PHASE: i32 = 30;
    type Settings = ServerSettings;
    type BeanSettings = ();
    type FunctionSettings = ();

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.table::<AppKeys>("app");
        declaration.provides::<WebRegistry>(|starter| Some(starter.0.clone()));
        declaration.implementing_keys(&["request"]);
        declaration.privileged_exports(&[FILTER, ERROR_HANDLER]);
        declaration.package(|settings, contents| {
            let server: &ServerSettings = settings.get();
            contents
                .confined
                .insert(contents.path_or(&server.files.location, "static"));
            contents.read.insert(contents.path_or(&server.templates, "templates"));
            // Certificates and their keys are never taken.
            let kept_out = [
                &server.multipart.location,
                &server.ssl.certificate,
                &server.ssl.certificate_private_key,
            ];
            contents.written.extend(kept_out.into_iter().filter_map(path_in_file));
        });
    }

    fn new(settings: &Self::Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let mut extensions = setup.service::<WebExtensions>().as_deref().cloned().unwrap_or_default();
        extensions.kept_port = setup.service::<KeptPort>();
        extensions.mount = setup.service::<Mount>();
        extensions.router = setup.service::<dyn Router>();
        let web = Web::new(setup.settings::<AppKeys>().web, settings.clone(), extensions);
        let registry = web.registry.clone();
        super::initialize(&web, setup, |name| match name {
            // What a middleware passes on goes to the rest of the server's chain.
            HANDLER_0_3 => HostImport::only_for(name, |bean| bean.settings.filter.is_some()),
            _ => name.into(),
        });
        Some(Arc::new(Self(Arc::new(registry))))
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        let mut add = |what: &str, has_it: fn(&Bean) -> bool| {
            let beans = context
                .beans()
                .filter(|bean| !bean.definition.bodies.is_empty() && has_it(bean));
            let names = quoted_list(beans.map(|bean| bean.name()));
            if !names.is_empty() {
                description.replica_state.push(format!("{what} {names}"));
            }
        };
        add("instance for a session of", |bean| {
            bean.definition.scope.name() == "session"
        });
        add("WebSockets for the broadcasts of", |bean| {
            bean.host_imports().any(|import| import == WEBSOCKETS)
        });
    }
}
