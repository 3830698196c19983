//! Finds path rules that guard nothing. A mistake in one leaves the paths that it was meant for open.

use wasmboot_config::diagnostics::{Problem, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::files::format_1;
use wasmboot_web::{Pattern, ServedPaths};

/// Returns the problem of a rule that needs a role, if it matches none of the site's paths.
///
/// `is_covered` tells whether any rule applies to a served pattern. One that does is no candidate for what was meant, so a
/// rule for `/v2/**` may wait for its routes beside one for `/v1/**`.
pub(super) fn check(
    rule: &Pattern,
    setting: &Located<String>,
    served: &ServedPaths<'_>,
    is_covered: impl Fn(&Pattern) -> bool,
) -> Option<Problem> {
    if served.specific().any(|path| path.overlaps(rule)) {
        return None;
    }
    let near_miss = served.specific().find_map(|path| {
        let mut corrections = corrections(&rule.text, &path.text, served.context_path).into_iter();
        let correction = corrections.find(|correction| overlaps(correction, path))?;
        (!is_covered(path)).then_some((path, correction))
    });
    let message = format!("the rule for `{}` matches no route, static file or endpoint", rule.text);
    let Some((open_path, correction)) = near_miss else {
        if served.has_fallback() || served.is_filtered(rule) {
            return None;
        }
        let fix = "compare it with the routes that `wasmboot check` lists, or remove it";
        return Some(Problem::warning("unmatched-rule", message).at(&setting.place).fix(fix));
    };
    let problem = if served.has_fallback() {
        let message = format!("the rule for `{}` matches only a handler for all paths", rule.text);
        Problem::warning("unmatched-rule", message)
    } else {
        Problem::error("unmatched-rule", message)
    };
    let problem = problem
        .at(&setting.place)
        .note(format!("no rule guards `{}`", open_path.text))
        .fix(format!(
            "did you mean `{correction}`? If that is open on purpose, add {{ path = {correction:?}, roles = [] }}"
        ));
    Some(format_1::downgrade_to_warning(problem))
}

fn overlaps(text: &str, path: &Pattern) -> bool {
    let text = Located {
        value: text.to_owned(),
        place: None,
    };
    Pattern::from_setting(&text).is_ok_and(|pattern| pattern.overlaps(path))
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
