//! `[management]`.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::health::LIVENESS;
use wasmboot_config::environment::{Duration, Located, Size};
use wasmboot_web::Address;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ManagementSettings {
    /// What every endpoint but `health` then needs, as `Authorization: Bearer TOKEN`.
    pub token: Option<Located<String>>,
    pub server: PortSettings,
    pub endpoints: Endpoints,
    pub endpoint: EndpointSettings,
    pub health: Checks,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct PortSettings {
    /// A port of their own for the endpoints, with plain HTTP. 0 is any free one. By default they are on the server's.
    pub port: Option<Located<u16>>,
    /// The address of that port. The default is `server.address`.
    pub address: Option<Address>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Endpoints {
    pub web: WebSettings,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct WebSettings {
    /// The path that the endpoints are below.
    pub base_path: Located<String>,
    pub exposure: Exposure,
}

impl Default for WebSettings {
    fn default() -> Self {
        Self {
            base_path: Located {
                value: "/actuator".to_owned(),
                place: None,
            },
            exposure: Exposure::default(),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Exposure {
    /// The endpoints that are served, or `*` for all.
    pub include: Vec<Located<String>>,
    /// The endpoints that are not served, whatever `include` says.
    pub exclude: Vec<Located<String>>,
}

impl Default for Exposure {
    fn default() -> Self {
        Self {
            include: vec![Located {
                value: "health".to_owned(),
                place: None,
            }],
            exclude: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct EndpointSettings {
    pub health: HealthSettings,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct HealthSettings {
    /// When the components are shown with their details. A request is authorized by `management.token`.
    pub show_details: Show,
    /// When the components are shown. The default is `show-details`.
    pub show_components: Option<Show>,
    /// Components with a path of their own below `health`. The groups `liveness` and `readiness` are always there.
    pub group: IndexMap<String, GroupSettings>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct GroupSettings {
    /// Its components. The default is all, but for `liveness` and `readiness` just their state.
    pub include: Vec<Located<String>>,
    /// The components that are left out.
    pub exclude: Vec<Located<String>>,
    /// Overrides the endpoint's setting for this group.
    pub show_details: Option<Show>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Show {
    Never,
    #[default]
    WhenAuthorized,
    Always,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Checks {
    /// How long a check may take before it counts as down. 0 is no limit.
    pub timeout: Duration,
    pub diskspace: DiskSettings,
}

impl Default for Checks {
    fn default() -> Self {
        Self {
            timeout: Duration::seconds(3),
            diskspace: DiskSettings::default(),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct DiskSettings {
    /// A path on the disk to check. The default is where the application writes, or else the working folder.
    pub path: Option<Located<PathBuf>>,
    /// The least free space that is healthy.
    pub threshold: Size,
}

impl Default for DiskSettings {
    fn default() -> Self {
        Self {
            path: None,
            threshold: Size(10 << 20),
        }
    }
}

impl ManagementSettings {
    /// Returns the settings for an application whose endpoints only its supervisor asks.
    pub fn supervised(shows_metrics: bool) -> Self {
        let mut endpoints = vec!["scheduledtasks"];
        if shows_metrics {
            endpoints.extend(["metrics", "prometheus"]);
        }
        let mut settings = Self::default();
        for endpoint in endpoints {
            settings.endpoints.web.exposure.include.push(Located {
                value: endpoint.to_owned(),
                place: None,
            });
        }
        settings.endpoint.health.show_details = Show::Always;
        settings
    }

    /// A test has no Redis, so a group that includes it gets a member that is up for as long as the application is.
    pub(crate) fn replace_redis_check(&mut self) {
        for group in self.endpoint.health.group.values_mut() {
            for name in group.include.iter_mut().filter(|name| name.value == "redis") {
                name.value = LIVENESS.to_owned();
            }
        }
    }
}
