//! Decides what a statement may do. A connection is shared, so a bean's statement must leave nothing on it. No
//! statement may reach another file or the process's memory.

use rusqlite::ffi;
use rusqlite::hooks::{AuthAction, AuthContext};

/// The pragmas whose argument changes nothing beyond the transaction.
const HARMLESS_PRAGMAS: [&str; 11] = [
    "table_info",
    "table_xinfo",
    "table_list",
    "index_list",
    "index_info",
    "index_xinfo",
    "foreign_key_list",
    "foreign_key_check",
    "integrity_check",
    "quick_check",
    "defer_foreign_keys",
];
/// The further pragmas that a tenant's migration may set. They lift no limit, and its connection is closed afterwards.
const SCHEMA_PRAGMAS: [&str; 6] = [
    "application_id",
    "foreign_keys",
    "legacy_alter_table",
    "optimize",
    "recursive_triggers",
    "user_version",
];
/// Even reading these pragmas reveals the host's folders.
const REVEALING_PRAGMAS: [&str; 3] = ["database_list", "data_store_directory", "temp_store_directory"];
/// The first loads a native library, and the second takes and returns pointers.
const UNSAFE_FUNCTIONS: [&str; 2] = ["load_extension", "fts3_tokenizer"];

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Author {
    #[default]
    Bean,
    Migration,
    Host,
}

pub(super) fn is_allowed(context: AuthContext<'_>, author: Author, is_confined: bool) -> bool {
    let is_among = |names: &[&str], name: &str| names.iter().any(|known| known.eq_ignore_ascii_case(name));
    let is_migration = author == Author::Migration;
    match context.action {
        // VACUUM attaches a file too.
        AuthAction::Attach { .. } => false,
        // An ATTACH whose file name is not a literal arrives as an unknown action.
        AuthAction::Unknown { code, .. } => code != ffi::SQLITE_ATTACH,
        AuthAction::Function { function_name } => !is_among(&UNSAFE_FUNCTIONS, function_name),
        _ if author == Author::Host || (is_migration && !is_confined) => true,
        AuthAction::Pragma {
            pragma_name,
            pragma_value,
        } => match pragma_value {
            None => !(is_confined && is_among(&REVEALING_PRAGMAS, pragma_name)),
            Some(_) => {
                is_among(&HARMLESS_PRAGMAS, pragma_name) || (is_migration && is_among(&SCHEMA_PRAGMAS, pragma_name))
            }
        },
        AuthAction::Transaction { .. } => false,
        AuthAction::Savepoint { .. }
        | AuthAction::CreateTempTable { .. }
        | AuthAction::CreateTempView { .. }
        | AuthAction::CreateTempTrigger { .. } => is_migration,
        // `create table temp.t` begins with an insert into the temporary schema.
        AuthAction::Insert { .. } => is_migration || context.database_name != Some("temp"),
        _ => true,
    }
}
