//! Hostile manifests and folders, each beside what is allowed; and templates.

use std::io::Write;

use super::platform::{Platform, assert_other_tenant_is_served, refusal};
use super::speaker::{ask, speaker};
use crate::support::{Loopback, Running, assert_contains, get, guests, output};

crate::trials![
    a_tenant_has_none_of_the_hosts_properties,
    host_only_keys_and_excessive_limits_are_refused,
    no_path_leads_out_of_a_tenants_folder,
    links_and_archive_entries_cannot_lead_out,
    a_shared_host_folder_is_read_only,
    writes_go_to_the_tenants_own_files,
    configuration_cannot_fill_the_hosts_memory,
    a_slow_start_times_out,
    a_tenant_overrides_the_template,
    the_hosts_own_mistakes_stop_its_start,
];

/// Deploys each manifest as a tenant, and asserts that it is refused with the message beside it.
#[track_caller]
fn assert_refused(platform: &Platform, cases: &[(String, &str)]) -> Running {
    for (number, (manifest, _)) in cases.iter().enumerate() {
        platform.tenant(&format!("t{number}"), manifest);
    }
    let mut host = platform.serve();
    for (number, (_, message)) in cases.iter().enumerate() {
        assert_contains(&refusal(&mut host, &format!("t{number}")), message);
    }
    assert_other_tenant_is_served(host.address);
    host
}

fn a_tenant_has_none_of_the_hosts_properties() {
    let platform = Platform::new("[mine]\nfile = 'of the host'");
    platform.0.write(".env", "MINE_DOT=of the host");
    platform.0.write("application.toml", "mine.beside = 'of the host'");
    let asked =
        "${mine.file:-} ${mine.dot:-} ${mine.beside:-} ${mine.argument:-} ${MINE_VARIABLE:-} ${tenants.dir:-} ${own}";
    platform.tenant("acme", &speaker(asked, "allow.env = ['MINE_VARIABLE', 'PATH', 'OWN']"));
    platform.0.write("tenants/acme/.env", "OWN=its own");
    let mut command = platform.run(&["--mine.argument=of the host", "--", "secret"]);
    command.env("MINE_VARIABLE", "of the host");
    let host = Running::serving(command);
    assert_eq!(ask(host.address, "acme", "config word"), "- - - - - - its own");
    assert_eq!(
        ask(host.address, "acme", "variables; info"),
        "OWN=its own; application/acme [] []"
    );
}

fn host_only_keys_and_excessive_limits_are_refused() {
    let platform = Platform::new("limits = { memory = '64MiB', timeout = '1m' }\ndatasources.reports.pool.max = 2");
    let with = |more: &str| speaker("", more);
    let mark = platform.0.path("built");
    let server = Loopback::tcp();
    let address = server.address;
    platform.tenant("fair", &with("limits = { memory = '64MiB', timeout = '1m' }\n[server]\ncsrf = false\n[app.datasources.reports]\nmigrations = ''"));
    let host = assert_refused(
        &platform,
        &[
            (
                with("limits.memory = '65MiB'"),
                "`beans.speaker.limits.memory` is above the tenant's ceiling of 64MiB",
            ),
            (with("limits.timeout = 0"), "ceiling of 1m"),
            (with("pool.max = 100000"), "`tenants.limits.instances`"),
            (with("scope = 'application'"), "`application`"),
            (
                with("[app.limits]\nmemory = 0"),
                "a tenant cannot set `app.limits.memory`",
            ),
            (with("[server]\nport = 1"), "a tenant cannot set `server.port`"),
            (
                with("[SERVER.limits]\nbodySize = '1TB'"),
                "a tenant cannot set `server.limits.bodySize`",
            ),
            (
                with("[server.session]\nmax = 1000000"),
                "a tenant cannot set `server.session.max`",
            ),
            (
                with("[app]\njson = '{\"server\": {\"port\": 1}}'"),
                "a tenant cannot set `server.port`",
            ),
            (
                with("[management]\nserver.port = 1"),
                "a tenant cannot set `management.server.port`",
            ),
            (
                with("[logging]\nfile.name = 'x.log'"),
                "a tenant cannot set `logging.file.name`",
            ),
            (with("[tenants]\ndir = '..'"), "a tenant cannot set `tenants.dir`"),
            (
                with(&format!("[app]\nredis.url = 'redis://{address}'")),
                "a tenant cannot set `app.redis.url`",
            ),
            (
                with("[app.datasources.bare]"),
                "the host has not granted a data source `bare`",
            ),
            (
                with("[app]\ndata.folder = '..'"),
                "a tenant cannot set `app.data.folder`",
            ),
            (
                with("[app]\ndatasource.url = 'sqlite:../../quiet/databases/default.db'"),
                "`tenants.datasources`",
            ),
            (
                with("[app.datasources.other]\nmigrations = ''"),
                "a tenant cannot set `app.datasources.other.migrations`",
            ),
            (
                with(&format!("[app.datasources.reports]\nurl = 'postgres://{address}/x'")),
                "a tenant cannot set `app.datasources.reports.url`",
            ),
            (
                format!("[beans.a]\nsource = 'a.wasm'\nbuild = 'touch {}'", mark.display()),
                "the host builds nothing for a tenant",
            ),
            (
                format!("[beans.a]\nsource = 'oci://{address}/a:1'"),
                &format!("tenants.allow.registries = [\"{address}\"]"),
            ),
        ],
    );
    assert!(!mark.exists());
    assert_eq!(server.connections(), 0);
    assert_eq!(ask(host.address, "fair", "say within"), "within");
}

