//! The part of Go's `text/template` that routes use: fields, `orEmpty`, and `if`/`else`.

use std::str::FromStr;

use serde_json::Value;
use sidegate_core::text::excerpt;

use crate::Values;

const MAX_NESTING: usize = 16;

#[derive(Clone, Debug)]
pub struct Template(Vec<Node>);

#[derive(Clone, Debug)]
enum Node {
    Text(String),
    Field { field: Field, or_empty: bool },
    If { condition: Field, then: Vec<Node>, otherwise: Vec<Node> },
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

    fn key_under(&self, root: &str) -> Option<&str> {
        self.0.get(1).filter(|_| self.0[0] == root).map(String::as_str)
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
    pub(crate) fn pieces(&self, values: &Values) -> Result<Vec<Piece<'_>>, Unfilled> {
        let mut pieces = Vec::new();
        render(&self.0, values, &mut pieces)?;
        Ok(pieces)
    }

    /// The text with nothing escaped, for a place that is escaped as a whole.
    pub(crate) fn text(&self, values: &Values) -> Result<String, Unfilled> {
        Ok(self.pieces(values)?.iter().map(Piece::as_str).collect())
    }

    pub(crate) fn uses(&self, root: &str, key: &str) -> bool {
        self.keys(root).contains(&key)
    }

    /// The keys under `root` that it mentions.
    pub(crate) fn keys(&self, root: &str) -> Vec<&str> {
        self.0.iter().flat_map(|node| node.keys(root)).collect()
    }

    /// Whether, as a URL, it could name another host for another value of this key.
    pub(crate) fn decides_host_by(&self, root: &str, key: &str) -> bool {
        let mut used = false;
        for (at, node) in self.0.iter().enumerate() {
            let Node::Text(text) = node else {
                // What a condition adds may end the authority, so an `@` after it proves nothing.
                if matches!(node, Node::If { .. })
                    && (used || self.0[at..].iter().any(|later| later.uses(root, key)))
                {
                    return true;
                }
                used |= node.uses(root, key);
                continue;
            };
            let text = text
                .split_once("://")
                .filter(|(scheme, _)| !scheme.contains(['/', '?']))
                .map_or(text.as_str(), |(_, rest)| rest);
            let end = text.find(['/', '?']);
            let starts_with_scheme =
                matches!(self.0.first(), Some(Node::Text(start)) if start.contains("://"));
            // All before an `@` is userinfo.
            used &= !(starts_with_scheme && text[..end.unwrap_or(text.len())].contains('@'));
            if end.is_some() {
                break;
            }
        }
        used
    }
}

impl Node {
    fn uses(&self, root: &str, key: &str) -> bool {
        self.keys(root).contains(&key)
    }

    fn keys(&self, root: &str) -> Vec<&str> {
        match self {
            Self::Text(_) => Vec::new(),
            Self::Field { field, .. } => field.key_under(root).into_iter().collect(),
            Self::If { condition, then, otherwise } => {
                let inside = then.iter().chain(otherwise).flat_map(|node| node.keys(root));
                condition.key_under(root).into_iter().chain(inside).collect()
            }
        }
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
                    Value::Null if *or_empty => continue,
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
    fn keys_that_can_pick_a_host_are_known() {
        for (source, decides) in [
            ("{{ .JsonData.k }}/v1", true),
            ("https://{{ .JsonData.k }}.example.com/v1", true),
            ("https://api.example.com{{ .JsonData.k }}", true),
            ("{{ if .JsonData.k }}https://a.test{{ else }}https://b.test{{ end }}/v1", true),
            ("https://u:p@{{ .JsonData.k }}/v1", true),
            ("https://{{ .JsonData.k }}:{{ .JsonData.p }}@api.example.com", false),
            ("https://api.example.com/p/{{ .JsonData.k }}", false),
            ("{{ .JsonData.base }}/p/{{ .JsonData.k }}", false),
        ] {
            assert_eq!(
                source.parse::<Template>().unwrap().decides_host_by("JsonData", "k"),
                decides,
                "{source}"
            );
        }
    }
}
