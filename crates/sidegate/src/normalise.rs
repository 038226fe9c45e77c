//! Step one: which request is this, and where does it lead?

pub mod gateway_check;
mod gateway_secret;

use http::{HeaderMap, Method, Request, header};
use sidegate_core::text::excerpt;
use sidegate_core::{Denial, Reason};
use sidegate_net::hosts::split_authority;
use sidegate_net::listener::MAX_HEAD_BYTES;
use sidegate_net::path::{Readings, beneath};
use sidegate_net::{Body, headers};

use crate::app::App;
use crate::context::RequestContext;
use crate::context::gateway::Gateway;
use crate::route::{Route, locate};

/// If this is a gateway's check, makes `context` describe the request that the gateway holds.
pub fn resolve_gateway_check(
    app: &App,
    context: &mut RequestContext,
    headers: &HeaderMap,
) -> Result<(), Denial> {
    let path = context.target.path();
    // A gateway calls sidegate's own address, where the sub-path is easily left out.
    let path = beneath(path, &app.config.server.sub_path).unwrap_or(path);
    context.gateway = Gateway::at(path, &context.target);

    if context.gateway.is_some() {
        gateway_check::describe_original(app, context, headers)
    } else {
        Ok(())
    }
}

/// Where the request leads, and every way in which a server might read its path (with `%2F` decoded
/// or not, say). It fails unless all of those readings lead to the same place.
pub fn route<'a>(app: &App, context: &'a RequestContext) -> Result<(Route, Readings<'a>), Denial> {
    check_host(app, context)?;

    let readings =
        Readings::of(context.target.path()).map_err(|error| Reason::BadRequest.because(error))?;
    if context.gateway.is_some() {
        return Ok((Route::Verdict, readings));
    }

    let Some(route) = readings.agreed(|path| locate(app, path)) else {
        return Err(
            Reason::AmbiguousPath.because("The path could be read as leading to different places")
        );
    };
    let path = context.target.path();
    match route {
        Some(route) => Ok((route, readings)),
        None if beneath(path, &app.config.server.sub_path).is_none() => {
            Err(outside_sub_path(app, path))
        }
        None => Err(Reason::NotFound
            .because("Nothing is served here, since there is no [upstream] url")
            .with_detail(
                "a gateway should send sidegate only its checks and sidegate's own paths",
            )),
    }
}

/// The denial for a `path` that is not beneath `root_url`'s.
pub fn outside_sub_path(app: &App, path: &str) -> Denial {
    let sub_path = &app.config.server.sub_path;
    Reason::NotFound.because(format!(
        "The request arrived for {}, and sidegate serves only what is under {sub_path}/. If your address has that, a router in front removes it, and must pass the whole path on",
        excerpt(path, 100)
    ))
}

/// Refuses a request that is unsafe to pass on, for its size, method, `Host` or transfer coding.
pub fn check_syntax(context: &RequestContext, request: &Request<Body>) -> Result<(), Denial> {
    let headers = request.headers();

    let mut head_bytes = context.target.as_str().len();
    let mut hosts = 0;
    let mut has_transfer_coding = false;
    for (name, value) in headers {
        head_bytes += name.as_str().len() + value.len();
        hosts += usize::from(name == header::HOST);
        has_transfer_coding |= name == header::TRANSFER_ENCODING;
    }

    if head_bytes > MAX_HEAD_BYTES {
        return Err(Reason::HeadTooLarge
            .because(format!("The URL and headers take more than {MAX_HEAD_BYTES} bytes")));
    }

    // TRACE would echo identity headers and data source secrets to the caller.
    let echoes =
        ["TRACE", "TRACK"].iter().any(|echo| context.method.as_str().eq_ignore_ascii_case(echo));
    if context.method == Method::CONNECT || echoes {
        return Err(Reason::WrongMethod.because(format!("{} is not served", context.method)));
    }

    let may_omit_host = context.host.is_none() && request.version() == http::Version::HTTP_10;
    let bad_host = !may_omit_host && split_authority(context.authority()).is_none();
    if bad_host || hosts > 1 {
        return Err(Reason::BadRequest.because("The request needs exactly one valid Host"));
    }

    if has_transfer_coding {
        let mut codings = headers::members(headers, header::TRANSFER_ENCODING).enumerate();
        if codings.any(|(index, coding)| index > 0 || !coding.eq_ignore_ascii_case("chunked")) {
            return Err(Reason::BadRequest.because("The only transfer coding is chunked"));
        }
    }
    Ok(())
}

/// A caller chooses the `Host`, and could dodge a host's rules with one that the app also serves.
fn check_host(app: &App, context: &RequestContext) -> Result<(), Denial> {
    if app.config.rules.depend_on_host() && !is_known_host(app, context.host_name()) {
        return Err(Reason::WrongHost.because("This host is not served here").with_detail(
            "with rules by host, a host must be root_url's, in allowed_hosts, or in a rule",
        ));
    }
    Ok(())
}

/// Whether the config names `host`.
pub fn is_known_host(app: &App, host: &str) -> bool {
    let server = &app.config.server;
    server.root_url.host_str().is_some_and(|root| root.eq_ignore_ascii_case(host))
        || server.allowed_hosts.iter().any(|allowed| allowed.matches_name(host))
        || app.config.rules.name_host(host)
}
