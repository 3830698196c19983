//! Keys that ask for protection which wasmboot would not give, or for a database that it would not use. Ignoring such a
//! key fails open, so it stops the start. Most are Spring's.

use crate::plan::Schema;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Cursor, Found, Key, RESERVED_TABLES, Variable, View, boolean};
use wasmboot_config::files::format_1;

struct Rule {
    /// A `*` stands for any part of a key.
    keys: &'static [&'static str],
    /// The values that ask for no protection. An empty value is always harmless.
    harmless: &'static [&'static str],
    /// The key that gives what is asked for, if it is set.
    replacement: Option<&'static str>,
    /// Completes "wasmboot does not read KEY, so …".
    effect: &'static str,
    fix: &'static str,
}

const PEM_FILES: [&str; 2] = ["server.ssl.certificate", "server.ssl.certificate-private-key"];

/// The first rule that matches a key applies.
const RULES: [Rule; 16] = [
    Rule {
        keys: &["server.ssl.client-auth", "server.ssl.trust*"],
        harmless: &["none"],
        replacement: None,
        effect: "clients' certificates would not be checked",
        fix: "have a proxy in front check them, and remove this key",
    },
    Rule {
        keys: &[
            "server.ssl.ciphers*",
            "server.ssl.enabled-protocols*",
            "server.ssl.protocol",
        ],
        harmless: &["tls"],
        replacement: None,
        effect: "TLS would not be limited to these",
        fix: "remove this key; wasmboot speaks TLS 1.2 and 1.3, with AEAD ciphers only",
    },
    Rule {
        keys: &[
            "server.ssl.*",
            "server.tls.*",
            "server.https.*",
            "security.require-ssl",
            "server.require*ssl",
            "server.require*tls",
            "server.require*https",
            "server.force*ssl",
            "server.force*tls",
            "server.force*https",
        ],
        harmless: &["false"],
        replacement: Some("server.ssl.certificate"),
        effect: "it would serve plain HTTP",
        fix: "name PEM files in `server.ssl.certificate` and `server.ssl.certificate-private-key`; \
              `openssl pkcs12 -in STORE.p12 -nodes` prints both from a key store",
    },
    Rule {
        keys: &["management.server.ssl.*", "management.ssl.*"],
        harmless: &["false", "none"],
        replacement: None,
        effect: "the management port would not have this TLS",
        fix: "keep that port on a private address, or behind a proxy with TLS, and remove this key",
    },
    Rule {
        keys: &["spring.security.*", "security.paths*", "security.users.*"],
        harmless: &[],
        replacement: None,
        effect: "it would protect nothing",
        fix: "set up logins in `app.security.users` or `app.security.jwt`, say who may do what in \
              `app.security.paths`, and remove this key",
    },
    Rule {
        keys: &["management.security.*", "management.endpoint.*.roles*"],
        harmless: &["false"],
        replacement: Some("management.token"),
        effect: "the endpoints would not ask for it",
        fix: "set `management.token`, or write a rule in `app.security.paths` and remove this key",
    },
    Rule {
        keys: &[
            "management.endpoints.enabled-by-default",
            "management.endpoints.access.*",
            "management.endpoint.*.access",
            "management.endpoint.*.enabled",
            "management.endpoint.*.show-values",
            "management.endpoint.*keys-to-sanitize*",
        ],
        harmless: &["true", "unrestricted", "always"],
        replacement: None,
        effect: "an exposed endpoint would not be limited",
        fix: "leave the endpoint out with `management.endpoints.web.exposure.exclude`, and remove this key",
    },
    Rule {
        keys: &["springdoc.api-docs.enabled", "springdoc.swagger-ui.enabled"],
        harmless: &["true"],
        replacement: Some("server.openapi.enabled"),
        effect: "the API's description would be served",
        fix: "set `server.openapi.enabled`",
    },
    Rule {
        keys: &["server.servlet.session.cookie.secure"],
        harmless: &["false"],
        replacement: Some("server.session.cookie.secure"),
        effect: "the session's cookie could be sent without TLS",
        fix: "leave `servlet.` out",
    },
    Rule {
        keys: &["server.servlet.session.cookie.same-site"],
        harmless: &["lax", "none"],
        replacement: Some("server.session.cookie.same-site"),
        effect: "the session's cookie would be sent from other sites' links",
        fix: "leave `servlet.` out",
    },
    Rule {
        keys: &["server.servlet.session.timeout", "spring.session.timeout"],
        harmless: &["30m"],
        replacement: Some("server.session.timeout"),
        effect: "sessions would not end after this time",
        fix: "set `server.session.timeout`",
    },
    Rule {
        keys: &[
            "spring.datasource.*url",
            "spring.r2dbc.url",
            "app.datasource.*jdbc-url",
            "app.datasource.host",
        ],
        harmless: &[],
        replacement: Some("app.datasource.url"),
        effect: "the data would go to a local SQLite file",
        fix: "set `app.datasource.url`, or the variable APP_DATASOURCE_URL",
    },
    Rule {
        keys: &[
            "spring.data.redis.url",
            "spring.data.redis.host",
            "spring.redis.url",
            "spring.redis.host",
            "app.redis.host",
        ],
        harmless: &[],
        replacement: Some("app.redis.url"),
        effect: "each replica would keep its own sessions and caches",
        fix: "set `app.redis.url`, or the variable APP_REDIS_URL",
    },
    Rule {
        keys: &[
            "spring.data.redis.ssl*",
            "spring.redis.ssl*",
            "app.redis.ssl*",
            "app.redis.tls*",
            "app.datasource.ssl*",
            "app.datasource.tls*",
            "app.datasources.*.ssl",
            "app.datasources.*.sslmode",
        ],
        harmless: &["false", "disable"],
        replacement: None,
        effect: "the connection could be without TLS",
        fix: "ask for TLS in the URL, with `rediss://` or `?sslmode=verify-full`, and remove this key",
    },
    Rule {
        keys: &["spring.profiles.active*", "spring.profiles.include*"],
        harmless: &["default"],
        replacement: Some("app.profiles.active"),
        effect: "that profile's settings would not apply",
        fix: "set `app.profiles.active`, or the variable APP_PROFILES_ACTIVE",
    },
    Rule {
        keys: &[
            "spring.config.import*",
            "spring.config.*location*",
            "spring.application.json",
        ],
        harmless: &[],
        replacement: None,
        effect: "the settings in it would not apply",
        fix: "use `app.config.import` or the variable APP_JSON, and remove this key",
    },
];

