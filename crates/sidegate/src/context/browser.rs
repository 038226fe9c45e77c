//! What a browser's headers say about why it sends a request.

use http::header::{ACCEPT, UPGRADE_INSECURE_REQUESTS, USER_AGENT};
use http::{HeaderMap, HeaderName};
use sidegate_net::headers;

/// Says whether a browser is loading a page or making a background request.
pub const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
const SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");

/// Whether a page is being loaded, so that a redirect or a page of ours would reach a person.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let wants_html = || {
        headers::get(headers, &ACCEPT)
            .and_then(|accept| accept.to_str().ok())
            .is_some_and(|accept| accept.contains("text/html"))
    };

    match headers::get(headers, &SEC_FETCH_MODE) {
        None => wants_html(),
        // A page load that a service worker relays. A script's `fetch` lacks the second header.
        Some(mode) if mode == "same-origin" => {
            wants_html() && headers.contains_key(UPGRADE_INSECURE_REQUESTS)
        }
        Some(mode) => mode == "navigate",
    }
}

/// Whether the page is known to be inside another. Browsers say so only over https and on loopback.
pub fn is_framed(headers: &HeaderMap) -> bool {
    matches!(headers::text(headers, SEC_FETCH_DEST), Some("iframe" | "frame" | "embed" | "object"))
}

/// Whether a real browser is loading a page at top level, so that its address may have a fragment
/// and a page of ours can pass that on. Other clients go on getting plain redirects.
pub fn may_hold_fragment(headers: &HeaderMap) -> bool {
    let is_browser = headers::text(headers, USER_AGENT)
        .is_some_and(|agent| agent.starts_with("Mozilla/"))
        && (headers.contains_key(SEC_FETCH_MODE)
            || headers.contains_key(UPGRADE_INSECURE_REQUESTS));
    is_browser && is_navigation(headers) && !is_framed(headers)
}
