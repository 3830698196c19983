//! Tenants' SQL and key-value buckets.

use std::path::Path;

use super::clerks::{CLERK, attempt, perform, query};
use super::platform::{Platform, assert_other_tenant_is_served, refusal};
use crate::support::{Postgres, assert_contains, eventually, get};

const ENDLESS: &str = "with recursive n(i) as (select 1 union all select i + 1 from n)";

crate::trials![
    tenants_have_their_own_databases_buckets_and_caches,
    sql_reaches_no_other_file,
    a_migration_lifts_no_limit,
    endless_sql_is_stopped,
    an_endless_migration_is_stopped,
    a_full_tenant_can_read_and_delete,
    sql_counts_against_the_tenants_memory,
    deeply_nested_sql_overflows_no_stack,
    a_tenants_data_sources_are_limited,
    the_tenants_limits_apply_to_a_granted_server,
];

fn size_of_files(folder: &Path) -> u64 {
    let files = std::fs::read_dir(folder).unwrap();
    files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
}

fn tenants_have_their_own_databases_buckets_and_caches() {
    let manifest = format!(
        "{CLERK}functions.look-up = {{ route = 'GET /cached/{{id}}', cache.key = ['id'] }}
         [beans.keeper]\nsource = 'keeper.wasm'\nfunctions.second.route = 'GET /keep'"
    );
    let platform = Platform::new("");
    platform.tenant("ann", &manifest).tenant("bob", &manifest);
    let host = platform.serve();
    let keep = |tenant, words| {
        get(
            host.address,
            &format!("/{tenant}/keep?bucket=default&{}", query("words", words)),
        )
        .1
    };
    let cached = |tenant, word| get(host.address, &format!("/{tenant}/cached/1?script=say+{word}")).1;
    assert_eq!(
        perform(
            host.address,
            "ann",
            "sql create table t (n) | sql insert into t values (1) | rows select n from t"
        ),
        "(n=1)"
    );
    assert_contains(&perform(host.address, "bob", "rows select n from t"), "no such table");
    assert_eq!(keep("ann", "set k ann | get k"), "set; ann");
    assert_eq!(keep("bob", "get k | set k bob"), "none; set");
    assert_eq!(keep("ann", "get k"), "ann");
    assert_eq!(
        [cached("ann", "first"), cached("bob", "second"), cached("ann", "third")],
        ["first", "second", "first"]
    );
}

/// Statements that would escape the sandbox or a limit. `FILE` stands for a path.
const ESCAPES: [&str; 12] = [
    "attach 'FILE' as other",
    "attach concat('FILE', '') as other",
    "vacuum into 'FILE'",
    "select load_extension('FILE')",
    "select fts3_tokenizer('simple')",
    "select file from pragma_database_list",
    "pragma temp_store_directory = '.'",
    "pragma temp_store = file",
    "pragma max_page_count = 1000000000",
    "pragma journal_mode = off",
    "pragma hard_heap_limit = 1",
    "pragma writable_schema = on",
];

fn sql_reaches_no_other_file() {
    let platform = Platform::new("");
    platform.tenant("rogue", CLERK);
    let host = platform.serve();
    let file = platform.0.path("stolen.db");
    for escape in ESCAPES {
        let answer = perform(
            host.address,
            "rogue",
            &format!("rows {}", escape.replace("FILE", file.to_str().unwrap())),
        );
        assert!(
            answer.starts_with("caught") && !answer.contains("syntax"),
            "{escape}: {answer}"
        );
    }
    assert!(!file.exists());
    let honest = "sql create virtual table notes using fts5 (text) | sql insert into notes values (' a tenant ') | \
                  rows select replace(trim(text), 'a ', 'the ') as t, instr(text, 'ten') as i, trim(text, ' at') as u, \
                  instr(null, 'a') as n from notes where notes match 'tenant'";
    assert_eq!(
        perform(host.address, "rogue", honest),
        "(i=4 n=null t='the tenant' u='enan')"
    );
    assert_other_tenant_is_served(host.address);
}

