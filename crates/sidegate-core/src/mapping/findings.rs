//! Reading one source of claims.

use std::borrow::Cow;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::reader::{ClaimsReader, strings};
use super::source::Source;
use super::{Dialect, Mapping, Trace};
use crate::identity::fold_name;
use crate::role::ClaimedRole;
use crate::text::scalar;

/// An address from the provider, with what it said about `email_verified`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Email {
    pub address: String,
    /// The provider said that it is not verified. Most say nothing, which leaves this false.
    pub unverified: bool,
}

/// The values that the mapping read from one source of claims. Sessions store these, so the field
/// names are part of a stored format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Findings {
    #[serde(skip_serializing_if = "is_default")]
    pub source: Source,
    /// The `sub` claim itself, by which sources are matched.
    #[serde(skip_serializing_if = "is_default")]
    pub sub: Option<String>,
    /// The id that the account is tied to: `subject_attribute_path`, `sub` or a claim like it, or
    /// Entra's `oid`.
    #[serde(skip_serializing_if = "is_default")]
    pub subject: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub login: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub email: Option<Email>,
    /// This source has `email_verified: false` but no address, so it applies to another source's.
    #[serde(skip_serializing_if = "is_default")]
    pub doubts_email: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub name: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub groups: Vec<String>,
    /// The source has a claim named `groups`, whatever `groups_attribute_path` reads.
    #[serde(skip_serializing_if = "is_default")]
    pub has_groups_claim: bool,
    /// From `role_attribute_path`, or the highest of Entra's app roles.
    #[serde(skip_serializing_if = "is_default")]
    pub role: Option<ClaimedRole>,
    /// The role if the source, which has no `groups`, is taken to have an empty list of them.
    #[serde(skip_serializing_if = "is_default")]
    pub role_without_groups: Option<ClaimedRole>,
    /// The role expression gave text that names no role.
    #[serde(skip_serializing_if = "is_default")]
    pub unknown_role: Option<String>,
    /// From `org_attribute_path`: the external names that `org_mapping` matches.
    #[serde(skip_serializing_if = "is_default")]
    pub orgs: Vec<String>,
    /// Why `org_attribute_path` failed, if it did.
    #[serde(skip_serializing_if = "is_default")]
    pub org_error: Option<String>,
    /// Entra's `tid` claim.
    #[serde(skip_serializing_if = "is_default")]
    pub tenant: Option<String>,
    /// Entra left the groups out because they didn't fit in the token.
    #[serde(skip_serializing_if = "is_default")]
    pub groups_overage: bool,
    /// In an ID token's findings: UserInfo turned the login's access token away too, so its doing
    /// that at a refresh says nothing about the person.
    #[serde(skip_serializing_if = "is_default")]
    pub userinfo_refused: bool,
}

/// Such a field is not written, which keeps cookies small.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Findings {
    /// Drops the role, groups and orgs that another source in `others` gives too. A refresh reads
    /// those sources again, and a kept copy from the ID token would override what they say then.
    pub fn beyond(mut self, others: &[Self]) -> Self {
        let same = |a: &[String], b: &[String]| BTreeSet::from_iter(a) == BTreeSet::from_iter(b);
        for other in others.iter().filter(|other| other.source != self.source) {
            self.role.take_if(|role| other.role == Some(*role));
            self.has_groups_claim &= !other.has_groups_claim;
            if same(&self.groups, &other.groups) {
                self.groups.clear();
            }
            if same(&self.orgs, &other.orgs) {
                self.orgs.clear();
            }
        }
        self
    }

    /// Whether the source gave a role, a group or an org.
    pub fn grants_anything(&self) -> bool {
        self.role.is_some() || !self.groups.is_empty() || !self.orgs.is_empty()
    }
}

impl Mapping {
    /// Reads one source's claims, for [`decide`](Self::decide). It never fails: an expression that
    /// fails is recorded in `trace` and gives no value.
    pub fn read(&self, source: Source, claims: &Value, trace: &mut Trace) -> Findings {
        let mut reader = ClaimsReader::new(source, claims, trace);
        let mut found = match self.dialect {
            Dialect::Generic => self.read_generic(&mut reader),
            Dialect::Entra => self.read_entra(&mut reader),
        };

        found.source = source;
        found.doubts_email = found.email.is_none() && reader.says_unverified();
        found.sub = scalar(&claims["sub"]).filter(|sub| !sub.is_empty());

        if !self.skip_org_role_sync {
            let for_rights = self.claims_for_rights(claims);
            match reader.with(&for_rights).list_at(
                "orgs",
                "org_attribute_path",
                &self.org_attribute_path,
            ) {
                Ok(orgs) => found.orgs = orgs,
                Err(error) => found.org_error = Some(error),
            }
        }
        found
    }

