//! `tenants.allow`: the most that a tenant's manifest may grant. It is among the parts of each `Account`.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::host::Origin;
use crate::environment::Located;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Ceilings {
    /// The origins that tenants may grant in `allow.http`.
    pub(super) http: Vec<Origin>,
    /// Folders of the host that tenants may read. They name them by their absolute paths.
    pub files: Vec<Located<PathBuf>>,
    /// The registries, or the repositories in them, from which tenants may take components by digest.
    pub registries: Vec<String>,
    /// The URLs that tenants may name as `app.security.jwt.jwks`.
    pub key_sets: Vec<String>,
    /// Whether tenants may grant `allow.passwords`, which takes much memory and time.
    pub(super) passwords: bool,
}
