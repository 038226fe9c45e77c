//! What a login with some claims would get, and why. For `sidegate explain` and the admin page.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use sidegate_auth::provider::jwt::Jwt;
use sidegate_core::identity::resolve_orgs;
use sidegate_core::mapping::{Dialect, Evidence, Lookups, Mapping, Refusal, Source, Trace};
use sidegate_core::{Identity, OrgId, OrgRef, Role};

pub struct Explanation {
    pub decision: Result<Identity, Refusal>,
    /// In the default org, which is what the role header says.
    role: Option<Role>,
    trace: Trace,
}

/// A JSON object, or a raw JWT.
pub fn parse_claims(text: &str) -> Result<Value, String> {
    let text = text.trim();
    if text.starts_with('{') {
        return serde_json::from_str(text)
            .map_err(|error| format!("this is not valid JSON: {error}"));
    }
    let token: String =
        text.trim_start_matches("Bearer ").trim_matches('"').split_whitespace().collect();
    Jwt::parse(&token)
        .map(|jwt| jwt.claims)
        .map_err(|error| format!("expected a JSON object or a JWT, but {error}"))
}

impl Explanation {
    pub fn new(
        mapping: &Mapping,
        orgs: &BTreeMap<String, OrgId>,
        sources: &[(Source, Value)],
        lookups: &Lookups,
    ) -> Self {
        let mut trace = Trace::default();
        let findings: Vec<_> = sources
            .iter()
            .map(|(source, claims)| mapping.read(*source, claims, &mut trace))
            .collect();
        let decision =
            mapping.decide(&Evidence { issuer: "", findings: &findings, lookups }, &mut trace);
        let mapped = decision.as_ref().ok().and_then(|identity| identity.orgs.as_ref());
        let role = mapped.and_then(|mapped| {
            let is_unknown = |org: &OrgRef| matches!(org, OrgRef::Name(name) if !orgs.contains_key(name));
            let role = resolve_orgs(mapped, orgs).remove(&mapping.site.default_org);
            if mapped.keys().any(is_unknown) {
                trace.warn("only Grafana knows whether an org named here is the default org, so `role` leaves them out");
                return role;
            }
            Some(role.unwrap_or(Role::None))
        });
        if mapping.dialect == Dialect::Entra && lookups.graph_groups.is_none() {
            trace.step(
                "groups",
                "under force_use_graph_api a login takes them from Graph instead (--graph-groups)",
            );
        }
        Self { decision, role, trace }
    }

    pub fn json(&self) -> Value {
        let identity = self.decision.as_ref().ok();
        json!({
            "allowed": identity.is_some(),
            "reason": self.decision.as_ref().map_or_else(ToString::to_string, |identity| identity.role_reason.clone()),
            "login": identity.map(|identity| &identity.login),
            "email": identity.and_then(|identity| identity.email.as_ref()),
            "name": identity.and_then(|identity| identity.name.as_ref()),
            "role": self.role,
            "grafana_admin": identity.is_some_and(|identity| identity.grafana_admin == Some(true)),
            "groups": identity.map(|identity| identity.groups.clone()).unwrap_or_default(),
            "orgs": identity.and_then(|identity| identity.orgs.clone()).unwrap_or_default(),
            "warnings": self.trace.warnings,
            "steps": self.trace.steps,
        })
    }
}

impl std::fmt::Display for Explanation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.decision {
            Err(refusal) => writeln!(f, "Refused: {refusal}")?,
            Ok(identity) => {
                let orgs = identity
                    .orgs
                    .iter()
                    .flatten()
                    .map(|(org, role)| format!("{role} in org {org}"));
                let admin =
                    (identity.grafana_admin == Some(true)).then(|| "server admin".to_owned());
                let roles: Vec<_> = orgs.chain(admin).collect();
                let roles = if roles.is_empty() {
                    "with the roles that the app gives".into()
                } else {
                    format!("as {}", roles.join(", "))
                };
                writeln!(
                    f,
                    "Admitted: {} {roles}\nBecause: {}",
                    identity.login, identity.role_reason
                )?;
            }
        }
        for (field, steps) in self.trace.by_field() {
            writeln!(f, "\n{field}")?;
            steps.iter().try_for_each(|step| writeln!(f, "  {step}"))?;
        }
        self.trace.warnings.iter().try_for_each(|warning| writeln!(f, "\nWarning: {warning}"))
    }
}
