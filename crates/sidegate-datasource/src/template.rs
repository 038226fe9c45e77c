//! The part of Go's `text/template` that routes use: fields, `orEmpty`, and `if`/`else`.

mod uses;

use std::str::FromStr;

use serde_json::Value;
use sidegate_core::Secret;
use sidegate_core::text::excerpt;
use sidegate_net::query;

use crate::Values;

const MAX_NESTING: usize = 16;
/// Starts the action that [`Template::quote`] writes.
const GIVEN: &str = "given:";
const GIVEN_KEY: &str = "the value of a $__ reference";

#[derive(Clone, Debug)]
pub struct Template(Vec<Node>);

#[derive(Clone, Debug)]
enum Node {
    Text(String),
    /// What a reference in the config brought in.
    Given(Secret),
    Field {
        field: Field,
        or_empty: bool,
    },
    If {
        condition: Field,
        then: Vec<Node>,
        otherwise: Vec<Node>,
    },
}

/// `.URL`, or `.JsonData` or `.SecureJsonData` followed by keys.
#[derive(Clone, Debug)]
struct Field(Vec<String>);

/// A stretch of a rendered template. Only values are escaped: the text is the operator's.
#[derive(Debug, PartialEq)]
pub(crate) enum Piece<'a> {
    Text(&'a str),
    Value { text: String, key: String },
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TemplateError {
    #[error("a `{{{{` is never closed")]
    Unclosed,
    #[error("`if`, `else` and `end` don't pair up, or nest more than {MAX_NESTING} deep")]
    Unbalanced,
    #[error(
        "`{{{{ {0} }}}}` is not supported; templates have .JsonData and .SecureJsonData fields, .URL, orEmpty and if/else"
    )]
    Unsupported(String),
}

/// Why a template can't be used as things stand. It names keys, never values.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unfilled {
    #[error("{0} is not set")]
    Missing(String),
    #[error("{0}")]
    Unfit(String),
}

enum Token<'a> {
    Text(&'a str),
    Action(&'a str),
}

impl FromStr for Template {
    type Err = TemplateError;

    fn from_str(source: &str) -> Result<Self, TemplateError> {
        match block(&mut tokens(source)?.into_iter(), 0)? {
            (nodes, None) => Ok(Self(nodes)),
            _ => Err(TemplateError::Unbalanced),
        }
    }
}

fn tokens(mut rest: &str) -> Result<Vec<Token<'_>>, TemplateError> {
    let mut tokens = Vec::new();
    while let Some((mut text, after)) = rest.split_once("{{") {
        let (mut action, after) = after.split_once("}}").ok_or(TemplateError::Unclosed)?;
        rest = after;
        if let Some(inner) = action.strip_prefix("- ") {
            (text, action) = (text.trim_end(), inner);
        }
        if let Some(inner) = action.strip_suffix(" -") {
            (rest, action) = (rest.trim_start(), inner);
        }
        tokens.extend([Token::Text(text), Token::Action(action.trim())]);
    }
    tokens.push(Token::Text(rest));
    Ok(tokens)
}

/// Reads nodes up to an `else` or `end`, and returns that too.
fn block<'a>(
    tokens: &mut impl Iterator<Item = Token<'a>>,
    depth: usize,
) -> Result<(Vec<Node>, Option<&'a str>), TemplateError> {
    let mut nodes = Vec::new();
    while let Some(token) = tokens.next() {
        let action = match token {
            Token::Text("") => continue,
            Token::Text(text) => {
                nodes.push(Node::Text(text.to_owned()));
                continue;
            }
            Token::Action(action) => action,
        };
        let words: Vec<_> = action.split_whitespace().collect();
        nodes.push(match words[..] {
            ["end"] | ["else", ..] => return Ok((nodes, Some(action))),
            ["if", condition] => branch(condition, tokens, depth + 1)?,
            _ if action.starts_with("/*") && action.ends_with("*/") => continue,
            [word] if word.starts_with(GIVEN) => {
                Node::Given(Secret::new(query::unescape(&word[GIVEN.len()..])))
            }
            ["orEmpty", name] => Node::Field { field: field(name)?, or_empty: true },
            _ => match action.split_once('|') {
                Some((name, function)) if function.trim() == "orEmpty" => {
                    Node::Field { field: field(name.trim())?, or_empty: true }
                }
                _ => Node::Field { field: field(action)?, or_empty: false },
            },
        });
    }
    Ok((nodes, None))
}

