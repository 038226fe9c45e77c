//! The functions that JMESPath Community adds to the specification, and Grafana therefore has.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use jmespath::functions::{ContainsFn, Function};
use jmespath::{Context, ErrorReason, JmespathError, Rcvar, Runtime, RuntimeError, Variable};

use super::SUBSTRING_MATCH;
use crate::text::excerpt;

/// Bounds the text that `pad_*` and `replace` may build.
const MAX_TEXT_BYTES: usize = 1 << 20;

type Outcome = Result<Variable, String>;
type Body = fn(&Arguments) -> Outcome;

pub(super) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let functions: [(&str, RangeInclusive<usize>, Body); 15] = [
        ("lower", 1..=1, |a| Ok(Variable::String(a.text(0)?.to_lowercase()))),
        ("upper", 1..=1, |a| Ok(Variable::String(a.text(0)?.to_uppercase()))),
        ("trim", 1..=2, |a| trim(a, true, true)),
        ("trim_left", 1..=2, |a| trim(a, true, false)),
        ("trim_right", 1..=2, |a| trim(a, false, true)),
        ("split", 2..=3, split),
        ("replace", 3..=4, replace),
        ("find_first", 2..=4, |a| find(a, |text, part| text.find(part))),
        ("find_last", 2..=4, |a| find(a, |text, part| text.rfind(part))),
        ("pad_left", 2..=3, |a| Ok(Variable::String(padding(a)? + a.text(0)?))),
        ("pad_right", 2..=3, |a| Ok(Variable::String(a.text(0)?.to_owned() + &padding(a)?))),
        ("items", 1..=1, items),
        ("from_items", 1..=1, from_items),
        ("group_by", 2..=2, group_by),
        ("zip", 1..=usize::MAX, zip),
    ];
    let mut runtime = Runtime::new();
    runtime.register_builtin_functions();
    runtime.register_function("contains", Box::new(contains));
    for (name, arity, body) in functions {
        runtime.register_function(name, Box::new(Community { name, arity, body }));
    }
    runtime
});

struct Community {
    name: &'static str,
    arity: RangeInclusive<usize>,
    body: Body,
}

impl Function for Community {
    fn evaluate(&self, args: &[Rcvar], ctx: &mut Context<'_>) -> Result<Rcvar, JmespathError> {
        let (actual, least, most) = (args.len(), *self.arity.start(), *self.arity.end());
        let reason = if actual < least {
            ErrorReason::Runtime(RuntimeError::NotEnoughArguments { expected: least, actual })
        } else if actual > most {
            ErrorReason::Runtime(RuntimeError::TooManyArguments { expected: most, actual })
        } else {
            match (self.body)(&Arguments(args)) {
                Ok(value) => return Ok(Rcvar::new(value)),
                Err(problem) => ErrorReason::Parse(format!("{}: {problem}", self.name)),
            }
        };
        Err(JmespathError::from_ctx(ctx, reason))
    }
}

struct Arguments<'a>(&'a [Rcvar]);

impl Arguments<'_> {
    fn typed<'a, T>(
        &'a self,
        at: usize,
        wanted: &str,
        read: impl Fn(&'a Variable) -> Option<T>,
    ) -> Result<T, String> {
        let value = self.0.get(at).and_then(|value| read(value));
        value.ok_or_else(|| format!("argument {} is not {wanted}", at + 1))
    }

    fn text(&self, at: usize) -> Result<&str, String> {
        self.typed(at, "a string", |value| value.as_string().map(String::as_str))
    }

    fn array(&self, at: usize) -> Result<&Vec<Rcvar>, String> {
        self.typed(at, "an array", Variable::as_array)
    }

    fn text_or<'a>(&'a self, at: usize, default: &'a str) -> Result<&'a str, String> {
        if at < self.0.len() { self.text(at) } else { Ok(default) }
    }

    fn integer_or(&self, at: usize, default: i64) -> Result<i64, String> {
        let whole = |value: &Variable| value.as_number().filter(|n| n.fract() == 0.0);
        if at < self.0.len() {
            Ok(self.typed(at, "an integer", whole)? as i64)
        } else {
            Ok(default)
        }
    }

    fn count(&self, at: usize) -> Result<usize, String> {
        let count = usize::try_from(self.integer_or(at, i32::MAX.into())?);
        count.map_err(|_| format!("argument {} is negative", at + 1))
    }
}

fn text(text: impl Into<String>) -> Rcvar {
    Rcvar::new(Variable::String(text.into()))
}

fn array(items: Vec<Rcvar>) -> Rcvar {
    Rcvar::new(Variable::Array(items))
}

