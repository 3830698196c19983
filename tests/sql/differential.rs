//! Generated repository queries over every WIT type return the same results on both databases, or are refused at the
//! start.

use std::collections::HashSet;

use fastrand::Rng;
use serde_json::{Value, json};
use wasmboot::Application;

use crate::cases::make_dummies;
use crate::support::{App, Database, Postgres, block_on};

crate::trials!(both_databases_return_the_same_results);

const SEED: u64 = 17;
/// The number of queries that compare one type with another's column.
const MIXED_QUERIES: usize = 300;
const CALLS: usize = 4;

const DEFINITIONS: &str = "enum state { shelved, on-loan } flags marks { new, rare } \
    record price { cents: u32, unit: option<string> } variant place { nowhere, shelf(u8) } \
    enum problem { invalid, not-found }";

struct WitType {
    name: &'static str,
    /// The column types that can store all of its values.
    columns: &'static [&'static str],
    values: Vec<Value>,
}

fn types() -> Vec<WitType> {
    let of = |name, columns, values: Value| WitType {
        name,
        columns,
        values: values.as_array().unwrap().clone(),
    };
    let small = &["integer", "bigint", "numeric(12, 2)", "double precision"][..];
    let json = &["text", "jsonb"][..];
    let floats = json!([
        0.0,
        2.0,
        -1.5,
        0.1,
        0.30000000000000004,
        1234567.89,
        1e-7,
        9.0,
        100.0,
        5e-324,
        1.7e308
    ]);
    let texts = json!([
        "",
        "007",
        "7",
        "1.50",
        "100",
        "20",
        "it's",
        "a\"b\\c",
        "Größe 🍵",
        " x ",
        "{1,2}",
        "null",
        "[1]"
    ]);
    vec![
        of("bool", &["boolean", "integer"], json!([true, false])),
        of("u8", small, json!([0, 2, 9, 20, 100, 255])),
        of("s8", small, json!([-128, -1, 0, 9, 100])),
        of("u16", small, json!([0, 9, 100, 65535])),
        of("s16", small, json!([-32768, 7, 20, 32767])),
        of("s32", small, json!([i32::MIN, -7, 0, 9, 100, i32::MAX])),
        of("u32", &["bigint", "double precision"], json!([0, 9, 20, 100, u32::MAX])),
        of(
            "s64",
            &["bigint"],
            json!([i64::MIN, -1, 9, 100, (1_i64 << 53) + 1, i64::MAX]),
        ),
        of("u64", &["bigint"], json!([0, 9, 100, 1_u64 << 40, i64::MAX])),
        of(
            "f32",
            &["real", "double precision"],
            json!([0.0, 0.1, -2.5, 9.0, 100.0, 3.4e38]),
        ),
        of("f64", &["double precision"], floats),
        of("char", &["text"], json!(["a", "7", "'", "é", "🍵"])),
        of("string", &["text", "varchar(20)"], texts),
        of("state", &["text"], json!(["shelved", "on-loan"])),
        of("list<u8>", &["bytea"], json!(["", "AQ==", "Ag==", "AP8n", "WzFd"])),
        of("marks", json, json!([[], ["new"], ["new", "rare"]])),
        of("list<u32>", json, json!([[], [1], [9, 100]])),
        of("list<string>", json, json!([[], ["007"], ["a\"b", "{}"]])),
        of("list<list<u8>>", json, json!([[], ["AQ==", ""]])),
        of("tuple<u8, string>", json, json!([[1, "a"], [2, ""]])),
        of(
            "price",
            json,
            json!([{ "cents": 1, "unit": "EUR" }, { "cents": 0, "unit": null }]),
        ),
        of("place", json, json!([{ "nowhere": null }, { "shelf": 3 }])),
        of("result<u8, string>", json, json!([{ "ok": 1 }, { "err": "no" }])),
    ]
}

#[derive(Clone, Copy, PartialEq)]
enum Needs {
    Nothing,
    /// Values that SQL can compare.
    Scalars,
    Numbers,
    Text,
    /// The query must be refused.
    Refusal,
}

