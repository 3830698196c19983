//! The standard `OTEL_*` variables, read as the OpenTelemetry specification says: an empty variable is unset, and an
//! invalid one is ignored with a warning.
//!
//! Like any other variable, they come from the process or from `.env`.

use std::time::Duration;

use http::{HeaderMap, Uri};
use indexmap::IndexMap;
use percent_encoding::percent_decode_str;

use super::collector::{parse_header, parse_url};
use super::sampler::Sampler;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::{Environment, Property};

pub(super) struct OtelVariables<'a> {
    pub environment: &'a Environment,
    pub problems: &'a mut Problems,
}

impl<'a> OtelVariables<'a> {
    fn get(&self, name: &str) -> Option<&'a Property> {
        let variable = self.environment.variable(name)?;
        (!variable.text.trim().is_empty()).then_some(variable)
    }

    /// Parses a variable. The warning names what was `expected`, and never quotes the value, which may hold a secret.
    fn parse<T>(&mut self, name: &str, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let variable = self.get(name)?;
        let value = parse(variable.text.trim());
        if value.is_none() {
            let problem = Problem::warning("invalid-value", format!("`{name}` is ignored, since it is not valid"));
            self.problems
                .push(problem.at(&variable.place).fix(format!("set it to {expected}")));
        }
        value
    }

    /// Parses an option of the exporter, for which the variable for traces takes precedence over the general one.
    fn exporter_option<T>(&mut self, option: &str, expected: &str, parse: impl Fn(&str) -> Option<T>) -> Option<T> {
        self.parse(&format!("OTEL_EXPORTER_OTLP_TRACES_{option}"), expected, &parse)
            .or_else(|| self.parse(&format!("OTEL_EXPORTER_OTLP_{option}"), expected, &parse))
    }

    pub fn is_disabled(&mut self) -> bool {
        let parse_bool = |text: &str| text.to_ascii_lowercase().parse().ok();
        self.parse("OTEL_SDK_DISABLED", "true or false", parse_bool) == Some(true)
    }

    /// Returns `None` also if the variables ask for an exporter or a protocol that wasmboot does not have.
    pub fn endpoint(&mut self) -> Option<Uri> {
        const EXPECTED: &str = "an HTTP URL without a user, such as http://localhost:4318";
        let exact = |text: &str| parse_url(text, str::to_owned);
        let base = |text: &str| {
            parse_url(text, |path| {
                format!("{}/v1/traces", path.strip_suffix('/').unwrap_or(path))
            })
        };
        let url = self
            .parse("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", EXPECTED, exact)
            .or_else(|| self.parse("OTEL_EXPORTER_OTLP_ENDPOINT", EXPECTED, base))?;

        if let Some(exporters) = self.get("OTEL_TRACES_EXPORTER")
            && !exporters
                .text
                .split(',')
                .any(|name| name.trim().eq_ignore_ascii_case("otlp"))
        {
            return None;
        }
        let protocol = self
            .get("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL")
            .or_else(|| self.get("OTEL_EXPORTER_OTLP_PROTOCOL"));
        if let Some(protocol) = protocol
            && !protocol.text.trim().eq_ignore_ascii_case("http/protobuf")
        {
            let message = "no spans are sent, since wasmboot supports only the protocol `http/protobuf`";
            let fix = "set it to http/protobuf, with the collector's HTTP port in the endpoint, which is usually 4318";
            self.problems
                .push(Problem::warning("unsupported", message).at(&protocol.place).fix(fix));
            return None;
        }
        Some(url)
    }

    /// The values are masked as secrets from here on.
    pub fn headers(&mut self) -> HeaderMap {
        let secrets = &self.environment.secrets;
        let parse = |text: &str| {
            let pairs = parse_pairs(text)?;
            for value in pairs.values() {
                secrets.add(value);
            }
            pairs.iter().map(|(name, value)| parse_header(name, value)).collect()
        };
        let expected = "headers such as api-key=abc,authorization=Bearer%20xyz";
        self.exporter_option("HEADERS", expected, parse).unwrap_or_default()
    }

    pub fn timeout(&mut self) -> Option<Duration> {
        let parse = |text: &str| text.parse().ok().map(Duration::from_millis);
        self.exporter_option("TIMEOUT", "a number of milliseconds", parse)
    }

    pub fn resource_attributes(&mut self) -> IndexMap<String, String> {
        let expected = "pairs such as service.version=1.2,deployment.environment.name=production";
        let mut attributes = self
            .parse("OTEL_RESOURCE_ATTRIBUTES", expected, parse_pairs)
            .unwrap_or_default();
        if let Some(name) = self.get("OTEL_SERVICE_NAME") {
            attributes.insert("service.name".to_owned(), name.text.trim().to_owned());
        }
        attributes
    }

    pub fn sampler(&mut self) -> Option<Sampler> {
        const ROOT_SAMPLERS: [&str; 3] = ["always_on", "always_off", "traceidratio"];
        let expected = "always_on, always_off or traceidratio, each also with the prefix parentbased_";
        let name = self.parse("OTEL_TRACES_SAMPLER", expected, |text| {
            let name = text.to_ascii_lowercase();
            ROOT_SAMPLERS
                .contains(&name.strip_prefix("parentbased_").unwrap_or(&name))
                .then_some(name)
        })?;
        let parent_based_root = name.strip_prefix("parentbased_");
        let probability = match parent_based_root.unwrap_or(&name) {
            "always_on" => 1.0,
            "always_off" => 0.0,
            _ => {
                let parse = |text: &str| text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
                self.parse("OTEL_TRACES_SAMPLER_ARG", "a number from 0 to 1", parse)
                    .unwrap_or(1.0)
            }
        };
        Some(Sampler {
            probability,
            is_parent_based: parent_based_root.is_some(),
        })
    }
}

/// Parses `key=value,key=value`, with percent-encoding. One malformed pair makes the whole list invalid.
fn parse_pairs(text: &str) -> Option<IndexMap<String, String>> {
    let decode = |text: &str| Some(percent_decode_str(text.trim()).decode_utf8().ok()?.into_owned());
    let mut pairs = IndexMap::new();
    for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
        let (key, value) = pair.split_once('=').filter(|(key, _)| !key.trim().is_empty())?;
        pairs.insert(decode(key)?, decode(value)?);
    }
    Some(pairs)
}