    fn read_generic(&self, reader: &mut ClaimsReader) -> Findings {
        let claims = reader.claims;
        let address = self.read_email(reader);
        let name = self.read_name(reader);
        let for_rights = self.claims_for_rights(claims);
        // The provider's own id holds even if it is the address.
        let for_subject = if self.subject_attribute_path.is_some() { &for_rights } else { claims };
        let subject = self.read_subject(&mut reader.with(for_subject));

        let mut rights = reader.with(&for_rights);
        let login = self.read_login(&mut rights);
        let groups = rights.list_at("groups", "groups_attribute_path", &self.groups_attribute_path);

        let role_name = if self.skip_org_role_sync {
            None
        } else {
            rights.text_at("role", "role_attribute_path", &self.role_attribute_path)
        };
        let role = role_name.as_deref().and_then(ClaimedRole::parse);
        let role_without_groups =
            if role_name.is_none() { self.role_without_groups(&for_rights) } else { None };

        Findings {
            subject: subject.filter(|subject| !subject.is_empty()),
            email: address.map(|address| Email { address, unverified: reader.says_unverified() }),
            login,
            name,
            groups: groups.unwrap_or_default(),
            has_groups_claim: !claims["groups"].is_null(),
            role,
            role_without_groups,
            unknown_role: role_name.filter(|_| role.is_none()),
            ..Findings::default()
        }
    }

    /// The claims from which the login, groups, roles and orgs follow. An address that is to be ignored
    /// must not earn any, and another source may be the one that calls it unverified.
    fn claims_for_rights<'a>(&self, claims: &'a Value) -> Cow<'a, Value> {
        let flag = &claims["email_verified"];
        let is_verified = flag == true || flag == "true";
        if is_verified || !self.ignore_unverified_email {
            return Cow::Borrowed(claims);
        }

        let mut untraced = Trace::default();
        let address =
            self.read_email(&mut ClaimsReader::new(Source::IdToken, claims, &mut untraced));
        let mut kept = claims.clone();
        for address in address.as_deref().into_iter().chain(claims["email"].as_str()) {
            blank_out(&mut kept, &fold_name(address));
        }
        Cow::Owned(kept)
    }

    fn read_subject(&self, reader: &mut ClaimsReader) -> Option<String> {
        if let Some(path) = &self.subject_attribute_path {
            let value = reader.evaluate("subject", "subject_attribute_path", path).ok()?;
            return scalar(&value);
        }

        // Plain OAuth providers have no `sub`, but nearly all have one of these.
        let id_claims = ["sub", "id", "uuid", "account_id", "user_id"];
        id_claims.iter().find_map(|name| scalar(&reader.claims[name]))
    }

    fn read_email(&self, reader: &mut ClaimsReader) -> Option<String> {
        if self.require_email {
            return match &self.email_attribute_path {
                None => reader.claim("email", "email"),
                path => reader.text_at("email", "email_attribute_path", path),
            };
        }

        let attributes = &reader.claims["attributes"];
        let attribute = self.email_attribute_name.as_deref().unwrap_or("email:primary");

        reader
            .claim("email", "email")
            .or_else(|| reader.text_at("email", "email_attribute_path", &self.email_attribute_path))
            .or_else(|| reader.traced_text("email", "`attributes`", &attributes[attribute][0]))
            .or_else(|| reader.claim("email", "upn").filter(|upn| upn.contains('@')))
    }

    fn read_login(&self, reader: &mut ClaimsReader) -> Option<String> {
        let login = reader
            .claim("login", "login")
            .or_else(|| reader.text_at("login", "login_attribute_path", &self.login_attribute_path))
            .or_else(|| reader.claim("login", "username"));

        if login.is_none() && reader.claims["preferred_username"].is_string() {
            reader.trace.step("login", "`preferred_username` counts only as login_attribute_path");
        }
        login
    }

    fn read_name(&self, reader: &mut ClaimsReader) -> Option<String> {
        reader
            .text_at("name", "name_attribute_path", &self.name_attribute_path)
            .or_else(|| reader.claim("name", "name"))
            .or_else(|| reader.claim("name", "display_name"))
    }

    /// Providers leave `groups` out for someone who has none, which fails `contains(groups, …)`
    /// before the expression reaches its default. The other claims stay, or a test such as
    /// `kind != 'guest'` would pass on the second try.
    fn role_without_groups(&self, claims: &Value) -> Option<ClaimedRole> {
        let mut claims = claims.as_object()?.clone();
        claims.insert("groups".into(), Value::Array(Vec::new()));

        let evaluation = self.role_attribute_path.as_ref()?.evaluate(&claims.into());
        ClaimedRole::parse(evaluation.result.ok()?.as_str()?)
    }

    fn read_entra(&self, reader: &mut ClaimsReader) -> Findings {
        let claims = reader.claims;
        let address =
            reader.claim("email", "email").or_else(|| reader.claim("email", "preferred_username"));

        let roles = strings(&claims["roles"]);
        reader.trace.step("role", format!("the app roles are {roles:?}"));

        let groups = strings(&claims["groups"]);
        let overage = !claims["_claim_names"]["groups"].is_null() || claims["hasgroups"] == true;

        Findings {
            subject: reader.claim("subject", "oid"),
            tenant: reader.claim("subject", "tid"),
            email: address.map(|address| Email { address, unverified: reader.says_unverified() }),
            name: reader.claim("name", "name"),
            groups_overage: groups.is_empty() && overage,
            groups,
            role: roles.iter().filter_map(|name| ClaimedRole::parse(name)).max(),
            ..Findings::default()
        }
    }
}

/// Makes null of every string that is `folded` once it is folded.
fn blank_out(value: &mut Value, folded: &str) {
    match value {
        Value::String(text) if fold_name(text) == folded => *value = Value::Null,
        Value::Array(items) => items.iter_mut().for_each(|item| blank_out(item, folded)),
        Value::Object(fields) => fields.values_mut().for_each(|field| blank_out(field, folded)),
        _ => {}
    }
}
