//! sidegate's own replies. None may be cached or sniffed.

use http::header::{self, HeaderValue};
use http::{Response, StatusCode};
use serde_json::Value;
use sidegate_net::Body;

pub type Reply = Response<Body>;

pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

pub fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CACHE_CONTROL, NO_STORE);
    reply
}

pub fn with_body(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Reply {
    let mut reply = empty(status);
    *reply.body_mut() = body.into();
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}

pub fn json(status: StatusCode, body: &Value) -> Reply {
    with_body(status, "application/json", body.to_string())
}

/// `location` is absolute, since Traefik resolves a relative one against sidegate's own address.
pub fn redirect(status: StatusCode, location: &str) -> Reply {
    let mut reply = empty(status);
    reply.headers_mut().extend(location_value(location).map(|value| (header::LOCATION, value)));
    reply
}

/// Escapes what a header can't carry, and nothing else.
pub fn location_value(url: &str) -> Option<HeaderValue> {
    let escape = |c: char| {
        if c.is_ascii_graphic() {
            c.to_string()
        } else {
            sidegate_net::query::escape(&c.to_string())
        }
    };
    url.chars().map(escape).collect::<String>().try_into().ok()
}

pub fn with_cookies(mut reply: Reply, cookies: impl IntoIterator<Item = HeaderValue>) -> Reply {
    for cookie in cookies {
        reply.headers_mut().append(header::SET_COOKIE, cookie);
    }
    reply
}
