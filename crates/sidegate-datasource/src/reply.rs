//! Making a data source's reply safe to serve from the app's own origin.

mod unescape;

use std::io::Read;
use std::time::Duration;

use flate2::read::GzDecoder;
use http::header::{self, HeaderName, HeaderValue};
use http::{Response, StatusCode};
use memchr::memmem;
use sidegate_net::{Body, headers, query};

/// Shorter values match ordinary text too often to be searched for.
const MIN_SECRET_BYTES: usize = 4;
const MAX_ERROR_BYTES: usize = 1 << 20;
const MASK: &str = "[secret]";

/// A route's secrets, in each spelling in which a server might echo them.
pub(crate) struct Redactor(Vec<String>);

impl Redactor {
    pub fn new(secrets: Vec<String>) -> Self {
        let spellings = secrets
            .into_iter()
            .filter(|secret| secret.len() >= MIN_SECRET_BYTES)
            .flat_map(|secret| {
                let form = query::encode([("", secret.as_str())]);
                [query::escape(&secret), form[1..].to_owned(), secret]
            });
        let mut spellings: Vec<_> = spellings.collect();
        // Longest first, since one may hold another.
        spellings.sort_by(|a, b| b.len().cmp(&a.len()).then(a.cmp(b)));
        spellings.dedup();
        Self(spellings)
    }

    pub fn text(&self, text: &str) -> String {
        self.0.iter().fold(text.to_owned(), |text, secret| text.replace(secret, MASK))
    }

    fn with<'a>(&'a self, tokens: &'a [&str]) -> impl Iterator<Item = &'a str> {
        self.0
            .iter()
            .map(String::as_str)
            .chain(tokens.iter().copied().filter(|token| token.len() >= MIN_SECRET_BYTES))
    }

    /// Escapes nest: a URL in a URL, in JSON, in a page.
    fn finds(&self, data: &[u8], tokens: &[&str]) -> bool {
        let holds = |data: &[u8]| {
            self.with(tokens).any(|secret| {
                secret.len() <= data.len() && memmem::find(data, secret.as_bytes()).is_some()
            })
        };
        if holds(data) {
            return true;
        }
        if memchr::memchr3(b'%', b'\\', b'&', data).is_none() {
            return false;
        }
        let mut text = String::from_utf8_lossy(data).into_owned();
        let percent = |text: &str| query::unescape(text).into_owned();
        [unescape::entities, unescape::backslashes, percent].iter().cycle().take(6).any(|undo| {
            text = undo(&text);
            holds(text.as_bytes())
        })
    }
}

/// Headers that would speak for the whole origin.
fn governs_origin(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("access-control-")
        || matches!(
            name,
            "set-cookie"
                | "strict-transport-security"
                | "clear-site-data"
                | "alt-svc"
                | "nel"
                | "report-to"
                | "reporting-endpoints"
                | "service-worker-allowed"
                | "x-accel-redirect"
        )
}

/// Without these the body can't be read, and a short secret may match them by chance.
fn describes_body(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-type" | "content-encoding" | "content-length")
}

/// `tokens` are this request's secrets beyond the route's own.
pub(crate) async fn contain(
    mut reply: Response<Body>,
    redactor: &Redactor,
    tokens: &[&str],
    timeout: Duration,
) -> Response<Body> {
    let headers = reply.headers_mut();
    let unwanted = headers.iter().filter(|(name, value)| {
        governs_origin(name) || !describes_body(name) && redactor.finds(value.as_bytes(), tokens)
    });
    for name in unwanted.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
        headers.remove(name);
    }
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    let status = reply.status();
    if status.as_u16() >= 300
        && status != StatusCode::NOT_MODIFIED
        && redactor.with(tokens).next().is_some()
    {
        Box::pin(redact_body(&mut reply, redactor, tokens, timeout)).await;
    }
    reply
}

/// Errors and redirects like to quote the request.
async fn redact_body(
    reply: &mut Response<Body>,
    redactor: &Redactor,
    tokens: &[&str],
    timeout: Duration,
) {
    let body =
        tokio::time::timeout(timeout, std::mem::take(reply.body_mut()).read(MAX_ERROR_BYTES)).await;
    let body = body.ok().and_then(Result::ok);
    let plain = match headers::text(reply.headers(), header::CONTENT_ENCODING) {
        _ if body.as_ref().is_some_and(|body| body.is_empty()) => return,
        None | Some("identity") => body.map(Vec::from),
        Some("gzip") => body.and_then(|body| gunzip(&body)),
        Some(_) => None,
    };
    // Masking would let a caller test guesses, by sending them and seeing which part is masked.
    let safe = plain.filter(|plain| !redactor.finds(plain, tokens));
    let headers = reply.headers_mut();
    headers::remove_where(headers, |name| {
        matches!(name.as_str(), "content-encoding" | "content-length" | "etag")
    });
    let safe = safe.unwrap_or_else(|| {
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        br#"{"message":"The data source's error is withheld, because it may quote a secret"}"#
            .into()
    });
    *reply.body_mut() = bytes::Bytes::from(safe).into();
}

fn gunzip(body: &[u8]) -> Option<Vec<u8>> {
    let mut plain = Vec::new();
    GzDecoder::new(body).take(MAX_ERROR_BYTES as u64 + 1).read_to_end(&mut plain).ok()?;
    (plain.len() <= MAX_ERROR_BYTES).then_some(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_found_under_any_usual_escaping() {
        let redactor = Redactor::new(vec!["a/b+c=\"é&".into()]);
        for echo in [
            r#"a\/b+c=\"\u00e9\u0026"#,
            "a%2fb%2Bc%3D%22%C3%A9%26",
            "a%252Fb%252Bc%253D%2522%25C3%25A9%2526",
            "a&#x2F;b&#43;c=&quot;é&amp;",
            r#"a\\\/b+c=\\\"é&"#,
        ] {
            assert!(redactor.finds(format!("bad key {echo}.").as_bytes(), &[]), "{echo}");
        }
        assert!(!redactor.finds(br"a/b+c \u12 &#; 100% \", &[]));
    }
}
