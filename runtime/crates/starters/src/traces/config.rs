//! Combines the properties with the `OTEL_*` variables. A property that is set, in any source, wins over its variable.

use http::{HeaderMap, Uri};
use indexmap::IndexMap;

use super::collector::{parse_header, parse_url};
use super::sampler::Sampler;
use super::settings::{ExportSettings, TracesSettings};
use super::variables::OtelVariables;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Duration, Environment, Located};

pub(super) struct TracingConfig {
    pub url: Uri,
    pub headers: HeaderMap,
    pub timeout: Duration,
    pub sampler: Sampler,
    /// The attributes that describe the application.
    pub resource: IndexMap<String, String>,
}

impl TracingConfig {
    /// Returns `None` if tracing is off, or a property is invalid.
    pub fn resolve(
        application: &str,
        settings: &TracesSettings,
        environment: &Environment,
        problems: &mut Problems,
    ) -> Option<Self> {
        let tracing = &settings.tracing;
        let export = &settings.otlp.tracing;
        for value in export.headers.0.values() {
            environment.secrets.add(value);
        }
        let probability = problems.capture(check_probability(&tracing.sampling.probability))?;
        let configured_url = problems.capture(parse_endpoint(&export.endpoint))?;

        let is_set = |key: &str| environment.trusted().at(key).value().is_some();
        let mut variables = OtelVariables { environment, problems };
        // An empty endpoint turns tracing off whatever the variables say, which is how tests stay isolated.
        let url = match configured_url {
            Some(url) => url,
            None if is_set("management.otlp.tracing.endpoint") || !tracing.enabled => return None,
            None => variables.endpoint()?,
        };
        let configured_headers = variables.problems.capture(parse_headers(export))?;
        if !tracing.enabled || (!is_set("management.tracing.enabled") && variables.is_disabled()) {
            return None;
        }

        let mut headers = variables.headers();
        headers.extend(configured_headers);
        let mut timeout = export.timeout;
        if !is_set("management.otlp.tracing.timeout") {
            timeout = variables.timeout().map_or(timeout, Duration);
        }
        let mut sampler = Sampler {
            probability,
            is_parent_based: true,
        };
        if !is_set("management.tracing.sampling.probability") {
            sampler = variables.sampler().unwrap_or(sampler);
        }
        let mut resource = default_resource(application);
        resource.extend(variables.resource_attributes());
        Some(Self {
            url,
            headers,
            timeout,
            sampler,
            resource,
        })
    }
}

fn check_probability(probability: &Located<f64>) -> Result<f64, Problem> {
    if (0.0..=1.0).contains(&probability.value) {
        return Ok(probability.value);
    }
    let problem = Problem::error("invalid-value", format!("{} is not a probability", probability.value));
    Err(problem
        .at(&probability.place)
        .fix("write a number from 0 to 1, such as 0.1 for every tenth trace"))
}

/// An endpoint without a path gets OTLP's standard one.
fn parse_endpoint(endpoint: &Located<String>) -> Result<Option<Uri>, Problem> {
    if endpoint.is_empty() {
        return Ok(None);
    }
    let url = parse_url(endpoint, |path| {
        if path == "/" { "/v1/traces" } else { path }.to_owned()
    });
    url.map(Some).ok_or_else(|| {
        let message = "`management.otlp.tracing.endpoint` is not an HTTP URL without a user";
        Problem::error("invalid-value", message)
            .at(&endpoint.place)
            .fix("write one such as http://localhost:4318/v1/traces, and put credentials in its `headers`")
    })
}

fn parse_headers(settings: &ExportSettings) -> Result<HeaderMap, Problem> {
    let mut headers = HeaderMap::new();
    for (name, value) in &settings.headers.0 {
        let (name, value) = parse_header(name, value).ok_or_else(|| {
            Problem::error("invalid-value", format!("`{name}` and its value cannot be a header"))
                .at(&value.place)
                .fix("use printable ASCII, without spaces in the name")
        })?;
        headers.insert(name, value);
    }
    Ok(headers)
}

