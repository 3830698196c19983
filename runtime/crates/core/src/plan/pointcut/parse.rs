//! A recursive descent parser for pointcuts, which expands the named ones that they use.

use indexmap::IndexMap;

use super::Pointcut;
use wasmboot_config::diagnostics::{Problem, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_sandbox::is_same_name;

const DESIGNATORS: [&str; 10] = [
    "execution",
    "within",
    "bean",
    "this",
    "target",
    "args",
    "@annotation",
    "@within",
    "@target",
    "@args",
];
const MAX_DEPTH: usize = 64;
/// A few names that each use the next one twice would otherwise stand for millions of terms.
const MAX_TERMS: usize = 2000;
/// The size of a pointcut's text, counting a named pointcut's text at each use.
const MAX_KIB: usize = 64;
/// A name that does not match exactly is compared with every named pointcut.
const MAX_NAMED: usize = 1000;

/// `app.pointcuts`.
#[derive(Clone, Default)]
pub struct Pointcuts(pub IndexMap<String, Located<String>>);

impl Pointcuts {
    pub fn parse(&self, text: &Located<String>) -> Result<Pointcut, Problem> {
        if let Some((_, surplus)) = self.0.get_index(MAX_NAMED) {
            let problem = Problem::error("too-large", format!("there are more than {MAX_NAMED} named pointcuts"));
            return Err(problem
                .at(&surplus.place)
                .fix("write those that are used once where they are used"));
        }
        let mut parser = Parser {
            named: self,
            rest: "",
            expanding: Vec::new(),
            depth: 0,
            terms: 0,
            bytes: 0,
        };
        parser.parse_text(text)
    }

    /// Returns the problems of the named pointcuts, also of those that nothing uses.
    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        self.0.values().filter_map(|text| self.parse(text).err())
    }
}

struct Parser<'a> {
    named: &'a Pointcuts,
    rest: &'a str,
    /// The named pointcuts that are being expanded, to detect a cycle.
    expanding: Vec<&'a str>,
    depth: usize,
    terms: usize,
    bytes: usize,
}

impl<'a> Parser<'a> {
    fn parse_text(&mut self, text: &'a Located<String>) -> Result<Pointcut, Problem> {
        self.bytes += text.len();
        if self.bytes > MAX_KIB << 10 {
            let problem = invalid(format!(
                "it has more than {MAX_KIB} KiB, with the named ones that it uses"
            ));
            return Err(problem.at(&text.place).fix("make it simpler"));
        }
        let outer = std::mem::replace(&mut self.rest, text);
        let pointcut = self.parse_or().and_then(|pointcut| match self.rest.trim() {
            "" => Ok(pointcut),
            _ => Err(self.expected("`&&`, `||` or the end")),
        });
        self.rest = outer;
        pointcut.map_err(|problem| problem.at(&text.place))
    }

    fn parse_or(&mut self) -> Result<Pointcut, Problem> {
        let mut parts = vec![self.parse_and()?];
        while self.eat("||") || self.eat_word("or") {
            parts.push(self.parse_and()?);
        }
        Ok(Pointcut::Any(parts))
    }

    fn parse_and(&mut self) -> Result<Pointcut, Problem> {
        let mut parts = vec![self.parse_term()?];
        while self.eat("&&") || self.eat_word("and") {
            parts.push(self.parse_term()?);
        }
        Ok(Pointcut::All(parts))
    }

    fn parse_term(&mut self) -> Result<Pointcut, Problem> {
        self.depth += 1;
        self.terms += 1;
        if self.depth > MAX_DEPTH || self.terms > MAX_TERMS {
            return Err(
                invalid(format!("it has more than {MAX_TERMS} terms or {MAX_DEPTH} levels")).fix("make it simpler"),
            );
        }
        let term = if self.eat("!") || self.eat_word("not") {
            Pointcut::Not(Box::new(self.parse_term()?))
        } else if self.eat("(") {
            let inner = self.parse_or()?;
            if !self.eat(")") {
                return Err(self.expected("`)`"));
            }
            inner
        } else {
            self.parse_designator()?
        };
        self.depth -= 1;
        Ok(term)
    }

    fn parse_designator(&mut self) -> Result<Pointcut, Problem> {
        let name = self.peek_word();
        if name.is_empty() {
            return Err(self.expected("a designator or a named pointcut"));
        }
        self.eat(name);
        if !DESIGNATORS.contains(&name) {
            self.eat("()");
            return self.parse_named(name);
        }
        if !self.eat("(") {
            return Err(self.expected("`(`"));
        }
        let (inside, rest) = self
            .rest
            .split_once(')')
            .ok_or_else(|| invalid(format!("the `(` of `{name}` is never closed")).fix("add `)`"))?;
        self.rest = rest;
        Ok(match name {
            "args" => Pointcut::Args(
                split_items(name, inside)?
                    .iter()
                    .map(|item| item.split_whitespace().collect())
                    .collect(),
            ),
            "@args" => Pointcut::AnnotatedArgs(
                split_items(name, inside)?
                    .iter()
                    .map(|item| normalize_label(item))
                    .collect(),
            ),
            _ if inside.trim().is_empty() => {
                return Err(invalid(format!("`{name}()` is empty")).fix("put a name between the parentheses"));
            }
            "@annotation" => Pointcut::Annotation(normalize_label(inside)),
            "@within" => Pointcut::AnnotatedWithin(normalize_label(inside)),
            "@target" => Pointcut::AnnotatedTarget(normalize_label(inside)),
            _ => name_pattern(name, inside.trim())?,
        })
    }

