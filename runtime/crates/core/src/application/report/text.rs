//! The report for a person.

use super::{BeanReport, Report};
use wasmboot_config::diagnostics::escape_controls;

impl Report {
    pub fn to_text(&self) -> String {
        let profiles = if self.profiles.is_empty() {
            "none".to_owned()
        } else {
            self.profiles.join(", ")
        };
        let mut lines = vec![format!("{} (web: {}; profiles: {profiles})", self.name, self.web)];
        let mut section = |title: &str, body: Vec<String>| {
            if !body.is_empty() {
                lines.extend([String::new(), title.to_owned()]);
                lines.extend(body);
            }
        };
        section(
            "Beans, in the order they start:",
            self.beans.iter().flat_map(BeanReport::lines).collect(),
        );
        section(
            "Routes:",
            self.routes
                .iter()
                .map(|route| match route.bean.as_str() {
                    "" => format!("  {} {}", route.method, route.path),
                    bean => format!("  {} {} → {bean}.{}", route.method, route.path, route.function),
                })
                .collect(),
        );
        let conditions = self.conditions.iter().map(|outcome| {
            format!(
                "  {} {}: {}",
                if outcome.holds { "holds" } else { "fails" },
                outcome.bean,
                outcome.reason
            )
        });
        section("Conditions:", conditions.collect());
        section(
            "Each replica has its own:",
            self.local.iter().map(|what| format!("  {what}")).collect(),
        );
        if self.ok {
            lines.extend([String::new(), "No errors.".to_owned()]);
        }
        lines.iter().map(|line| escape_controls(line) + "\n").collect()
    }
}

impl BeanReport {
    fn lines(&self) -> Vec<String> {
        let mut traits = vec![self.scope.clone()];
        traits.extend(self.lazy.then(|| "lazy".to_owned()));
        traits.extend(self.infrastructure.then(|| "infrastructure".to_owned()));
        traits.extend(self.factory.iter().map(|factory| format!("factory {factory}")));
        let mut lines = vec![
            format!("  {} ({}) {}", self.name, traits.join(", "), self.sources.join(", "))
                .trim_end()
                .to_owned(),
        ];
        for (import, providers) in &self.wired {
            let providers = if providers.is_empty() {
                "nothing".to_owned()
            } else {
                providers.join(", ")
            };
            lines.push(format!("      imports {import} from {providers}"));
        }
        lines.extend(
            self.introduced
                .iter()
                .map(|(interface, bean)| format!("      exports {interface} through {bean}")),
        );
        let mut lists = vec![
            ("depends on", &self.depends_on),
            ("listens to", &self.listens),
            ("is granted", &self.grants),
        ];
        lists.extend(self.details.iter().map(|detail| (detail.label, &detail.items)));
        lists.push(("reads", &self.properties));
        lines.extend(
            lists
                .iter()
                .filter(|(_, items)| !items.is_empty())
                .map(|(verb, items)| format!("      {verb} {}", items.join(", "))),
        );
        lines.extend(
            self.advice
                .iter()
                .map(|(function, chain)| format!("      {function}: {}", chain.join(" → "))),
        );
        lines
    }
}