fn default_resource(application: &str) -> IndexMap<String, String> {
    let attributes = [
        ("service.name", application),
        ("service.instance.id", &format!("{:032x}", fastrand::u128(..))),
        ("telemetry.sdk.name", "wasmboot"),
        ("telemetry.sdk.language", "rust"),
        ("telemetry.sdk.version", env!("CARGO_PKG_VERSION")),
    ];
    attributes.map(|(key, value)| (key.to_owned(), value.to_owned())).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use wasmboot_config::diagnostics::{Place, Secrets};
    use wasmboot_config::environment::{Kind, Property, Rank, Source};

    const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT=http://c:4318";

    /// Resolves lines of `NAME=VALUE` as the process's variables. Returns the messages of the problems too.
    fn resolve(variables: &[&str]) -> (Option<TracingConfig>, Vec<String>) {
        let mut environment = Environment::new(Secrets::default());
        let mut source = Source::new("variables", Kind::Variables, &environment.policy);
        for variable in variables {
            let (name, value) = variable.split_once('=').unwrap();
            source.insert(Property::new(name, value, Place::named(name))).unwrap();
        }
        environment.add(Rank::Variables, source);
        let mut problems = Problems::default();
        let view = environment.trusted();
        let settings = view.bind(&view.at("management"), &mut problems);
        let config = TracingConfig::resolve("shop", &settings, &environment, &mut problems);
        (config, problems.iter().map(|problem| problem.message.clone()).collect())
    }

    fn config(variables: &[&str]) -> TracingConfig {
        let (config, problems) = resolve(variables);
        assert_eq!(problems, [""; 0]);
        config.unwrap()
    }

    #[test]
    fn an_endpoint_without_a_path_gets_the_standard_one() {
        let url = |endpoint: &str| {
            let (config, _) = resolve(&[&format!("MANAGEMENT_OTLP_TRACING_ENDPOINT={endpoint}")]);
            config.map(|config| config.url.to_string())
        };
        assert_eq!(url("http://c:4318").unwrap(), "http://c:4318/v1/traces");
        assert_eq!(url("https://c/?key=1").unwrap(), "https://c/v1/traces?key=1");
        assert_eq!(url("http://c/otlp").unwrap(), "http://c/otlp");
        assert_eq!(["c:4318", "grpc://c", "http://ada:key@c"].map(url), [None, None, None]);
    }

    #[test]
    fn the_general_variable_is_a_base_url_and_the_one_for_traces_is_exact() {
        assert_eq!(config(&[ENDPOINT]).url, "http://c:4318/v1/traces");
        for base in ["http://c/otlp", "http://c/otlp/"] {
            let variable = format!("OTEL_EXPORTER_OTLP_ENDPOINT={base}");
            assert_eq!(config(&[&variable]).url, "http://c/otlp/v1/traces");
        }
        assert_eq!(
            config(&[ENDPOINT, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=http://d"]).url,
            "http://d/"
        );
        assert_eq!(
            config(&[ENDPOINT, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT="]).url,
            "http://c:4318/v1/traces"
        );
    }

    #[test]
    fn a_property_wins_over_its_variable() {
        let config = config(&[
            ENDPOINT,
            "MANAGEMENT_OTLP_TRACING_ENDPOINT=http://own",
            "OTEL_EXPORTER_OTLP_HEADERS=team=red, authorization = Basic%20YQ==",
            "MANAGEMENT_OTLP_TRACING_HEADERS_TEAM=blue",
            "OTEL_EXPORTER_OTLP_TIMEOUT=1500",
            "MANAGEMENT_OTLP_TRACING_TIMEOUT=3s",
            "OTEL_TRACES_SAMPLER=always_off",
            "MANAGEMENT_TRACING_SAMPLING_PROBABILITY=0.5",
            "OTEL_SDK_DISABLED=true",
            "MANAGEMENT_TRACING_ENABLED=true",
        ]);
        assert_eq!(config.url, "http://own/v1/traces");
        assert_eq!(Vec::from_iter(config.headers.get_all("team")), ["blue"]);
        assert_eq!(config.headers["authorization"], "Basic YQ==");
        assert_eq!(config.timeout.0.as_millis(), 3000);
        assert_eq!(config.sampler.probability, 0.5);
    }

    #[test]
    fn variables_can_turn_tracing_off() {
        assert!(resolve(&[]).0.is_none());
        for off in [
            "OTEL_SDK_DISABLED=TRUE",
            "OTEL_TRACES_EXPORTER=none",
            "MANAGEMENT_TRACING_ENABLED=false",
            "MANAGEMENT_OTLP_TRACING_ENDPOINT=",
        ] {
            let (config, problems) = resolve(&[ENDPOINT, off]);
            assert!(config.is_none() && problems.is_empty(), "{off}");
        }
        let (config, problems) = resolve(&[ENDPOINT, "OTEL_EXPORTER_OTLP_PROTOCOL=grpc"]);
        assert!(config.is_none() && problems[0].starts_with("no spans are sent"));
    }

    #[test]
    fn variables_choose_the_sampler_and_the_time_out() {
        for (name, probability, is_parent_based) in [
            ("always_on", 1.0, false),
            ("always_off", 0.0, false),
            ("traceidratio", 0.25, false),
            ("parentbased_always_on", 1.0, true),
            ("parentbased_always_off", 0.0, true),
            ("ParentBased_TraceIdRatio", 0.25, true),
        ] {
            let config = config(&[
                ENDPOINT,
                &format!("OTEL_TRACES_SAMPLER={name}"),
                "OTEL_TRACES_SAMPLER_ARG=0.25",
            ]);
            assert_eq!(
                config.sampler,
                Sampler {
                    probability,
                    is_parent_based
                }
            );
        }
        let timeouts = [
            ENDPOINT,
            "OTEL_EXPORTER_OTLP_TIMEOUT=1",
            "OTEL_EXPORTER_OTLP_TRACES_TIMEOUT=1500",
        ];
        assert_eq!(config(&timeouts).timeout.0.as_millis(), 1500);
    }

    #[test]
    fn the_service_name_comes_from_its_variable_then_the_attributes_then_the_application() {
        let attributes = "OTEL_RESOURCE_ATTRIBUTES=service.name=listed,zone=a%2Cb";
        assert_eq!(config(&[ENDPOINT]).resource["service.name"], "shop");
        assert_eq!(config(&[ENDPOINT, attributes]).resource["service.name"], "listed");
        let resource = config(&[ENDPOINT, attributes, "OTEL_SERVICE_NAME=named"]).resource;
        assert_eq!([&resource["service.name"], &resource["zone"]], ["named", "a,b"]);
    }

    #[test]
    fn an_invalid_variable_is_ignored_with_a_warning() {
        for invalid in [
            "OTEL_SDK_DISABLED=yes",
            "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=c:4318",
            "OTEL_EXPORTER_OTLP_HEADERS=a=b,c",
            "OTEL_EXPORTER_OTLP_HEADERS=a=%0A",
            "OTEL_EXPORTER_OTLP_TIMEOUT=-1",
            "OTEL_RESOURCE_ATTRIBUTES=service.name=a,b=%FF",
            "OTEL_TRACES_SAMPLER=xray",
            "OTEL_TRACES_SAMPLER_ARG=1.5",
        ] {
            let (config, problems) = resolve(&[ENDPOINT, "OTEL_TRACES_SAMPLER=traceidratio", invalid]);
            let (name, _) = invalid.split_once('=').unwrap();
            assert_eq!(problems, [format!("`{name}` is ignored, since it is not valid")]);
            let config = config.unwrap();
            assert!(
                config.headers.is_empty() && config.sampler.probability == 1.0,
                "{invalid}"
            );
            assert_eq!(config.resource["service.name"], "shop");
        }
    }
}
