//! JMESPath as Grafana runs it, checked when it is compiled rather than at someone's login.

mod functions;

use std::cell::RefCell;
use std::fmt;

use jmespath::ast::Ast;
use jmespath::{Context, ErrorReason, Rcvar, RuntimeError, Variable};
use serde_json::Value;

/// The parser and interpreter recurse, so these two bound the stack.
const MAX_TOKENS: usize = 1000;
const MAX_NESTING: usize = 32;

#[derive(Clone, Debug)]
pub struct Expression {
    text: String,
    compiled: jmespath::Expression<'static>,
}

/// Shows the expression with a caret under the place at fault.
#[derive(Debug, thiserror::Error)]
pub struct SyntaxError {
    text: String,
    offset: usize,
    problem: String,
}

/// What an expression gave for one document.
#[derive(Debug)]
pub struct Evaluation {
    pub result: Result<Value, String>,
    /// Set when `contains` was true only because a string had the text inside it.
    pub substring_match: Option<String>,
}

thread_local! {
    /// The interpreter gives a function no way to report anything but its result.
    static SUBSTRING_MATCH: RefCell<Option<String>> = const { RefCell::new(None) };
}

impl Expression {
    pub fn compile(text: &str) -> Result<Self, SyntaxError> {
        let fail = |(offset, problem)| SyntaxError { text: text.to_owned(), offset, problem };
        check_size(text).map_err(fail)?;
        let mut ast = jmespath::parse(text).map_err(|error| {
            let (ErrorReason::Parse(reason), at) = (&error.reason, error.offset) else {
                return fail((error.offset, error.reason.to_string()));
            };
            fail(hint(text).unwrap_or_else(|| (at, reason.clone())))
        })?;
        prepare(&mut ast, text).map_err(fail)?;
        let compiled = jmespath::Expression::new(text, ast, &functions::RUNTIME);
        Ok(Self { text: text.to_owned(), compiled })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// A likely mistake: text in double quotes, which names a claim instead.
    pub fn trap(&self) -> Option<&'static str> {
        let compares = |(at, c): (usize, char)| {
            let after = self.text[at + c.len_utf8()..].trim_start();
            let is_argument = c == ','
                && after
                    .split_once("\")")
                    .is_some_and(|(name, _)| !name.contains([',', '(', '.', ':']));
            after.starts_with('"') && (c == '=' || is_argument)
        };
        unquoted(&self.text).any(compares).then_some(
            "double quotes name a claim, and a missing claim equals any other; text goes in 'single quotes'",
        )
    }

    pub fn evaluate(&self, document: &Value) -> Evaluation {
        let result = match self.compiled.search(document) {
            Ok(found) => serde_json::to_value(&*found).map_err(|error| error.to_string()),
            Err(error) => Err(match error.reason {
                ErrorReason::Runtime(RuntimeError::InvalidType { actual, .. })
                    if actual == "null" =>
                {
                    "a function was given a claim that is missing".to_owned()
                }
                ErrorReason::Runtime(reason) => reason.to_string(),
                ErrorReason::Parse(reason) => reason,
            }),
        };
        Evaluation { result, substring_match: SUBSTRING_MATCH.take() }
    }
}

/// The characters outside any kind of quotes, with their offsets.
fn unquoted(text: &str) -> impl Iterator<Item = (usize, char)> {
    let (mut quote, mut escaped) = (None, false);
    text.char_indices().filter(move |&(_, c)| {
        let outside = quote.is_none();
        match c {
            _ if escaped => escaped = false,
            '\\' if !outside => escaped = true,
            '\'' | '"' | '`' if outside => quote = Some(c),
            c if quote == Some(c) => quote = None,
            _ => {}
        }
        outside && quote.is_none()
    })
}

