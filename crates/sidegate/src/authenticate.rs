//! Step two: who is calling? An `Authorization` header decides if there is one: a bad credential
//! in it is refused, whatever cookie comes with it.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderValue, header};
use sidegate_auth::Caller;
use sidegate_auth::api_keys::{is_grafanas_key, looks_like_key};
use sidegate_auth::basic::Presented;
use sidegate_auth::cookies::TICKET_COOKIE;
use sidegate_auth::session::Session;
use sidegate_auth::upstream_check::SERVICE_ACCOUNT_PREFIX;
use sidegate_core::{Denial, Reason, Secret};
use sidegate_net::headers;

use crate::app::App;
use crate::context::RequestContext;
use crate::route::{Access, Route};

/// A caller whose credential was accepted.
#[derive(Clone)]
pub struct Authenticated {
    pub caller: Arc<Caller>,
    /// `None` for a caller who used `Authorization`.
    pub session: Option<Arc<Session>>,
    /// A `Set-Cookie` value that the reply must carry, even if it is a refusal.
    pub renewed_cookie: Option<HeaderValue>,
    /// A browser sends this credential by itself, whichever page asks, so it is open to CSRF.
    pub is_ambient: bool,
}

/// The kind of credential in an `Authorization` header, not yet verified.
enum Authorization<'a> {
    ApiKey(std::borrow::Cow<'a, str>),
    Jwt(&'a str),
    Password(Presented),
    /// With the message to refuse it with.
    Unknown(&'static str),
}

/// Verifies the request's credential. An `Err` is not yet a refusal: authorisation may still serve
/// an open endpoint or a public path.
pub async fn identify(
    app: &App,
    context: &RequestContext,
    route: Route,
    headers: &HeaderMap,
) -> Result<Authenticated, Denial> {
    if app.saved.is_none() {
        return Err(
            Reason::StoreDown.because("sidegate is waiting for its store; its log says why")
        );
    }
    if matches!(route, Route::Own(endpoint) if endpoint.access() == Access::Open) {
        return Err(Reason::SignedOut.because("not asked"));
    }

    let Some(authorization) = sole_authorization(headers)? else {
        return by_cookie(app, context, route, headers).await;
    };

    let presented = classify(app, authorization);
    // Browsers remember Basic credentials, and send them as they do cookies.
    let is_ambient = has_basic_scheme(authorization);
    let caller = match presented {
        Authorization::ApiKey(key) => app.api_keys.authenticate(&key, context.now).await,
        Authorization::Jwt(token) => Box::pin(app.bearer.authenticate(token, context.now)).await,
        Authorization::Password(presented) => {
            Box::pin(app.passwords.authenticate(presented, context.client)).await
        }
        Authorization::Unknown(_) if app.config.auth.pass_unknown_authorization => {
            return Box::pin(by_cookie(app, context, route, headers)).await;
        }
        Authorization::Unknown(message) => Err(Reason::BadCredential.because(message)),
    }?;
    Ok(Authenticated { caller, session: None, renewed_cookie: None, is_ambient })
}

/// An empty header counts as none.
fn sole_authorization(headers: &HeaderMap) -> Result<Option<&HeaderValue>, Denial> {
    if !headers::has(headers, &header::AUTHORIZATION) {
        return Ok(None);
    }

    let mut values = headers.get_all(header::AUTHORIZATION).iter();
    let authorization = values.next().filter(|value| !value.is_empty());
    if values.next().is_some() {
        return Err(
            Reason::BadCredential.because("The request has more than one Authorization header")
        );
    }
    Ok(authorization)
}

/// Whether `Authorization` is of a kind that sidegate doesn't know, and is set to leave alone.
pub fn is_for_the_app(app: &App, headers: &HeaderMap) -> bool {
    app.config.auth.pass_unknown_authorization
        && headers
            .get(header::AUTHORIZATION)
            .is_some_and(|value| matches!(classify(app, value), Authorization::Unknown(_)))
}

async fn by_cookie(
    app: &App,
    context: &RequestContext,
    route: Route,
    headers: &HeaderMap,
) -> Result<Authenticated, Denial> {
    let (session, renewed_cookie) = match usable_ticket(app, route, headers) {
        Some(ticket) => {
            let session = Box::pin(app.sessions.redeem_ticket(ticket, context.now)).await?;
            (session, None)
        }
        None => {
            let resumed = app.sessions.resume(headers, context.now).await?;
            (resumed.session, resumed.set_cookie)
        }
    };

    Ok(Authenticated {
        caller: session.caller().clone(),
        session: Some(session),
        renewed_cookie,
        is_ambient: true,
    })
}

/// A ticket stands in for the session cookie when the upstream calls a data source for a user. It
/// counts only where the data source allows it, and only without a session cookie.
fn usable_ticket<'a>(app: &App, route: Route, headers: &'a HeaderMap) -> Option<&'a [u8]> {
    let Route::DataSource(index) = route else { return None };
    if !app.datasources.all[index].spec.allow_ticket {
        return None;
    }

    let (_, ticket) =
        headers::cookies(headers).find(|(name, _)| *name == TICKET_COOKIE.as_bytes())?;
    let has_session_cookie = app.sessions.cookies().session_values(headers).next().is_some();
    (!has_session_cookie).then_some(ticket)
}

fn has_basic_scheme(authorization: &HeaderValue) -> bool {
    authorization.as_bytes().get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"basic"))
}

fn classify<'a>(app: &App, authorization: &'a HeaderValue) -> Authorization<'a> {
    let (scheme, value) =
        authorization.to_str().ok().and_then(|text| text.split_once(' ')).unwrap_or_default();
    let value = value.trim();

    let passwords = &app.passwords;
    let password = |login, password: &str| {
        Authorization::Password(Presented {
            header: authorization.clone(),
            login,
            password: Secret::new(password),
        })
    };
    let is_service_account = |token: &str| {
        passwords.asks_upstream()
            && (token.starts_with(SERVICE_ACCOUNT_PREFIX) || is_grafanas_key(token))
    };

    if scheme.eq_ignore_ascii_case("bearer") {
        return match value {
            _ if is_service_account(value) => password(None, value),
            _ if looks_like_key(value) => Authorization::ApiKey(value.into()),
            _ if value.contains('.') && app.bearer.is_enabled() => Authorization::Jwt(value),
            _ => Authorization::Unknown("Invalid API key"),
        };
    }
    if !scheme.eq_ignore_ascii_case("basic") {
        return Authorization::Unknown("Authorization must be Bearer or Basic");
    }

    let bytes = STANDARD.decode(value).unwrap_or_default();
    let decoded = String::from_utf8(bytes).unwrap_or_default();
    match decoded.split_once(':') {
        Some(("api_key", token)) if is_service_account(token) => password(None, token),
        Some(("api_key", key)) => Authorization::ApiKey(key.to_owned().into()),
        Some((login, secret)) if passwords.has_local_users() || passwords.asks_upstream() => {
            password(Some(login.to_owned()), secret)
        }
        _ => Authorization::Unknown("Invalid username or password"),
    }
}
