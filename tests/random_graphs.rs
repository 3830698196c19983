//! Seeded random graphs of beans with random failures.

use std::collections::HashSet;
use std::fmt::Write;

use fastrand::Rng;

use crate::support::{App, Trace, block_on};

crate::trials![dependencies_start_first_and_exactly_what_started_is_destroyed_in_reverse];

struct Node {
    name: String,
    needs: Vec<String>,
    is_lazy: bool,
    fails_in_init: bool,
    table: String,
}

fn node(random: &mut Rng, number: usize) -> Node {
    let name = format!("b{number}");
    let is_lazy = random.u8(..5) == 0;
    let scope = random.choice(["singleton", "singleton", "pooled"]).unwrap();
    let mut table = format!("[beans.{name}]\nsource = 'actor+lifecycle.wasm'\nscope = '{scope}'\nlazy = {is_lazy}\n");
    let mut needs = Vec::new();
    for key in ["wire.first", "wire.second", "depends-on"] {
        if number > 0 && random.bool() {
            needs.push(format!("b{}", random.usize(..number)));
            writeln!(table, "{key} = '{}'", needs[needs.len() - 1]).unwrap();
        }
    }
    let fails_in_init = random.u8(..12) == 0;
    for (callback, fails) in [("init", fails_in_init), ("destroy", random.u8(..4) == 0)] {
        let script = if fails {
            random.choice(["fail", "abort"]).unwrap()
        } else {
            ""
        };
        writeln!(table, "config.on.{callback} = '{script}'").unwrap();
    }
    Node {
        name,
        needs,
        is_lazy,
        fails_in_init,
        table,
    }
}

fn dependencies_start_first_and_exactly_what_started_is_destroyed_in_reverse() {
    let mut failures = 0;
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let mut nodes: Vec<Node> = (0..random.usize(2..12))
            .map(|number| node(&mut random, number))
            .collect();
        random.shuffle(&mut nodes);
        let app = App::new(&nodes.iter().map(|node| &*node.table).collect::<String>());
        let trace = Trace::default();
        let has_started = block_on(async {
            let builder = app
                .builder()
                .extend(|extensions| trace.add_to(extensions, |line| Some(line.to_owned())));
            let application = builder
                .start()
                .await
                .inspect_err(|error| assert_eq!(error.codes(), ["init-failed"], "seed {seed}"));
            if let Ok(application) = &application {
                application.close().await;
            }
            application.is_ok()
        });
        let lines = trace.take();
        let of = |callback: &str| -> Vec<&Node> {
            let names = lines.iter().filter_map(|line| line.strip_prefix(callback));
            names
                .map(|name| nodes.iter().find(|node| node.name == name).unwrap())
                .collect()
        };
        let mut started = of("init ");
        let destroyed = of("destroy ");
        let mut before = HashSet::new();
        for node in &started {
            assert!(
                node.needs.iter().all(|needed| before.contains(needed)) && before.insert(&node.name),
                "seed {seed}: {lines:?}"
            );
        }
        if has_started {
            assert!(
                nodes.iter().all(|node| node.is_lazy || before.contains(&node.name)),
                "seed {seed}: {lines:?}"
            );
        } else {
            failures += 1;
            assert!(started.pop().unwrap().fails_in_init, "seed {seed}: {lines:?}");
        }
        assert!(started.iter().all(|node| !node.fails_in_init), "seed {seed}: {lines:?}");
        assert!(
            started
                .iter()
                .rev()
                .map(|node| &node.name)
                .eq(destroyed.iter().map(|node| &node.name)),
            "seed {seed}: {lines:?}"
        );
    }
    assert!(
        (10..50).contains(&failures),
        "{failures} of the graphs failed, so one outcome is hardly tested"
    );
}
