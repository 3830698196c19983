//! The objects that run an application's image, with probes and a grace period that fit its settings.

use std::time::Duration;

use minijinja::{Environment, context};

use super::Subject;
use super::image::{USER, WORKING_FOLDER};
use wasmboot_config::diagnostics::Problem;
use wasmboot_web::path_prefix;

const DRAIN_DELAY: Duration = Duration::from_secs(5);
/// Requests, work in the background, and the beans themselves may each take a phase's time to end.
const PHASES: u32 = 3;
/// The greatest number that Kubernetes takes. As a rollout's deadline it means none.
const NO_LIMIT: i32 = i32::MAX;

pub(super) fn objects(subject: &Subject, image: &str) -> Result<String, Problem> {
    let Subject {
        name, settings, report, ..
    } = subject;
    let (lifecycle, management, mut arguments) = (
        settings.app.lifecycle,
        settings.get::<wasmboot_actuator::ManagementSettings>(),
        subject.arguments.clone(),
    );
    let mut fix = |key: &str, value: String| {
        arguments.retain(|argument| !argument.starts_with(&format!("--{key}=")));
        arguments.push(format!("--{key}={value}"));
    };
    let port = (report.web != "none").then(|| {
        Some(*settings.get::<wasmboot_web::ServerSettings>().port)
            .filter(|port| *port != 0)
            .unwrap_or(8080)
    });
    let is_job = port.is_none() && !report.keeps_running;
    let mut delay = lifecycle.drain_delay.0;
    if let Some(port) = port {
        fix("server.port", port.to_string());
        fix("server.address", "0.0.0.0".to_owned());
        if delay.is_zero() {
            delay = DRAIN_DELAY;
            fix("app.lifecycle.drain-delay", format!("{}s", delay.as_secs()));
        }
    }
    // Probes get a port of their own, where no filter, rule or overload is in their way.
    let mut candidates = management
        .server
        .port
        .as_deref()
        .copied()
        .into_iter()
        .chain([9090, 9091]);
    let probes = candidates
        .find(|own| *own != 0 && Some(*own) != port)
        .filter(|_| !is_job && management.exposes_health());
    let probes = probes.filter(|_| management.server.address.is_none_or(|address| !address.0.is_loopback()));
    if probes.is_some()
        && management.server.port.is_none()
        && management.token.is_none()
        && management.exposes_the_configuration()
    {
        let problem = Problem::error(
            "unguarded-endpoints",
            "the probes need a management port, where no path rule or filter would guard the other endpoints",
        );
        return Err(problem.fix("set `management.token`; or set `management.server.port` yourself, if the cluster's network is guard enough"));
    }
    if let Some(probes) = probes {
        fix("management.server.port", probes.to_string());
        fix("management.server.address", "0.0.0.0".to_owned());
    }
    let or_an_hour = |limit: Duration| {
        if limit.is_zero() {
            Duration::from_secs(3600)
        } else {
            limit
        }
    };
    let grace = delay
        .saturating_add(or_an_hour(lifecycle.timeout_per_shutdown_phase.0).saturating_mul(PHASES))
        .as_secs()
        .min(1 << 30)
        + 5;

    let model = context! {
        name, image, port, probes, is_job, grace,
        // Kubernetes would read `$(NAME)` as a variable.
        arguments => Vec::from_iter(arguments.iter().map(|argument| argument.replace('$', "$$"))),
        health => format!("{}/health", path_prefix(&management.endpoints.web.base_path, "").unwrap_or_default()),
        patience => management.health.timeout.0.as_secs().min(60) + 2,
        no_limit => NO_LIMIT,
        writes_files => report.writes_files,
        replicas => if report.can_be_replicated && !report.writes_files { 2 } else { 1 },
        supplied => Vec::from_iter(subject.supplied.clone()),
        user => USER,
        folder => WORKING_FOLDER,
    };
    let mut templates = Environment::new();
    templates.set_syntax(
        minijinja::syntax::SyntaxConfig::builder()
            .trim_blocks(true)
            .lstrip_blocks(true)
            .keep_trailing_newline(true)
            .build()
            .expect("the delimiters are the usual ones"),
    );
    templates.add_filter("quoted", |text: &str| serde_json::json!(text).to_string());
    Ok(templates
        .render_str(include_str!("kubernetes.yaml.jinja"), model)
        .expect("the template fits its model"))
}
