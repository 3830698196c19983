//! The rules of `app.security.paths`, of which the first that matches a request decides.

use http::Method;

use super::unmatched_rules;
use crate::settings::PathRule;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::RouteReport;
use wasmboot_web::{Pattern, PatternIndex, RequestPath, ServedPath, ServedPaths, allows_method, parse_route};

pub(super) struct PathRules {
    rules: Vec<Rule>,
    index: PatternIndex,
}

pub(super) struct Rule {
    pub pattern: Pattern,
    /// The pattern as it is written, with its place.
    pub path: Located<String>,
    /// An empty list stands for all methods.
    pub methods: Vec<Method>,
    pub roles: Vec<String>,
    /// Whether it only follows from another, and is in no setting.
    pub is_implied: bool,
}

impl PathRules {
    pub fn new(settings: &[Located<PathRule>], problems: &mut Problems) -> Self {
        let parsed = settings
            .iter()
            .map(|rule| Rule::new(rule).map_err(|problem| problem.at(&rule.place)));
        let mut rules: Vec<_> = parsed.filter_map(|rule| problems.capture(rule)).collect();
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
        let implied: Vec<_> = rules.iter().filter_map(Rule::for_index_file).collect();
        rules.extend(implied);
        let index = PatternIndex::new(rules.iter().map(|rule| &rule.pattern));
        Self { rules, index }
    }

    /// Reports the rules that need a role and miss what they were probably meant for.
    pub fn check_against(
        &self,
        served: &ServedPaths<'_>,
        needs_no_rule: &dyn Fn(&ServedPath<'_>) -> bool,
        problems: &mut Problems,
    ) {
        unmatched_rules::check_all(&self.rules, served, needs_no_rule, problems);
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Returns the roles of which a caller needs one. The list is empty if anyone is admitted.
    pub fn required_roles(&self, method: &Method, path: &RequestPath<'_>) -> &[String] {
        let first = self.index.first(path, |position| {
            let rule = &self.rules[position];
            allows_method(&rule.methods, method) && rule.pattern.matches(path)
        });
        first.map_or(&[], |position| &self.rules[position].roles)
    }

    pub fn report(&self) -> Vec<RouteReport> {
        self.rules
            .iter()
            .filter(|rule| !rule.is_implied)
            .map(Rule::report)
            .collect()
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
            is_implied: false,
        })
    }

    /// A rule for `/private/` also guards `/private/index.html`, which is the same page, unless another rule matches that.
    fn for_index_file(&self) -> Option<Self> {
        if self.roles.is_empty() || !self.path.ends_with('/') {
            return None;
        }
        let path = Located {
            value: format!("{}index.html", self.path.value),
            place: self.path.place.clone(),
        };
        Some(Self {
            pattern: Pattern::from_setting(&path).ok()?,
            path,
            methods: self.methods.clone(),
            roles: self.roles.clone(),
            is_implied: true,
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
