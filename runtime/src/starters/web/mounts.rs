//! Which handler serves which paths.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use super::HANDLER;
use crate::context::{Bean, Context};
use crate::diagnostics::{Problem, Problems};
use crate::sandbox::{FunctionId, Name, Type};

/// The longest prefix first.
pub(super) struct Mounts(Vec<Mount>);

pub(super) struct Mount {
    /// Without a slash at its end, so it is empty for the root.
    pub prefix: String,
    pub name: String,
    pub bean: Weak<Bean>,
    pub function: FunctionId,
}

impl Mounts {
    pub fn new(context: &Context, problems: &mut Problems) -> Self {
        let handler = Name::new(HANDLER);
        let wired = context
            .beans()
            .flat_map(|bean| bean.wired())
            .filter(|(import, _)| import.is_compatible(&handler));
        let behind_others: HashSet<String> = wired
            .flat_map(|(_, providers)| providers)
            .map(|bean| bean.name().to_owned())
            .collect();
        let mut mounts: Vec<Mount> = Vec::new();
        for bean in context.beans() {
            let written = bean.definition.settings.mount.as_ref();
            // A handler that another one calls must not be reachable around it, unless that is asked for.
            if written.is_none() && (!bean.definition.exports(HANDLER) || behind_others.contains(bean.name())) {
                continue;
            }
            let mount = Mount::new(bean, written.map_or("/", |path| path.as_str()), &mounts);
            let place = written.and_then(|path| path.place.as_ref());
            mounts.extend(problems.keep(mount.map_err(|problem| problem.at(place).at(&bean.definition.place))));
        }
        mounts.sort_by_key(|mount| std::cmp::Reverse(mount.prefix.len()));
        Self(mounts)
    }

    /// The mount of a path, and the rest of the path.
    pub fn find<'a>(&self, path: &'a str) -> Option<(&Mount, &'a str)> {
        self.0.iter().find_map(|mount| {
            let rest = path.strip_prefix(&mount.prefix)?;
            (mount.prefix.is_empty() || rest.is_empty() || rest.starts_with('/')).then_some((mount, rest))
        })
    }

    pub fn routes(&self) -> Vec<(String, String)> {
        self.0
            .iter()
            .map(|mount| (format!("{}/**", mount.prefix), mount.name.clone()))
            .collect()
    }
}

impl Mount {
    fn new(bean: &Arc<Bean>, path: &str, earlier: &[Self]) -> Result<Self, Problem> {
        let name = bean.name();
        let function = bean
            .definition
            .world
            .exported_function(HANDLER, "handle")
            .ok_or_else(|| {
                Problem::error(
                    "invalid-value",
                    format!("`{name}` has a `mount`, but does not export {HANDLER}"),
                )
                .fix("remove `mount`")
            })?;
        let signature = bean.signature(function);
        let is_standard = matches!(signature.params.as_slice(), [Type::Own(request), Type::Own(outparam)]
            if request.name == "incoming-request" && outparam.name == "response-outparam" && signature.result.is_none());
        if !is_standard {
            let message = format!("`{name}` exports {HANDLER}, and its `handle` differs from the standard one");
            return Err(Problem::error("type-mismatch", message)
                .note(format!("found: {signature}"))
                .fix("build it against the unchanged WIT"));
        }
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-._~%@".contains(c);
        if !path.starts_with('/') || !path.chars().all(is_plain) || path.contains("//") {
            return Err(
                Problem::error("invalid-value", format!("`{name}` cannot be mounted at `{path}`"))
                    .fix("write a path such as /api, in the characters of a URL and without a pattern"),
            );
        }
        let prefix = path.trim_end_matches('/').to_owned();
        if let Some(other) = earlier.iter().find(|other| other.prefix == prefix) {
            return Err(Problem::error(
                "route-collision",
                format!("`{name}` and `{}` are both mounted at `{path}`", other.name),
            )
            .fix(format!("give one its own path: mount = \"/{name}\"")));
        }
        Ok(Self {
            prefix,
            name: name.to_owned(),
            bean: Arc::downgrade(bean),
            function,
        })
    }
}
