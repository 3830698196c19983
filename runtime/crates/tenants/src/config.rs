//! A tenant's settings: refuses the keys that are the host's, and puts the host's values in their place.
//!
//! The host's values go into the bound settings and not into the tenant's properties, so no placeholder can reach them.

use std::num::NonZeroU32;
use std::sync::Arc;

use wasmboot_actuator::ManagementSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Cursor, Found, Key, Located, Size, View, uniform};
use wasmboot_config::policy::Policy;
use wasmboot_core::application::{Settings, Supervisor};
use wasmboot_data::{DataSettings, DataTables, SourceSettings};
use wasmboot_starters::redis::RedisSettings;
use wasmboot_web::{Mount, ServerSettings};

use crate::settings::Entitlements;

/// The tables that are the host's, each with the keys in it that a tenant may still set.
const HOST_TABLES: [(&str, &[&str]); 8] = [
    (
        "server",
        &[
            "cors",
            "csrf",
            "frame-ancestors",
            "locale-parameter",
            "templates",
            "static",
            "openapi",
            "session",
        ],
    ),
    ("server.session", &["timeout", "cookie"]),
    ("management", &[]),
    ("tenants", &[]),
    ("logging", &["level"]),
    ("app.redis", &[]),
    ("app.data", &[]),
    ("app.limits", &[]),
];

/// The keys that a tenant may set in a data source that it has been granted.
const DATA_SOURCE_KEYS: &[&str] = &["migrations", "baseline"];

/// What the host decides for one start of a tenant.
pub(crate) struct TenantConfig {
    pub policy: Arc<Policy>,
    pub entitlements: Arc<Entitlements>,
    /// The host's settings, with the tenant's context path.
    pub server: ServerSettings,
    pub mount: Arc<Mount>,
    pub has_template: bool,
    pub shows_metrics: bool,
    /// Whether the host's data is temporary, as in a test.
    pub is_temporary: bool,
    /// Warnings are logged at a version's first start, and not each time that it wakes.
    pub is_first_start: bool,
}

impl Supervisor for TenantConfig {
    fn restrict(&self, settings: &mut Settings, view: View<'_>, problems: &mut Problems) -> bool {
        for (table, allowed) in HOST_TABLES {
            self.refuse_keys(view.at(table), allowed, "remove it; the host decides this", problems);
        }
        self.refuse_data_sources(view, problems);
        if self.has_template {
            self.refuse_replacing_template(view, problems);
        }

        settings.app.name = self.policy.name().to_owned();
        settings.is_named = true;
        settings.update(|redis: &mut RedisSettings| *redis = RedisSettings::default());
        settings.update(|data: &mut DataTables| self.restrict_data(data));
        settings.update(|server: &mut ServerSettings| *server = self.server_settings(std::mem::take(server)));
        settings.update(|management| *management = ManagementSettings::supervised(self.shows_metrics));

        let is_refused = problems.iter().any(|problem| problem.code == "refused");
        !is_refused && !self.policy.is_start_aborted()
    }

    fn reports_warnings(&self) -> bool {
        self.is_first_start
    }
}

impl TenantConfig {
    /// The template is also an application of its own, so it may have the host's keys. They are ignored, not refused.
    fn is_set_by_tenant(&self, found: &Found<'_>) -> bool {
        let confinement = self.policy.confinement();
        !confinement.is_some_and(|confinement| confinement.is_in_template(&found.property.place))
    }

    fn refuse_keys(&self, table: Cursor<'_>, allowed: &[&str], fix: &str, problems: &mut Problems) {
        for (key, found) in table.leaves() {
            if !starts_with_any(&key, allowed) && self.is_set_by_tenant(&found) {
                let problem = Problem::error("refused", format!("a tenant cannot set `{}.{key}`", table.key));
                problems.push(problem.at(&found.property.key_place).fix(fix));
            }
        }
    }

