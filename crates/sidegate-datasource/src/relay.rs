//! Turning the caller's request into the data source's.

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Response, StatusCode};
use sidegate_auth::session::Session;
use sidegate_core::{Denial, Reason, Timestamp};
use sidegate_net::Body;
use sidegate_net::forward::{Outbound, Tunnel};
use sidegate_net::headers::{self, has_name_prefix, same_name};

use crate::destination::Destination;
use crate::{DataSource, Route, params, reply};

/// A form is read whole only on routes that add parameters, which it could otherwise override.
const MAX_FORM_BYTES: usize = 4 << 20;
const X_DS_AUTHORIZATION: HeaderName = HeaderName::from_static("x-ds-authorization");
const X_ID_TOKEN: HeaderName = HeaderName::from_static("x-id-token");
const X_GRAFANA_REFERER: HeaderName = HeaderName::from_static("x-grafana-referer");

/// Headers of the caller's that never go to a data source as they came.
const PRIVATE_HEADERS: [&str; 9] = [
    "authorization",
    "origin",
    "referer",
    "x-ds-authorization",
    "x-id-token",
    "x-access-token",
    "x-grafana-user",
    "x-grafana-id",
    "x-grafana-referer",
];

/// A request to a data source. It must already be authorised for its route, and be without identity
/// headers and unwanted cookies.
pub struct Call<'a> {
    /// The caller's request, which is rewritten in place.
    pub outbound: Outbound<'a>,
    /// What [`DataSource::route`] picked.
    pub route: &'a Route,
    /// The path that was given to [`DataSource::route`].
    pub rest: &'a str,
    /// The user's session, for `oauthPassThru`. `None` for a caller without one, such as an API
    /// key.
    pub session: Option<&'a Session>,
    /// The time against which tokens' expiry is checked.
    pub now: Timestamp,
}

impl DataSource {
    /// Sends the request to its route's URL with the route's credentials, and returns a reply that
    /// is safe to serve from the app's origin. A WebSocket upgrade also returns its tunnel.
    ///
    /// Fails if the route isn't ready, a token can't be had, the request's URL or form is refused,
    /// or the data source is unreachable, too slow or answers 401. Any other status is a reply.
    pub async fn relay(&self, call: Call<'_>) -> Result<(Response<Body>, Option<Tunnel>), Denial> {
        let Call { outbound, route, rest, session, now } = call;
        let destination = route.destination.as_ref().map_err(|unfilled| {
            Reason::NotConfigured
                .because(format!("Data source {:?} is not ready: {unfilled}", self.spec.uid))
        })?;

        let user_tokens =
            if self.passes_user_token { user_token_headers(session, now)? } else { Vec::new() };
        let route_token = match &destination.token {
            Some(source) => Some(source.authorization(now).await?),
            None => None,
        };

        let request = &mut *outbound.request;
        set_target(request, route, rest, destination)?;

        if let Some(body) = &destination.body {
            replace_body(request, body.clone());
            request
                .headers_mut()
                .entry(header::CONTENT_TYPE)
                .or_insert(HeaderValue::from_static("application/json"));
        } else if !destination.param_names.is_empty() {
            if has_content_type(request.headers(), "multipart/") {
                Box::pin(check_multipart(request, destination)).await?;
            } else if has_content_type(request.headers(), "application/x-www-form-urlencoded") {
                Box::pin(filter_form(request, destination)).await?;
            }
        }

        let tokens: Vec<_> = route_token
            .iter()
            .map(|token| (header::AUTHORIZATION, token.clone()))
            .chain(user_tokens)
            .collect();
        set_headers(request.headers_mut(), destination, &tokens);

        let (reply, tunnel) =
            outbound.send(&destination.pool, self.timeout).await.map_err(|error| {
                let denial = error.denial("The data source", Reason::DataSourceFailed);
                let cause = destination.redactor.text(&error.to_string());
                denial.with_detail(format!("data source {:?}: {cause}", self.spec.uid))
            })?;

        // Passed on, a 401 would make Grafana's front end take its own session for dead.
        if reply.status() == StatusCode::UNAUTHORIZED {
            if let (Some(source), Some(token)) = (&destination.token, &route_token) {
                source.discard(token);
            }
            let detail = format!("data source {:?} answered 401", self.spec.uid);
            return Err(Reason::BadRequest
                .because("Authentication to data source failed")
                .with_detail(detail));
        }

        let secrets: Vec<_> =
            tokens.iter().filter_map(|(_, value)| without_scheme(value)).collect();
        Ok((reply::sanitise(reply, &destination.redactor, &secrets, self.timeout).await, tunnel))
    }
}

/// The token in a header's value, without any `Bearer` before it.
fn without_scheme(value: &HeaderValue) -> Option<&str> {
    value.to_str().ok()?.rsplit(' ').next()
}

/// The user's access token and ID token, for `oauthPassThru`.
fn user_token_headers(
    session: Option<&Session>,
    now: Timestamp,
) -> Result<Vec<(HeaderName, HeaderValue)>, Denial> {
    let session = session.ok_or_else(|| {
        Reason::Forbidden.because("This data source passes on the user's own OAuth token, and only a signed-in person has one")
    })?;
    let tokens = session.tokens(now)?;

    let access = (header::AUTHORIZATION, format!("Bearer {}", tokens.access_token.expose()));
    let id = tokens.id_token.map(|token| (X_ID_TOKEN, token.expose().to_owned()));

    let mut token_headers = Vec::new();
    for (name, text) in [access].into_iter().chain(id) {
        let value = headers::sensitive(&text).ok_or_else(|| {
            Reason::ProviderFailed.because("The provider's token is not fit for a header")
        })?;
        token_headers.push((name, value));
    }
    Ok(token_headers)
}

