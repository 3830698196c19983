//! The function keys `returns` and `fails`.

use schemars::JsonSchema;
use serde::Deserialize;

use wasmboot_config::environment::Located;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct StubFunctionSettings {
    /// For a stub: the result, in WAVE.
    pub returns: Option<Located<String>>,
    /// For a stub: the call fails with this message.
    pub fails: Option<String>,
}
