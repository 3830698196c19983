//! What replicas of an application would not share.

use wasmboot_config::diagnostics::{display_path, quoted_list};
use wasmboot_core::context::{Bean, Context, Function, Replication};
use wasmboot_core::plan::Scope;
use wasmboot_core::plan::interfaces::WEBSOCKETS;

/// `None` if they could share nothing. It comes with whether the services at least share all that they keep.
pub(super) fn what_stays_local(context: &Context) -> Option<(Vec<String>, bool)> {
    let mut replication = Replication::default();
    let named = |is_meant: &dyn Fn(&std::sync::Arc<Bean>) -> bool| {
        let beans = context
            .beans()
            .filter(|bean| !bean.definition.bodies.is_empty() && is_meant(bean));
        Some(quoted_list(beans.map(|bean| bean.name()))).filter(|names| !names.is_empty())
    };
    let kinds = [
        (
            "memory in the singletons",
            named(&|bean| matches!(bean.definition.scope, Scope::Singleton | Scope::Application)),
        ),
        (
            "instance for a session of",
            named(&|bean| bean.definition.scope.name() == "session"),
        ),
        (
            "events for the listeners of",
            named(&|bean| Function::all_of(bean).any(|function| function.settings.listen.is_some())),
        ),
        (
            "WebSockets for the broadcasts of",
            named(&|bean| bean.host_imports().any(|import| import == WEBSOCKETS)),
        ),
    ];
    replication.local.extend(
        kinds
            .into_iter()
            .filter_map(|(what, names)| Some(format!("{what} {}", names?))),
    );
    for bean in context.beans() {
        let folders = bean.definition.grants.writable_folders();
        replication.local.extend(
            folders.map(|folder| format!("files in {}, which `{}` writes", display_path(&folder), bean.name())),
        );
    }
    let of_beans = replication.local.len();
    context
        .services()
        .for_each(|service| service.replicate(context, &mut replication));
    let is_harmless = replication.local.len() == of_beans;
    replication.is_possible.then_some((replication.local, is_harmless))
}