/// Rewrites the request's path and query for the route.
fn set_target(
    request: &mut http::Request<Body>,
    route: &Route,
    rest: &str,
    destination: &Destination,
) -> Result<(), Denial> {
    let mut target = route.join(&destination.base_path, rest);
    append_query(&mut target, request.uri().query().unwrap_or_default(), destination);

    *request.uri_mut() = target
        .try_into()
        .map_err(|_| Reason::BadRequest.because("The URL is too long or malformed"))?;
    Ok(())
}

fn append_query(target: &mut String, caller_query: &str, destination: &Destination) {
    let caller_query = params::filter_query(caller_query, &destination.param_names);

    // The route's parameters go first: some servers stop reading after so many.
    let mut separator = '?';
    for part in [&destination.query, &caller_query] {
        if !part.is_empty() {
            target.push(separator);
            target.push_str(part);
            separator = '&';
        }
    }
}

/// Whether any `Content-Type` header starts with `prefix`, ignoring case.
fn has_content_type(headers: &HeaderMap, prefix: &str) -> bool {
    headers.get_all(header::CONTENT_TYPE).iter().any(|content_type| {
        let start = content_type.as_bytes().get(..prefix.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
    })
}

/// Refuses a multipart form that could override one of the route's parameters.
async fn check_multipart(
    request: &mut http::Request<Body>,
    destination: &Destination,
) -> Result<(), Denial> {
    let form = std::mem::take(request.body_mut()).read_request(MAX_FORM_BYTES).await?;

    let is_compressed = request.headers().contains_key(header::CONTENT_ENCODING);
    if is_compressed || params::multipart_overrides(&form, &destination.param_names).await {
        return Err(Reason::BadRequest.because("On this route a form must be uncompressed, with plain field names that the route doesn't set"));
    }

    replace_body(request, form);
    Ok(())
}

/// Drops the fields of a URL-encoded form that could override the route's parameters.
async fn filter_form(
    request: &mut http::Request<Body>,
    destination: &Destination,
) -> Result<(), Denial> {
    let form = std::mem::take(request.body_mut()).read_request(MAX_FORM_BYTES).await?;

    let is_compressed = request.headers().contains_key(header::CONTENT_ENCODING);
    let form = match str::from_utf8(&form) {
        Ok(form) if !is_compressed => form,
        _ => return Err(Reason::BadRequest.because("On this route a form must be plain UTF-8")),
    };

    replace_body(request, params::filter_form(form, &destination.param_names).await.into());
    Ok(())
}

fn replace_body(request: &mut http::Request<Body>, body: Bytes) {
    request.headers_mut().remove(header::CONTENT_ENCODING);
    request.headers_mut().insert(header::CONTENT_LENGTH, body.len().into());
    *request.body_mut() = body.into();
}

/// Replaces the caller's credentials and private headers with the route's headers and `tokens`.
fn set_headers(
    headers: &mut HeaderMap,
    destination: &Destination,
    tokens: &[(HeaderName, HeaderValue)],
) {
    // As in Grafana, these two go on under other names.
    let caller_authorization = headers::get(headers, &X_DS_AUTHORIZATION).cloned();
    let referer = referer_without_query(headers);

    // Of two with the same name, the later wins.
    let added = || {
        let tokens = tokens.iter().map(|(name, value)| (name, value));
        destination.headers.iter().chain(tokens).chain(&destination.custom_headers)
    };
    headers::remove_where(headers, |name| {
        is_private(name) || added().any(|(own, _)| same_name(name.as_str(), own.as_str()))
    });

    headers.extend(caller_authorization.map(|value| (header::AUTHORIZATION, value)));
    headers.extend(referer.map(|value| (X_GRAFANA_REFERER, value)));
    headers.insert(header::HOST, destination.pool.host().clone());
    headers.insert(header::USER_AGENT, sidegate_net::client::USER_AGENT);
    accept_only_gzip(headers);

    for (name, value) in added() {
        headers.insert(name, value.clone());
    }
}

fn referer_without_query(headers: &HeaderMap) -> Option<HeaderValue> {
    let referer = headers::get(headers, &header::REFERER)?.to_str().ok()?;
    referer.split('?').next()?.parse().ok()
}

/// Whether a header of the caller's is withheld from every data source.
fn is_private(name: &HeaderName) -> bool {
    let text = name.as_str();
    PRIVATE_HEADERS.iter().any(|private| same_name(text, private))
        || (has_name_prefix(text, "x-forwarded-") && text != "x-forwarded-for")
        || headers::overrides_request(name)
}

/// An error's body is searched for secrets, and gzip is the one coding that is decoded for that.
fn accept_only_gzip(headers: &mut HeaderMap) {
    if !headers::has(headers, &header::ACCEPT_ENCODING) {
        return;
    }

    let accepts_gzip =
        headers::members(headers, header::ACCEPT_ENCODING).any(|coding| coding == "gzip");
    let accepted = accepts_gzip.then(|| HeaderValue::from_static("gzip"));
    headers::set_or_remove(headers, header::ACCEPT_ENCODING, accepted);
}
