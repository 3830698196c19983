//! Tenants' calls of the host's beans.

use std::sync::mpsc::channel;

use serde_json::json;

use super::clerks::{CLERK, attempt};
use super::fronts::{FRONT, perform, perform_with};
use super::platform::{Platform, assert_other_tenant_is_served, refusal};
use crate::support::{Running, assert_contains, eventually, get, output, send};

crate::trials![
    a_shared_bean_knows_which_tenant_is_calling,
    a_tenants_time_out_does_not_cancel_a_shared_call,
    only_the_hosts_log_has_the_cause_of_a_shared_beans_trap,
    a_tenants_client_is_not_told_the_message_of_the_hosts_database,
    a_tenants_roles_mean_nothing_in_the_host,
    a_tenant_fills_only_its_share_of_a_queue_or_a_pool,
    a_tenant_reaches_only_what_is_shared,
    a_tenant_cannot_advise_a_shared_bean_or_call_its_callbacks,
    what_cannot_be_shared_stops_the_host,
    each_tenant_has_its_own_instance_until_it_goes_dormant,
    a_cached_result_for_one_tenant_is_not_served_to_another,
    a_tenants_share_of_a_shared_beans_resources_is_limited,
];

/// Returns a host that shares the actor `common` with the tenants `ada` and `bob`. `more` is that bean's definition.
fn sharing(tenants: &str, more: &str) -> Platform {
    let platform = Platform::new(&format!("share = ['common']\n{tenants}\n[beans.common]\n{more}"));
    for name in ["ada", "bob"] {
        platform.tenant(
            name,
            &format!("{FRONT}wire = {{ first = 'common', second = 'common' }}"),
        );
    }
    platform
}

fn a_shared_bean_knows_which_tenant_is_calling() {
    let platform = sharing(
        "",
        "source = 'actor+lifecycle.wasm'\nlazy = true\nwire.first = 'inner'\nconfig.on.init = 'log 3 tenant'\n\
         [beans.inner]\nsource = 'actor.wasm'\nconfig.on.heard = 'print tenant'\n\
         functions.hear.listen = { event = 'later', queue = 8 }",
    );
    let mut host = platform.serve();
    for name in ["ada", "bob"] {
        assert_eq!(
            perform(host.address, name, "tenant; first tenant|first tenant"),
            [name; 3].join("; ")
        );
    }
    perform(host.address, "bob", "first publish later {}");
    host.wait_for("heard later");
    assert!(host.wait_for("inner").ends_with("bob"), "{}", host.log);

    // The instance that replaces a trapped one serves all tenants, so its `init` runs without a tenant.
    assert_eq!(perform(host.address, "ada", "first abort"), "500");
    assert_eq!(perform(host.address, "ada", "first tenant"), "ada");
    assert_eq!(host.stop().matches("nobody").count(), 2);
}

fn a_tenants_time_out_does_not_cancel_a_shared_call() {
    let platform = sharing("", "source = 'actor.wasm'");
    platform.tenant(
        "hasty",
        &format!("{FRONT}wire.first = 'common'\nlimits.timeout = '500ms'"),
    );
    let mut host = platform.serve();
    assert_eq!(perform(host.address, "ada", "first count"), "1");
    // The sleep outlasts the caller's time-out.
    assert_eq!(
        perform(host.address, "hasty", "first count|sleep 2000|count|print say finished"),
        "500"
    );
    host.wait_for("finished");
    assert_eq!(perform(host.address, "ada", "first count"), "4");
}

fn only_the_hosts_log_has_the_cause_of_a_shared_beans_trap() {
    let platform = sharing(
        "",
        "source = 'actor.wasm'\nwire.first = 'vault'\n[beans.vault]\nsource = 'actor.wasm'",
    );
    let mut host = platform.serve();
    assert_eq!(
        perform(host.address, "ada", "try first insist abort"),
        "[`common` trapped in `perform`: it is a shared bean, and the host's log has the reason]"
    );
    assert_contains(&host.wait_for("A call from the tenant ada failed"), "`vault` trapped");
    assert_eq!(perform(host.address, "bob", "first insist say well"), "well");
}

fn a_tenants_client_is_not_told_the_message_of_the_hosts_database() {
    let platform =
        Platform::new("share = ['books']\n[beans.books]\nsource = 'clerk.wasm'\nallow.datasources = ['default']");
    let host = platform.tenant("ada", CLERK).serve();
    let script = "try [call books [sql delete from ledger]]";
    let expected = (200, "The database has refused this.".to_owned());
    assert_eq!(attempt(host.address, "ada", script), expected);
    assert_contains(
        &super::clerks::perform(host.address, "ada", script),
        "no such table: ledger",
    );
}