fn no_path_leads_out_of_a_tenants_folder() {
    let platform = Platform::new("");
    platform.0.write("private/secret.toml", "word = 'the secret'");
    platform.0.write("private/messages.properties", "word = the secret");
    let up = "../../../../../..";
    let private = platform.0.path("private").display().to_string();
    let with = |more: String| (speaker("${word:none}", &more), "is outside the tenant's folder");
    platform.tenant(
        "bundles",
        &speaker("", &format!("[app]\nmessages.basename = ['{private}/messages']")),
    );
    let mut host = assert_refused(
        &platform,
        &[
            (
                format!("[beans.a]\nsource = '{up}/tenants/quiet/controller.wasm'"),
                "is outside the tenant's folder",
            ),
            with(format!("[app]\nimport = ['{private}/secret.toml']")),
            with(format!("[app]\nscan = ['{up}/tenants/quiet']")),
            with(format!("[app]\nconfig.import = ['optional:{up}/private/secret.toml']")),
            with(format!("[app]\nconfig.import = ['configtree:{private}']")),
            with(format!("[app]\nconfig.location = ['{private}/']")),
            with(format!("properties = ['{private}/secret.toml']")),
            with(format!("when.resource = '{private}/secret.toml'")),
            with(format!(
                "allow.files = {{ '/x' = {{ path = '{private}', read-only = true }} }}"
            )),
            with("allow.files = { '/x' = '../databases' }".to_owned()),
            with(format!("[server]\ntemplates = '{private}'")),
            with(format!("[server]\nstatic.location = '{up}'")),
            with(format!("[app]\ndatasource.migrations = '{private}'")),
            with(format!("[app]\nsecurity.jwt.jwks = '{private}/secret.toml'")),
        ],
    );
    assert_eq!(ask(host.address, "bundles", "message word -"), "none");
    host.wait_for("The tenant bundles is at version 1");
    assert!(!host.stop().contains("the secret"));
}

fn links_and_archive_entries_cannot_lead_out() {
    let platform = Platform::new("overrides.large.limits.version-size = '1KiB'");
    platform.0.write("secret.txt", "the secret");
    for (name, target) in [
        ("inside", "../app.toml"),
        ("outside", "../../../secret.txt"),
        ("looping", ".."),
    ] {
        platform
            .tenant(name, &speaker("", ""))
            .0
            .write(&format!("tenants/{name}/static/index.html"), "");
        std::os::unix::fs::symlink(target, platform.0.path(&format!("tenants/{name}/static/link.txt"))).unwrap();
    }
    platform.tenant("large", &speaker("", ""));
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    zip.start_file(
        "files/../../../../../../escaped",
        zip::write::SimpleFileOptions::default(),
    )
    .unwrap();
    zip.write_all(b"out").unwrap();
    let seal = |archive: &[u8]| format!("wasmboot-package 0001 {:016} {}", archive.len(), blake3::hash(archive));
    zip.set_comment(seal(b"")).unwrap();
    let archive = zip.finish().unwrap().into_inner();
    let archive = &archive[..archive.len() - seal(b"").len()];
    platform
        .0
        .write("tenants/zipped.wapp", [archive, seal(archive).as_bytes()].concat());

    let mut host = platform.serve();
    assert_contains(&get(host.address, "/inside/link.txt").1, "[beans.speaker]");
    assert_contains(
        &refusal(&mut host, "outside"),
        "link.txt is a link that leads outside the tenant's folder",
    );
    assert_contains(&refusal(&mut host, "looping"), "links that form a loop");
    assert_contains(&refusal(&mut host, "large"), "has more than 1KiB");
    assert_contains(&refusal(&mut host, "zipped"), "leads out of it");
    assert!(!platform.0.path("escaped").exists());
}

fn a_shared_host_folder_is_read_only() {
    let platform = Platform::new("allow.files = ['lent']");
    platform.0.write("lent/rates.txt", "1.07");
    let shared = platform.0.path("lent").canonicalize().unwrap();
    let grant = |is_read_only| {
        speaker(
            "",
            &format!(
                "allow.files = {{ '/lent' = {{ path = '{}', read-only = {is_read_only} }} }}",
                shared.display()
            ),
        )
    };
    platform.tenant("reader", &grant(true));
    let host = assert_refused(&platform, &[(grant(false), "is outside the tenant's folder")]);
    assert_eq!(ask(host.address, "reader", "read /lent/rates.txt"), "1.07");
    assert_contains(
        &ask(host.address, "reader", "try write /lent/rates.txt 0"),
        "permission denied",
    );
}

