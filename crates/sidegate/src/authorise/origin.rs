//! Refusing writes that another site makes a browser send. Grafana doesn't, behind a proxy.

use http::{HeaderMap, header};
use sidegate_core::text::excerpt;
use sidegate_core::{Denial, Reason};
use sidegate_net::forward::wants_websocket;
use sidegate_net::headers;

use crate::app::App;
use crate::context::RequestContext;
use crate::context::browser::SEC_FETCH_MODE;

/// The CSRF check: refuses a write or a WebSocket that is known to come from another origin.
pub fn check(app: &App, context: &RequestContext, headers: &HeaderMap) -> Result<(), Denial> {
    let only_reads = context.method.is_safe() && !is_websocket(headers);
    if only_reads || is_same_origin(app, context, headers) != Some(false) {
        return Ok(());
    }

    let origin =
        headers.get(header::ORIGIN).map(|origin| String::from_utf8_lossy(origin.as_bytes()));
    Err(Reason::CrossOrigin
        .because("This request came from another site, and is refused")
        .with_detail(format!(
            "Origin {:?} is not root_url's or in trusted_origins",
            excerpt(&origin.unwrap_or_default(), 100)
        )))
}

/// Gateways drop `Upgrade` from a check, but not the handshake's other headers.
fn is_websocket(headers: &HeaderMap) -> bool {
    headers::has(headers, &header::SEC_WEBSOCKET_KEY)
        || wants_websocket(headers)
        || headers::get(headers, &SEC_FETCH_MODE).is_some_and(|mode| mode == "websocket")
}

/// Whether the request came from sidegate's own origin or a trusted one. `None` if it doesn't say,
/// as one from outside a browser doesn't.
pub fn is_same_origin(app: &App, context: &RequestContext, headers: &HeaderMap) -> Option<bool> {
    let server = &app.config.server;
    let origin = headers.get(header::ORIGIN).map(|origin| origin.to_str().unwrap_or_default());
    if origin.is_some_and(|origin| server.trusted_origins.iter().any(|trusted| trusted == origin)) {
        return Some(true);
    }

    let by_site = headers.get("sec-fetch-site").map(|site| site == "same-origin" || site == "none");
    let by_origin = match origin {
        // A page's referrer policy can blank its own origin.
        Some("null") if by_site.is_some() => None,
        Some(origin) => Some(origin == server.root_origin || is_own_origin(context, origin)),
        None => None,
    };

    match (by_site, by_origin) {
        (Some(by_site), Some(by_origin)) => Some(by_site && by_origin),
        _ => by_site.or(by_origin),
    }
}

fn is_own_origin(context: &RequestContext, origin: &str) -> bool {
    let default_port = if context.https { ":443" } else { ":80" };
    let own = context.authority().strip_suffix(default_port).unwrap_or(context.authority());
    origin
        .split_once("://")
        .is_some_and(|(scheme, host)| scheme == context.scheme() && host.eq_ignore_ascii_case(own))
}
