//! The rules of `app.security.paths`, of which the first that matches a request decides.

use http::Method;

use super::unmatched_rules;
use crate::settings::PathRule;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::RouteReport;
use wasmboot_web::{Pattern, RequestPath, ServedPaths, allows_method, parse_route};

pub(super) struct PathRules(Vec<Rule>);

struct Rule {
    pattern: Pattern,
    /// The pattern as it is written, with its place.
    path: Located<String>,
    /// An empty list stands for all methods.
    methods: Vec<Method>,
    roles: Vec<String>,
}

impl PathRules {
    pub fn new(settings: &[Located<PathRule>], problems: &mut Problems) -> Self {
        let parsed = settings
            .iter()
            .map(|rule| Rule::new(rule).map_err(|problem| problem.at(&rule.place)));
        let rules: Vec<_> = parsed.filter_map(|rule| problems.capture(rule)).collect();
        // Otherwise the rules do not line up with their settings.
        if rules.len() == settings.len() {
            for (index, rule) in rules.iter().enumerate() {
                if let Some(earlier) = rules[..index].iter().find(|earlier| earlier.shadows(rule)) {
                    let message = format!(
                        "the rule for `{}` never applies, since that for `{}` comes first",
                        rule.pattern.text, earlier.pattern.text
                    );
                    let problem = Problem::error("unreachable-rule", message).at(&settings[index].path.place);
                    problems.push(problem.fix("put the narrower rule first"));
                }
            }
        }
        Self(rules)
    }

    /// Reports the rules that need a role and match nothing.
    pub fn check_against(&self, served: &ServedPaths<'_>, problems: &mut Problems) {
        // Each check compares a rule with every path, and the number of rules has no limit.
        const MAX_CHECKED: usize = 200;
        let is_covered = |path: &Pattern| self.0.iter().any(|rule| rule.pattern.overlaps(path));
        for rule in self.0.iter().filter(|rule| !rule.roles.is_empty()).take(MAX_CHECKED) {
            problems.extend(unmatched_rules::check(&rule.pattern, &rule.path, served, is_covered));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the roles of which a caller needs one. The list is empty if anyone is admitted.
    pub fn required_roles(&self, method: &Method, path: &RequestPath<'_>) -> &[String] {
        let mut rules = self.0.iter();
        let rule = rules.find(|rule| allows_method(&rule.methods, method) && rule.pattern.matches(path));
        rule.map_or(&[], |rule| &rule.roles)
    }

    pub fn report(&self) -> Vec<RouteReport> {
        self.0.iter().map(Rule::report).collect()
    }
}

/// `*` stands for all methods, and gives an empty list.
fn parse_methods(name: &Located<String>) -> Result<Vec<Method>, Problem> {
    let route = Located {
        value: format!("{} /", name.value),
        place: name.place.clone(),
    };
    match parse_route(&route) {
        Ok((methods, _)) => Ok(methods),
        Err(_) => Err(
            Problem::error("invalid-route", format!("`{}` is not an HTTP method", name.value))
                .at(&name.place)
                .fix("write GET, HEAD, POST, PUT, PATCH, DELETE or OPTIONS"),
        ),
    }
}

impl Rule {
    fn new(settings: &PathRule) -> Result<Self, Problem> {
        let Some(roles) = settings.roles.clone().filter(|_| !settings.path.is_empty()) else {
            let problem = Problem::error(
                "missing-value",
                "a rule in `app.security.paths` needs `path` and `roles`",
            );
            return Err(problem.fix("write { path = \"/admin/**\", roles = [\"admin\"] }; roles = [] lets anyone in"));
        };
        let pattern = Pattern::from_setting(&settings.path)?;
        let mut methods = Vec::new();
        for name in &settings.methods {
            methods.extend(parse_methods(name)?);
        }
        Ok(Self {
            pattern,
            path: settings.path.clone(),
            methods,
            roles,
        })
    }

    /// Whether it matches every request that `later` does. It finds only the cases that the patterns' texts make obvious.
    fn shadows(&self, later: &Self) -> bool {
        let is_within = |prefix: &str| {
            let rest = later.pattern.text.strip_prefix(prefix);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let pattern = &self.pattern.text;
        let covers_paths = *pattern == later.pattern.text || pattern.strip_suffix("/**").is_some_and(is_within);
        let covers_methods = self.methods.is_empty()
            || (!later.methods.is_empty() && later.methods.iter().all(|method| self.methods.contains(method)));
        covers_paths && covers_methods
    }

    fn report(&self) -> RouteReport {
        let methods: String = self.methods.iter().map(|method| format!("{method} ")).collect();
        let roles = if self.roles.is_empty() {
            "anyone".to_owned()
        } else {
            self.roles.join(" or ")
        };
        RouteReport {
            method: "ROLES".to_owned(),
            path: format!("{methods}{}: {roles}", self.pattern.text),
            bean: String::new(),
            function: String::new(),
        }
    }
}