fn writes_go_to_the_tenants_own_files() {
    let platform = Platform::new("");
    let manifest = speaker("", "allow.files = { '/notes' = 'notes' }");
    platform.tenant("acme", &manifest).tenant("other", &manifest);
    let host = platform.serve();
    assert_eq!(ask(host.address, "acme", "write /notes/a mine; read /notes/a"), "mine");
    assert_eq!(ask(host.address, "other", "try read /notes/a"), "[entity not found]");
    assert!(ask(host.address, "other", "try read /notes/../../../acme/files/notes/a").starts_with('['));
    assert_eq!(
        std::fs::read_to_string(platform.0.path("data/tenants/acme/files/notes/a")).unwrap(),
        "mine"
    );
    assert!(!platform.0.path("tenants/acme/notes").exists());
}

fn configuration_cannot_fill_the_hosts_memory() {
    let platform = Platform::new("limits.memory = '16MiB'");
    let copies: String = (0..200)
        .map(|number| format!("config.k{number} = '${{big}}'\n"))
        .collect();
    let beans: String = (0..300)
        .map(|number| format!("beans.b{number}.source = 'actor.wasm'\n"))
        .collect();
    assert_refused(
        &platform,
        &[
            (
                format!("big = '{}'\n{}", "x".repeat(500_000), speaker("", &copies)),
                "`tenants.limits.memory`",
            ),
            ("# padding\n".repeat(200_000), "larger than the limit of 1 MiB"),
            (beans, "the tenant has 300 beans, and may have 256"),
        ],
    );
}

fn a_slow_start_times_out() {
    let platform = Platform::new("overrides.t0.limits = { start-time = '300ms', timeout = '1s' }");
    let slow = (0..100).map(|number| {
        format!("beans.b{number} = {{ source = 'actor+lifecycle.wasm', config.on.init = 'sleep 200' }}\n")
    });
    assert_refused(&platform, &[(slow.collect(), "it has not started within 300ms")]);
}

fn a_tenant_overrides_the_template() {
    let platform = Platform::new("template = 'template/app.toml'\nlimits.memory = '64MiB'");
    let template = speaker("${shop.word}", "limits.memory = '1GiB'\nwire.first = 'plug'\n")
        + "[beans.plug]\nsource = 'actor.wasm'\nconfig.word = 'usual'\n[shop]\nword = 'of the template'\n[server]\nport = 1";
    platform.0.write("template/app.toml", &template);
    platform.0.write("template/.env", "SHOP_WORD=of a developer");
    guests::write_guests(&platform.0.path("template"), &template);
    platform.tenant("plain", "").tenant("worded", "shop.word = 'its own'");
    platform.tenant(
        "plugged",
        "[beans.plug]\nsource = 'actor+lifecycle.wasm'\nconfig.on.init = 'count'",
    );
    platform.tenant(
        "stubbed",
        "[beans.plug]\nfactory = 'stub'\nfunctions.perform.returns = 'ok(\"stubbed\")'",
    );
    let host = assert_refused(
        &platform,
        &[
            ("[beans.plug]\nsorce = 'a.wasm'".to_owned(), "did you mean `source`?"),
            (
                "app.scan = ['beans']".to_owned(),
                "would take the place of the template's",
            ),
            ("server.port = 2".to_owned(), "t2/app.toml:1"),
            ("beans.speaker.limits.memory = '1GiB'".to_owned(), "ceiling of 64MiB"),
        ],
    );
    let answers = ["plain", "worded", "plugged", "stubbed"]
        .map(|tenant| ask(host.address, tenant, "config word; first config word | count"));
    assert_eq!(
        answers,
        [
            "of the template; usual; 1",
            "its own; usual; 1",
            "of the template; usual; 2",
            "of the template; stubbed"
        ]
    );
}

fn the_hosts_own_mistakes_stop_its_start() {
    for (manifest, message) in [
        ("template = 'app.toml'", "the host's own files are in it"),
        ("template = 'nowhere/app.toml'", "nowhere/app.toml does not exist"),
        (
            "share = ['catalg']\n[beans.catalog]\nsource = 'actor.wasm'",
            "did you mean `catalog`?",
        ),
        ("limits.timeout = 0", "a tenant must have a limit"),
        ("overrides.acme.limits.memry = '1GiB'", "did you mean `memory`?"),
        ("datasources.default.url = 'sqlite:all.db'", "is not on PostgreSQL"),
    ] {
        let (code, _, log) = output(&mut Platform::new(manifest).0.command(&["check"]));
        assert_eq!(code, 1, "{manifest}");
        assert_contains(&log, message);
    }
    let platform = Platform::new("");
    let _first = platform.serve();
    assert_contains(
        &output(&mut platform.0.command(&["run", "--server.port=0"])).2,
        "another host is running",
    );
}
