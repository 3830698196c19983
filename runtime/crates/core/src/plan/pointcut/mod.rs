//! Pointcuts: expressions that choose functions of beans, in WIT's terms.

mod near_miss;
mod parse;

pub use parse::Pointcuts;

use super::Definition;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::{Flat, Located};
use wasmboot_sandbox::{FunctionId, Port, Type, World};

#[derive(Debug)]
pub enum Pointcut {
    Any(Vec<Self>),
    All(Vec<Self>),
    Not(Box<Self>),
    /// The patterns of the interface and of the function's name.
    Execution(String, String),
    Within(String),
    Bean(String),
    This(String),
    Target(String),
    /// A pattern for each parameter, in which `..` stands for any number.
    Args(Vec<String>),
    Annotation(String),
    AnnotatedWithin(String),
    AnnotatedTarget(String),
    AnnotatedArgs(Vec<String>),
}

impl Pointcut {
    pub fn matches(&self, definition: &Definition, function: FunctionId) -> bool {
        let world = &definition.world;
        let port = &world.exports[function.port];
        let (name, signature) = world.exported(function);
        let is_introduced = |port| definition.introduced.iter().any(|(introduced, _)| *introduced == port);
        let exports = |pattern: &str, with_introduced: bool| {
            let mut ports = world.exports.iter().enumerate();
            ports.any(|(index, port)| matches_interface(pattern, port) && (with_introduced || !is_introduced(index)))
        };
        let count = signature.params.len();
        match self {
            Self::Any(parts) => parts.iter().any(|part| part.matches(definition, function)),
            Self::All(parts) => parts.iter().all(|part| part.matches(definition, function)),
            Self::Not(inner) => !inner.matches(definition, function),
            Self::Execution(interface, pattern) => matches_interface(interface, port) && matches_glob(pattern, name),
            Self::Within(pattern) => matches_interface(pattern, port),
            Self::Bean(pattern) => definition.names().any(|name| matches_glob(pattern, name)),
            Self::This(pattern) => exports(pattern, true),
            Self::Target(pattern) => exports(pattern, false),
            Self::Args(patterns) => covers_parameters(patterns, count, |pattern, index| {
                let (name, ty) = pattern.split_once(':').unwrap_or(("*", pattern));
                matches_glob(name, &signature.names[index]) && matches_type(ty, &signature.params[index], world)
            }),
            Self::Annotation(label) => definition
                .functions
                .get(&function)
                .is_some_and(|settings| has_annotation(label, &settings.annotations)),
            Self::AnnotatedWithin(label) => {
                has_annotation(label, &definition.settings.annotations) && !is_introduced(function.port)
            }
            Self::AnnotatedTarget(label) => has_annotation(label, &definition.settings.annotations),
            Self::AnnotatedArgs(labels) => covers_parameters(labels, count, |label, index| {
                label == "*"
                    || definition
                        .parameter_annotations(function, index)
                        .is_some_and(|annotations| has_annotation(label, annotations))
            }),
        }
    }

    /// Returns the functions of a bean that get the pointcut's advice. An introduced function is left out if it gets
    /// the advice in the bean that implements it. `find` looks that bean up.
    pub fn select<'a>(
        &self,
        definition: &Definition,
        find: impl Fn(&str) -> Option<&'a Definition>,
    ) -> Vec<FunctionId> {
        let matches_in_delegate = |function: FunctionId| {
            let delegate = find(definition.delegate_of(function)?)?;
            Some(self.matches(delegate, delegate.world.counterpart(&definition.world, function)?))
        };
        let mut functions = definition.world.select("*");
        functions.retain(|function| {
            !definition.is_aspect && self.matches(definition, *function) && matches_in_delegate(*function) != Some(true)
        });
        functions
    }

    pub fn unmatched(text: &Located<String>) -> Problem {
        Problem::warning(
            "unmatched-pointcut",
            format!("the pointcut `{}` matches nothing", text.value),
        )
        .at(&text.place)
        .fix("compare it with the beans that `wasmboot check` lists; names are in kebab case, and `#` parts an interface from its function")
    }
}

