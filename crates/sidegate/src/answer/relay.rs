//! Step four, for requests that go on: to the upstream, or to a data source.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Request, StatusCode};
use sidegate_auth::identity_headers::X_GRAFANA_ORG_ID;
use sidegate_config::{AppKind, Target};
use sidegate_core::{Denial, Reason};
use sidegate_datasource::Call;
use sidegate_grafana::cookies as grafana_cookies;
use sidegate_net::Body;
use sidegate_net::forward::Outbound;
use sidegate_net::forwarded::{X_FORWARDED_FOR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REAL_IP};
use sidegate_net::headers::{self, has_name_prefix, same_name};
use sidegate_net::path::Readings;

use super::credentials::Credentials;
use super::{location, tunnel};
use crate::app::App;
use crate::authorise::Permit;
use crate::context::RequestContext;
use crate::context::request_id::X_REQUEST_ID;
use crate::reply::{self, Reply};
use crate::route::after_datasource;
use crate::state::ServerState;

const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// Proxies the request to the upstream, with the caller's identity in place of their credentials.
pub async fn to_upstream(
    state: &ServerState,
    app: &App,
    context: &RequestContext,
    permit: Permit<'_>,
    request: &mut Request<Body>,
) -> Result<Reply, Denial> {
    let Some((pool, target)) = app.upstream.as_ref().zip(app.config.upstream.target.as_ref())
    else {
        return Err(Reason::NotFound.because("There is no upstream"));
    };

    let credentials = Credentials::of(app, context, &permit, request.headers())?;
    let handshake = tunnel::handshake(request);
    let outbound = Outbound::new(request);
    *outbound.request.uri_mut() = upstream_uri(app, context, target)?;

    let headers = outbound.request.headers_mut();
    remove_spoofable_headers(app, context, headers, context.from_trusted_proxy);
    if !permit.passes_authorization() {
        headers::remove(headers, &header::AUTHORIZATION);
    }
    let cookies = upstream_cookies(app, context, &permit, headers);
    headers::set_or_remove(headers, header::COOKIE, cookies);

    headers.reserve(16);
    let host = context.host.as_ref().filter(|_| target.pass_host);
    headers.insert(header::HOST, host.unwrap_or(pool.host()).clone());
    add_forwarded_headers(app, context, target, headers);
    add_identity(app, &permit, headers);
    credentials.add_to(headers);

    let sent = outbound.send(pool, target.timeout).await;
    let (mut reply, tunnel) =
        sent.map_err(|error| error.denial("The app", Reason::UpstreamFailed))?;
    tunnel::watch(state, context, &permit, tunnel, handshake);

    location::make_public(app, context, target, reply.headers_mut());
    if app.config.upstream.app == AppKind::Generic {
        return Ok(reply);
    }

    let end_rotation =
        grafana_cookies::end_rotation(context.target.path(), &app.config.server.sub_path);
    Ok(reply::with_cookies(reply, end_rotation))
}

/// Proxies the request to the data source at `index`, by the route in `permit`.
pub async fn to_datasource(
    state: &ServerState,
    app: &App,
    context: &RequestContext,
    permit: Permit<'_>,
    index: usize,
    request: &mut Request<Body>,
) -> Result<Reply, Denial> {
    let source = &app.datasources.all[index];
    let route = permit
        .datasource_route()
        .ok_or_else(|| Reason::Forbidden.because("No route was authorised"))?;

    let handshake = tunnel::handshake(request);
    let outbound = Outbound::new(request);

    let headers = outbound.request.headers_mut();
    let forwarded_for = forwarded_for(context, headers);
    remove_spoofable_headers(app, context, headers, false);
    let keep = |name: &[u8]| source.keeps_cookie(name) && !is_credential_cookie(app, name);
    let cookies = headers::cookie_line(headers, keep, None);
    headers::set_or_remove(headers, header::COOKIE, cookies);
    headers.insert(X_FORWARDED_FOR, forwarded_for);

    let session = permit.authenticated().and_then(|authenticated| authenticated.session.as_deref());
    let call = Call {
        outbound,
        route,
        rest: after_datasource(app, context.target.path()),
        session,
        now: context.now,
    };
    let outcome = source.relay(call).await;

    let status = match &outcome {
        Ok((reply, _)) => reply.status(),
        Err(denial) => StatusCode::from_u16(denial.reason.status()).unwrap_or_default(),
    };
    state.metrics.called_datasource(&app.datasources, index, status);

    let (reply, tunnel) = outcome?;
    tunnel::watch(state, context, &permit, tunnel, handshake);
    Ok(reply)
}

/// The request's target, with the sub-path swapped for the upstream's base path as configured.
fn upstream_uri(app: &App, context: &RequestContext, target: &Target) -> Result<http::Uri, Denial> {
    let stripped = if target.strip_sub_path { app.config.server.sub_path.as_str() } else { "" };
    if stripped == target.base_path {
        return Ok(context.target.clone().into());
    }

    // With another start to the path, `..` would no longer lead where the rules saw it lead.
    if Readings::of(context.target.path()).map_or(true, |readings| readings.climbs()) {
        return Err(Reason::AmbiguousPath.because("The path has a `..` segment"));
    }

    let rest = context.target.as_str().get(stripped.len()..).unwrap_or_default();
    let slash = if target.base_path.is_empty() && !rest.starts_with('/') { "/" } else { "" };
    let path = http::uri::PathAndQuery::try_from([&target.base_path, slash, rest].concat());
    path.map(Into::into).map_err(|_| Reason::BadRequest.because("The URL is too long"))
}

