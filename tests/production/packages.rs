//! `wasmboot package`, and the commands on what it writes.

use std::fs;
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{package_the_shop, succeed};
use crate::support::{
    App, Postgres, Running, WASMBOOT, assert_contains, copy_folder, get, guests, output, repository, seal,
};

crate::trials![
    a_package_has_what_the_application_reads_and_nothing_else,
    packaging_is_reproducible,
    every_command_takes_a_package_and_external_configuration_overrides_it,
    a_damaged_package_is_refused_by_name,
    a_damaged_cache_is_repaired,
    the_components_of_a_package_of_format_1_keep_their_database,
    a_package_of_format_1_keeps_its_own_buckets_in_redis,
    replicas_of_a_package_of_format_1_start_with_different_secrets,
    an_executable_of_format_1_opens_without_its_machine_code,
    a_package_of_format_1_runs_as_an_executable,
    the_shop_runs_from_its_package,
];

/// The application is in the folder `app`, and imports from a folder beside that.
fn project() -> App {
    let project = App::new("");
    for (file, text) in [
        (
            "app/app.toml",
            r#"
            app.name = "My Till"
            app.scan = ["beans"]
            app.import = ["../common"]
            app.package = { include = ["notes.txt"], exclude = ["application-local.*", "beans/mock.wasm"] }
            app.config.import = ["optional:configtree:secrets/", "optional:.env[.properties]"]
            beans.front.functions.perform.route = "GET /do"
            beans.front.allow.datasources = ["default"]
            beans.mock.profile = "mocked"
            beans.mock.allow.datasources = ["default"]
            [beans.actor]
            config = { greeting = "${greeting}", key = "${api.key:none}" }
            allow.files = { "/assets" = { path = "assets", read-only = true }, "/uploads" = "uploads" }
        "#,
        ),
        ("common/app.toml", "[beans.shared]\nsource = 'tally.wasm'"),
        (
            "app/application.yaml",
            "greeting: hello\n---\napp.config.activate.on-profile: cloud & eu & !old\napp.config.import: cloud/more.properties",
        ),
        ("app/cloud/more.properties", "greeting=from the cloud"),
        (
            "app/config/application-prod.toml",
            "db.password = '${DB_PASSWORD}'\n[beans.late]\nsource = '../../common/command.wasm'",
        ),
        ("app/application-local.toml", "greeting = 'local'"),
        ("app/migrations/V1__items.sql", "create table items (id integer)"),
        ("app/templates/page.html", "page"),
        ("app/static/a/b.txt", "static"),
        ("app/static/.well-known/security.txt", "known"),
        ("app/static/.hidden", "hidden"),
        ("app/messages_de.properties", "a=b"),
        ("app/assets/font.txt", "font"),
        ("app/notes.txt", "notes"),
        ("app/uploads/private.txt", "private"),
        ("app/secrets/api/key", "mounted"),
        ("app/.env", "HIDDEN=1"),
        ("app/data/default.txt", "data"),
        ("app/server.key", "key"),
    ] {
        project.write(file, text);
    }
    for (file, guest) in [
        ("app/beans/front", "clerk"),
        ("app/beans/actor", "actor"),
        ("app/beans/mock", "clerk"),
        ("common/tally", "tally"),
        ("common/command", "tally"),
    ] {
        project.write(&format!("{file}.wasm"), guests::guest(guest).unwrap());
    }
    std::os::unix::fs::symlink("../server.key", project.path("app/static/leak")).unwrap();
    project
}

/// Returns a folder that contains only the project's package.
fn packaged() -> App {
    let project = project();
    let site = App::new("");
    fs::remove_file(site.path("app.toml")).unwrap();
    succeed(project.command(&["package", "app", "-o"]).arg(site.path("till.wapp")));
    site
}

