//! A reference to a bean's function that the server calls.

use std::fmt;
use std::sync::{Arc, Weak};

use crate::responses::HttpError;
use wasmboot_core::context::{Bean, Context, RouteReport};
use wasmboot_sandbox::{FunctionId, Type};

/// A function that requests go to. It holds its bean weakly, since the context holds both the bean and the server.
#[derive(Clone)]
pub struct HandlerFunction {
    bean: Weak<Bean>,
    pub function: FunctionId,
    pub bean_name: Arc<str>,
    pub function_name: String,
    pub(crate) returns_result: bool,
}

impl HandlerFunction {
    pub fn new(bean: &Arc<Bean>, function: FunctionId) -> Self {
        Self {
            bean: Arc::downgrade(bean),
            function,
            bean_name: bean.definition.name.clone(),
            function_name: bean.definition.world.exported(function).0.to_owned(),
            returns_result: matches!(bean.signature(function).result, Some(Type::Result(_))),
        }
    }

    /// Returns that function of each bean that exports the interface, in the beans' order.
    pub fn all(context: &Context, interface: &str, function: &str) -> Vec<Self> {
        let mut beans = context.exporting(interface);
        beans.sort_by_key(|bean| bean.definition.order());
        let find = |bean: &Arc<Bean>| {
            let function = bean.definition.world.exported_function(interface, function)?;
            Some(Self::new(bean, function))
        };
        beans.iter().filter_map(find).collect()
    }

    /// Fails with a 503 once the application has closed.
    pub fn bean(&self) -> Result<Arc<Bean>, HttpError> {
        let bean = self.bean.upgrade();
        bean.ok_or_else(|| HttpError::overloaded("the application has closed"))
    }

    pub(crate) fn report(&self, method: &str, path: &str) -> RouteReport {
        RouteReport {
            method: method.to_owned(),
            path: path.to_owned(),
            bean: self.bean_name.to_string(),
            function: self.function_name.clone(),
        }
    }
}

impl fmt::Display for HandlerFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` of `{}`", self.function_name, self.bean_name)
    }
}