    fn parse_named(&mut self, name: &'a str) -> Result<Pointcut, Problem> {
        let relaxed = || self.named.0.iter().find(|(known, _)| is_same_name(known, name));
        let Some((name, text)) = self.named.0.get_key_value(name).or_else(relaxed) else {
            let known = DESIGNATORS.into_iter().chain(self.named.0.keys().map(String::as_str));
            let fix = nearest(name, known.clone()).map_or_else(
                || format!("use one of {}, or add it to [app.pointcuts]", quoted_list(known)),
                |near| format!("did you mean `{near}`?"),
            );
            return Err(invalid(format!("`{name}` is neither a designator nor a named pointcut")).fix(fix));
        };
        if self.expanding.contains(&name.as_str()) {
            return Err(invalid(format!("`{name}` is made of itself")).fix("remove one use of it"));
        }
        self.expanding.push(name);
        let pointcut = self.parse_text(text);
        self.expanding.pop();
        pointcut
    }

    fn peek_word(&self) -> &'a str {
        let rest = self.rest.trim_start();
        let end = rest.find(|c: char| !c.is_alphanumeric() && !"@-_".contains(c));
        &rest[..end.unwrap_or(rest.len())]
    }

    fn eat(&mut self, token: &str) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(token) else {
            return false;
        };
        self.rest = rest;
        true
    }

    fn eat_word(&mut self, word: &str) -> bool {
        self.peek_word() == word && self.eat(word)
    }

    fn expected(&self, what: &str) -> Problem {
        let found = match self.rest.trim() {
            "" => "its end".to_owned(),
            rest => format!("`{}`", rest.chars().take(30).collect::<String>()),
        };
        invalid(format!("expected {what}, found {found}"))
            .fix("write it like execution(shop:pay/*#charge-*) && !bean(test-*)")
    }
}

fn invalid(reason: String) -> Problem {
    Problem::error("invalid-pointcut", format!("this is not a valid pointcut: {reason}"))
}

fn name_pattern(designator: &str, pattern: &str) -> Result<Pointcut, Problem> {
    let is_plain = |c: char| c.is_alphanumeric() || "*-_:/@.#[]+".contains(c);
    if !pattern.chars().all(is_plain) || pattern.matches('#').count() > usize::from(designator == "execution") {
        return Err(invalid(format!("`{pattern}` is not a pattern for `{designator}`")).fix(
            "write WIT's names, with `*` for any text: execution(shop:pay/*#charge-*), within(shop:pay/*), bean(*-api)",
        ));
    }
    let owned = pattern.to_owned();
    Ok(match (designator, pattern.split_once('#')) {
        (_, Some((interface, function))) => Pointcut::Execution(interface.to_owned(), function.to_owned()),
        ("execution", _) if pattern.contains([':', '/']) => Pointcut::Within(owned),
        ("execution", _) => Pointcut::Execution("*".to_owned(), owned),
        ("within", _) => Pointcut::Within(owned),
        ("bean", _) => Pointcut::Bean(owned),
        ("this", _) => Pointcut::This(owned),
        _ => Pointcut::Target(owned),
    })
}

/// Removes the spaces and quotes from `key = 'value'`.
fn normalize_label(text: &str) -> String {
    match text.split_once('=') {
        Some((key, value)) => format!("{}={}", key.trim(), value.trim().trim_matches(['"', '\''])),
        None => text.trim().to_owned(),
    }
}

/// Splits a list at the commas that are outside `<…>`.
fn split_items<'t>(designator: &str, text: &'t str) -> Result<Vec<&'t str>, Problem> {
    let mut depth = 0;
    let is_comma = |c: char| {
        depth += i32::from(c == '<') - i32::from(c == '>');
        c == ',' && depth == 0
    };
    match text.split(is_comma).map(str::trim).collect::<Vec<_>>() {
        items if items == [""] => Ok(Vec::new()),
        items if items.contains(&"") => Err(invalid(format!("an item of `{designator}` is empty"))
            .fix("write `*` for one parameter, or `..` for any number")),
        items => Ok(items),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pointcuts_past_the_limits_are_refused() {
        let located = |value: String| Located { value, place: None };
        let refusal = |count: usize, named: &str, text: String| {
            let all = (0..count).map(|at| (format!("my-{at}"), located(named.to_owned())));
            Pointcuts(all.collect())
                .parse(&located(text))
                .err()
                .map(|problem| problem.to_string())
        };
        let long = format!("bean({})", "a".repeat(40 << 10));
        assert_eq!(refusal(MAX_NAMED, &long, "MY_0".into()), None);
        assert!(refusal(1, &long, "my-0 || my-0".into()).unwrap().contains("64 KiB"));
        assert!(
            refusal(MAX_NAMED + 1, "bean(a)", "my-0".into())
                .unwrap()
                .contains("1000 named")
        );
        assert!(refusal(0, "", "!".repeat(50_000)).unwrap().contains("64 levels"));
    }
}