/// The statement, its parameters and its result, in which `T` is the type and `TABLE` has the columns `id` and `v`.
const TEMPLATES: [(&str, &str, &str, Needs); 27] = {
    const ONE: &str = "a: T";
    const TWO: &str = "a: T, b: T";
    const LIST: &str = "a: list<T>";
    const IDS: &str = "list<u32>";
    // A record would take its fields from columns of their own.
    const STORED: &str = "tuple<option<T>>";
    [
        (
            "insert into TABLE values (90, :a) returning v",
            ONE,
            STORED,
            Needs::Nothing,
        ),
        (
            "insert into TABLE (v, id) select :a, 91 returning v",
            "a: option<T>",
            STORED,
            Needs::Nothing,
        ),
        (
            "update TABLE set v = coalesce(:a, v) where id = 0 returning v",
            ONE,
            STORED,
            Needs::Nothing,
        ),
        (
            "select id from TABLE where v = :a order by id",
            ONE,
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where v <> ? order by id",
            ONE,
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where :a < v order by id",
            ONE,
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where v between :a and :b order by id",
            TWO,
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where (v = :a or :a is null) order by id",
            "a: option<T>",
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where v in (:a) order by id",
            LIST,
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where v in ($1) order by id",
            "a: list<option<T>>",
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where v not in (:a) order by id",
            "a: option<list<T>>",
            IDS,
            Needs::Scalars,
        ),
        (
            "select id from TABLE where v in (:a, :b) order by id",
            TWO,
            IDS,
            Needs::Scalars,
        ),
        ("select :a <= :b", TWO, "bool", Needs::Scalars),
        ("select :a in (:b)", "a: T, b: list<T>", "bool", Needs::Scalars),
        ("select :a", ONE, "T", Needs::Scalars),
        ("select coalesce(:a, :b)", "a: option<T>, b: T", "T", Needs::Scalars),
        (
            "select case when :b then :a end",
            "a: T, b: bool",
            "option<T>",
            Needs::Scalars,
        ),
        (
            "select 7 / case when :a > 1 then :a end > 3",
            ONE,
            "option<bool>",
            Needs::Numbers,
        ),
        ("select :a / 2 < :b / 4", TWO, "bool", Needs::Numbers),
        (
            "select id from TABLE where id * 1000000000 < :a and id < 3 order by id",
            ONE,
            IDS,
            Needs::Numbers,
        ),
        (
            "select id from TABLE order by id limit :b offset 1",
            "b: option<u8>",
            IDS,
            Needs::Numbers,
        ),
        (
            "select concat('<', :a, '>') || substr('abcdef', :b, :b)",
            "a: T, b: u8",
            "string",
            Needs::Text,
        ),
        (
            "select id from TABLE where v like concat(:a, '%') and :b > 2 order by id",
            "a: char, b: u8",
            IDS,
            Needs::Text,
        ),
        ("select id from TABLE order by :a", ONE, IDS, Needs::Refusal),
        (
            "delete from TABLE where v <> :a",
            "a: list<list<T>>",
            "u32",
            Needs::Refusal,
        ),
        (
            "delete from TABLE where id not in (0, :a)",
            "a: list<option<T>>",
            "u32",
            Needs::Refusal,
        ),
        (
            "delete from TABLE where id not in (:a)",
            "a: list<tuple<T, T>>",
            "u32",
            Needs::Refusal,
        ),
    ]
};

struct Query {
    name: String,
    text: String,
    parameters: Vec<(String, String)>,
    result: String,
    calls: Vec<Vec<Value>>,
    /// Whether it must be accepted or refused. `None` allows either.
    is_accepted: Option<bool>,
}

impl WitType {
    fn is_number(&self) -> bool {
        self.values[0].is_number()
    }

    fn has(&self, needs: Needs) -> bool {
        match needs {
            Needs::Nothing | Needs::Refusal => true,
            Needs::Scalars => !self.values[0].is_array() && !self.values[0].is_object(),
            Needs::Numbers => self.is_number(),
            Needs::Text => ["string", "char", "state", "u32", "s64"].contains(&self.name),
        }
    }

