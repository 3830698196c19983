//! Generates the Kubernetes objects that run an application's image, with probes and a grace period that fit its settings.

use std::time::Duration;

use minijinja::{Environment, context};
use wasmboot_config::diagnostics::Problem;

use super::image::{USER, WORKING_FOLDER};
use super::{ManagementInfo, PackagedApplication};

const DEFAULT_DRAIN_DELAY: Duration = Duration::from_secs(5);
/// Requests, work in the background, and the beans themselves may each take a phase's time to end.
const SHUTDOWN_PHASES: u32 = 3;
/// The greatest number that Kubernetes takes. As a rollout's deadline it means none.
const NO_LIMIT: i32 = i32::MAX;

const DEFAULT_SERVER_PORT: u16 = 8080;
const DEFAULT_PROBE_PORTS: [u16; 2] = [9090, 9091];
/// Kubernetes needs a finite grace period, so a shutdown phase without a timeout counts as this long.
const UNLIMITED_PHASE: Duration = Duration::from_secs(3600);

pub(super) fn objects(application: &PackagedApplication, image: &str) -> Result<String, Problem> {
    let report = &application.report;
    let lifecycle = application.settings.app.lifecycle;
    let management = &application.features.management;
    let mut arguments = application.arguments.clone();
    let mut set_property = |key: &str, value: String| {
        arguments.retain(|argument| !argument.starts_with(&format!("--{key}=")));
        arguments.push(format!("--{key}={value}"));
    };

    let port = application
        .server_port()
        .map(|port| if port == 0 { DEFAULT_SERVER_PORT } else { port });
    let is_job = port.is_none() && !report.keeps_running;
    let mut drain_delay = lifecycle.drain_delay.0;
    if let Some(port) = port {
        set_property("server.port", port.to_string());
        set_property("server.address", "0.0.0.0".to_owned());
        if drain_delay.is_zero() {
            drain_delay = DEFAULT_DRAIN_DELAY;
            set_property("app.lifecycle.drain-delay", format!("{}s", drain_delay.as_secs()));
        }
    }
    let probes = if is_job { None } else { probe_port(management, port)? };
    if let Some(probes) = probes {
        set_property("management.server.port", probes.to_string());
        set_property("management.server.address", "0.0.0.0".to_owned());
    }

    let model = context! {
        image, port, probes, is_job,
        name => application.name.as_str(),
        grace => grace_seconds(drain_delay, lifecycle.timeout_per_shutdown_phase.0),
        // Kubernetes would read `$(NAME)` as a variable.
        arguments => Vec::from_iter(arguments.iter().map(|argument| argument.replace('$', "$$"))),
        health => management.health_path.as_str(),
        probe_timeout => management.health_timeout.as_secs().min(60) + 2,
        no_limit => NO_LIMIT,
        writes_files => report.writes_files,
        replicas => if report.can_be_replicated && !report.writes_files { 2 } else { 1 },
        required_variables => Vec::from_iter(application.required_variables.clone()),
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

/// Chooses a separate port for the probes, so that no filter, path rule or overload can affect them. Returns `None` if the
/// health endpoint cannot be reached from outside the container.
fn probe_port(management: &ManagementInfo, server_port: Option<u16>) -> Result<Option<u16>, Problem> {
    if !management.exposes_health || management.is_loopback_only {
        return Ok(None);
    }
    if management.port.is_none() && !management.has_token && management.exposes_configuration {
        let problem = Problem::error(
            "unguarded-endpoints",
            "the probes need a management port, where no path rule or filter would guard the other endpoints",
        );
        return Err(problem.fix("set `management.token`; or set `management.server.port` yourself, if the cluster's network is guard enough"));
    }
    let mut candidates = management.port.into_iter().chain(DEFAULT_PROBE_PORTS);
    Ok(candidates.find(|port| *port != 0 && Some(*port) != server_port))
}

/// Returns how long a shutdown can take, with a margin.
fn grace_seconds(drain_delay: Duration, phase_timeout: Duration) -> u64 {
    let phase = if phase_timeout.is_zero() {
        UNLIMITED_PHASE
    } else {
        phase_timeout
    };
    let total = drain_delay.saturating_add(phase.saturating_mul(SHUTDOWN_PHASES));
    total.as_secs().min(1 << 30) + 5
}
