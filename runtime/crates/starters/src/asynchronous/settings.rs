//! The function key `asynchronous`.

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::Located;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AsyncFunctionSettings {
    /// Returns at once, and makes the call in the background.
    pub asynchronous: Located<bool>,
}