fn contains(args: &[Rcvar], ctx: &mut Context<'_>) -> Result<Rcvar, JmespathError> {
    let found = ContainsFn::new().evaluate(args, ctx)?;
    if let [subject, search] = args
        && let (Some(subject), Some(search)) = (subject.as_string(), search.as_string())
        && found.is_truthy()
        && subject != search
    {
        SUBSTRING_MATCH.set(Some(format!("{search:?} inside {:?}", excerpt(subject, 80))));
    }
    Ok(found)
}

fn trim(args: &Arguments, left: bool, right: bool) -> Outcome {
    let (mut rest, set) = (args.text(0)?, args.text_or(1, "")?);
    let unwanted = |c: char| if set.is_empty() { c.is_whitespace() } else { set.contains(c) };
    if left {
        rest = rest.trim_start_matches(unwanted);
    }
    if right {
        rest = rest.trim_end_matches(unwanted);
    }
    Ok(Variable::String(rest.to_owned()))
}

fn split(args: &Arguments) -> Outcome {
    let (subject, separator, splits) = (args.text(0)?, args.text(1)?, args.count(2)?);
    Ok(Variable::Array(match separator {
        // Rust finds an empty separator before the first character and after the last too.
        "" => subject.splitn(splits + 2, "").filter(|part| !part.is_empty()).map(text).collect(),
        _ => subject.splitn(splits + 1, separator).map(text).collect(),
    }))
}

fn replace(args: &Arguments) -> Outcome {
    let (subject, old, new) = (args.text(0)?, args.text(1)?, args.text(2)?);
    let count = subject.matches(old).count().min(args.count(3)?);
    if subject.len() + count * new.len() > MAX_TEXT_BYTES {
        return Err("the result is too long".into());
    }
    Ok(Variable::String(subject.replacen(old, new, count)))
}

fn find(args: &Arguments, search: fn(&str, &str) -> Option<usize>) -> Outcome {
    let (subject, part) = (args.text(0)?, args.text(1)?);
    let length = subject.chars().count() as i64;
    let bound = |at: i64| (if at < 0 { at + length } else { at }).clamp(0, length) as usize;
    let (start, end) = (bound(args.integer_or(2, 0)?), bound(args.integer_or(3, length)?));
    let window: String = subject.chars().take(end).skip(start).collect();
    Ok(match search(&window, part).filter(|_| !part.is_empty()) {
        Some(at) => Variable::Number((start + window[..at].chars().count()).into()),
        None => Variable::Null,
    })
}

fn padding(args: &Arguments) -> Result<String, String> {
    let (width, pad) = (args.count(1)?, args.text_or(2, " ")?);
    if pad.chars().count() != 1 || width > MAX_TEXT_BYTES {
        return Err("needs one padding character and a modest width".into());
    }
    Ok(pad.repeat(width.saturating_sub(args.text(0)?.chars().count())))
}

fn items(args: &Arguments) -> Outcome {
    let object = args.typed(0, "an object", Variable::as_object)?;
    let pairs = object.iter().map(|(key, value)| array(vec![text(key), value.clone()]));
    Ok(Variable::Array(pairs.collect()))
}

fn from_items(args: &Arguments) -> Outcome {
    let entry = |pair: &Rcvar| match pair.as_array()?.as_slice() {
        [key, value] => Some((key.as_string()?.clone(), value.clone())),
        _ => None,
    };
    let object = args.array(0)?.iter().map(entry).collect::<Option<_>>();
    object.map(Variable::Object).ok_or_else(|| "an item is not a [name, value] pair".into())
}

fn group_by(args: &Arguments) -> Outcome {
    let key = args.typed(1, "an &expression", Variable::as_expref)?;
    let key = jmespath::Expression::new("", key.clone(), &RUNTIME);
    let mut groups = BTreeMap::<String, Vec<Rcvar>>::new();
    for item in args.array(0)? {
        match &*key.search(item.clone()).map_err(|error| error.reason.to_string())? {
            Variable::String(name) => groups.entry(name.clone()).or_default().push(item.clone()),
            Variable::Null => {}
            _ => return Err("a key is not a string".into()),
        }
    }
    Ok(Variable::Object(groups.into_iter().map(|(name, items)| (name, array(items))).collect()))
}

fn zip(args: &Arguments) -> Outcome {
    let arrays = (0..args.0.len()).map(|at| args.array(at)).collect::<Result<Vec<_>, _>>()?;
    let row = |at| arrays.iter().map(|items| items.get(at).cloned()).collect::<Option<Vec<_>>>();
    Ok(Variable::Array((0..).map_while(row).map(array).collect()))
}
