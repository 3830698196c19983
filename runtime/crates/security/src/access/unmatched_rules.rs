//! Finds path rules that guard nothing, or less than they seem to. A mistake in one leaves open what it was meant for.

use std::cell::OnceCell;

use http::Method;

use super::path_rules::Rule;
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::files::format_1;
use wasmboot_web::METHODS;
use wasmboot_web::{Pattern, ServedPath, ServedPaths, allows_method};

/// Each rule is compared with each path. A tenant chooses both, so a check that would take minutes is refused.
const MAX_COMPARISONS: usize = 50_000_000;
/// The same for the search for what a rule was meant to say, which costs far more for each path.
const MAX_CORRECTIONS: usize = 2_000_000;

/// A set of `METHODS`, with a bit for each.
#[derive(Clone, Copy)]
struct Methods(u8);

impl Methods {
    /// GET and HEAD.
    const READS: Self = Self(0b11);

    fn of(listed: &[Method]) -> Self {
        let allowed = METHODS
            .iter()
            .enumerate()
            .filter(|(_, method)| allows_method(listed, method));
        Self(allowed.map(|(index, _)| 1 << index).sum())
    }

    fn overlap(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    fn first(self) -> Option<Method> {
        METHODS.into_iter().nth(self.0.trailing_zeros() as usize)
    }
}

/// A served path, with the methods for which neither a rule nor its own roles decide who may ask.
struct OpenPath<'a> {
    pattern: &'a Pattern,
    methods: Methods,
}

struct RuleCheck<'a> {
    rules: Vec<(&'a Rule, Methods)>,
    served: &'a ServedPaths<'a>,
    paths: Vec<(ServedPath<'a>, Methods)>,
    has_fallback: bool,
    needs_no_rule: &'a dyn Fn(&ServedPath<'_>) -> bool,
    open_paths: OnceCell<Vec<OpenPath<'a>>>,
}

