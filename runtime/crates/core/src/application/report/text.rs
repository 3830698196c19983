//! The report as text.

use super::{BeanReport, Report};
use wasmboot_config::diagnostics::escape_controls;

impl Report {
    pub fn to_text(&self) -> String {
        let profiles = join_or(&self.profiles, "none");
        let mut lines = vec![format!("{} (web: {}; profiles: {profiles})", self.name, self.web)];

        let beans = self.beans.iter().flat_map(BeanReport::lines);
        add_section(&mut lines, "Beans, in the order they start:", beans);
        let routes = self.routes.iter().map(|route| match route.bean.as_str() {
            "" => format!("  {} {}", route.method, route.path),
            bean => format!("  {} {} → {bean}.{}", route.method, route.path, route.function),
        });
        add_section(&mut lines, "Routes:", routes);
        let conditions = self.conditions.iter().map(|outcome| {
            let verdict = if outcome.holds { "holds" } else { "fails" };
            format!("  {verdict} {}: {}", outcome.bean, outcome.reason)
        });
        add_section(&mut lines, "Conditions:", conditions);
        let local_state = self.local.iter().map(|state| format!("  {state}"));
        add_section(&mut lines, "Each replica has its own:", local_state);

        if self.ok {
            lines.extend([String::new(), "No errors.".to_owned()]);
        }
        lines.iter().map(|line| escape_controls(line) + "\n").collect()
    }
}

/// A section without a body is left out.
fn add_section(lines: &mut Vec<String>, title: &str, body: impl Iterator<Item = String>) {
    let mut body = body.peekable();
    if body.peek().is_some() {
        lines.extend([String::new(), title.to_owned()]);
        lines.extend(body);
    }
}

fn join_or(items: &[String], if_empty: &str) -> String {
    if items.is_empty() {
        if_empty.to_owned()
    } else {
        items.join(", ")
    }
}

impl BeanReport {
    fn heading(&self) -> String {
        let mut traits = self.scope.clone();
        if self.lazy {
            traits += ", lazy";
        }
        if self.infrastructure {
            traits += ", infrastructure";
        }
        if let Some(factory) = &self.factory {
            traits += &format!(", factory {factory}");
        }
        let heading = format!("  {} ({traits}) {}", self.name, self.sources.join(", "));
        heading.trim_end().to_owned()
    }

    fn lines(&self) -> Vec<String> {
        let mut lines = vec![self.heading()];
        for (import, providers) in &self.wired {
            lines.push(format!("      imports {import} from {}", join_or(providers, "nothing")));
        }
        for (interface, bean) in &self.introduced {
            lines.push(format!("      exports {interface} through {bean}"));
        }
        let mut lists = vec![
            ("depends on", &self.depends_on),
            ("listens to", &self.listens),
            ("is granted", &self.grants),
        ];
        lists.extend(self.details.iter().map(|detail| (detail.label, &detail.items)));
        lists.push(("reads", &self.properties));
        for (verb, items) in lists {
            if !items.is_empty() {
                lines.push(format!("      {verb} {}", items.join(", ")));
            }
        }
        for (function, chain) in &self.advice {
            lines.push(format!("      {function}: {}", chain.join(" → ")));
        }
        lines
    }
}