/// The tables that the rules' keys are in.
const TABLES: [&str; 8] = [
    "server",
    "management",
    "spring",
    "springdoc",
    "security",
    "app.datasource",
    "app.datasources",
    "app.redis",
];

pub(super) fn check(view: View<'_>, schema: &Schema, problems: &mut Problems) {
    for table in TABLES {
        let table = view.at(table);
        for (below, found) in table.leaves() {
            let key = table.key.join(&below);
            if let Some(rule) = violated_rule(view, &key, found) {
                let message = format!("wasmboot does not read `{}`, so {}", found.property.name, rule.effect);
                problems.push(refusal(message, found, rule.fix));
            }
        }
    }
    check_security_variables(view, schema, problems);
    check_misspelt_variables(view, problems);
    check_url_variables(view, schema, problems);
}

fn refusal(message: String, found: Found<'_>, fix: &str) -> Problem {
    let problem = Problem::error("unsupported-setting", message).at(&found.property.key_place);
    format_1::downgrade_to_warning(problem.fix(fix))
}

/// A variable does not say where the elements of its key end, so keys are compared without separators.
fn matches(pattern: &str, squashed: &str) -> bool {
    let pattern = pattern.replace(['.', '-'], "");
    match pattern.split_once('*') {
        Some((start, end)) => squashed.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == squashed,
    }
}

fn violated_rule(view: View<'_>, key: &Key, found: Found<'_>) -> Option<&'static Rule> {
    let squashed = key.squashed();
    let matches_any = |patterns: &[&str]| patterns.iter().any(|pattern| matches(pattern, &squashed));
    let rule = RULES.iter().find(|rule| matches_any(rule.keys))?;
    let text = view.resolve(found).unwrap_or_else(|_| found.property.text.clone());
    let value = match boolean(&text) {
        Ok(flag) => flag.to_string(),
        Err(_) => text.trim().to_lowercase(),
    };
    let asks_for_nothing = value.is_empty() || rule.harmless.contains(&value.as_str());
    let is_switched_off = ["server.ssl", "management.server.ssl"].iter().any(|table| {
        let enabled = || view.get(&format!("{table}.enabled")).ok().flatten();
        matches_any(&[&format!("{table}.*")]) && enabled().is_some_and(|text| boolean(&text) == Ok(false))
    });
    // Spring's switch for the probes, which are always there, limits nothing.
    let is_supported = matches_any(&PEM_FILES) || matches_any(&["management.endpoint.health.probes.enabled"]);
    let is_replaced = rule.replacement.is_some_and(|key| is_set(view, key));
    if is_supported || asks_for_nothing || is_switched_off || is_replaced || is_read_by_the_application(view, key) {
        return None;
    }
    Some(rule)
}

/// A value that does not resolve is set too, and has a problem of its own.
fn is_set(view: View<'_>, key: &str) -> bool {
    match view.get(key) {
        Ok(value) => value.is_some_and(|text| !text.trim().is_empty()),
        Err(_) => true,
    }
}

