//! The state that replicas of an application would not share.

use wasmboot_config::diagnostics::{display_path, quoted_list};

use crate::context::Context;
use crate::plan::{Definition, Scope};
use crate::starter::Description;

/// Each item completes "Each replica has its own…".
pub(super) fn local_state(context: &Context, description: &Description) -> Vec<String> {
    let mut state = Vec::new();
    let mut add_beans = |what: &str, has_it: fn(&Definition) -> bool| {
        let components = context.beans().filter(|bean| !bean.definition.bodies.is_empty());
        let names = quoted_list(
            components
                .filter(|bean| has_it(&bean.definition))
                .map(|bean| bean.name()),
        );
        if !names.is_empty() {
            state.push(format!("{what} {names}"));
        }
    };
    add_beans("memory in the singletons", |bean| {
        matches!(bean.scope, Scope::Singleton | Scope::Application)
    });
    add_beans("events for the listeners of", |bean| {
        bean.functions.values().any(|function| function.listen.is_some())
    });
    state.extend_from_slice(&description.replica_state);
    for bean in context.beans() {
        for folder in bean.definition.grants.writable_folders() {
            state.push(format!(
                "files in {}, which `{}` writes",
                display_path(&folder),
                bean.name()
            ));
        }
    }
    state.extend_from_slice(&description.unshared_state);
    state
}