fn a_package_has_what_the_application_reads_and_nothing_else() {
    let project = project();
    project.write("app/application-qa.properties", "mail.password=${MAIL:written-out}\nmail.url=smtp://ada:swordfish@${HOST:x}\nmail.other=smtp://ada:${PASS:}@x\nbeans.actor.allow.files./up=static/up");
    let (code, name, log) = output(&mut project.command(&["package", "app", "--greeting.text=x"]));
    assert_eq!((code, name.as_str()), (0, "my-till.wapp\n"), "{log}");
    for warning in [
        "app/static/leak is left out",
        "app/.env is left out",
        "app/static/up is left out",
        "can read `mail.url`",
        "whoever has the package can read `mail.password`",
        "--greeting.text is not stored",
    ] {
        assert_contains(&log, warning);
    }
    assert_eq!(log.matches("packaged-secret").count(), 2, "{log}");
    let mut archive = zip::ZipArchive::new(fs::File::open(project.path("my-till.wapp")).unwrap()).unwrap();
    let files = archive
        .file_names()
        .flatten()
        .filter(|name| !name.ends_with('/'))
        .map(|name| name.replace("files/_/", ""));
    assert_eq!(
        Vec::from_iter(files).join(" "),
        "app.toml application-qa.properties application.yaml assets/font.txt beans/actor.wasm beans/front.wasm beans/mock.wasm cloud/more.properties \
         config/application-prod.toml messages_de.properties migrations/V1__items.sql notes.txt static/.well-known/security.txt static/a/b.txt \
         templates/page.html files/common/app.toml files/common/command.wasm files/common/tally.wasm package.json"
    );
    assert_eq!(archive.by_name("files/_/beans/mock.wasm").unwrap().size(), 0);

    project.write("app/application.toml", "beans.front.scope = 'polled'");
    let before = fs::read(project.path("my-till.wapp")).unwrap();
    assert_contains(
        &output(&mut project.command(&["package", "app"])).2,
        "did you mean `pooled`?",
    );
    assert!(before == fs::read(project.path("my-till.wapp")).unwrap());
}

fn packaging_is_reproducible() {
    let first = project();
    let second = project();
    fs::rename(second.path("app"), second.path("renamed")).unwrap();
    fs::File::open(second.path("renamed/notes.txt"))
        .unwrap()
        .set_modified(std::time::UNIX_EPOCH)
        .unwrap();
    second.write("application.toml", "greeting = 'external'");
    succeed(
        first
            .command(&["package", "-o", "../a.wapp"])
            .current_dir(first.path("app")),
    );
    succeed(
        second
            .command(&["package", "-o", "a.wapp"])
            .arg(second.path("renamed/app.toml")),
    );
    succeed(&mut second.command(&["package", "a.wapp", "-o", "b.wapp"]));
    let [a, b, c] =
        [first.path("a.wapp"), second.path("a.wapp"), second.path("b.wapp")].map(|path| fs::read(path).unwrap());
    assert!(a == b && b == c);
}

