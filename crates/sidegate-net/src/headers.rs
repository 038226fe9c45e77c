//! Reading headers and cookies, and removing those that must not be forwarded.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

/// As [`HeaderMap::contains_key`]. For a message's few names, going through them costs less than
/// hashing one, so this is for headers that most messages lack.
#[inline]
pub fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|other| other == name)
}

/// As [`HeaderMap::get`], at the cost of [`has`] if the header is absent.
#[inline]
pub fn get<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    if has(headers, name) { headers.get(name) } else { None }
}

/// As [`HeaderMap::remove`], at the cost of [`has`] if the header is absent.
#[inline]
pub fn remove(headers: &mut HeaderMap, name: &HeaderName) {
    if has(headers, name) {
        headers.remove(name);
    }
}

/// The header's first value. `None` if it is absent, or has bytes that are not printable ASCII.
pub fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// The members of a comma-separated header, over all its lines, trimmed and without empty ones.
/// Quotes are not honoured. A line that is not ASCII counts as the one member `?`.
pub fn members(
    headers: &HeaderMap,
    name: impl header::AsHeaderName,
) -> impl DoubleEndedIterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().map(|line| line.to_str().unwrap_or("?"));
    lines.flat_map(|line| line.split(',')).map(str::trim).filter(|member| !member.is_empty())
}

/// A value that HTTP/2 won't index and `Debug` won't show. `None` if `text` has a character that no
/// header may hold, such as a line break.
pub fn sensitive(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_bytes(text.as_bytes()).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// An `Authorization` value for Basic auth.
pub fn basic(user: &str, password: &str) -> HeaderValue {
    let encoded = STANDARD.encode(format!("{user}:{password}"));
    sensitive(&format!("Basic {encoded}")).expect("base64 is fit for a header")
}

/// Removes every value of each header whose name is `unwanted`.
pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// Whether a server could take one name for the other: case is ignored, and all punctuation is
/// alike. CGI and its successors turn `-` into `_`, and PHP does the same to `.`.
pub fn same_name(a: &str, b: &str) -> bool {
    a.len() == b.len() && has_name_prefix(a, b)
}

/// Whether `name` starts with `prefix`, compared as in [`same_name`].
pub fn has_name_prefix(name: &str, prefix: &str) -> bool {
    let alike = |(a, b): (u8, u8)| {
        a.eq_ignore_ascii_case(&b) || !(a.is_ascii_alphanumeric() || b.is_ascii_alphanumeric())
    };
    name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(alike)
}

/// Whether the header always concerns one connection only, so that a proxy must not forward it.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Whether it is hop-by-hop or `Content-Length`. No config may set these, since they decide where a
/// message ends.
pub fn is_framing(name: &HeaderName) -> bool {
    is_hop_by_hop(name) || name == header::CONTENT_LENGTH
}

/// The headers that some servers let replace the method or path that was checked.
pub const OVERRIDING_HEADERS: [&str; 5] = [
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "x-original-url",
    "x-rewrite-url",
];

/// Whether it is one of [`OVERRIDING_HEADERS`], in any spelling.
pub fn overrides_request(name: &HeaderName) -> bool {
    OVERRIDING_HEADERS.iter().any(|known| same_name(name.as_str(), known))
}

/// Removes the headers that concern one connection only, and those that `Connection` names.
/// `Content-Length` goes too if there was a `Transfer-Encoding`, which overrides it.
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // Usually there is at most `Connection: keep-alive`.
    let is_plain = |(name, value): (&HeaderName, &HeaderValue)| {
        !is_hop_by_hop(name) || name == header::CONNECTION && value == "keep-alive"
    };
    if headers.iter().all(is_plain) {
        remove(headers, &header::CONNECTION);
        return;
    }

    if headers.remove(header::TRANSFER_ENCODING).is_some() {
        headers.remove(header::CONTENT_LENGTH);
    }

    let named = members(headers, header::CONNECTION)
        .filter(|name| !name.eq_ignore_ascii_case("keep-alive"))
        .filter_map(|name| name.parse().ok())
        .collect::<Vec<HeaderName>>();
    remove_where(headers, |name| is_hop_by_hop(name) || named.contains(name));
}

/// Every cookie's name and value. As bytes, so that another app's odd cookie spoils none of ours.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    cookie_pairs(headers).map(split_cookie)
}

fn cookie_pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    let pairs = lines.flat_map(|line| {
        let line = line.as_bytes();
        let ends = memchr::memchr_iter(b';', line).chain([line.len()]);

        let mut start = 0;
        ends.map(move |end| {
            let pair = &line[start..end];
            start = end + 1;
            pair
        })
    });
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

fn split_cookie(pair: &[u8]) -> (&[u8], &[u8]) {
    match pair.iter().position(|byte| *byte == b'=') {
        Some(index) => (pair[..index].trim_ascii(), pair[index + 1..].trim_ascii()),
        None => (pair, b""),
    }
}

/// The cookies whose names `keep` accepts, then `extra` (a `name=value`), as the one `Cookie` value
/// that HTTP/1.1 requires. `None` if none is left, or `extra` is not fit for a header.
pub fn cookie_line(
    headers: &HeaderMap,
    keep: impl Fn(&[u8]) -> bool,
    extra: Option<&str>,
) -> Option<HeaderValue> {
    let kept = cookie_pairs(headers).filter(|pair| keep(split_cookie(pair).0));
    let mut line = Vec::new();
    for pair in kept.chain(extra.map(str::as_bytes)) {
        if !line.is_empty() {
            line.extend_from_slice(b"; ");
        }
        line.extend_from_slice(pair);
    }

    if line.is_empty() { None } else { HeaderValue::from_maybe_shared(Bytes::from(line)).ok() }
}

/// A copy with memory of its own. A clone would keep the whole buffer that it was parsed from.
pub fn detached(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).unwrap_or_else(|_| value.clone())
}

/// Replaces every value of the header with `value`, or with `None` removes them all.
pub fn set_or_remove(headers: &mut HeaderMap, name: HeaderName, value: Option<HeaderValue>) {
    match value {
        Some(value) => headers.insert(name, value),
        None => headers.remove(name),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(lines: &[(&'static str, &[u8])]) -> HeaderMap {
        let line = |(name, value): &(&'static str, &[u8])| {
            (HeaderName::from_static(name), HeaderValue::from_bytes(value).unwrap())
        };
        lines.iter().map(line).collect()
    }

    #[test]
    fn connection_takes_the_headers_it_names_with_it() {
        let mut headers = map(&[
            ("connection", b"X-Hop, close"),
            ("x-hop", b"1"),
            ("transfer-encoding", b"chunked"),
            ("content-length", b"4"),
            ("x-end", b"1"),
        ]);
        remove_hop_by_hop(&mut headers);
        assert_eq!(headers, map(&[("x-end", b"1")]));
    }

    #[test]
    fn cookies_are_filtered_and_joined_byte_for_byte() {
        let headers = map(&[("cookie", b"a=\xff; ours =1;;flag"), ("cookie", b"b=\"x=y\"")]);
        let line = cookie_line(&headers, |name| name != b"ours", Some("t=1")).unwrap();
        assert_eq!(line.as_bytes(), b"a=\xff; flag; b=\"x=y\"; t=1");
        assert_eq!(cookie_line(&headers, |_| false, None), None);
    }

    #[test]
    fn punctuation_and_case_do_not_tell_names_apart() {
        assert!(same_name("x_webauth.user", "X-WEBAUTH-USER"));
        assert!(!same_name("x-webauth-users", "x-webauth-user"));
    }
}