fn branch<'a>(
    condition: &str,
    tokens: &mut impl Iterator<Item = Token<'a>>,
    depth: usize,
) -> Result<Node, TemplateError> {
    if depth > MAX_NESTING {
        return Err(TemplateError::Unbalanced);
    }
    let (then, Some(closer)) = block(tokens, depth)? else { return Err(TemplateError::Unbalanced) };
    let otherwise = match closer.split_whitespace().collect::<Vec<_>>()[..] {
        ["end"] => Vec::new(),
        ["else", "if", condition] => vec![branch(condition, tokens, depth + 1)?],
        ["else"] => match block(tokens, depth)? {
            (nodes, Some("end")) => nodes,
            _ => return Err(TemplateError::Unbalanced),
        },
        _ => return Err(TemplateError::Unsupported(excerpt(closer, 60))),
    };
    Ok(Node::If { condition: field(condition)?, then, otherwise })
}

fn field(text: &str) -> Result<Field, TemplateError> {
    let parts: Vec<_> = text.split('.').collect();
    let is_name =
        |key: &&str| !key.is_empty() && key.chars().all(|c| c.is_alphanumeric() || c == '_');
    match parts[..] {
        ["", "URL"] | ["", "JsonData", _, ..] | ["", "SecureJsonData", _]
            if parts[1..].iter().all(is_name) =>
        {
            Ok(Field(parts[1..].iter().map(|part| (*part).to_owned()).collect()))
        }
        _ => Err(TemplateError::Unsupported(excerpt(text, 60))),
    }
}

impl Field {
    fn value(&self, values: &Values) -> Value {
        match self.0.as_slice() {
            [root, key] if root == "SecureJsonData" => {
                values.secure.get(key).map(|secret| secret.expose()).into()
            }
            [_, key, nested @ ..] => {
                let top = values.json.get(key).unwrap_or(&Value::Null);
                nested.iter().fold(top, |value, key| &value[key]).clone()
            }
            _ => values.url.as_ref().map(|url| url.expose()).into(),
        }
    }

    /// As the config spells it.
    fn key(&self) -> String {
        match self.0.join(".") {
            path if path == "URL" => "url".into(),
            path => path[..1].to_lowercase() + &path[1..],
        }
    }
}

fn is_truthy(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(flag) => *flag,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
    }
}

impl Template {
    /// Source text that stands for `value` as a secret: escaped where it lands, and never parsed.
    pub fn quote(value: &str) -> String {
        format!("{{{{{GIVEN}{}}}}}", query::escape(value))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The quoted values that it puts out.
    pub(crate) fn givens(&self, values: &Values) -> Vec<String> {
        let pieces = self.pieces(values).unwrap_or_default().into_iter();
        let given = |piece| match piece {
            Piece::Value { text, key } if key == GIVEN_KEY => Some(text),
            _ => None,
        };
        pieces.filter_map(given).collect()
    }

    pub(crate) fn pieces(&self, values: &Values) -> Result<Vec<Piece<'_>>, Unfilled> {
        let mut pieces = Vec::new();
        render(&self.0, values, &mut pieces)?;
        Ok(pieces)
    }

    /// The text with nothing escaped, for a place that is escaped as a whole.
    pub(crate) fn text(&self, values: &Values) -> Result<String, Unfilled> {
        Ok(self.pieces(values)?.iter().map(Piece::as_str).collect())
    }
}