fn every_command_takes_a_package_and_external_configuration_overrides_it() {
    let site = packaged();
    let act = |script: &str, more: &[&str]| {
        succeed(
            site.command(&["call", "till.wapp", "actor", &format!("perform(\"{script}\")")])
                .args(more),
        )
    };
    assert_contains(
        &act(
            "config greeting; config key; read /assets/font.txt; write /uploads/new.txt kept",
            &[],
        ),
        "hello; none; font",
    );
    assert_contains(
        &act("config greeting", &["--app.profiles.active=cloud,eu"]),
        "from the cloud",
    );
    assert!(site.path("uploads/new.txt").exists() && site.path("data/default.db").exists());
    site.write("application.toml", "greeting = 'outside'");
    site.write("secrets/api/key", "mounted here");
    assert_contains(&act("config greeting; config key", &[]), "outside; mounted here");
    assert_contains(
        &succeed(&mut site.command(&["env", "till.wapp"])),
        "overrides hello  # till.wapp/application.yaml:1",
    );

    assert_contains(
        &succeed(
            site.command(&["check", "till.wapp", "--app.profiles.active=prod"])
                .env("DB_PASSWORD", "x"),
        ),
        "late (singleton) till.wapp/../common/command.wasm",
    );
    assert_contains(
        &output(&mut site.command(&["check", "till.wapp", "--app.profiles.active=mocked"])).2,
        "till.wapp/beans/mock.wasm is not in the package",
    );
    assert_contains(
        &succeed(&mut site.command(&["build", "till.wapp"])),
        "front till.wapp/beans/front.wasm",
    );
    assert_contains(
        &output(&mut site.command(&["add", "till.wapp", "more"])).2,
        "is a package",
    );
    site.write(
        "tests/smoke.toml",
        "[[test]]\nname = 'serves'\nrequest = 'GET /a/b.txt'\nexpect.status = 200",
    );
    assert_contains(&succeed(&mut site.command(&["test", "till.wapp"])), "1 passed");
    for command in ["run", "dev"] {
        let mut server = Running::serving(site.command(&[command, "till.wapp", "--server.port=0"]));
        assert_eq!(
            ["/a/b.txt", "/do?script=rows+select+*+from+items"].map(|path| get(server.address, path).1),
            ["static", "()"]
        );
        if command == "dev" {
            server.wait_for("Watching for changes");
            let project = project();
            project.write("app/static/a/b.txt", "newer");
            succeed(project.command(&["package", "app", "-o"]).arg(site.path("till.wapp")));
            server.wait_for("Watching for changes");
            assert_eq!(get(server.address, "/a/b.txt").1, "newer");
        }
    }
}

/// Builds a package as docs/packages.md describes the format.
fn sealed(format: u32, entry: &str) -> Vec<u8> {
    let index = br#"{"name":"a","manifest":"files/app.toml","sources":{}}"#;
    seal(format, &[("package.json", index), (entry, b"app.name = 'by-hand'")])
}

fn a_damaged_package_is_refused_by_name() {
    let site = packaged();
    succeed(&mut site.command(&["check", "till.wapp"]));
    let whole = fs::read(site.path("till.wapp")).unwrap();
    let mut random = fastrand::Rng::with_seed(8);
    let refusal = |bytes: &[u8]| {
        site.write("bad.wapp", bytes);
        let (code, _, log) = output(&mut site.command(&["env", "bad.wapp", "app.name"]));
        assert_eq!(code, 1, "{log}");
        log
    };
    for at in (0..12)
        .map(|_| random.usize(..whole.len()))
        .chain([0, whole.len() - 103, whole.len() - 1])
    {
        let mut flipped = whole.clone();
        flipped[at] ^= 0x10;
        for bytes in [&flipped, &whole[..at], &whole[at + 1..]] {
            assert_contains(&refusal(bytes), "the package bad.wapp is damaged");
        }
    }
    assert_contains(&refusal(&sealed(1, "files/../../escaped")), "leads out of it");
    assert_contains(&refusal(&sealed(1, "files/other.toml")), "it lacks files/app.toml");
    assert_contains(
        &refusal(&sealed(3, "files/app.toml")),
        "bad.wapp is of the format 3, and this wasmboot reads 2",
    );
    // An executable is recognized by its last bytes. A later format may change all of those after its number.
    let later = sealed(3, "files/app.toml");
    site.write(
        "program",
        [&b"\x7fELF"[..], &later[..later.len() - 82], &[0xff; 82][..]].concat(),
    );
    assert_contains(
        &output(&mut site.command(&["check", "program"])).2,
        "program is of the format 3",
    );
    site.write("good.wapp", sealed(1, "files/app.toml"));
    assert_eq!(
        succeed(&mut site.command(&["env", "good.wapp", "app.name"])),
        "by-hand\n"
    );
}