fn a_migration_lifts_no_limit() {
    let platform = Platform::new("");
    let file = platform.0.path("stolen.db");
    let migrate = |tenant: &str, script: &str| {
        platform
            .tenant(tenant, CLERK)
            .0
            .write(&format!("tenants/{tenant}/migrations/V1__try.sql"), script);
    };
    for (at, escape) in ESCAPES.iter().enumerate() {
        migrate(&format!("rogue{at}"), &escape.replace("FILE", file.to_str().unwrap()));
    }
    migrate(
        "honest",
        "pragma user_version = 7; create temp table old as select 1 as n; create table t as select n from old",
    );
    let mut host = platform.serve();
    for at in 0..ESCAPES.len() {
        assert_contains(&refusal(&mut host, &format!("rogue{at}")), "V1__try.sql failed");
    }
    assert!(!file.exists());
    assert_eq!(
        perform(
            host.address,
            "honest",
            "rows select n from t | rows pragma user_version"
        ),
        "(n=1); (user_version=7)"
    );
}

fn endless_sql_is_stopped() {
    let platform = Platform::new("limits.timeout = '2s'");
    platform.tenant("rogue", CLERK);
    let host = platform.serve();
    perform(host.address, "rogue", "sql create table t (n)");
    // Each statement would occupy the only writer, or one of the tenant's threads, for ever.
    for statement in [
        format!("sql {ENDLESS} insert into t select count(*) from n"),
        format!("rows {ENDLESS} select count(*) from n"),
    ] {
        let (status, text) = attempt(host.address, "rogue", &statement);
        assert!(status >= 500, "{status} {text}");
        assert_other_tenant_is_served(host.address);
    }
    assert_eq!(
        perform(
            host.address,
            "rogue",
            "sql insert into t values (1) | rows select n from t"
        ),
        "(n=1)"
    );
    let search = "rows select instr(hex(zeroblob(2000000)), concat(hex(zeroblob(1000000)), 1))";
    assert_contains(&perform(host.address, "rogue", search), "too much for a tenant");
}

fn an_endless_migration_is_stopped() {
    let platform = Platform::new("overrides.rogue.limits.start-time = '3s'");
    let migration = "tenants/rogue/migrations/V1__fill.sql";
    platform.tenant("rogue", CLERK).tenant("honest", CLERK);
    platform.0.write(
        migration,
        format!("create table t as {ENDLESS} select count(*) as n from n"),
    );
    let mut host = platform.serve();
    // This tenant has enough time to compile the guest, which the other then finds in the cache.
    assert_eq!(perform(host.address, "honest", "say ready"), "ready");
    assert_contains(&refusal(&mut host, "rogue"), "start-time");
    assert_other_tenant_is_served(host.address);
    // The write lock is free again only if the statement has ended.
    platform.0.write(migration, "create table t as select 1 as n");
    eventually("the corrected migration is applied", || {
        attempt(host.address, "rogue", "rows select n from t") == (200, "(n=1)".to_owned())
    });
}

fn a_full_tenant_can_read_and_delete() {
    let platform = Platform::new("limits.storage = '4MiB'");
    let keeper = "[beans.keeper]\nsource = 'keeper.wasm'\nfunctions.second.route = 'GET /keep'";
    platform
        .tenant("hoarder", &format!("{CLERK}{keeper}"))
        .tenant("acme", CLERK);
    let host = platform.serve();
    let folder = platform.0.path("data/tenants/hoarder/databases");
    let run = |script: &str| perform(host.address, "hoarder", script);
    run("sql create table t (b)");
    assert_contains(
        &run(&format!("sql {ENDLESS} insert into t select randomblob(1000) from n")),
        "`tenants.limits.storage`",
    );
    let insert = "sql insert into t values (randomblob(100000))";
    let fitted = (0..100).take_while(|_| run(insert).is_empty()).count();
    assert!((30..42).contains(&fitted), "{fitted}");
    // Changes that add no page fill only the write-ahead log.
    for _ in 0..10 {
        run("sql update t set b = randomblob(100000)");
    }
    assert!(size_of_files(&folder) <= 4 << 20, "{}", size_of_files(&folder));
    assert_ne!(
        get(host.address, "/hoarder/keep?bucket=default&words=fill+20000").0,
        200
    );
    assert_eq!(run("rows select count(*) as n from t"), format!("(n={fitted})"));
    assert_eq!(
        perform(host.address, "acme", &format!("sql create table t (b) | {insert}")),
        ""
    );

    assert_eq!(run("sql delete from t"), "");
    assert!(size_of_files(&folder) < 2 << 20, "{}", size_of_files(&folder));
    assert_eq!(run(insert), "");
    assert_eq!(
        get(host.address, "/hoarder/keep?bucket=default&words=fill+2000"),
        (200, "filled".to_owned())
    );
}