fn a_tenants_roles_mean_nothing_in_the_host() {
    let platform = sharing("", "source = 'actor.wasm'\nfunctions.perform-too.roles = ['admin']");
    let manifest = |provider: &str| {
        format!(
            "app.security.users.a = {{ password = 'b', roles = ['admin'] }}\n\
             {FRONT}wire.second = '{provider}'\n[beans.own]\nsource = 'actor.wasm'\nfunctions.perform-too.roles = ['admin']"
        )
    };
    platform
        .tenant("ada", &manifest("common"))
        .tenant("bob", &manifest("own"));
    let host = platform.serve();
    let as_admin = |tenant| {
        perform_with(
            host.address,
            tenant,
            "try second say in",
            &["authorization: Basic YTpi"],
        )
    };
    assert_contains(&as_admin("ada"), "the host does not let tenants make this call");
    assert_eq!(as_admin("bob"), "in");
}

fn a_tenant_fills_only_its_share_of_a_queue_or_a_pool() {
    // Ada's calls outlast the test. Without a share for each tenant they would fill the pool, and then the queue.
    let platform = sharing(
        "limits.timeout = '5m'",
        "source = 'actor.wasm'\nscope = 'pooled'\npool.max = 4\nlimits = { queue = 8, timeout = '5m' }",
    );
    let host = platform.serve();
    let address = host.address;
    let (sender, answers) = channel();
    assert_eq!(perform(address, "ada", "first say hello"), "hello");
    let body = json!({ "script": "try first sleep 200000" }).to_string();
    for _ in 0..14 {
        let sender = sender.clone();
        let body = body.clone();
        std::thread::spawn(move || {
            let response = send(
                address,
                "POST /ada/do",
                &["content-type: application/json"],
                body.as_bytes(),
            );
            _ = response.map(|response| sender.send(response.text()));
        });
    }
    drop(sender);
    for _ in 0..12 {
        assert_contains(
            &answers.recv().unwrap(),
            "this tenant has as many calls under way in it as one may",
        );
    }
    assert_eq!(perform(address, "bob", "first tenant"), "bob");
    assert_other_tenant_is_served(address);
}

fn a_tenant_reaches_only_what_is_shared() {
    let platform = sharing(
        "",
        "sources = { only = 'actor.wasm' }\nfactory = 'vault'\ndefault-candidate = true\n\
         wire = { first.optional = true, second.optional = true, trace.optional = true }\n\
         [beans.vault]\nsource = 'actor+product-factory.wasm'\nrole = 'infrastructure'\ndefault-candidate = true\n\
         wire = { first = 'idle', second = 'idle' }\n[beans.idle]\nsource = 'actor.wasm'\n\
         wire = { first.qualifier = 'none', second.qualifier = 'none' }",
    );
    let replacing =
        "[beans.swap]\nsource = 'actor+bean-post-processor.wasm'\nrole = 'infrastructure'\nconfig.replace.front";
    let attempts = [
        ("wire.first = 'vault'".to_owned(), "there is no such bean"),
        ("wire.first = '&common'".to_owned(), "there is no such bean"),
        ("depends-on = ['vault']".to_owned(), "there is no such bean"),
        (
            "[beans.made]\nsources = { only = 'actor.wasm' }\nfactory = 'vault'".to_owned(),
            "`vault`",
        ),
        (format!("{replacing} = 'vault'"), "there is no other bean of that name"),
        (
            format!("{replacing} = '&common'"),
            "there is no other bean of that name",
        ),
        (
            "[beans.wide]\nsource = 'actor.wasm'\nscope = 'application'".to_owned(),
            "reaches beyond its tenant",
        ),
    ];
    for (number, (more, _)) in attempts.iter().enumerate() {
        platform.tenant(&format!("t{number}"), &format!("{FRONT}{more}"));
    }
    platform.tenant("ada", &format!("{FRONT}wire.first.all = true\ndepends-on = ['common']"));
    let mut host = platform.serve();
    for (number, (_, problem)) in attempts.iter().enumerate() {
        assert_contains(&refusal(&mut host, &format!("t{number}")), problem);
    }
    assert_eq!(
        perform(host.address, "ada", "providers first; select first common; first name"),
        r#"["common"]; common"#
    );
    for name in ["vault", "&common"] {
        assert_contains(
            &perform(host.address, "ada", &format!("try select first {name}")),
            "is not among the beans",
        );
    }
}

