//! Cloud Foundry's `VCAP_APPLICATION` and `VCAP_SERVICES`, as `vcap.*` properties.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::formats::json;
use super::{EnvironmentPostProcessor, Kind, Order, Properties, Property, Rank, Source};
use crate::diagnostics::{BoxError, Problem};

pub struct CloudFoundry;

impl EnvironmentPostProcessor for CloudFoundry {
    fn order(&self) -> Order {
        Order::Priority(i32::MIN)
    }

    fn process(&self, properties: &mut Properties<'_>) -> Result<(), BoxError> {
        let environment = &mut *properties.0;
        let variable = |name| {
            environment
                .variable(name)
                .filter(|variable| !variable.text.trim().is_empty())
        };
        let mut properties = Vec::new();
        if let Some(variable) = variable("VCAP_APPLICATION") {
            properties.extend(json::parse(&variable.text, "vcap.application", &variable.place)?);
        }
        if let Some(variable) = variable("VCAP_SERVICES") {
            properties.extend(services(variable)?);
        }
        let mut source = Source::new("Cloud Foundry", Kind::Inline, &environment.policy);
        for property in properties {
            source.insert(Property {
                literal: true,
                ..property
            })?;
        }
        // Just below real variables, so that one can still override a single credential.
        environment.add(Rank::DotEnv, source);
        Ok(())
    }
}

/// The variable lists services by their kind; the properties have them by name.
fn services(variable: &Property) -> Result<Vec<Property>, Problem> {
    #[derive(Deserialize)]
    struct Service {
        name: Option<String>,
    }
    // The parser's own message may quote a credential.
    let invalid = |error: serde_json::Error| {
        let message = format!(
            "this is not a JSON object of lists of services (column {})",
            error.column()
        );
        let problem = Problem::error("syntax", message).at(&variable.place);
        problem.fix(r#"write it as {"postgres":[{"name":"db","credentials":{…}}]}"#)
    };
    let kinds: IndexMap<String, Vec<&RawValue>> = serde_json::from_str(&variable.text).map_err(invalid)?;
    let mut properties = Vec::new();
    for (kind, services) in kinds {
        for service in services {
            let Service { name } = serde_json::from_str(service.get()).map_err(invalid)?;
            let prefix = format!("vcap.services.{}", name.as_ref().unwrap_or(&kind));
            properties.extend(json::parse(service.get(), &prefix, &variable.place)?);
        }
    }
    Ok(properties)
}