    fn refuse_data_sources(&self, view: View<'_>, problems: &mut Problems) {
        const FIX: &str = "remove it; the host grants data sources, in `tenants.datasources`";
        self.refuse_keys(view.at("app.datasource"), DATA_SOURCE_KEYS, FIX, problems);
        let sources = view.at("app.datasources");
        for name in sources.names() {
            let source = sources.named(&name);
            if self.entitlements.datasources.contains_key(&name) {
                self.refuse_keys(source, DATA_SOURCE_KEYS, FIX, problems);
                continue;
            }
            // An empty table has a value and no keys.
            if let Some(found) = source.value().filter(|found| self.is_set_by_tenant(found)) {
                let problem = Problem::error("refused", format!("the host has not granted a data source `{name}`"));
                problems.push(problem.at(&found.property.key_place).fix(FIX));
            }
            self.refuse_keys(source, &[], FIX, problems);
        }
    }

    /// A list comes whole from one source, so a tenant's would drop the template's beans.
    fn refuse_replacing_template(&self, view: View<'_>, problems: &mut Problems) {
        for key in ["app.scan", "app.import"] {
            let list = view.at(key);
            let first = list.value().or_else(|| list.leaves().first().map(|(_, found)| *found));
            if let Some(found) = first.filter(|found| self.is_set_by_tenant(found)) {
                let problem = Problem::error("refused", format!("`{key}` would take the place of the template's"));
                let fix = "name each of the tenant's own beans in [beans.NAME]";
                problems.push(problem.at(&found.property.key_place).fix(fix));
            }
        }
    }

    fn restrict_data(&self, tables: &mut DataTables) {
        let granted = &self.entitlements.datasources;
        tables.data = DataSettings {
            folder: Some(Located {
                value: self.policy.account.databases(),
                place: None,
            }),
            // The tenant's own folder is then temporary already, but a database that the host grants is not.
            temporary: self.is_temporary && granted.values().any(|source| !source.url.is_empty()),
        };
        tables.datasource = self.data_source("default", &tables.datasource);
        for name in granted.keys().filter(|name| *name != "default") {
            tables.datasources.entry(name.clone()).or_default();
        }
        for (name, source) in &mut tables.datasources {
            *source = self.data_source(name, source);
        }
    }

    /// The granted data source, with only the settings for migrations from what the tenant has written.
    fn data_source(&self, name: &str, written: &SourceSettings) -> SourceSettings {
        let mut source = self.entitlements.datasources.get(name).cloned().unwrap_or_default();
        let insert_name = |text: &str| text.replace("{tenant}", self.policy.name());
        // It has no place, since a problem would then quote a line of the host's manifest.
        source.url = Located {
            value: insert_name(&source.url),
            place: None,
        };
        source.username = source.username.as_deref().map(insert_name);
        source.migrations = written.migrations.clone();
        source.baseline = written.baseline.clone();
        self.policy.secrets.add_from_url(&source.url);
        if let Some(password) = &source.password {
            self.policy.secrets.add(password);
        }
        source
    }

    fn server_settings(&self, written: ServerSettings) -> ServerSettings {
        let mut server = self.server.clone();
        server.cors = written.cors;
        server.csrf = written.csrf;
        server.frame_ancestors = written.frame_ancestors;
        server.locale_parameter = written.locale_parameter;
        server.templates = written.templates;
        server.files = written.files;
        server.openapi = written.openapi;
        server.session.timeout = written.session.timeout;

        let host_requires_secure = server.session.cookie.secure == Some(true);
        let cookie = &mut server.session.cookie;
        *cookie = written.session.cookie;
        if host_requires_secure {
            cookie.secure = Some(true);
        }
        if self.mount.hidden_cookie() == Some(&cookie.name) {
            cookie.name.value.insert_str(0, "TENANT_");
        }

        // The host's server does TLS, and `tenants.limits.calls` limits the requests.
        server.ssl = Default::default();
        server.limits.requests = NonZeroU32::MAX;
        let limits = &self.policy.limits;
        server.limits.buffered = Size(server.limits.buffered.0.min(limits.memory));
        let handles = u32::try_from(limits.handles).ok().and_then(NonZeroU32::new);
        server.websocket.max = server.websocket.max.min(handles.unwrap_or(NonZeroU32::MAX));
        server
    }
}

fn starts_with_any(key: &Key, names: &[&str]) -> bool {
    let Some(first) = key.elements().first() else {
        return false;
    };
    // A variable spells one name as several words.
    let matches = |name: String| name == uniform(first) || name == key.squashed();
    names.iter().map(|name| uniform(name)).any(matches)
}