fn a_tenant_cannot_advise_a_shared_bean_or_call_its_callbacks() {
    let platform = sharing("", "source = 'actor.wasm'");
    let aspect = "[beans.spy]\nsource = 'actor.wasm'\nrole = 'infrastructure'\nconfig.on.custom-init = 'fail stopped'\n\
                  functions.warm-up.before = 'execution(perform-too)'";
    let own = "[beans.own]\nsource = 'actor.wasm'";
    platform.tenant("ada", &format!("{FRONT}wire.second = 'common'\n{aspect}\n{own}"));
    platform.tenant("eve", &format!("{FRONT}wire.second = 'own'\n{aspect}\n{own}"));
    // The routes of a bean that has been replaced lead to its substitute.
    let replacing = "[beans.swap]\nsource = 'actor+bean-post-processor.wasm'\nrole = 'infrastructure'\nconfig.replace.web = 'common'\n\
                     [beans.web]\nsource = 'actor.wasm'\nfunctions = { cool-down.route = 'POST /end', warm-up.route = 'POST /warm' }";
    platform.tenant("mal", replacing);
    let host = Running::serving(platform.run(&["--beans.common.destroy=cool-down"]));
    assert_eq!(perform(host.address, "ada", "second say through"), "through");
    assert_contains(&perform(host.address, "eve", "try second say through"), "stopped");
    let post = |path| {
        send(host.address, &format!("POST /mal/{path}"), &[], b"")
            .unwrap()
            .status
    };
    assert_eq!([post("warm"), post("end")], [204, 500]);
    assert_eq!(host.stop().matches("custom-destroy").count(), 1);
}

fn what_cannot_be_shared_stops_the_host() {
    let platform = Platform::new(
        "share = ['comon', 'brief']\n[beans.common]\nsource = 'actor.wasm'\n[beans.brief]\nsource = 'actor.wasm'\nscope = 'request'",
    );
    let (code, _, log) = output(&mut platform.0.command(&["run", "--server.port=0"]));
    assert_eq!(code, 1, "{log}");
    assert_contains(&log, "did you mean `common`?");
    assert_contains(&log, "`brief` has the scope `request`, so tenants cannot share it");
}

fn each_tenant_has_its_own_instance_until_it_goes_dormant() {
    let platform = sharing(
        "overrides.cid.idle = '200ms'",
        "source = 'actor+lifecycle.wasm'\nscope = 'tenant'\nconfig.on.destroy = 'log 3 tenant'",
    );
    platform.tenant("cid", &format!("{FRONT}wire.first = 'common'"));
    platform.tenant("own", &FRONT.replace("pooled", "tenant"));
    let mut host = platform.serve();
    let counts = ["ada", "ada", "bob", "ada"].map(|name| perform(host.address, name, "first count"));
    assert_eq!(counts, ["1", "2", "1", "3"]);
    assert_eq!(
        ["count"; 2].map(|script| perform(host.address, "own", script)),
        ["1", "2"]
    );

    assert_eq!(perform(host.address, "cid", "first count|count"), "1; 2");
    host.wait_for("destroy");
    assert!(host.wait_for("WARN").ends_with("cid"), "{}", host.log);
    assert_eq!(
        ["cid", "ada"].map(|name| perform(host.address, name, "first count")),
        ["1", "4"]
    );
    host.stop();

    let (code, _, log) = output(&mut platform.0.command(&["call", "common", "perform(\"count\")"]));
    assert_eq!(code, 1);
    assert_contains(&log, "its scope is `tenant`, and no tenant is calling");
}

fn a_cached_result_for_one_tenant_is_not_served_to_another() {
    let platform = sharing(
        "",
        "source = 'actor.wasm'\nwire.first = 'each'\nfunctions.perform.cache = { key = ['script', '@principal'] }\n\
         [beans.each]\nsource = 'actor.wasm'\nscope = 'tenant'",
    );
    let host = platform.serve();
    let both = |script| ["ada", "bob"].map(|name| perform(host.address, name, script));
    assert_eq!(both("first count"), ["1", "1"]);
    assert_eq!(both("first tenant"), ["ada", "bob"]);
    assert_eq!(perform(host.address, "ada", "first first count"), "1");
    assert_eq!(both("first first count"), ["2", "1"]);
}

fn a_tenants_share_of_a_shared_beans_resources_is_limited() {
    let platform = Platform::new(
        "share = ['owner']\noverrides.cid.idle = '200ms'\n[beans.owner]\nsource = 'owner.wasm'\nlimits.handles = 160",
    );
    for name in ["ada", "bob", "cid"] {
        let routes = "functions = { hold.route = 'GET /hold/{count}', add-up.route = 'GET /sum' }";
        platform.tenant(name, &format!("[beans.web]\nsource = 'hoarder.wasm'\n{routes}"));
    }
    let host = platform.serve();
    let hold = |name: &str, count: u32| get(host.address, &format!("/{name}/hold/{count}"));
    assert_eq!(hold("bob", 2), (200, "2".to_owned()));
    assert_eq!(hold("ada", 10), (200, "12".to_owned()));
    assert_eq!(hold("ada", 1000).0, 500);
    eventually("the resources of the instance that trapped end", || {
        hold("bob", 2).1 == "2"
    });
    assert_eq!(hold("ada", 10), (200, "12".to_owned()));
    hold("ada", 0);

    assert_eq!(hold("cid", 5), (200, "7".to_owned()));
    eventually("a dormant tenant's resources end", || hold("bob", 2).1 == "2");
    assert_eq!(get(host.address, "/bob/sum"), (200, "2".to_owned()));
}
