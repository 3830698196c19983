//! schemathesis checks that responses conform to the OpenAPI document.

use std::process::Command;

use crate::shop::serve_below_a_path;
use crate::support::{App, output, tools};

crate::trials![responses_fit_the_document];

const SCHEMATHESIS: &str = "schemathesis==4.32.5";

fn responses_fit_the_document() -> Result<(), String> {
    let schemathesis = tools::from_pypi(SCHEMATHESIS)?.join("schemathesis");
    let app = App::new("[beans.web]\nsource = 'controller.wasm'");
    // The controller's other routes fail, wait or stream for as long as the request says.
    let well_behaved = "^/(hello|search|sum|kinds|echo|report|maybe|uploads|digest)";
    // schemathesis rewrites the `prefixItems` of these routes' results into a form that it then rejects.
    let give_tuples = "^/(scalars|sources|people)";
    let all = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance";
    let shop = serve_below_a_path(&["--catalog.stock=1000"]);
    let controller = app.serve();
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