fn check_size(text: &str) -> Result<(), (usize, String)> {
    let (mut tokens, mut depth, mut negations) = (0, 0_usize, 0);
    let mut digits = 0;
    for (at, c) in unquoted(text) {
        tokens += usize::from(c.is_ascii_punctuation() && c != '_');
        negations = if c == '!' || c == '&' { negations + 1 } else { 0 };
        digits = if c.is_ascii_digit() { digits + 1 } else { 0 };
        match c {
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if tokens > MAX_TOKENS || depth + negations > MAX_NESTING {
            let limits = format!("{MAX_TOKENS} operators or {MAX_NESTING} levels of nesting");
            return Err((at, format!("the expression has more than {limits}")));
        }
        let in_name = || {
            let before = text[..at].trim_end_matches(|c: char| c.is_ascii_digit());
            before.ends_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        };
        if digits > 9 && !in_name() {
            return Err((at, "this number is too large for an index".into()));
        }
    }
    Ok(())
}

/// Recognises the usual mistakes in an expression that doesn't parse.
fn hint(text: &str) -> Option<(usize, String)> {
    let mut brackets = 0;
    unquoted(text).find_map(|(at, c)| {
        let (before, after) = (&text[..at], &text[at + c.len_utf8()..]);
        let in_name = before.ends_with(|c: char| c.is_alphanumeric() || c == '_');
        brackets += i32::from("[{".contains(c)) - i32::from("]}".contains(c));
        let hint = match c {
            ':' if after.starts_with("//") => {
                "a claim named by a URL needs double quotes, like \"https://example.com/roles\""
            }
            ':' if in_name && brackets == 0 => {
                "a claim name with a colon needs double quotes, like \"cognito:groups\""
            }
            '-' if in_name => {
                "a claim name with a hyphen needs double quotes, like \"my-app\".roles"
            }
            '$' => {
                "the root `$` and `let` variables are not supported; start from the claim's name"
            }
            '+' | '/' | '%' | '×' | '÷' => "arithmetic is not supported",
            '‘' | '’' | '“' | '”' => {
                "this is a typographic quote; use ' for text and \" for names"
            }
            _ => return None,
        };
        Some((at, hint.to_owned()))
    })
}

/// Checks every call, and gives raw strings Grafana's reading of `\\` as one backslash.
fn prepare(ast: &mut Ast, text: &str) -> Result<(), (usize, String)> {
    let children: Vec<&mut Ast> = match ast {
        Ast::Literal { offset, value } => {
            if let Some(raw) = value.as_string()
                && text.as_bytes().get(*offset) == Some(&b'\'')
            {
                *value = Rcvar::new(Variable::String(raw.replace("\\\\", "\\")));
            }
            vec![]
        }
        Ast::Function { offset, name, args } => {
            let start = text.get(..*offset).and_then(|before| before.rfind(name.as_str()));
            check_call(name, args.len()).map_err(|problem| (start.unwrap_or(*offset), problem))?;
            args.iter_mut().collect()
        }
        Ast::Comparison { lhs, rhs, .. }
        | Ast::Projection { lhs, rhs, .. }
        | Ast::And { lhs, rhs, .. }
        | Ast::Or { lhs, rhs, .. }
        | Ast::Subexpr { lhs, rhs, .. }
        | Ast::Condition { predicate: lhs, then: rhs, .. } => vec![lhs, rhs],
        Ast::Expref { ast: node, .. }
        | Ast::Flatten { node, .. }
        | Ast::Not { node, .. }
        | Ast::ObjectValues { node, .. } => vec![node],
        Ast::MultiList { elements, .. } => elements.iter_mut().collect(),
        Ast::MultiHash { elements, .. } => elements.iter_mut().map(|e| &mut e.value).collect(),
        Ast::Identity { .. } | Ast::Field { .. } | Ast::Index { .. } | Ast::Slice { .. } => vec![],
    };
    children.into_iter().try_for_each(|child| prepare(child, text))
}

/// Functions count their arguments before they look at them, so a trial call tells the arity.
fn check_call(name: &str, arguments: usize) -> Result<(), String> {
    let function = functions::RUNTIME
        .get_function(name)
        .ok_or_else(|| format!("there is no function `{name}`"))?;
    let nulls = vec![Rcvar::new(Variable::Null); arguments];
    let trial = function.evaluate(&nulls, &mut Context::new("", &functions::RUNTIME));
    match trial.map_err(|error| error.reason) {
        Err(ErrorReason::Runtime(
            RuntimeError::TooManyArguments { expected, .. }
            | RuntimeError::NotEnoughArguments { expected, .. },
        )) => Err(format!("`{name}` takes {expected} argument(s), not {arguments}")),
        _ => Ok(()),
    }
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let column = self.text.char_indices().take_while(|(at, _)| *at < self.offset).count();
        let line = self.text.replace(char::is_control, " ");
        write!(f, "{}\n    {line}\n    {}^", self.problem, " ".repeat(column))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn run(text: &str, document: Value) -> Value {
        Expression::compile(text).unwrap().evaluate(&document).result.unwrap()
    }

    #[test]
    fn community_functions_work() {
        let claims = json!({"s": " Ops-EU-1 ", "o": {"a": 1}, "l": [{"k": "x"}, {"k": "x"}]});
        for (text, expected) in [
            ("lower(s)", json!(" ops-eu-1 ")),
            ("upper(trim(s))", json!("OPS-EU-1")),
            ("trim_left(s)", json!("Ops-EU-1 ")),
            ("trim_right(s, ' 1-')", json!(" Ops-EU")),
            ("split(trim(s), '-')", json!(["Ops", "EU", "1"])),
            ("split(trim(s), '-', `1`)", json!(["Ops", "EU-1"])),
            ("split('né', '')", json!(["n", "é"])),
            ("replace(s, '-', '_')", json!(" Ops_EU_1 ")),
            ("replace(s, '-', '_', `1`)", json!(" Ops_EU-1 ")),
            ("find_first('éa-a-', '-')", json!(2)),
            ("find_first('éa-a-', '-', `3`)", json!(4)),
            ("find_last('éa-a-', '-', `0`, `-1`)", json!(2)),
            ("find_last(s, 'z')", json!(null)),
            ("pad_left('7', `3`, '0')", json!("007")),
            ("pad_right('7', `2`)", json!("7 ")),
            ("items(o)", json!([["a", 1]])),
            ("from_items(items(o))", json!({"a": 1})),
            ("group_by(l, &k)", json!({"x": [{"k": "x"}, {"k": "x"}]})),
            ("zip(['a', 'b'], ['c'])", json!([["a", "c"]])),
            (r"'CORP\\ops'", json!(r"CORP\ops")),
            (r#"`"a\\\\b"`"#, json!(r"a\\b")),
        ] {
            assert_eq!(run(text, claims.clone()), expected, "{text}");
        }
    }

    #[test]
    fn mistakes_get_a_caret_and_a_hint() {
        for (text, column, hint) in [
            ("resource_access.my-app.roles", 18, "hyphen"),
            ("contains(cognito:groups[*], 'a-b')", 16, "colon"),
            ("contains(https://example.com/roles, 'a')", 14, "URL"),
            ("$.role", 0, "root"),
            ("a + b", 2, "arithmetic"),
            ("'é' && lowercase(role)", 7, "no function `lowercase`"),
            ("contains(groups)", 0, "takes 2"),
            ("split(a, 'b', `1`, `2`)", 0, "takes 3"),
            ("a[99999999999]", 11, "too large"),
        ] {
            let error = Expression::compile(text).unwrap_err().to_string();
            assert!(error.contains(hint), "{error}");
            assert!(error.ends_with(&format!("\n    {}^", " ".repeat(column))), "{error}");
        }
    }

    #[test]
    fn huge_expressions_are_refused_before_they_exhaust_the_stack() {
        for text in ["(".repeat(100_000), "!".repeat(100_000), "a||".repeat(100_000)] {
            assert!(Expression::compile(&text).unwrap_err().to_string().contains("more than"));
        }
    }

    #[test]
    fn a_substring_match_is_noticed() {
        let contains = Expression::compile("contains(groups, 'admin')").unwrap();
        assert!(contains.evaluate(&json!({"groups": "not-admin"})).substring_match.is_some());
        assert!(contains.evaluate(&json!({"groups": "admin"})).substring_match.is_none());
        assert!(contains.evaluate(&json!({"groups": ["admin"]})).substring_match.is_none());
    }
}