/// Removes what the caller says about who they are, where they came from, and what they asked.
fn remove_spoofable_headers(
    app: &App,
    context: &RequestContext,
    headers: &mut HeaderMap,
    trust_forwarded: bool,
) {
    let identity = &app.config.upstream.headers;
    let has_rules = !app.config.rules.is_empty();
    let has_usual_names = identity.names.iter().all(|name| name.as_str().starts_with('x'));

    headers::remove_where(headers, |name| {
        let text = name.as_str();
        // Spares most of a browser's headers the comparisons below.
        if has_usual_names && !text.starts_with(['x', 'f']) {
            return false;
        }

        let is_forwarded = has_name_prefix(text, "x-forwarded-")
            || text == "forwarded"
            || same_name(text, "x-real-ip");
        // Even a trusted proxy overwrites the usual spelling only, not `x_forwarded_for`.
        let is_untrusted = is_forwarded && (!trust_forwarded || text.contains(['_', '.']));

        is_untrusted
            || identity.is_identity(name)
            || (has_rules && headers::overrides_request(name))
    });

    headers.insert(X_REQUEST_ID, context.id.clone());
}

/// The peer's address, after the hops that it reports if it is a trusted proxy.
fn forwarded_for(context: &RequestContext, headers: &HeaderMap) -> HeaderValue {
    let peer = &context.peer.ip_header;
    if !context.from_trusted_proxy || !headers::has(headers, &X_FORWARDED_FOR) {
        return peer.clone();
    }

    let hops: Vec<_> =
        headers.get_all(X_FORWARDED_FOR).iter().chain([peer]).map(HeaderValue::as_bytes).collect();
    HeaderValue::from_bytes(&hops.join(&b", "[..])).unwrap_or_else(|_| peer.clone())
}

fn add_forwarded_headers(
    app: &App,
    context: &RequestContext,
    target: &Target,
    headers: &mut HeaderMap,
) {
    let forwarded_for = forwarded_for(context, headers);
    headers.insert(X_FORWARDED_FOR, forwarded_for);
    headers.insert(X_REAL_IP, client_ip_header(context));
    headers.entry(X_FORWARDED_PROTO).or_insert(HeaderValue::from_static(context.scheme()));

    // The app must not see another host than the rules did.
    if app.config.rules.depend_on_host() {
        headers.remove(X_FORWARDED_HOST);
        headers.remove(header::FORWARDED);
    }
    if let Some(host) = &context.host {
        headers.entry(X_FORWARDED_HOST).or_insert_with(|| host.clone());
    }

    let sub_path = &app.config.server.sub_path;
    if target.strip_sub_path && *sub_path != target.base_path {
        headers::set_or_remove(headers, X_FORWARDED_PREFIX, sub_path.parse().ok());
    }
}

/// The peer's address is formatted once per connection, so that is used where it can be.
fn client_ip_header(context: &RequestContext) -> HeaderValue {
    if context.client != context.peer.ip
        && let Ok(client) = context.client.to_string().try_into()
    {
        return client;
    }
    context.peer.ip_header.clone()
}

fn is_credential_cookie(app: &App, name: &[u8]) -> bool {
    let may_be_grafana = app.config.upstream.app != AppKind::Generic;
    app.sessions.cookies().is_ours(name) || (may_be_grafana && grafana_cookies::is_credential(name))
}

/// The `Cookie` header for the upstream: the caller's without credentials, and a ticket if any data
/// source takes one. `None` if that leaves nothing.
pub fn upstream_cookies(
    app: &App,
    context: &RequestContext,
    permit: &Permit,
    headers: &HeaderMap,
) -> Option<HeaderValue> {
    let session = permit.authenticated().and_then(|authenticated| authenticated.session.as_ref());
    let ticket = match session {
        Some(session) if app.datasources.issue_tickets => {
            Some(app.sessions.ticket(session, context.now))
        }
        _ => None,
    };

    headers::cookie_line(headers, |name| !is_credential_cookie(app, name), ticket.as_deref())
}

/// Sets the headers that say who the caller is, and their org and role. An anonymous caller gets
/// none.
pub fn add_identity(app: &App, permit: &Permit, headers: &mut HeaderMap) {
    let Some(authenticated) = permit.authenticated() else { return };
    let caller = &authenticated.caller;
    for (name, value) in &caller.headers {
        headers.insert(name, value.clone());
    }

    let names = &app.config.upstream.headers.names;
    let is_grafanas_own = caller.credential == sidegate_auth::Credential::Upstream;
    let id_header = if is_grafanas_own { Some(X_GRAFANA_ORG_ID) } else { names.org_id.clone() };
    if let Some((name, org)) = id_header.zip(permit.announced_org()) {
        // The usual org needs no allocation.
        headers.insert(name, if org == 1 { HeaderValue::from_static("1") } else { org.into() });
    }

    if let Some((name, org)) = names.org_role.as_ref().zip(permit.org_for_role())
        && !is_grafanas_own
    {
        let role = caller.membership(org).unwrap_or(caller.role_in(org));
        headers.insert(name, HeaderValue::from_static(role.as_str()));
    }
}
