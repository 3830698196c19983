//! Tenants' templates and expressions.

use super::clerks::{CLERK, perform};
use super::platform::{Platform, WEB, assert_other_tenant_is_served, refusal};
use crate::support::{assert_contains, get};

crate::trials![
    a_tenants_views_render_as_the_hosts_do,
    hostile_templates_are_contained,
    a_template_that_cannot_be_parsed_stops_only_its_tenant,
    hostile_expressions_are_contained,
];

/// An expression that the parser accepts, and that allocates 4 GB in one step of the engine.
const HUGE: &str = "(['xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx'] * 99999999) ~ ''";
const RESOURCE_ERROR: &str = "nested too deeply, or takes more than its share of `tenants.limits.memory`";

fn a_tenants_views_render_as_the_hosts_do() {
    let platform = Platform::new("");
    let page = "{% extends 'layout.html' %}{% block main %}{{ fullName }} {{ age + 1 }}{{ email }} {{ t('hi', request.query.to) }} \
                {{ url('/a/{id}', id=7) }} {{ csrf_token() | length }}{% endblock %}";
    for tenant in ["ann", "bob"] {
        let write = |file: &str, text: &str| platform.0.write(&format!("tenants/{tenant}/{file}"), text);
        platform.tenant(tenant, WEB);
        write("templates/page.html", page);
        write(
            "templates/layout.html",
            &format!("{tenant}: {{% block main %}}{{% endblock %}}"),
        );
        write("templates/thief.html", "{% include '../../../app.toml' %}");
        write("messages.properties", "hi=Hi, {0}!");
        write("static/note.txt", tenant);
    }
    let mut host = platform.serve();
    for tenant in ["ann", "bob", "ann"] {
        let expected = format!("{tenant}: &lt;b&gt;&quot;Ada&quot;&lt;&#x2f;b&gt; 37 Hi, you! /{tenant}/a/7 86");
        assert_eq!(
            get(host.address, &format!("/{tenant}/page?view=page&to=you")),
            (200, expected)
        );
        assert_eq!(
            get(host.address, &format!("/{tenant}/note.txt")),
            (200, tenant.to_owned())
        );
    }
    for view in ["thief", "../../../app.toml"] {
        assert_eq!(get(host.address, &format!("/ann/page?view={view}")).0, 500);
    }
    assert_contains(&host.wait_for("`thief`"), "template not found");
    assert_ne!(get(host.address, "/ann/..%2Fapp.toml").0, 200);
}

fn hostile_templates_are_contained() {
    let repeat = |count: u32, step: &str, end: &str| {
        format!(
            "{{% set ns = namespace(v=[0], s='x') %}}{{% for i in range({count}) %}}{{% set {step} %}}{{% endfor %}}{end}"
        )
    };
    let templates = [
        (
            "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}".to_owned(),
            "`tenants.limits.timeout`",
        ),
        (
            "{% set n = 99999999 %}{{ [[0] * n] * n == [[0] * n] * n }}".to_owned(),
            "`tenants.limits.timeout`",
        ),
        (repeat(60, "ns.s = ns.s ~ ns.s", ""), RESOURCE_ERROR),
        (repeat(1, "ns.v = ns", "{{ ns }}"), RESOURCE_ERROR),
        (repeat(99_999, "ns.v = [ns.v]", "{{ ns.v }}"), RESOURCE_ERROR),
        ("{{ 'x' * age * 50000 }}".to_owned(), "`tenants.limits.value-size`"),
        (
            "{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}".to_owned(),
            "recursion limit",
        ),
        ("{{ t('echo', 'x' * 100000) }}".to_owned(), "could be longer"),
    ];
    let platform = Platform::new("limits = { timeout = '4s', memory = '64MiB', value-size = '1MiB' }");
    platform.tenant("rogue", WEB);
    platform.0.write(
        "tenants/rogue/messages.properties",
        format!("echo={}", "{0}".repeat(10_000)),
    );
    platform.0.write(
        "tenants/rogue/templates/honest.html",
        "{% for i in range(1000) %}{{ age }}{% endfor %}",
    );
    for (at, (text, _)) in templates.iter().enumerate() {
        platform.0.write(&format!("tenants/rogue/templates/v{at}.html"), text);
    }
    let mut host = platform.serve();
    for (at, (_, error)) in templates.iter().enumerate() {
        assert_eq!(get(host.address, &format!("/rogue/page?view=v{at}")).0, 500);
        assert_contains(&host.wait_for(&format!("`v{at}`")), error);
        assert_eq!(get(host.address, "/rogue/page?view=honest"), (200, "36".repeat(1000)));
        assert_other_tenant_is_served(host.address);
    }
}

fn a_template_that_cannot_be_parsed_stops_only_its_tenant() {
    let templates = [
        ("typo", "fine\n{% if %}".to_owned(), "page.html:2"),
        (
            "deep",
            format!("{{{{ {}1 }}}}", "-".repeat(1_000_000)),
            "nested too deeply",
        ),
        ("huge", format!("{{{{ {HUGE} }}}}"), "`tenants.limits."),
    ];
    let platform = Platform::new("limits.memory = '64MiB'");
    for (tenant, text, _) in &templates {
        platform
            .tenant(tenant, WEB)
            .0
            .write(&format!("tenants/{tenant}/templates/page.html"), text);
    }
    let mut host = platform.serve();
    for (tenant, _, error) in templates {
        assert_contains(&refusal(&mut host, tenant), error);
    }
    assert_other_tenant_is_served(host.address);
}

fn hostile_expressions_are_contained() {
    let when = |text: &str| format!("{CLERK}when.expression = \"{text}\"\n[shop]\nsize = 3");
    let listen = |text: &str| {
        format!("{CLERK}scope = 'pooled'\nfunctions.hear.listen = {{ event = 'news', condition = \"{text}\" }}")
    };
    let platform = Platform::new("limits = { timeout = '4s', memory = '64MiB' }");
    platform
        .tenant("on", &when("property('shop.size') > 2 and property('shop.colour', 'red') == 'red'"))
        .tenant("off", &format!("{WEB}{}", when("property('shop.size') > 3")))
        .tenant("huge", &when(HUGE))
        .tenant("listener", &listen("'yes' in event"))
        .tenant("endless", &listen("[[event] * 99999999] * 2 == [[event] * 99999999] * 2 and [[[event] * 99999999] * 99999999] == [[[event] * 99999999] * 99999999]"));
    let mut host = platform.serve();
    assert_eq!(perform(host.address, "on", "say here"), "here");
    assert_eq!(get(host.address, "/off/do?script=").0, 404);
    assert_contains(&refusal(&mut host, "huge"), "`tenants.limits.");
    assert_eq!(
        perform(
            host.address,
            "listener",
            "publish news [fail no] | publish news [say yes it is]"
        ),
        ""
    );
    host.wait_for("yes it is");
    let (status, text) = super::clerks::attempt(host.address, "endless", "publish news [say it]");
    assert!(status >= 500, "{status} {text}");
    assert_other_tenant_is_served(host.address);
}