    /// Returns a random value of `ty`, in which `T` stands for this type.
    fn random(&self, ty: &str, random: &mut Rng) -> Value {
        let inner = |outer: &str| ty.strip_prefix(outer)?.strip_suffix('>');
        match ty {
            "bool" => json!(random.bool()),
            "u8" => json!(random.u8(1..5)),
            "char" => json!("1"),
            "list<T>" if self.name == "u8" => json!(random.choice(["", "CQ==", "AmT/"])),
            _ if let Some(inner) = inner("option<") => match random.u8(..4) {
                0 => Value::Null,
                _ => self.random(inner, random),
            },
            _ if let Some(item) = inner("list<") => (0..random.u8(..4)).map(|_| self.random(item, random)).collect(),
            _ => random.choice(&self.values).unwrap().clone(),
        }
    }
}

/// Returns the name of the table for a type and one of its columns, given their indexes.
fn table(ty: usize, column: usize) -> String {
    format!("t{ty}_{column}")
}

fn generate(types: &[WitType], random: &mut Rng) -> Vec<Query> {
    let mut queries = Vec::new();
    let mut add = |template: (&str, &str, &str, Needs), ty: &WitType, table: &str, is_accepted, random: &mut Rng| {
        let (text, parameters, result, _) = template;
        let parameters: Vec<_> = parameters
            .replace("T, T", "T,T")
            .split(", ")
            .map(str::to_owned)
            .collect();
        let parameters: Vec<_> = parameters
            .iter()
            .map(|parameter| parameter.split_once(": ").unwrap())
            .collect();
        let call = |_| parameters.iter().map(|(_, shape)| ty.random(shape, random)).collect();
        queries.push(Query {
            name: format!("q{}", queries.len()),
            text: text.replace("TABLE", table),
            calls: (0..CALLS).map(call).collect(),
            parameters: (parameters.iter())
                .map(|(name, shape)| (name.to_string(), shape.replace('T', ty.name)))
                .collect(),
            result: result.replace('T', ty.name),
            is_accepted,
        });
    };
    for (at, ty) in types.iter().enumerate() {
        for (column, name) in ty.columns.iter().enumerate() {
            for template in TEMPLATES.into_iter().filter(|template| ty.has(template.3)) {
                let is_for_its_column = template.0.contains("TABLE") && template.3 != Needs::Refusal;
                // Text is compared with the columns that hold text.
                let fits = template.3 != Needs::Text || !template.0.contains("TABLE") || name.starts_with("text");
                if fits && (column == 0 || is_for_its_column) {
                    add(
                        template,
                        ty,
                        &table(at, column),
                        Some(template.3 != Needs::Refusal),
                        random,
                    );
                }
            }
        }
    }
    // One type against the column of another.
    for _ in 0..MIXED_QUERIES {
        let ty = random.choice(types).unwrap();
        let other = random.usize(..types.len());
        let template = TEMPLATES[random.usize(3..12)];
        let column = random.usize(..types[other].columns.len());
        // A string may encode any value, so only a call shows whether it fits the column.
        if ty.name != "string" || types[other].columns[column] == "text" {
            add(template, ty, &table(other, column), None, random);
        }
    }
    // These fill the tables.
    for (at, ty) in types.iter().enumerate() {
        for column in 0..ty.columns.len() {
            let rows = ty.values.iter().chain([&Value::Null]).enumerate();
            let fill = Query {
                name: format!("fill-t{at}-c{column}"),
                text: format!("insert into {} values (:b, :a) returning v", table(at, column)),
                parameters: vec![
                    ("a".to_owned(), format!("option<{}>", ty.name)),
                    ("b".to_owned(), "u8".to_owned()),
                ],
                result: format!("tuple<option<{}>>", ty.name),
                calls: rows.map(|(id, value)| vec![value.clone(), json!(id)]).collect(),
                is_accepted: Some(true),
            };
            queries.insert(0, fill);
        }
    }
    queries
}

