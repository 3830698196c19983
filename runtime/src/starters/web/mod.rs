//! Serves HTTP, once a bean exports `wasi:http/incoming-handler` or `app.web` asks for it.

mod dispatch;
mod mounts;
mod server;
mod settings;

use std::sync::Arc;

use async_trait::async_trait;

pub(crate) use settings::{ServerSettings, WebType};

use crate::context::{Bootstrap, Context, DefinitionPostProcessor, Extensions, Initializer, Server, ServerFactory};
use crate::diagnostics::{BoxError, Problems};
use crate::environment::{Order, Properties};
use crate::plan::{Definition, Definitions, Scope};
use crate::sandbox::Name;
use mounts::Mounts;

const HANDLER: &str = "wasi:http/incoming-handler@0.2.0";

#[derive(Clone)]
pub(crate) struct Web {
    /// `app.web`.
    pub chosen: Option<WebType>,
    pub settings: ServerSettings,
}

impl Initializer for Web {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        extensions.server = Some(Arc::new(self.clone()));
        Ok(())
    }
}

impl Web {
    fn web_type(&self, definitions: &[&Definition]) -> WebType {
        let has_handler = definitions.iter().any(|definition| definition.exports(HANDLER));
        self.chosen
            .unwrap_or(if has_handler { WebType::Blocking } else { WebType::None })
    }
}

impl ServerFactory for Web {
    fn is_needed(&self, definitions: &[&Definition]) -> bool {
        self.web_type(definitions) != WebType::None
    }

    fn add_to(&self, extensions: &mut Extensions) {
        extensions.definition_post_processor(FreshHandlers);
    }

    fn plan(&self, context: &Context, problems: &mut Problems) -> Option<Box<dyn Server>> {
        let mounts = Mounts::new(context, problems);
        let web_type = self.web_type(&context.beans().map(|bean| &*bean.definition).collect::<Vec<_>>());
        (web_type != WebType::None)
            .then(|| Box::new(server::HttpServer::new(web_type, self.settings.clone(), mounts)) as _)
    }
}

/// A stock handler expects a new instance for each request, as every other host gives it.
struct FreshHandlers;

#[async_trait]
impl DefinitionPostProcessor for FreshHandlers {
    fn order(&self) -> Order {
        Order::Priority(i32::MIN)
    }

    async fn process_definitions(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        let handler = Name::new(HANDLER);
        for bean in definitions.beans().to_vec() {
            if bean.scope.is_none()
                && !bean.fixed
                && bean
                    .exports
                    .iter()
                    .any(|export| handler.is_compatible(&Name::new(export)))
            {
                definitions.default_scope(&bean.name, Scope::Request);
            }
        }
        Ok(())
    }
}