/// `*` stands for any text.
fn matches_glob(pattern: &str, text: &str) -> bool {
    let Some((first, later)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = later.rsplit_once('*').unwrap_or(("", later));
    let Some(mut rest) = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last)) else {
        return false;
    };
    for piece in middle.split('*') {
        let Some((_, after)) = rest.split_once(piece) else {
            return false;
        };
        rest = after;
    }
    true
}

/// Matches an interface by its full name, with or without the version, by its short name, or by its package's name.
fn matches_interface(pattern: &str, port: &Port) -> bool {
    let name = &port.name;
    match pattern {
        "*" => true,
        _ if port.is_bare => false,
        _ if pattern.contains('@') => matches_glob(pattern, name.as_str()),
        _ if pattern.contains('/') => matches_glob(pattern, name.unversioned()),
        _ if pattern.contains(':') => name
            .unversioned()
            .split_once('/')
            .is_some_and(|(package, _)| matches_glob(pattern, package)),
        _ => matches_glob(pattern, name.short()),
    }
}

/// `pattern` has no white space. A type that WIT names is known by that name, also inside a list or an option.
fn matches_type(pattern: &str, ty: &Type, world: &World) -> bool {
    let inside = |keyword: &str| pattern.strip_prefix(keyword)?.strip_prefix('<')?.strip_suffix('>');
    match (ty, inside("list"), inside("option")) {
        (Type::List(inner), Some(pattern), _) | (Type::Option(inner), _, Some(pattern)) => {
            matches_type(pattern, inner, world)
        }
        (Type::Own(resource), ..) => matches_glob(pattern, &resource.name),
        (Type::Borrow(resource), ..) => matches_glob(inside("borrow").unwrap_or(pattern), &resource.name),
        _ => {
            let is_named = matches!(ty, Type::Record(_) | Type::Variant(_) | Type::Enum(_) | Type::Flags(_));
            let mut named = world.exports.iter().chain(&world.imports).flat_map(|port| &port.types);
            pattern == "*"
                || (!is_named && matches_glob(pattern, &ty.to_string().replace(' ', "")))
                || named.any(|(name, other)| other == ty && matches_glob(pattern, name))
        }
    }
}

/// `label` is `key` or `key=value`.
fn has_annotation(label: &str, annotations: &Flat<String>) -> bool {
    let (key, value) = label.split_once('=').unwrap_or((label, "*"));
    annotations
        .0
        .iter()
        .any(|(own, text)| matches_glob(key, own) && matches_glob(value, text))
}

/// Whether the patterns cover `count` parameters in order.
fn covers_parameters(patterns: &[String], count: usize, matches: impl Fn(&str, usize) -> bool) -> bool {
    // `covered[n]` says whether the patterns so far can match exactly the first `n` parameters.
    let mut covered: Vec<bool> = (0..=count).map(|n| n == 0).collect();
    for pattern in patterns {
        let covers = |n: usize| match pattern.as_str() {
            ".." => covered[..=n].contains(&true),
            _ => n > 0 && covered[n - 1] && matches(pattern, n - 1),
        };
        covered = (0..=count).map(covers).collect();
    }
    covered[count]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        let cases = [
            ("charge-*", "charge-card", true),
            ("*-card", "charge-card", true),
            ("a*a", "a", false),
            ("a*b*c", "abbc", true),
            ("a*b*b", "ab", false),
            ("*", "", true),
            ("get", "get-all", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches_glob(pattern, text), expected, "{pattern} on {text}");
        }
    }

    #[test]
    fn two_dots_stand_for_any_number_of_parameters() {
        let covers = |patterns: &str, names: &str| {
            let patterns: Vec<_> = patterns.split_whitespace().map(str::to_owned).collect();
            covers_parameters(&patterns, names.len(), |pattern, index| {
                matches_glob(pattern, &names[index..=index])
            })
        };
        assert!(
            covers("", "")
                && covers("..", "")
                && covers("a .. c", "ac")
                && covers(".. b ..", "abc")
                && covers("* *", "xy")
        );
        assert!(!covers("", "a") && !covers("a ..", "ba") && !covers(".. b", "bc") && !covers("* *", "x"));
    }
}
