//! Starts an application as a tenant: refuses the keys that are the host's, and puts the host's values in their place.

use std::num::NonZeroU32;
use std::sync::Arc;

use super::Terms;
use wasmboot_actuator::ManagementSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Cursor, Located, Size, View, uniform};
use wasmboot_config::tenancy::Tenancy;
use wasmboot_core::application::Settings;
use wasmboot_data::{DataSettings, SourceSettings};
use wasmboot_starters::scheduling::Agenda;
use wasmboot_web::{Mount, ServerSettings};

/// Tables that are the host's, each with the keys in it that a tenant may set all the same.
const OF_THE_HOST: [(&str, &[&str]); 7] = [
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
];

pub struct Lodging {
    pub tenancy: Arc<Tenancy>,
    pub terms: Arc<Terms>,
    /// The host's, with the tenant's context path.
    pub server: ServerSettings,
    pub mount: Arc<Mount>,
    pub has_template: bool,
    pub shows_metrics: bool,
    /// Whether the host's data is temporary, as in a test.
    pub is_temporary: bool,
    /// Its warnings are not repeated each time it wakes.
    pub is_first_start: bool,
    /// Where its schedules stood when it went dormant.
    pub agenda: Agenda,
}

impl wasmboot_core::application::Supervisor for Lodging {
    /// The template is an application of its own too, so it may have the host's keys. They count for nothing here.
    fn restrict(&self, settings: &mut Settings, view: View<'_>, problems: &mut Problems) -> bool {
        self.refuse_keys(view, problems);
        let account = &self.tenancy.account;
        settings.app.name = account.name.to_string();
        settings.is_named = true;
        settings.update(|redis: &mut wasmboot_starters::redis::RedisSettings| *redis = Default::default());
        settings.update(|app: &mut wasmboot_data::DataTables| {
            app.data = DataSettings {
                folder: Some(Located {
                    value: account.databases(),
                    place: None,
                }),
                // Its own folder is then temporary already, but not a database that the host grants.
                temporary: self.is_temporary && self.terms.datasources.values().any(|source| !source.url.is_empty()),
            };
            app.datasource = self.source("default", &app.datasource);
            for name in self.terms.datasources.keys().filter(|name| *name != "default") {
                app.datasources.entry(name.clone()).or_default();
            }
            for (name, source) in &mut app.datasources {
                *source = self.source(name, source);
            }
        });
        settings.update(|server: &mut ServerSettings| *server = self.server(std::mem::take(server)));
        settings.update(|management| *management = ManagementSettings::of_a_tenant(self.shows_metrics));
        !problems.iter().any(|problem| problem.code == "refused") && !self.tenancy.has_given_up_reading()
    }

    fn reports_warnings(&self) -> bool {
        self.is_first_start
    }
}

impl Lodging {
    fn refuse_keys(&self, view: View<'_>, problems: &mut Problems) {
        let mut refuse = |table: Cursor<'_>, allowed: &[&str], fix: &str| {
            for (key, found) in table.leaves() {
                let is_allowed = key.elements().first().is_some_and(|first| {
                    // A variable spells one name as several words.
                    allowed
                        .iter()
                        .any(|name| uniform(name) == uniform(first) || uniform(name) == key.squashed())
                });
                if !is_allowed && !self.tenancy.fence.is_of_the_template(&found.property.place) {
                    let problem = Problem::error("refused", format!("a tenant cannot set `{}.{key}`", table.key));
                    problems.push(problem.at(&found.property.key_place).fix(fix));
                }
            }
        };
        for (table, allowed) in OF_THE_HOST {
            refuse(view.at(table), allowed, "remove it; the host decides this");
        }
        let fix = "remove it; the host grants data sources, in `tenants.datasources`";
        refuse(view.at("app.datasource"), &["migrations", "baseline"], fix);
        let named = view.at("app.datasources");
        for name in named.names() {
            let allowed: &[&str] = if self.terms.datasources.contains_key(&name) {
                &["migrations", "baseline"]
            } else {
                &[]
            };
            refuse(named.named(&name), allowed, fix);
        }
        for name in named
            .names()
            .into_iter()
            .filter(|name| !self.terms.datasources.contains_key(name))
        {
            if let Some(bare) = named
                .named(&name)
                .value()
                .filter(|found| !self.tenancy.fence.is_of_the_template(&found.property.place))
            {
                problems.push(
                    Problem::error("refused", format!("the host has not granted a data source `{name}`"))
                        .at(&bare.property.key_place)
                        .fix(fix),
                );
            }
        }
        for key in ["app.scan", "app.import"].into_iter().filter(|_| self.has_template) {
            let written = view.at(key);
            let first = written
                .value()
                .or_else(|| written.leaves().first().map(|(_, found)| *found));
            if let Some(found) = first.filter(|found| !self.tenancy.fence.is_of_the_template(&found.property.place)) {
                let problem = Problem::error("refused", format!("`{key}` would take the place of the template's"));
                problems.push(
                    problem
                        .at(&found.property.key_place)
                        .fix("name each of the tenant's own beans in [beans.NAME]"),
                );
            }
        }
    }

    /// Of what the tenant has written, only what concerns its migrations is kept.
    fn source(&self, name: &str, written: &SourceSettings) -> SourceSettings {
        let mut source = self.terms.datasources.get(name).cloned().unwrap_or_default();
        let own = |text: &str| text.replace("{tenant}", self.tenancy.name());
        // Without the place, whose line is the host's.
        source.url = Located {
            value: own(&source.url),
            place: None,
        };
        source.username = source.username.as_deref().map(own);
        source.migrations = written.migrations.clone();
        source.baseline = written.baseline.clone();
        self.tenancy.secrets.add_from_url(&source.url);
        source
            .password
            .iter()
            .for_each(|password| self.tenancy.secrets.add(password));
        source
    }

    fn server(&self, written: ServerSettings) -> ServerSettings {
        let (mut server, bounds) = (self.server.clone(), self.tenancy.bounds());
        (server.cors, server.csrf, server.locale_parameter) = (written.cors, written.csrf, written.locale_parameter);
        (server.templates, server.files, server.openapi) = (written.templates, written.files, written.openapi);
        server.frame_ancestors = written.frame_ancestors;
        server.session.timeout = written.session.timeout;
        let secure = server
            .session
            .cookie
            .secure
            .filter(|is_secure| *is_secure)
            .or(written.session.cookie.secure);
        (server.session.cookie, server.session.cookie.secure) = (written.session.cookie, secure);
        if self.mount.hidden_cookie() == Some(&server.session.cookie.name) {
            server.session.cookie.name.value.insert_str(0, "TENANT_");
        }
        server.ssl = Default::default();
        server.limits.requests = NonZeroU32::MAX;
        server.limits.buffered = Size(server.limits.buffered.0.min(bounds.memory));
        let handles = u32::try_from(bounds.handles).ok().and_then(NonZeroU32::new);
        server.websocket.max = server.websocket.max.min(handles.unwrap_or(NonZeroU32::MAX));
        server
    }
}