/// Checks each rule that needs a role. `needs_no_rule` tells the paths that a rule would not change.
///
/// A path that any rule applies to is no candidate for what another was meant for. So a rule for `/v2/**` may wait for
/// its routes beside one for `/v1/**`, and `roles = []` says that a path is open on purpose.
pub(super) fn check_all(
    rules: &[Rule],
    served: &ServedPaths<'_>,
    needs_no_rule: &dyn Fn(&ServedPath<'_>) -> bool,
    problems: &mut Problems,
) {
    let guards = || rules.iter().filter(|rule| !rule.roles.is_empty() && !rule.is_implied);
    let Some(first) = guards().next() else { return };
    let mut paths = Vec::new();
    for path in served.specific() {
        let methods = Methods::of(path.methods);
        paths.push((path, methods));
    }
    if rules.len() * paths.len() > MAX_COMPARISONS {
        let message = format!(
            "{} rules are too many to check against {} paths",
            rules.len(),
            paths.len()
        );
        return problems.push(too_many(message, first));
    }
    let check = RuleCheck {
        rules: rules.iter().map(|rule| (rule, Methods::of(&rule.methods))).collect(),
        served,
        paths,
        has_fallback: served.has_fallback(),
        needs_no_rule,
        open_paths: OnceCell::new(),
    };
    let mut corrections = 0;
    for rule in guards() {
        let methods = Methods::of(&rule.methods);
        if check.matches_something(rule, methods) {
            problems.extend(check.open_path_below(rule, methods));
            continue;
        }
        corrections += check.open_paths().len();
        if corrections <= MAX_CORRECTIONS {
            problems.extend(check.unmatched(rule, methods));
        } else if !check.has_fallback {
            let message = "too many rules match nothing to find out what each was meant for".to_owned();
            return problems.push(too_many(message, rule));
        }
    }
}

fn too_many(message: String, rule: &Rule) -> Problem {
    let problem = Problem::error("unmatched-rule", message).at(&rule.path.place);
    format_1::downgrade_to_warning(problem.fix("join rules with `**`, and remove those that guard nothing"))
}

fn suggest_path(problem: Problem, rule: &Rule, open: &OpenPath<'_>, correction: &str) -> Problem {
    let problem = problem
        .at(&rule.path.place)
        .note(format!("no rule guards `{}`", open.pattern.text))
        .fix(format!(
            "did you mean `{correction}`? If that is open on purpose, add {{ path = {correction:?}, roles = [] }}"
        ));
    format_1::downgrade_to_warning(problem)
}

impl<'a> RuleCheck<'a> {
    fn matches_something(&self, rule: &Rule, methods: Methods) -> bool {
        let mut paths = self.paths.iter();
        paths.any(|(path, served)| served.overlap(methods) && path.pattern.overlaps(&rule.pattern))
    }

    fn open_paths(&self) -> &[OpenPath<'a>] {
        self.open_paths.get_or_init(|| {
            let paths = self.paths.iter().filter(|(path, _)| !(self.needs_no_rule)(path));
            paths
                .filter_map(|(path, methods)| self.as_open(path.pattern, *methods))
                .collect()
        })
    }

    fn as_open(&self, pattern: &'a Pattern, mut methods: Methods) -> Option<OpenPath<'a>> {
        let example = example_of(pattern);
        let example = example.as_ref().unwrap_or(pattern);
        for (rule, of_rule) in &self.rules {
            if methods.overlap(*of_rule) && rule.pattern.overlaps(example) {
                methods = methods.without(*of_rule);
            }
        }
        methods.first().map(|_| OpenPath { pattern, methods })
    }

    /// Reports a rule for `/admin` that matches its route, and leaves `/admin/users` open.
    fn open_path_below(&self, rule: &Rule, methods: Methods) -> Option<Problem> {
        let stem = rule.pattern.text.trim_end_matches('/');
        if stem.is_empty() || stem.split('/').any(is_catch_all) {
            return None;
        }
        let subtree = parse(&format!("{stem}/**"))?;
        let open = self.open_paths().iter().find(|open| {
            open.methods.overlap(methods) && is_below(&open.pattern.text, stem) && open.pattern.overlaps(&subtree)
        })?;
        let message = format!("the rule for `{}` does not cover the paths below it", rule.pattern.text);
        let correction = format!("{}/**", stem.trim_end_matches("/*"));
        Some(suggest_path(
            Problem::error("unmatched-rule", message),
            rule,
            open,
            &correction,
        ))
    }

    /// Returns the problem of a rule that matches none of the site's paths.
    fn unmatched(&self, rule: &Rule, methods: Methods) -> Option<Problem> {
        let text = &rule.pattern.text;
        let message = if self.has_fallback {
            format!("the rule for `{text}` matches only a handler for all paths")
        } else {
            format!("the rule for `{text}` matches no route, static file or endpoint")
        };
        let near_miss = if self.has_fallback {
            Problem::warning("unmatched-rule", &*message)
        } else {
            Problem::error("unmatched-rule", &*message)
        };
        if let Some((open, correction)) = self.find_correction(rule, methods) {
            return Some(suggest_path(near_miss, rule, open, &correction));
        }
        if let Some((open, method)) = self.find_other_method(rule, methods) {
            let path = &open.pattern.text;
            let problem = near_miss
                .at(&rule.path.place)
                .note(format!("no rule guards `{method} {path}`"))
                .fix(format!(
                    "add {method} to its `methods`. If that is open on purpose, add {{ path = {path:?}, roles = [] }}"
                ));
            return Some(format_1::downgrade_to_warning(problem));
        }
        if self.has_fallback || self.served.is_filtered(&rule.pattern) {
            return None;
        }
        let fix = "compare it with the routes that `wasmboot check` lists, or remove it";
        Some(
            Problem::warning("unmatched-rule", message)
                .at(&rule.path.place)
                .fix(fix),
        )
    }

    fn find_correction(&self, rule: &Rule, methods: Methods) -> Option<(&OpenPath<'a>, String)> {
        let mut candidates = self.open_paths().iter().filter(|open| open.methods.overlap(methods));
        candidates.find_map(|open| {
            let mut corrections =
                corrections(&rule.pattern.text, &open.pattern.text, self.served.context_path).into_iter();
            let correction =
                corrections.find(|text| parse(text).is_some_and(|pattern| pattern.overlaps(open.pattern)))?;
            Some((open, correction))
        })
    }

    /// A rule for the writes in a whole tree may wait for its routes, while those that read are open.
    fn find_other_method(&self, rule: &Rule, methods: Methods) -> Option<(&OpenPath<'a>, Method)> {
        let is_for_writes = !methods.overlap(Methods::READS) && rule.pattern.text.split('/').any(is_catch_all);
        let ignored = if is_for_writes { Methods::READS } else { Methods(0) };
        let mut candidates = self
            .open_paths()
            .iter()
            .filter(|open| open.pattern.overlaps(&rule.pattern));
        candidates.find_map(|open| Some((open, open.methods.without(ignored).first()?)))
    }
}

fn parse(text: &str) -> Option<Pattern> {
    let text = Located {
        value: text.to_owned(),
        place: None,
    };
    Pattern::from_setting(&text).ok()
}

/// Narrows a pattern to a path that no rule would name, since a rule for `/orders/new` does not cover `/orders/{id}`.
/// Returns `None` if there is nothing to narrow.
fn example_of(pattern: &Pattern) -> Option<Pattern> {
    if !pattern.text.contains(['*', '{']) {
        return None;
    }
    let segments = pattern.text.split('/').map(|segment| {
        let is_variable = segment.starts_with('{') && segment.find(['}', ':']) == Some(segment.len() - 1);
        if is_catch_all(segment) {
            "0/0"
        } else if is_variable || segment == "*" {
            "0"
        } else {
            segment
        }
    });
    parse(&Vec::from_iter(segments).join("/"))
}

/// Whether a served pattern is longer than `stem`, and itself names the segments that `stem` does. A route for
/// `/{user}/{page}` is not below `/admin`.
fn is_below(served: &str, stem: &str) -> bool {
    let mut segments = served.split('/');
    // A handler that is mounted at `/admin` also has the paths below `/admin/*`.
    let mount = served.rsplit_once('/').filter(|(_, last)| is_catch_all(last));
    if mount.is_some_and(|(mount, _)| Some(mount) == stem.strip_suffix("/*")) {
        return true;
    }
    let is_within = stem.split('/').all(|written| {
        let segment = segments.next().filter(|segment| !is_catch_all(segment));
        segment.is_some_and(|segment| segment == written || written.contains(['*', '?', '{']))
    });
    is_within && segments.next().is_some()
}

fn is_catch_all(segment: &str) -> bool {
    segment == "**" || segment.starts_with("{*")
}

fn is_literal(segment: &str) -> bool {
    !segment.is_empty() && !segment.contains(['*', '?', '{'])
}

/// Returns what the rule might have been meant to say, if it is for `path`.
fn corrections(rule: &str, path: &str, context_path: &str) -> Vec<String> {
    let rule_segments: Vec<_> = rule.split('/').collect();
    let path_segments: Vec<_> = path.split('/').collect();
    let mut corrections = Vec::new();

    // Segments are misspelt, or in another case.
    let mut respelt = rule_segments.clone();
    for (written, served) in respelt.iter_mut().zip(&path_segments) {
        if is_literal(written) && is_literal(served) && nearest(written, [*served]).is_some() {
            *written = served;
        }
    }
    if respelt != rule_segments {
        corrections.push(respelt.join("/"));
    }

    // It was meant for all that is below it, or has a stray slash.
    let stem = rule.trim_end_matches(['/', '*']);
    if !stem.is_empty() && path.starts_with(stem) {
        corrections.push(format!("{stem}/**"));
    }

    // It has the context path, or lacks the prefix of a bean's routes.
    if let Some(rest) = rule.strip_prefix(context_path)
        && !context_path.is_empty()
        && rest.starts_with('/')
    {
        corrections.push(rest.to_owned());
    }
    if let Some(first) = rule_segments.get(1).filter(|segment| is_literal(segment))
        && let Some(index) = path_segments.iter().position(|segment| segment == first)
        && index > 1
    {
        corrections.push(path_segments[..index].join("/") + rule);
    }
    corrections
}
