//! Typed settings, random values, and what beans can read.

use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;

use super::{codes, environment_with};
use crate::diagnostics::{Place, Problems};
use crate::environment::{BeanConfig, ConfigAccess, Duration, Environment, Key, Kind, Property, Rank, Size, Source};
use crate::policy::Policy;

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Sample {
    port: u16,
    is_on: bool,
    wait: Duration,
    size: Size,
    hosts: Vec<String>,
    weights: IndexMap<String, f64>,
}

fn add(environment: &mut Environment, rank: Rank, kind: Kind, pairs: &[(&str, &str)]) {
    let mut source = Source::new("more", kind, Policy::process());
    for (key, text) in pairs {
        source.insert(Property::new(*key, *text, Place::named(*key))).unwrap();
    }
    environment.add(rank, source);
}

fn bind(environment: &Environment) -> (Sample, Problems) {
    let mut problems = Problems::default();
    (
        environment.all().bind(&environment.all().at("s"), &mut problems),
        problems,
    )
}

#[test]
fn a_list_comes_whole_from_one_source_and_a_map_from_all() {
    let mut environment = environment_with(
        Kind::File,
        &[
            ("s.hosts[0]", "a"),
            ("s.hosts[1]", "b"),
            ("s.weights.x", "1"),
            ("s.weights.y", "2"),
        ],
    );
    add(
        &mut environment,
        Rank::Variables,
        Kind::Variables,
        &[("S_HOSTS_0", "c"), ("S_WEIGHTS_Y", "0.5"), ("S_WEIGHTS_Z", "3")],
    );
    let (sample, problems) = bind(&environment);
    assert_eq!(codes(&problems), [""; 0]);
    assert_eq!(sample.hosts, ["c"]);
    assert_eq!(
        Vec::from_iter(sample.weights),
        [("x".into(), 1.0), ("y".into(), 0.5), ("z".into(), 3.0)]
    );
}

#[test]
fn every_wrong_value_is_reported_with_its_origin_and_the_rest_still_bind() {
    let pairs = [
        ("s.port", "70000"),
        ("s.isOn", " Yes "),
        ("s.wait", "1,5s"),
        ("s.size", "${no}"),
        ("s.host", "x"),
    ];
    let (sample, problems) = bind(&environment_with(Kind::File, &pairs));
    assert_eq!(
        sample,
        Sample {
            is_on: true,
            ..Sample::default()
        }
    );
    let found: Vec<_> = problems
        .iter()
        .map(|problem| (problem.code, problem.place.as_ref().unwrap().to_string()))
        .collect();
    let wanted = [
        ("invalid-value", "s.port"),
        ("invalid-value", "s.wait"),
        ("unresolved-placeholder", "s.size"),
        ("unknown-key", "s.host"),
    ];
    assert_eq!(found, wanted.map(|(code, place)| (code, place.to_owned())));
}

#[test]
fn each_key_has_a_random_value_of_its_own_and_keeps_it() {
    let pairs = [
        ("a", "${random.uuid}"),
        ("b", "${random.uuid}"),
        ("same", "${a}"),
        ("two", "${random.value} ${random.value}"),
        ("bad", "${random.int(5,5)}"),
    ];
    let environment = environment_with(Kind::File, &pairs);
    let get = |key| environment.all().get(key).unwrap().unwrap();
    assert_eq!((get("a"), get("a").len(), &get("a")[14..15]), (get("same"), 36, "4"));
    assert_ne!(get("a"), get("b"));
    assert_ne!(get("two")[..32], get("two")[33..]);
    assert_ne!(
        get("a"),
        environment_with(Kind::File, &pairs).all().get("a").unwrap().unwrap()
    );
    assert!(environment.all().get("bad").is_err());
}

#[test]
fn random_numbers_fill_their_range_and_leave_out_its_end() {
    let keys: Vec<String> = (0..300).map(|index| format!("k{index}")).collect();
    for (kind, wanted) in [("int(3)", [0, 1, 2]), ("long[-1,2]", [-1, 0, 1])] {
        let text = format!("${{random.{kind}}}");
        let environment = environment_with(
            Kind::File,
            &Vec::from_iter(keys.iter().map(|key| (key.as_str(), text.as_str()))),
        );
        let values = keys
            .iter()
            .map(|key| environment.all().get(key).unwrap().unwrap().parse().unwrap());
        assert_eq!(values.collect::<std::collections::BTreeSet<i64>>(), wanted.into());
    }
}

#[test]
fn random_ranks_above_the_files_and_below_variables() {
    let mut environment = environment_with(
        Kind::File,
        &[
            ("a", "${random.int(1)}"),
            ("b", "${random.uuid}"),
            ("random.int(1)", "file"),
        ],
    );
    add(
        &mut environment,
        Rank::Variables,
        Kind::Variables,
        &[("RANDOM_UUID", "fixed")],
    );
    assert_eq!(
        ["a", "b"].map(|key| environment.all().get(key).unwrap().unwrap()),
        ["0", "fixed"]
    );
}

fn config_of(environment: &Environment, bean: &str, granted: &[&str]) -> BeanConfig {
    let reach = ConfigAccess {
        bean: bean.to_owned(),
        granted: granted.iter().map(|prefix| Key::parse(prefix)).collect(),
        names: Arc::new([bean, "order-store", "my_bean"].into_iter().collect()),
    };
    let view = environment.all();
    let mut problems = Problems::default();
    let config = BeanConfig::read(view, view.at("table"), &reach, &IndexMap::new(), None, &mut problems);
    assert_eq!(codes(&problems), [""; 0]);
    config
}

fn entries(config: &BeanConfig) -> Vec<String> {
    config.entries().map(|(key, value)| format!("{key}={value}")).collect()
}

#[test]
fn a_bean_reads_its_table_under_its_own_properties_and_what_it_is_granted() {
    let pairs = [
        ("table.max-size", "1"),
        ("table.hosts[0]", "a"),
        ("table.hosts[1]", "b"),
        ("order.extra", "2"),
        ("shop.x", "3"),
        ("shopping.y", "4"),
    ];
    let mut environment = environment_with(Kind::File, &pairs);
    add(
        &mut environment,
        Rank::Variables,
        Kind::Variables,
        &[
            ("ORDER_MAX_SIZE", "9"),
            ("ORDER_IDLE_TIME", "5"),
            ("ORDER_STORE_URL", "theirs"),
        ],
    );
    let config = config_of(&environment, "order", &["shop"]);
    assert_eq!(
        entries(&config),
        [
            "shop.x=3",
            "max-size=9",
            "hosts[0]=a",
            "hosts[1]=b",
            "extra=2",
            "idle.time=5"
        ]
    );
    let asked = ["maxSize", "idle-time", "hosts", "shopping.y", "store.url"].map(|key| config.get(key));
    assert_eq!(
        asked,
        [Some("9".into()), Some("5".into()), Some("a,b".into()), None, None]
    );
}

#[test]
fn no_name_opens_wasmboots_tables_or_another_beans() {
    let mut environment = environment_with(
        Kind::File,
        &[
            ("table.own", "1"),
            ("app.name", "x"),
            ("server.port", "1"),
            ("my_bean.x", "1"),
        ],
    );
    add(
        &mut environment,
        Rank::Variables,
        Kind::Variables,
        &[("APP_DATASOURCE_URL", "x"), ("VCAP_SERVICES_X", "x")],
    );
    for bean in ["app", "App", "ser-ver", "app-datasource", "vcap-services", "my-bean"] {
        assert_eq!(entries(&config_of(&environment, bean, &[])), ["own=1"], "{bean}");
    }
}
