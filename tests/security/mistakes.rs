//! A mistake in a guard must not leave open what it was meant to protect.

use crate::support::{App, assert_contains, output};

crate::trials![
    a_path_rule_that_nearly_matches_stops_the_start,
    a_path_rule_that_matches_nothing_gets_a_warning,
    a_misspelt_pointcut_with_roles_stops_the_start,
    a_misspelt_table_with_a_guard_stops_the_start,
    a_misnamed_variable_for_a_servers_url_stops_the_start
];

fn shop() -> App {
    let app = App::new(
        "[app.security]\nusers.ada.password = 'lovelace'\n\
         [beans.front]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\n\
         functions.look-up.route = 'GET /admin/rooms/{id}'\nfunctions.perform.route = 'GET /api/reports/all'\n\
         [beans.fronts]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nprofile = 'other'",
    );
    app.write("static/private/index.html", "<p>");
    app
}

/// Returns the exit code and the problems of a check, with these settings added.
fn check(app: &App, settings: &str) -> (i32, String) {
    app.write("application.toml", settings);
    let (code, _, problems) = output(&mut app.command(&["check", "--server.context-path=/shop"]));
    (code, problems)
}

fn guard(path: &str) -> String {
    format!("[[app.security.paths]]\npath = '{path}'\nroles = ['admin']\n")
}

fn a_path_rule_that_nearly_matches_stops_the_start() {
    let app = shop();
    for (written, meant) in [
        ("/admn/**", "/admin/**"),
        ("/Admin/room/*", "/admin/rooms/*"),
        ("/admin", "/admin/**"),
        ("/admin/*", "/admin/**"),
        ("/shop/admin/**", "/admin/**"),
        ("/reports/**", "/api/reports/**"),
        ("/privat/**", "/private/**"),
        ("/actuatr/**", "/actuator/**"),
    ] {
        let (code, problems) = check(&app, &guard(written));
        assert_eq!(code, 1, "{written}");
        assert_contains(&problems, &format!("error[unmatched-rule]: the rule for `{written}`"));
        assert_contains(&problems, &format!("did you mean `{meant}`?"));
    }
    for right in [
        "/**",
        "/admin/**",
        "/admin/rooms/7",
        "/**/all",
        "/private/",
        "/actuator/health/db",
        "/openapi.json",
    ] {
        assert_eq!(check(&app, &guard(right)), (0, String::new()), "{right}");
    }
}

fn a_path_rule_that_matches_nothing_gets_a_warning() {
    let app = shop();
    let open_on_purpose = "[[app.security.paths]]\npath = '/admin/**'\nroles = []\n";
    let fallback = "[beans.stock]\nsource = 'handler.wasm'\n";
    for settings in [
        guard("/billing/**"),
        guard("/admn/**") + open_on_purpose,
        guard("/admn/**") + fallback,
    ] {
        crate::support::guests::write_guests(&app.path(""), &settings);
        let (code, problems) = check(&app, &settings);
        assert_eq!(code, 0, "{problems}");
        assert_contains(&problems, "warning[unmatched-rule]");
    }
    assert_eq!(check(&app, &(guard("/billing/**") + fallback)), (0, String::new()));
}

fn a_misspelt_pointcut_with_roles_stops_the_start() {
    let app = shop();
    let rule = |pointcut: &str, advice: &str| format!("[[app.advice]]\npointcut = '{pointcut}'\n{advice}\n");
    let with_all_beans = "[beans.fronts]\nprofile = 'default'\n";
    for (settings, fix) in [
        (rule("bean(frnt)", "roles = ['admin']"), "`front` in place of `frnt`"),
        (
            rule("execution(perfom)", "roles = ['admin']") + with_all_beans,
            "`perform` in place of `perfom`",
        ),
    ] {
        let (code, problems) = check(&app, &settings);
        assert_eq!(code, 1, "{problems}");
        assert_contains(&problems, "error[unmatched-pointcut]");
        assert_contains(&problems, fix);
    }
    // The first is for another profile's bean, and the second guards nothing.
    for settings in [
        rule("bean(fronts)", "roles = ['admin']"),
        rule("bean(frnt)", "logged = true"),
    ] {
        let (code, problems) = check(&app, &settings);
        assert_eq!(code, 0, "{problems}");
        assert_contains(&problems, "warning[unmatched-pointcut]");
    }
}

fn a_misspelt_table_with_a_guard_stops_the_start() {
    let app = shop();
    for (settings, meant) in [
        ("[bean.front.functions.perform]\nroles = ['admin']", "beans"),
        ("[bean.front]\nroles = ['admin']", "beans"),
        ("[ap.security]\nform = true", "app"),
    ] {
        let (code, problems) = check(&app, settings);
        assert_eq!(code, 1, "{settings}");
        assert_contains(&problems, &format!("did you mean `{meant}`?"));
    }
    for own_table in ["[api.security]\nkey = 'a'", "[map]\nzoom = 3"] {
        assert_eq!(check(&app, own_table), (0, String::new()), "{own_table}");
    }
}

fn a_misnamed_variable_for_a_servers_url_stops_the_start() {
    let app = shop();
    let check = |variable: &str| output(app.command(&["check"]).env(variable, "postgres://127.0.0.1:1/shop"));
    for (variable, meant) in [
        ("APP_DATASOURCE_URI", "APP_DATASOURCE_URL"),
        ("APP_DATSOURCE_URL", "APP_DATASOURCE_URL"),
        ("APP_DATABASE_URL", "APP_DATASOURCE_URL"),
        ("APP_REDIS_URI", "APP_REDIS_URL"),
    ] {
        let (code, _, problems) = check(variable);
        assert_eq!(code, 1, "{variable}");
        assert_contains(&problems, &format!("did you mean {meant}?"));
    }
    app.write("application.toml", "app.datasource.url = '${APP_DATABASE_URL}'");
    assert_eq!(check("APP_DATABASE_URL").0, 0);
}
