//! Fuzzes a component's metadata, as far as the plan, and pointcuts.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{
    Plan, Pointcuts, Registry, Request, ResolveOptions, Resolved, Scope, SourceBuilder, SourceRequest, Weaving,
};
use wasmboot_config::diagnostics::{Place, Problem, Problems, Secrets, TextFile};
use wasmboot_config::environment::{Environment, Located, Rank, Source};
use wasmboot_sandbox::Limits;
use wasmboot_testing::assert_helpful;
use wasmboot_testing::fuzzing::{self, component, with_metadata};

const WIT: &str = "package shop:pay@1.0.0;
    interface gateway { record cart { id: u32 } charge: func(cart: cart, notes: list<string>) -> result<u32, string>; open: func(); }
    interface audit { note: func(text: option<string>); }
    world both { import audit; export audit; export gateway; }";

const MANIFEST: &str = "db.password = 'hunter2'
    beans.one = { source = 'bean.wasm', wire.audit.lazy = true }
    beans.two = { source = 'bean.wasm', wire.audit.lazy = true }";

struct Built(PathBuf);

impl SourceBuilder for Built {
    fn is_project(&self, _: &Path) -> bool {
        false
    }

    fn build(&self, requests: &[&SourceRequest]) -> Vec<Result<PathBuf, Problem>> {
        requests.iter().map(|_| Ok(self.0.clone())).collect()
    }

    fn is_own(&self, _: &SourceRequest, _: &Path) -> bool {
        false
    }
}

/// Plans two beans of one component.
fn plan(folder: &Path, component: &[u8]) -> (Resolved, Problems) {
    let manifest = folder.join("app.toml");
    let source = folder.join("bean.wasm");
    std::fs::write(&source, component).unwrap();
    let mut environment = Environment::new(Secrets::default());
    let mut problems = Problems::default();
    let file = TextFile::new(&manifest, MANIFEST.to_owned());
    environment.add(
        Rank::Manifest,
        Source::from_manifest(&file, wasmboot_config::policy::Policy::process(), &mut problems),
    );
    let mut registry = Registry::new(
        environment,
        &manifest,
        Arc::default(),
        Arc::new(Built(source)),
        &mut problems,
    );
    registry.declare(&mut problems);
    let resolved = registry.resolve(&ResolveOptions {
        is_lazy_by_default: false,
        allows_overriding: false,
        factories: Vec::new(),
        scopes: Vec::new(),
        is_web: Box::new(|_| false),
        inherited: Vec::new(),
        weaving: Weaving::default(),
    });
    problems.extend(resolved.problems.clone());
    let request = Request {
        resolved: &resolved,
        inherited: &[],
        allows_cycles: false,
        host_imports: &[],
        roots: &Vec::from_iter(0..resolved.definitions.len()),
    };
    Plan::new(&request, &mut problems);
    (resolved, problems)
}

#[test]
fn metadata() {
    let seeds = [
        "scope = 'pooled'\nlimits.memory = '1MiB'\nconfig.a0 = '${db.password:none}'\ninit = 'open'\n",
        "settings.a0 = { type = 'duration', default = '2s', max = '1m' }\nsettings.b = { pattern = 'a+', optional = true }\n",
        "functions.charge = { route = 'GET /', retry.on = ['a'], params.cart.annotations.a = 1 }\nfunctions.'*'.cache = true\n",
        "#:format 1\nprovides = 'shop:pay/audit'\n",
        "when = { property = 'db.password', version = '>=0.1', missing-export = 'a:b/c' }\nprofile = '!a'\n",
        "wire.audit = { all = true, qualifier = 'a' }\nqualifiers = 'a'\ndepends-on = 'one'\n",
    ];
    let words = "= . ' [ ] { } , #--- ${ true source role infrastructure allow.env limits.timeout pool.max application \
        provides factory parent shop:pay/audit gateway config settings functions one-of min list primary";
    let folder = tempfile::tempdir().unwrap();
    let plain = component(WIT);
    assert!(!plan(folder.path(), &plain).1.has_errors());
    fuzzing::text(&seeds, words, |text| {
        let (resolved, problems) = plan(folder.path(), &with_metadata(&plain, text.as_bytes()));
        for problem in problems.iter().take(2) {
            assert_helpful!(problem);
        }
        let keeps_secret = |shown: &str| !shown.contains("hunter2") || text.contains("hunter");
        assert!(problems.iter().all(|problem| keeps_secret(&problem.message)));
        for definition in resolved.definitions.iter().filter(|_| !problems.has_errors()) {
            let limits = &definition.settings.limits;
            let granted = Limits::default();
            assert!(!definition.is_infrastructure() && definition.scope != Scope::Application);
            assert!(limits.memory.0 <= granted.memory.0);
            assert!(!limits.timeout.0.is_zero() && limits.timeout.0 <= granted.timeout.0);
            assert!(definition.settings.allow.config.is_empty());
            assert!(definition.config.entries().all(|(_, value)| keeps_secret(value)));
            assert!(Arc::ptr_eq(&definition.world, &definition.bodies[0].binary.world));
        }
    });
}

/// The first line is the pointcut, and the second the one called `named`.
#[test]
fn pointcuts() {
    let seeds = [
        "execution(shop:pay/*#charge-*) && !bean(test-*) || named()\nwithin(gateway) and not this(audit)",
        "args(cart: cart, .., list<string>) or @args(a=1, ..)\nnamed",
        "(@annotation(a = 'b') || @within(a) || @target(a)) && target(*@1.*)",
    ];
    let words = "execution( bean( args( @args( named ( ) ! && || not * # .. , < > option< borrow< : / =";
    let folder = tempfile::tempdir().unwrap();
    let metadata = b"annotations.a = 1\nfunctions.charge = { annotations.a = 'b', params.cart.annotations.a = 1 }";
    let (resolved, _) = plan(folder.path(), &with_metadata(&component(WIT), metadata));
    let definition = &resolved.definitions[0];
    let located = |text: &str| Located {
        value: text.to_owned(),
        place: Some(Place::named("test")),
    };
    fuzzing::text(&seeds, words, |text| {
        let (own, other) = text.split_once('\n').unwrap_or((text, "bean(*)"));
        let named = Pointcuts([("named".to_owned(), located(other))].into());
        let Ok(pointcut) = named
            .parse(&located(own))
            .inspect_err(|problem| assert_helpful!(problem))
        else {
            return;
        };
        match named.parse(&located(&format!("!({own})"))) {
            Ok(opposite) => {
                for function in definition.world.exported_functions() {
                    assert_ne!(
                        pointcut.matches(definition, function),
                        opposite.matches(definition, function)
                    );
                }
            }
            Err(problem) => assert!(problem.message.contains("more than"), "{problem}"),
        }
    });
}
