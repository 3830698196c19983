//! Outside tools as clients: Chromium for the pages, and schemathesis for the OpenAPI document.

use std::process::Command;

use libtest_mimic::Trial;

use crate::support::{App, Running, WASMBOOT, output, repository, tools};

const SCHEMATHESIS: &str = "schemathesis==4.32.5";

pub fn trials() -> Vec<Trial> {
    vec![
        tools::trial(
            "browser::two_customers_use_the_storefront",
            two_customers_use_the_storefront,
        ),
        tools::trial(
            "browser::responses_fit_the_openapi_document",
            responses_fit_the_openapi_document,
        ),
    ]
}

fn shop(stock: u32) -> Running {
    let mut command = Command::new(WASMBOOT);
    command
        .args([
            "run",
            "components/shop",
            "--server.port=0",
            "--server.context-path=/shop",
            "--app.data.temporary=true",
            &format!("--catalog.stock={stock}"),
        ])
        .current_dir(repository());
    Running::serving(command)
}

/// The screenshots stay in the target folder's `tmp/screenshots`.
fn two_customers_use_the_storefront() -> Result<(), String> {
    let (chromium, python, server) = (
        tools::on_path("chromium")?,
        tools::from_pypi(tools::PLAYWRIGHT)?.join("python"),
        shop(3),
    );
    let mut script = Command::new(python);
    script
        .arg(repository().join("tests/browser/storefront.py"))
        .arg(chromium)
        .arg(format!("http://{}/shop", server.address));
    let (code, text, log) = output(script.arg(concat!(env!("CARGO_TARGET_TMPDIR"), "/screenshots")));
    assert_eq!(code, 0, "{text}{log}");
    assert!(!server.stop().contains("ERROR"));
    Ok(())
}

fn responses_fit_the_openapi_document() -> Result<(), String> {
    let (schemathesis, app) = (
        tools::from_pypi(SCHEMATHESIS)?.join("schemathesis"),
        App::new("[beans.web]\nsource = 'controller.wasm'"),
    );
    // The controller's other routes fail, wait or stream for as long as they are told to.
    let well_behaved = "^/(hello|search|sum|kinds|echo|report|maybe|uploads|digest)";
    // schemathesis rewrites their results' `prefixItems` into a form that it then refuses itself.
    let give_tuples = "^/(scalars|sources|people)";
    let all = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance";
    let (shop, controller) = (shop(1000), app.serve());
    for (base, paths, checks) in [
        (format!("{}/shop", shop.address), "^/", all),
        (controller.address.to_string(), well_behaved, all),
        (
            controller.address.to_string(),
            give_tuples,
            all.trim_end_matches(",response_schema_conformance"),
        ),
    ] {
        let mut run = Command::new(&schemathesis);
        run.args([
            "run",
            &format!("http://{base}/openapi.json"),
            "--checks",
            checks,
            "--include-path-regex",
            paths,
        ]);
        let (code, report, log) = output(
            run.args([
                "--seed",
                "1",
                "--max-examples",
                "15",
                "--no-color",
                "--phases",
                "coverage,fuzzing",
            ])
            .current_dir(app.folder()),
        );
        assert!(code == 0 && report.contains(" passed"), "{report}{log}");
    }
    Ok(())
}
