//! Suggests the fix for a key or a value that belongs to another tool, or is in the wrong table.

use crate::diagnostics::{nearest, quoted_list};
use crate::environment::{Key, RESERVED_TABLES, uniform};

/// Spring's name for a key, and wasmboot's.
const FOREIGN_NAMES: [(&str, &str); 17] = [
    ("secured", "roles"),
    ("pre-authorize", "roles"),
    ("roles-allowed", "roles"),
    ("host", "address"),
    ("bind", "address"),
    ("class", "source"),
    ("path", "source"),
    ("path", "route"),
    ("method", "route"),
    ("init-method", "init"),
    ("destroy-method", "destroy"),
    ("lazy-init", "lazy"),
    ("cacheable", "cache"),
    ("scheduled", "schedule"),
    ("async", "asynchronous"),
    ("key-store", "certificate"),
    ("dir", "folder"),
];

pub(super) fn for_unknown_key(table: &Key, name: &str, fields: &[&str]) -> String {
    let renamed = FOREIGN_NAMES
        .iter()
        .find(|(foreign, own_name)| uniform(foreign) == uniform(name) && fields.contains(own_name));
    let elements = Vec::from_iter(table.elements().iter().map(String::as_str));
    match (&elements[..], renamed.map(|(_, own_name)| *own_name)) {
        (["beans", index], _) if index.parse::<u32>().is_ok() => {
            "beans are a table by name, and no list: write [beans.NAME]".to_owned()
        }
        (_, Some(own_name)) => format!("the key for that is `{own_name}`"),
        (["server"], _) if name == "servlet" => "leave `servlet.` out".to_owned(),
        (["app"] | ["beans", _], _) if name == "port" || RESERVED_TABLES.contains(&name) => {
            let header = if name == "port" { "server" } else { name };
            format!("it stands below [{table}], and so belongs to that; put it below [{header}]")
        }
        _ if let Some(field) = nearest(name, fields.iter().copied()) => format!("did you mean `{field}`?"),
        (["beans", _], _) => format!(
            "for a setting of the bean's own, write config.{name}; or use one of {}",
            quoted_list(fields)
        ),
        _ if fields.is_empty() => format!("remove it; `{table}` has no keys"),
        _ => format!("remove it, or use one of {}", quoted_list(fields)),
    }
}

/// The fix for a single value where a table belongs.
pub(super) fn for_single_value(table: &Key) -> String {
    let key = match table.elements() {
        [beans, _] if beans == "beans" => "source",
        [logging, level] if logging == "logging" && level == "level" => "root",
        _ => "KEY",
    };
    format!("set the keys below it: `{table}.{key} = …`")
}

/// The fix for a value that is not one of its key's choices, nor similar to one.
pub(super) fn for_unknown_choice(key: &Key) -> &'static str {
    match key.elements() {
        [beans, _, role] if beans == "beans" && role == "role" => {
            "choose one of those; for who may call it, the key is `roles`"
        }
        _ => "choose one of those",
    }
}
