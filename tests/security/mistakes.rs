//! A mistake in a guard must not leave open what it was meant to protect.

use crate::support::{App, assert_contains, get, output, seal};

crate::trials![
    a_path_rule_that_nearly_matches_stops_the_start,
    a_path_rule_that_matches_nothing_gets_a_warning,
    a_path_rule_that_leaves_the_paths_below_it_open_stops_the_start,
    a_path_rule_for_the_wrong_method_stops_the_start,
    the_last_of_many_path_rules_is_checked,
    a_rule_for_a_folder_guards_its_index_file,
    a_misspelt_exclusion_of_an_endpoint_stops_the_start,
    a_package_of_format_1_starts_despite_these_mistakes,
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

const ADMIN_ROUTES: &str = "[beans.front.functions]\npost.route = 'PUT /admin'\nchange.route = 'GET /admin'\n";

fn guard_methods(path: &str, methods: &str) -> String {
    format!("{}methods = [{methods}]\n", guard(path))
}

fn a_path_rule_that_leaves_the_paths_below_it_open_stops_the_start() {
    let app = shop();
    let console = "[beans.stock]\nsource = 'handler.wasm'\nmount = '/console'\n";
    let fallback = "[beans.stock]\nsource = 'handler.wasm'\n";
    crate::support::guests::write_guests(app.folder(), console);
    let one_room = "[[app.security.paths]]\npath = '/admin/rooms/7'\nroles = []\n";
    for (settings, open, meant) in [
        (guard("/admin"), "/admin/rooms/{id}", "/admin/**"),
        (guard("/admin") + fallback, "/admin/rooms/{id}", "/admin/**"),
        (guard("/admin") + one_room, "/admin/rooms/{id}", "/admin/**"),
        (
            guard("/admin") + &guard_methods("/admin/**", "'PUT'"),
            "/admin/rooms/{id}",
            "/admin/**",
        ),
        (guard("/console") + console, "/console/**", "/console/**"),
        (guard("/console/*") + console, "/console/**", "/console/**"),
        (guard("/actuator"), "/actuator/health/**", "/actuator/**"),
    ] {
        let (code, problems) = check(&app, &(settings.clone() + ADMIN_ROUTES));
        assert_eq!(code, 1, "{settings}");
        assert_contains(&problems, "does not cover the paths below it");
        assert_contains(&problems, &format!("no rule guards `{open}`"));
        assert_contains(&problems, &format!("did you mean `{meant}`?"));
    }
    for settings in [
        guard("/admin") + &guard("/admin/rooms/*") + ADMIN_ROUTES,
        guard("/admin") + "[[app.security.paths]]\npath = '/admin/**'\nroles = []\n" + ADMIN_ROUTES,
        guard("/admin") + ADMIN_ROUTES + "look-up.roles = ['clerk']",
        guard("/admin") + ADMIN_ROUTES + "look-up.route = 'GET /{script}/rooms/{id}'",
        guard_methods("/admin", "'PUT'") + ADMIN_ROUTES,
    ] {
        assert_eq!(check(&app, &settings), (0, String::new()), "{settings}");
    }
}

fn a_path_rule_for_the_wrong_method_stops_the_start() {
    let app = shop();
    for (rule, open) in [
        (guard_methods("/admin/**", "'POST'"), "PUT /admin"),
        (guard_methods("/api/reports/all", "'POST'"), "GET /api/reports/all"),
    ] {
        let (code, problems) = check(&app, &(rule + ADMIN_ROUTES));
        assert_eq!(code, 1, "{problems}");
        assert_contains(&problems, &format!("no rule guards `{open}`"));
    }
    // A rule for another method does not cover what the misspelt one was meant for.
    let (code, problems) = check(
        &app,
        &(guard("/admn/**") + &guard_methods("/admin/**", "'PUT'") + ADMIN_ROUTES),
    );
    assert_eq!(code, 1, "{problems}");
    assert_contains(&problems, "did you mean `/admin/**`?");

    let (code, problems) = check(&app, &guard_methods("/api/**", "'POST', 'DELETE'"));
    assert_eq!(code, 0, "{problems}");
    assert_contains(&problems, "warning[unmatched-rule]");
}

fn the_last_of_many_path_rules_is_checked() {
    let rooms: String = (1..500).map(|room| guard(&format!("/admin/rooms/{room}"))).collect();
    let (code, problems) = check(&shop(), &(rooms + &guard("/api/report/**")));
    assert_eq!(code, 1, "{problems}");
    assert_contains(&problems, "did you mean `/api/reports/**`?");
}

fn a_rule_for_a_folder_guards_its_index_file() {
    let app = shop();
    app.write("application.toml", guard("/private/"));
    let server = app.serve();
    let paths = ["/private/", "/private/index.html"];
    assert_eq!(paths.map(|path| get(server.address, path).0), [401, 401]);
}

fn a_misspelt_exclusion_of_an_endpoint_stops_the_start() {
    let app = shop();
    let exclude = |name: &str| {
        let settings = format!("management.endpoints.web.exposure = {{ include = '*', exclude = '{name}' }}");
        check(&app, &settings)
    };
    let (code, problems) = exclude("evn");
    assert_eq!(code, 1, "{problems}");
    assert_contains(&problems, "did you mean `env`?");
    assert_eq!(exclude("heapdump").0, 0);
}

fn a_package_of_format_1_starts_despite_these_mistakes() {
    let app = shop();
    let manifest = std::fs::read(app.path("app.toml")).unwrap();
    let clerk = std::fs::read(app.path("clerk.wasm")).unwrap();
    let evicts = "[beans.front.functions]\nlook-up.cache = true\nchange.evict = 'fornt'";
    let excludes = "management.endpoints.web.exposure = { include = '*', exclude = 'evn' }";
    for (settings, code) in [
        (&*guard("/admn/**"), "unmatched-rule"),
        (&(guard("/admin") + ADMIN_ROUTES), "unmatched-rule"),
        (&(guard_methods("/admin", "'POST'") + ADMIN_ROUTES), "unmatched-rule"),
        (
            "[[app.advice]]\npointcut = 'bean(frnt)'\nroles = ['admin']",
            "unmatched-pointcut",
        ),
        ("[ap.security]\nform = true", "unknown-key"),
        ("[bean.front]\nroles = ['admin']", "unknown-key"),
        (evicts, "no-such-cache"),
        (excludes, "unknown-endpoint"),
    ] {
        let write_package = |format: u32| {
            let index = format!(r#"{{"format":{format},"name":"a","manifest":"files/app.toml","sources":{{}}}}"#);
            let entries = [
                ("package.json", index.as_bytes()),
                ("files/app.toml", &manifest),
                ("files/application.toml", settings.as_bytes()),
                ("files/clerk.wasm", &clerk),
            ];
            let site = App::new("");
            site.write("old.wapp", seal(format, &entries));
            site
        };
        let site = write_package(1);
        let server = site.serve_with(&["old.wapp"]);
        assert_contains(&server.log, &format!("warning[{code}]"));
        assert_contains(&server.log, "since it was stored in format 1");
        assert_eq!(
            get(server.address, "/api/reports/all?script=say+up"),
            (200, "up".to_owned())
        );

        let (exit_code, _, problems) = output(&mut write_package(2).command(&["check", "old.wapp"]));
        assert_eq!(exit_code, 1, "{settings}");
        assert_contains(&problems, &format!("error[{code}]"));
    }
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