fn render<'a>(
    nodes: &'a [Node],
    values: &Values,
    pieces: &mut Vec<Piece<'a>>,
) -> Result<(), Unfilled> {
    for node in nodes {
        match node {
            Node::Text(text) => pieces.push(Piece::Text(text)),
            Node::Given(value) => {
                pieces.push(Piece::Value { text: value.expose().into(), key: GIVEN_KEY.into() })
            }
            Node::If { condition, then, otherwise } => {
                render(
                    if is_truthy(&condition.value(values)) { then } else { otherwise },
                    values,
                    pieces,
                )?;
            }
            Node::Field { field, or_empty } => {
                let key = field.key();
                let text = match field.value(values) {
                    value if *or_empty && (value.is_null() || value == "") => continue,
                    Value::Null => return Err(Unfilled::Missing(key)),
                    Value::String(text) => text,
                    Value::Array(_) | Value::Object(_) => {
                        return Err(Unfilled::Unfit(format!("{key} is not a single value")));
                    }
                    scalar => scalar.to_string(),
                };
                pieces.push(Piece::Value { text, key });
            }
        }
    }
    Ok(())
}

impl Piece<'_> {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Text(text) => text,
            Self::Value { text, .. } => text,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use sidegate_core::Secret;

    use super::*;

    fn text(source: &str) -> Result<String, Unfilled> {
        let json = json!({"a": "x", "n": 7, "off": false, "deep": {"er": {"est": "y"}}});
        let secure = [("s".to_owned(), Secret::new("{{ .JsonData.a }}"))].into();
        let values =
            Values { url: Some(Secret::new("u")), json: json.as_object().unwrap().clone(), secure };
        source.parse::<Template>().unwrap().text(&values)
    }

    #[test]
    fn the_supported_syntax_renders() {
        for (source, expected) in [
            ("{{.JsonData.a}}-{{ .JsonData.n }}-{{ .JsonData.deep.er.est }}-{{ .URL }}", "x-7-y-u"),
            (
                "[{{ .JsonData.no | orEmpty }}{{orEmpty .JsonData.no.pe}}{{.JsonData.a|orEmpty}}]",
                "[x]",
            ),
            ("{{if .JsonData.a}}1{{else}}{{.JsonData.no}}{{end}}", "1"),
            ("{{if .JsonData.off}}1{{else if .JsonData.no}}2{{else}}3{{end}}", "3"),
            ("a {{- /* why */ -}} b", "ab"),
            ("{{ .SecureJsonData.s }}", "{{ .JsonData.a }}"),
        ] {
            assert_eq!(text(source).unwrap(), expected, "{source}");
        }
    }

    #[test]
    fn a_missing_key_is_named() {
        assert_eq!(
            text("{{ .SecureJsonData.no }}"),
            Err(Unfilled::Missing("secureJsonData.no".into()))
        );
        assert_eq!(
            text("{{ .JsonData.deep.no }}"),
            Err(Unfilled::Missing("jsonData.deep.no".into()))
        );
    }

    #[test]
    fn other_syntax_is_refused() {
        let deep = "{{if .JsonData.a}}".repeat(100);
        for source in [
            "{{ .JsonData.a",
            "{{ range .JsonData.a }}{{ end }}",
            "{{ .JsonData.a | printf }}",
            "{{ .Other.a }}",
            "{{ .JsonData }}",
            "{{if .JsonData.a}}",
            "{{end}}",
            "{{if eq .JsonData.a 1}}{{end}}",
            &deep,
        ] {
            assert!(source.parse::<Template>().is_err(), "{source}");
        }
    }

    #[test]
    fn a_quoted_value_is_never_syntax() {
        let value = "a }} {{ .JsonData.a }} 100%25 -";
        assert_eq!(text(&format!("<{}>", Template::quote(value))).unwrap(), format!("<{value}>"));
    }
}