/// Whether a placeholder names the key, or a bean may read it.
fn is_read_by_the_application(view: View<'_>, key: &Key) -> bool {
    let squashed = key.squashed();
    let table = key.uniform().into_iter().next().unwrap_or_default();
    let may_belong_to_bean = !RESERVED_TABLES.contains(&table.as_str());
    if may_belong_to_bean && view.at("beans").child(&table).exists() {
        return true;
    }
    for (other_key, property) in view.sources().flat_map(|source| source.properties()) {
        if property
            .placeholder_keys()
            .any(|name| Key::parse(name).squashed() == squashed)
        {
            return true;
        }
        let is_grant = || {
            ["allowconfig", "allowenv"]
                .iter()
                .any(|grant| other_key.squashed().contains(grant))
        };
        let mut prefixes = property.text.split(',').map(|prefix| Key::parse(prefix).squashed());
        if may_belong_to_bean
            && is_grant()
            && prefixes.any(|prefix| !prefix.is_empty() && squashed.starts_with(&prefix))
        {
            return true;
        }
    }
    false
}

fn key_of_variable(table: &Cursor<'_>, variable: &Variable<'_>) -> Key {
    variable
        .words
        .iter()
        .fold(table.key.clone(), |key, word| key.child(word))
}

/// Binding reports no unknown variables, since most belong to other programs. One below `app.security` is a misspelt
/// protective key.
fn check_security_variables(view: View<'_>, schema: &Schema, problems: &mut Problems) {
    let table = view.at("app.security");
    for variable in table.variables() {
        let key = key_of_variable(&table, &variable);
        if !schema.has_key(&key) && !is_read_by_the_application(view, &key) {
            let message = format!(
                "wasmboot does not read `{}`, so it would protect nothing",
                variable.found.property.name
            );
            let fix = "correct its name; `wasmboot properties` lists the keys of `app.security`";
            problems.push(refusal(message, variable.found, fix));
        }
    }
}

/// Other programs have variables in these tables too, so a variable is refused only if it is one edit away from a
/// protective key.
fn check_misspelt_variables(view: View<'_>, problems: &mut Problems) {
    const PROTECTIVE_KEYS: [&str; 11] = [
        "server.address",
        "server.frame-ancestors",
        "server.openapi.enabled",
        "server.session.cookie.same-site",
        "server.session.cookie.secure",
        "server.session.timeout",
        "server.trusted-proxies",
        "management.endpoints.web.exposure.exclude",
        "management.server.address",
        "management.server.port",
        "management.token",
    ];
    for table in ["server", "management"].map(|table| view.at(table)) {
        for variable in table.variables() {
            let key = key_of_variable(&table, &variable);
            let squashed = key.squashed();
            let is_near = |intended: &&str| strsim::osa_distance(&squashed, &Key::parse(intended).squashed()) <= 1;
            let Some(intended) = PROTECTIVE_KEYS.into_iter().find(is_near) else {
                continue;
            };
            let is_numbered = squashed.ends_with(|c: char| c.is_ascii_digit());
            let is_read = view.at(intended).exists() || is_read_by_the_application(view, &key);
            if !is_numbered && !is_read {
                let message = format!(
                    "wasmboot does not read `{}`, so `{intended}` would keep its default",
                    variable.found.property.name
                );
                let fix = format!("did you mean {}?", intended.replace(['.', '-'], "_").to_uppercase());
                problems.push(refusal(message, variable.found, &fix));
            }
        }
    }
}

/// Refuses a variable that was probably meant to set a server's URL, such as APP_DATASOURCE_URI or APP_DATABASE_URL, while
/// that URL is not set.
fn check_url_variables(view: View<'_>, schema: &Schema, problems: &mut Problems) {
    const URL_WORDS: [&str; 5] = ["url", "uri", "dsn", "connectionstring", "connection"];
    const SERVERS: [(&str, &[&str], &str); 2] = [
        (
            "app.datasource.url",
            &["datasource", "database", "db"],
            "the data would go to a local SQLite file",
        ),
        (
            "app.redis.url",
            &["redis"],
            "each replica would keep its own sessions and caches",
        ),
    ];
    let table = view.at("app");
    for variable in table.variables() {
        let key = key_of_variable(&table, &variable);
        let squashed = key.squashed();
        for (intended, names, effect) in SERVERS {
            let is_synonym = |name: &&str| URL_WORDS.iter().any(|word| squashed == format!("app{name}{word}"));
            let is_meant =
                names.iter().any(is_synonym) || strsim::osa_distance(&squashed, &Key::parse(intended).squashed()) == 1;
            if is_meant
                && !schema.has_key(&key)
                && !variable.found.property.text.trim().is_empty()
                && !view.at(intended).exists()
                && !is_read_by_the_application(view, &key)
            {
                let message = format!("wasmboot does not read `{}`, so {effect}", variable.found.property.name);
                let fix = format!("did you mean {}?", intended.replace('.', "_").to_uppercase());
                problems.push(refusal(message, variable.found, &fix));
            }
        }
    }
}
