//! Redirects in which the app names its own address, which callers can't reach and shouldn't see.

use http::header::{self, HeaderMap};
use sidegate_config::Target;
use sidegate_net::headers;
use sidegate_net::hosts::is_loopback;
use sidegate_net::path::beneath;
use url::Url;

use crate::app::App;
use crate::context::RequestContext;
use crate::normalise::is_known_host;

/// Puts the public address in place of the app's own in a reply's `Location`.
pub fn make_public(app: &App, context: &RequestContext, target: &Target, reply: &mut HeaderMap) {
    let Some(location) = headers::get(reply, &header::LOCATION) else { return };
    let public = str::from_utf8(location.as_bytes())
        .ok()
        .and_then(|location| public_address(app, context, target, location));

    if let Some(value) = public.and_then(|address| address.try_into().ok()) {
        reply.insert(header::LOCATION, value);
    }
}

fn public_address(
    app: &App,
    context: &RequestContext,
    target: &Target,
    location: &str,
) -> Option<String> {
    // Split as text, so that all after the authority stays as the app wrote it.
    let authority_start =
        location.find("//").filter(|start| !location[..*start].contains(['/', '?', '#']))? + 2;
    let authority_length = location[authority_start..].find(['/', '?', '#']);
    let (origin, rest) = location
        .split_at(authority_length.map_or(location.len(), |length| authority_start + length));

    let named = target.url.join(origin).ok()?;
    let is_what_the_caller_used =
        origin[authority_start..].eq_ignore_ascii_case(context.authority());
    if is_what_the_caller_used || !is_own_address(target, &named) {
        return None;
    }

    let server = &app.config.server;
    let origin = match context.host_name() {
        host if server.root_url.host_str() != Some(host) && is_known_host(app, host) => {
            format!("{}://{}", context.scheme(), context.authority())
        }
        _ => server.root_origin.clone(),
    };

    let (path, query) = rest.split_at(rest.find(['?', '#']).unwrap_or(rest.len()));
    let stripped = if target.strip_sub_path { server.sub_path.as_str() } else { "" };
    Some(match beneath(path, &target.base_path) {
        // An app that knows its public prefix has put it in already.
        Some(local) if beneath(local, stripped).is_none() || !target.base_path.is_empty() => {
            format!("{origin}{stripped}{local}{query}")
        }
        _ => format!("{origin}{rest}"),
    })
}

/// The scheme doesn't count, since apps take it from `X-Forwarded-Proto`.
fn is_own_address(target: &Target, named: &Url) -> bool {
    let own = &target.url;
    let same_host = named.host() == own.host() || (is_loopback(named) && is_loopback(own));
    let same_port =
        named.port() == own.port() || named.port_or_known_default() == own.port_or_known_default();
    matches!(named.scheme(), "http" | "https") && same_host && same_port
}