fn sql_counts_against_the_tenants_memory() {
    let platform = Platform::new("limits = { memory = '32MiB', value-size = '1MiB', timeout = '2m' }");
    platform.tenant("rogue", CLERK);
    let host = platform.serve();
    let wide = ["zeroblob(900000)"; 100].join(",");
    for (statement, error) in [
        (
            format!("{ENDLESS} select i, randomblob(100000) from n order by 2"),
            "`tenants.limits.memory`",
        ),
        (
            format!("{ENDLESS} select count(distinct randomblob(100000)) from n"),
            "`tenants.limits.memory`",
        ),
        (format!("{ENDLESS} select i from n"), "`tenants.limits.value-size`"),
        (format!("select {wide}"), "`tenants.limits."),
        ("select length(randomblob(500000000))".to_owned(), "too big"),
    ] {
        assert_contains(&perform(host.address, "rogue", &format!("rows {statement}")), error);
    }
    // All of that memory has been released.
    let sort =
        format!("rows {ENDLESS} select count(distinct randomblob(100000)) as n from (select i from n limit 100)");
    for _ in 0..5 {
        assert_eq!(perform(host.address, "rogue", &sort), "(n=100)");
    }
    assert_other_tenant_is_served(host.address);
}

fn deeply_nested_sql_overflows_no_stack() {
    let chain = |length: usize, link: &dyn Fn(usize) -> String| (1..=length).map(link).collect::<String>();
    let tables = |length| {
        format!(
            "create table t as with c0 as (select 1 as n){} select n from c{length}",
            chain(length, &|at| format!(", c{at} as (select n from c{})", at - 1))
        )
    };
    let cascade = chain(990, &|at| {
        format!(
            "create table t{at} (n primary key references t{} on delete cascade);",
            at - 1
        )
    });
    let platform = Platform::new("");
    for (tenant, script) in [
        ("tables", tables(20_000)),
        ("cascade", format!("create table t0 (n primary key); {cascade}")),
        ("honest", tables(50)),
    ] {
        platform
            .tenant(tenant, CLERK)
            .0
            .write(&format!("tenants/{tenant}/migrations/V1__nest.sql"), script);
    }
    let mut host = platform.serve();
    assert_contains(&refusal(&mut host, "tables"), "nested too deep");
    assert_contains(
        &perform(host.address, "cascade", "sql delete from t0"),
        "nested too deep",
    );
    assert_eq!(perform(host.address, "honest", "rows select n from t"), "(n=1)");
}

fn a_tenants_data_sources_are_limited() {
    let seven: String = (0..7).map(|at| format!("datasources.db{at}.pool.max = 1\n")).collect();
    let platform = Platform::new(&format!("{seven}overrides.rogue.datasources.db7.pool.max = 1"));
    platform.tenant("rogue", CLERK).tenant("honest", CLERK);
    let mut host = platform.serve();
    assert_contains(&refusal(&mut host, "rogue"), "at most 7 data sources");
    assert_eq!(perform(host.address, "honest", "rows select 1 as n"), "(n=1)");
}

fn the_tenants_limits_apply_to_a_granted_server() -> Result<(), String> {
    let server = Postgres::new()?;
    let url = server.url().replace("shop@", "shop:p%40ss%3Aw%2Frd@");
    let platform = Platform::new(&format!(
        "limits = {{ timeout = '3s', value-size = '1MiB' }}\ndatasources.main.url = '{url}?application_name={{tenant}}'"
    ));
    platform.tenant(
        "acme",
        &format!("{CLERK}config.source = 'main'\nallow.datasources = ['main']"),
    );
    let host = platform.serve();
    let run = |script: &str| perform(host.address, "acme", script);
    assert_eq!(
        run("rows select current_setting('application_name') as n"),
        "(n='acme')"
    );
    for statement in ["select repeat('x', 20000000)", "select generate_series(1, 1000000000)"] {
        assert_contains(&run(&format!("rows {statement}")), "`tenants.limits.value-size`");
    }
    assert!(attempt(host.address, "acme", "sql select pg_sleep(3600)").0 >= 500);
    eventually("the statement is cancelled", || {
        run("rows select count(*) as n from pg_stat_activity where wait_event = 'PgSleep'") == "(n=0)"
    });
    assert_other_tenant_is_served(host.address);
    Ok(())
}
