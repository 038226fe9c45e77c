//! The org that a request is about.

use http::HeaderMap;
use sidegate_auth::identity_headers::X_GRAFANA_ORG_ID;
use sidegate_auth::{Caller, Credential};
use sidegate_core::text::excerpt;
use sidegate_core::{Denial, OrgId, Reason};
use sidegate_net::{headers, query};

use crate::app::App;
use crate::context::RequestContext;
use crate::route::Route;

/// Which org a request acts in.
#[derive(Clone, Copy, Default)]
pub struct ActiveOrg {
    /// The org that the request asks for, by query or header.
    pub named: Option<OrgId>,
    /// The org to tell the upstream of. `None` leaves the choice to Grafana.
    pub announced: Option<OrgId>,
    /// The org whose role the upstream is told of.
    pub for_role: Option<OrgId>,
}

/// The places where a request can name an org, strongest first, as in Grafana.
#[derive(Default)]
struct NamedOrgs {
    /// `?targetOrgId=`.
    target: Option<OrgId>,
    /// `X-Grafana-Org-Id`.
    header: Option<OrgId>,
    /// `?orgId=`, as in a link to a dashboard.
    link: Option<OrgId>,
}

/// Picks the request's org. It fails if the request names any that the caller is not a member of.
pub fn active(
    app: &App,
    context: &RequestContext,
    headers: &HeaderMap,
    caller: &Caller,
    route: Route,
) -> Result<ActiveOrg, Denial> {
    let must_check = app.config.auth.check_named_orgs || matches!(route, Route::Own(_));
    let NamedOrgs { target, header, link } = if must_check {
        named_orgs(context, headers, caller, route)?
    } else {
        NamedOrgs::default()
    };
    let named = target.or(header).or(link);

    // Grafana is not told a link's org. It must see that differ from the stored one, or it won't
    // switch, and its WebSockets and later pages would stay in the old org.
    let without_link = target.or(header);
    let grafana_has_roles = app.grafana.is_some() || caller.credential == Credential::Upstream;
    let for_role = if grafana_has_roles { without_link } else { named.or(Some(caller.home_org)) };

    // Under `skip_org_role_sync`, only the app knows which orgs the caller is in.
    let announced = if caller.identity.orgs.is_none() { without_link } else { for_role };
    Ok(ActiveOrg { named, announced, for_role })
}

/// Checks every org that the request names, and keeps the first from each place.
fn named_orgs(
    context: &RequestContext,
    headers: &HeaderMap,
    caller: &Caller,
    route: Route,
) -> Result<NamedOrgs, Denial> {
    let mut named = NamedOrgs::default();
    if headers::has(headers, &X_GRAFANA_ORG_ID) {
        for value in headers.get_all(X_GRAFANA_ORG_ID) {
            let org = check_membership(caller, &String::from_utf8_lossy(value.as_bytes()))?;
            named.header = named.header.or(org);
        }
    }

    // On a data source route the query is the API's own.
    if matches!(route, Route::DataSource(_)) {
        return Ok(named);
    }

    for pair in context.query().split(['&', ';']) {
        let Some((name, value)) = pair.split_once('=') else { continue };
        let value = query::unescape(value);
        let slot = match &*query::unescape(name) {
            "targetOrgId" => &mut named.target,
            "orgId" if is_ignored_link(&value, route) => continue,
            "orgId" => &mut named.link,
            _ => continue,
        };
        let org = check_membership(caller, &value)?;
        *slot = slot.or(org);
    }
    Ok(named)
}

/// Grafana ignores an `orgId` that is no number, and links like `?orgId=1?kiosk` rely on that. On
/// sidegate's own endpoints it would make a write land in another org than was meant.
fn is_ignored_link(value: &str, route: Route) -> bool {
    value.trim().parse::<i64>().is_err() && !matches!(route, Route::Own(_))
}

/// `None` for a blank or `0`, which name no org.
fn check_membership(caller: &Caller, named: &str) -> Result<Option<OrgId>, Denial> {
    let named = named.trim();
    if named.is_empty() || named == "0" {
        return Ok(None);
    }

    // Where roles are the app's own business, so are orgs.
    let unchecked = caller.identity.orgs.is_none()
        || caller.credential == Credential::Upstream
        || caller.standing.server_admin;

    match named.parse() {
        Ok(org) if unchecked || caller.membership(org).is_some() => Ok(Some(org)),
        _ => {
            Err(Reason::WrongOrg
                .because(format!("You are not a member of org {}", excerpt(named, 20))))
        }
    }
}