fn write(app: &App, types: &[WitType], queries: &[&Query]) {
    let mut functions = String::new();
    let mut manifest =
        "[beans.user]\nsource = 'user.wasm'\n[beans.store]\nfactory = 'sql'\nprovides = 'test:sql/store'\n".to_owned();
    for query in queries {
        let parameters = Vec::from_iter(query.parameters.iter().map(|(name, ty)| format!("{name}: {ty}"))).join(", ");
        functions += &format!(
            "{}: func({parameters}) -> result<{}, problem>;\n",
            query.name, query.result
        );
        manifest += &format!("functions.{}.query = {:?}\n", query.name, query.text);
    }
    let wit =
        format!("package test:sql; interface store {{ {DEFINITIONS} {functions} }} world user {{ import store; }}");
    app.write("store.wit", wit);
    make_dummies(&app.path("store.wit"));
    app.write("app.toml", manifest);

    let mut tables = String::new();
    for (at, ty) in types.iter().enumerate() {
        for (column, name) in ty.columns.iter().enumerate() {
            tables += &format!("create table {} (id bigint, v {name});\n", table(at, column));
        }
    }
    app.write("migrations/sqlite/V1__tables.sql", tables.replace("bytea", "blob"));
    app.write("migrations/postgres/V1__tables.sql", tables);
}

/// Returns the names of the queries that the start refuses. It starts repeatedly, because one report lists a limited
/// number of problems.
async fn find_refused(app: &App, types: &[WitType], queries: &[Query]) -> HashSet<String> {
    let mut left: Vec<&Query> = queries.iter().collect();
    let mut refused = HashSet::new();
    loop {
        write(app, types, &left);
        let report = match app.builder().start().await {
            Ok(application) => break application.close().await,
            Err(error) => error.to_string(),
        };
        let count = left.len();
        left.retain(|query| {
            let problem = report
                .lines()
                .find(|line| line.contains(&format!("the query of `{}` ", query.name)));
            assert!(
                problem.is_none() || query.is_accepted != Some(true),
                "{}: {problem:?}",
                query.text
            );
            refused.extend(problem.map(|_| query.name.clone()));
            problem.is_none()
        });
        assert!(left.len() < count, "{report}");
    }
    for query in left {
        assert_ne!(query.is_accepted, Some(false), "{} {:?}", query.text, query.parameters);
    }
    refused
}

async fn call(application: &Application, query: &Query, arguments: &[Value]) -> Value {
    let outcome = application.call("store", &query.name, arguments).await;
    outcome.unwrap_or_else(|error| json!({ "fails": error.to_string() }))
}

fn both_databases_return_the_same_results() -> Result<(), String> {
    let databases = [Database::Sqlite, Database::Postgres(Postgres::new()?)];
    let apps = databases.each_ref().map(|database| database.app(""));
    let types = types();
    let mut queries = generate(&types, &mut Rng::with_seed(SEED));
    block_on(async {
        let mut refused = HashSet::new();
        for app in &apps {
            refused.extend(find_refused(app, &types, &queries).await);
        }
        queries.retain(|query| !refused.contains(&query.name));
        let mixed = queries.iter().filter(|query| query.is_accepted.is_none()).count();
        assert!(
            mixed > MIXED_QUERIES / 5,
            "only {mixed} of the mixed queries are accepted"
        );

        for app in apps.iter() {
            write(app, &types, &Vec::from_iter(&queries));
        }
        let sqlite = apps[0].builder().start().await.unwrap();
        let postgres = apps[1].builder().start().await.unwrap();
        let mut differences = Vec::new();
        for query in &queries {
            for arguments in &query.calls {
                let results = [
                    call(&sqlite, query, arguments).await,
                    call(&postgres, query, arguments).await,
                ];
                let is_stored = query.text.contains("returning v");
                let is_right = if is_stored {
                    results[0] == json!({ "ok": [arguments[0]] })
                } else {
                    results[0].get("ok").is_some()
                };
                if results[0] != results[1] || !is_right {
                    let Query { text, parameters, .. } = query;
                    differences.push(format!(
                        "{text} {parameters:?} of {}: {}",
                        json!(arguments),
                        json!(results)
                    ));
                }
            }
        }
        assert!(differences.is_empty(), "{}", differences.join("\n"));
        sqlite.close().await;
        postgres.close().await;
    });
    Ok(())
}
