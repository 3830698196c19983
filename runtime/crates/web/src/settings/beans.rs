//! The keys of a bean and of a function that say how they take part in HTTP.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use wasmboot_config::environment::{Duration, Flat, Located, Shorthand};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct BeanSettings {
    /// The path under which an HTTP handler is served. The default is `/`.
    pub mount: Option<Located<String>>,
    /// What comes before the path of each of its routes and WebSockets.
    pub prefix: Option<Located<String>>,
    /// The requests that it filters. This makes a filter of a `wasi:http` handler. A single value is the paths.
    pub filter: Option<Shorthand<FilterSettings>>,
    /// The server that a bean of the `http` factory talks to. A single value is the URL.
    pub client: Option<Shorthand<ClientSettings>>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct FunctionSettings {
    /// Serves the function at methods and a path pattern, such as `GET /orders/{id}`.
    pub route: Option<Located<String>>,
    /// Makes it the handler of a WebSocket's event. A single value is the path.
    pub websocket: Option<Located<Shorthand<SocketSettings>>>,
    /// For the `http` factory: the method and the path that a call is sent to.
    pub request: Option<Located<String>>,
    /// The status of a success. The default is 200, or 204 without a result.
    pub status: Option<Located<u16>>,
    /// The media types of the bodies that the route takes.
    pub consumes: Vec<Located<String>>,
    /// The media type of its response.
    pub produces: Option<Located<String>>,
    /// The member of a JSON object that holds the request's body, and the result.
    pub envelope: Option<String>,
    /// The template that is rendered with its result.
    pub view: Option<Located<String>>,
    /// The path of the page that shows a browser its wrong input. The default is the route's own.
    pub on_invalid: Option<Located<String>>,
    /// `false` lets other sites' pages send it forms.
    pub csrf: Option<bool>,
    /// The status for the case `NAME` of its error.
    pub errors: IndexMap<String, Located<u16>>,
    /// Where the parameter `NAME` is in a request. A single value is `from`.
    pub params: IndexMap<String, Located<Shorthand<ParameterSettings>>>,
    /// The rules that a request's input must meet.
    pub validate: Vec<Located<RuleSettings>>,
    /// What it does, for the OpenAPI document.
    pub summary: Option<String>,
}

impl FunctionSettings {
    /// An empty `envelope` removes the one that the component's metadata asks for.
    pub(crate) fn envelope(&self) -> Option<&String> {
        self.envelope.as_ref().filter(|key| !key.is_empty())
    }
}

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
    /// The time-out of a whole request and its response. 0 is no limit.
    pub timeout: Duration,
    /// The time-out for connecting.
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
    /// The core claims this key. It is read here only to tell an entry that merely annotates its parameter.
    #[schemars(skip)]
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
    /// The minimum of a number, or the minimum length of a string, a list or an upload.
    pub min: Option<String>,
    /// The maximum number or length.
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
