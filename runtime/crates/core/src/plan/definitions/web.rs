//! The tables of a definition that say how it takes part in HTTP. The web starter acts on them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use wasmboot_config::environment::{Duration, Flat, Located};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct FilterSettings {
    /// Patterns of the paths that it filters. The default is all.
    pub paths: Vec<Located<String>>,
    /// Patterns of the paths that it leaves alone.
    pub exclude: Vec<Located<String>>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ClientSettings {
    /// What comes before each request's path. `allow.http` must cover it.
    pub url: Located<String>,
    /// The longest that a whole exchange may take. 0 is no limit.
    pub timeout: Duration,
    /// The longest that connecting may take.
    pub connect_timeout: Duration,
    /// Headers for every request.
    pub headers: Flat<String>,
}

impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            url: Located::default(),
            timeout: Duration::seconds(10),
            connect_timeout: Duration::seconds(5),
            headers: Flat::default(),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct SocketSettings {
    /// The pattern of the WebSocket's path.
    pub path: String,
    /// The event that the function handles.
    pub on: SocketEvent,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum SocketEvent {
    Open,
    #[default]
    Message,
    Close,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ParameterSettings {
    /// The part of the request. `body` is the whole body, and `field` one member of it. `principal` is the caller's name.
    pub from: Option<Origin>,
    /// Its name there, if that is not the parameter's.
    pub name: Option<String>,
    /// Its value when the request has none.
    pub default: Option<Located<String>>,
    /// Free keys and values, for pointcuts and aspects to read.
    pub annotations: Flat<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Origin {
    Path,
    Query,
    Header,
    Cookie,
    Body,
    Field,
    Principal,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RuleSettings {
    /// A parameter, or a field inside one: `cart.items.quantity`. Lists and options are passed through.
    pub field: String,
    /// The least number; for a string, a list or an upload, the least length.
    pub min: Option<String>,
    /// The greatest number or length.
    pub max: Option<String>,
    /// A regular expression that the whole text must match.
    pub pattern: Option<String>,
    /// The text must be an e-mail address.
    pub email: bool,
    /// The text must hold more than white space, and must not be null.
    pub not_blank: bool,
    /// An option of an option may be absent, but not null.
    pub not_null: bool,
    /// `min` and `max` bound each item of a list, and not the list.
    pub each: bool,
    /// What the client is told, or the key of that in the message bundles.
    pub message: Option<String>,
}