fn a_damaged_cache_is_repaired() {
    let site = packaged();
    let greeting = || {
        succeed(
            site.command(&["env", "till.wapp", "greeting"])
                .env("WASMBOOT_CACHE_DIR", site.path("cache"))
                .env("TMPDIR", site.folder()),
        )
    };
    assert_eq!(greeting(), "hello\n");
    let unpacked = fs::read_dir(site.path("cache/packages"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .find(|path| path.is_dir())
        .unwrap();
    for file in ["files/_/app.toml", "files/_/application.yaml"] {
        fs::remove_file(unpacked.join(file)).unwrap();
    }
    fs::write(unpacked.join("files/_/application.yaml"), "greeting: spoilt").unwrap();
    fs::write(unpacked.join("files/_/config/application.toml"), "greeting = 'stray'").unwrap();
    fs::create_dir_all(unpacked.join("files/_/app.toml/in-the-way")).unwrap();
    assert_eq!(greeting(), "hello\n");
    assert!(unpacked.join("files/_/app.toml").is_file());

    // With a folder in place of the lock file, nothing can be unpacked into the cache.
    let lock = unpacked.with_extension("lock");
    fs::remove_file(&lock).and_then(|()| fs::create_dir(&lock)).unwrap();
    assert_eq!(greeting(), "hello\n");
}

fn the_shop_runs_from_its_package() {
    let site = tempfile::tempdir().unwrap();
    package_the_shop(&site.path().join("shop.wapp"), &[]);
    copy_folder(&repository().join("components/shop/tests"), &site.path().join("tests"));
    let wasmboot = |arguments: &[&str]| {
        output(
            Command::new(WASMBOOT)
                .args(arguments)
                .current_dir(&site)
                .env("PATH", ""),
        )
    };
    assert_contains(&wasmboot(&["test", "shop.wapp"]).1, "6 passed");
    assert_contains(
        &wasmboot(&["check", "shop.wapp", "--app.profiles.active=polyglot"]).2,
        "shop.wapp/polyglot/card is not in the package",
    );
}

const TWO_CLERKS: &str = "beans.near.source = 'clerk.wasm'\nbeans.far.source = 'oci://127.0.0.1:1/clerk:1'";

/// `more` is inserted at the start of the package's index.
fn package_of_clerks(format: u32, more: &str) -> Vec<u8> {
    let index = format!(
        r#"{{{more}"name":"a","manifest":"files/app.toml","sources":{{"oci://127.0.0.1:1/clerk:1":"components/a.wasm"}}}}"#
    );
    let clerk = guests::guest("clerk").unwrap();
    seal(
        format,
        &[
            ("package.json", index.as_bytes()),
            ("files/app.toml", TWO_CLERKS.as_bytes()),
            ("files/clerk.wasm", &clerk),
            ("components/a.wasm", &clerk),
        ],
    )
}

fn the_components_of_a_package_of_format_1_keep_their_database() {
    let site = App::new("");
    site.write("old.wapp", package_of_clerks(1, ""));
    succeed(&mut site.command(&["package", "old.wapp", "-o", "again.wapp"]));
    for (package, bean) in [("old.wapp", "near"), ("old.wapp", "far"), ("again.wapp", "near")] {
        let call = ["call", package, bean, r#"perform("rows select 7 as n")"#];
        assert_eq!(succeed(&mut site.command(&call)), "ok(\"(n=7)\")\n");
    }

    site.write("new.wapp", package_of_clerks(2, r#""format":2,"#));
    let (code, report, errors) = output(&mut site.command(&["check", "new.wapp"]));
    assert_eq!(code, 1);
    for bean in ["near", "far"] {
        assert_contains(&format!("{report}{errors}"), &format!("error[needs-grant]: `{bean}`"));
    }
}

fn replicas_of_a_package_of_format_1_start_with_different_secrets() -> Result<(), String> {
    let postgres = Postgres::without_password()?;
    let url = format!("--app.datasource.url={}", postgres.url());
    let manifest = "[beans.doorman]\nsource = 'doorman.wasm'\nrole = 'infrastructure'\nallow = { passwords = true, tokens = true }";
    let package = seal(
        1,
        &[
            (
                "package.json",
                br#"{"name":"a","manifest":"files/app.toml","sources":{}}"#,
            ),
            ("files/app.toml", manifest.as_bytes()),
            ("files/doorman.wasm", &guests::guest("doorman+authenticator").unwrap()),
        ],
    );
    let sites = [App::new(""), App::new("")];
    let [first, second] = sites.each_ref().map(|site| {
        site.write("old.wapp", &package);
        Running::serving(site.command(&["run", "old.wapp", "--server.port=0", &url]))
    });
    let has_warned = |server: Running| server.stop().contains("would reject each other's tokens");
    assert_eq!([first, second].map(has_warned), [false, true]);
    Ok(())
}

/// Release 0.1.0 wrote an executable as its own program followed by a package that also has machine code. Only the
/// package is ever read, so a few bytes stand in for the program.
fn an_executable_of_format_1_opens_without_its_machine_code() {
    let clerk = guests::guest("clerk").unwrap();
    let machine_code = format!("compiled/{}", blake3::hash(&clerk));
    let package = seal(
        1,
        &[
            (&machine_code, b"\x7fELF, compiled by another version of wasmtime"),
            // Format 2 would need UTF-8 here, and a grant for the database.
            (
                "files/app.toml",
                b"title = 'Caf\xe9'\nbeans.clerk.source = 'clerk.wasm'",
            ),
            ("files/clerk.wasm", &clerk),
            (
                "package.json",
                br#"{"name":"old","manifest":"files/app.toml","sources":{}}"#,
            ),
        ],
    );
    let site = App::new("");
    site.write(
        "old",
        [&b"\x7fELF, the program of release 0.1.0"[..], &package].concat(),
    );

    succeed(&mut site.command(&["package", "old", "-o", "again.wapp"]));
    for application in ["old", "again.wapp"] {
        assert_eq!(succeed(&mut site.command(&["env", application, "title"])), "Café\n");
        let call = ["call", application, "clerk", r#"perform("rows select 7 as n")"#];
        assert_eq!(succeed(&mut site.command(&call)), "ok(\"(n=7)\")\n");
    }
    let again = zip::ZipArchive::new(fs::File::open(site.path("again.wapp")).unwrap()).unwrap();
    assert!(again.index_for_name(&machine_code).is_none());
}

/// The package is one that release 0.1.0 wrote.
fn a_package_of_format_1_runs_as_an_executable() {
    let stored = repository().join("tests/cases/stored/migrations-in-a-package-of-format-1/old.base64");
    let encoded: String = fs::read_to_string(stored).unwrap().split_whitespace().collect();
    let site = App::new("");
    site.write("old.wapp", STANDARD.decode(encoded).unwrap());
    succeed(&mut site.command(&["package", "old.wapp", "--executable", "-o", "program"]));

    succeed(Command::new(site.path("program")).current_dir(site.folder()));
    // Under format 2 the migration would fail, since its `${name}` has no value.
    let database = rusqlite::Connection::open(site.path("data/default.db")).unwrap();
    let greeting: String = database
        .query_one("select * from greetings", [], |row| row.get(0))
        .unwrap();
    assert_eq!(greeting, "Hello ${name}");
}

fn a_package_of_format_1_keeps_its_own_buckets_in_redis() -> Result<(), String> {
    let redis = crate::support::Server::redis()?;
    redis.redis_cli(&["hset", "application:keyvalue:default", "n", "7"]);
    let keeper = guests::guest("keeper").unwrap();
    let package = seal(
        1,
        &[
            (
                "package.json",
                br#"{"name":"blog","manifest":"files/app.toml","sources":{}}"#,
            ),
            (
                "files/app.toml",
                b"app.name = 'blog'\nbeans.keeper.source = 'keeper.wasm'",
            ),
            ("files/keeper.wasm", &keeper),
        ],
    );
    for count in ["1", "2"] {
        let replica = App::new("");
        replica.write("old.wapp", &package);
        let mut add = replica.command(&["call", "old.wapp", "keeper", r#"first("", "add n 1")"#]);
        add.envs(redis.variables()).env_remove("APP_NAME");
        assert_eq!(succeed(&mut add), format!("ok(\"{count}\")\n"));
    }
    assert_eq!(redis.redis_cli(&["hget", "application:keyvalue:default", "n"]), "7\n");
    Ok(())
}
