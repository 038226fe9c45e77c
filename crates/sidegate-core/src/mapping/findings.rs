//! Reading one source of claims.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Dialect, Mapping, Trace};
use crate::expression::Expression;
use crate::role::ClaimedRole;
use crate::text::{excerpt, scalar};

/// In order of precedence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Source {
    #[default]
    IdToken,
    UserInfo,
    AccessToken,
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::IdToken => "the ID token",
            Self::UserInfo => "UserInfo",
            Self::AccessToken => "the access token",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Email {
    pub address: String,
    /// The provider said so. Most say nothing, and that is not held against the address.
    pub unverified: bool,
}

/// What the mapping found in one source.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Findings {
    pub source: Source,
    /// The `sub` claim itself, by which sources are matched.
    pub sub: Option<String>,
    pub subject: Option<String>,
    pub login: Option<String>,
    pub email: Option<Email>,
    /// `email_verified` is false here, though the address is elsewhere.
    pub doubts_email: bool,
    pub name: Option<String>,
    pub groups: Vec<String>,
    pub has_groups_claim: bool,
    pub role: Option<ClaimedRole>,
    /// The role if the source, which has no `groups`, is taken to have an empty list of them.
    pub role_without_groups: Option<ClaimedRole>,
    /// The role expression gave text that names no role.
    pub unknown_role: Option<String>,
    pub orgs: Vec<String>,
    pub org_error: Option<String>,
    /// Entra: the tenant, and whether the groups didn't fit in the token.
    pub tenant: Option<String>,
    pub groups_overage: bool,
}

impl Findings {
    /// Without what one of `others` says too. A refresh renews those, and must be able to change it.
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

    pub fn grants_anything(&self) -> bool {
        self.role.is_some() || !self.groups.is_empty() || !self.orgs.is_empty()
    }
}

impl Mapping {
    pub fn read(&self, source: Source, claims: &Value, trace: &mut Trace) -> Findings {
        let mut reader = Reader { source, claims, trace };
        let mut found = match self.dialect {
            Dialect::Generic => self.read_generic(&mut reader),
            Dialect::Entra => self.read_entra(&mut reader),
        };
        found.source = source;
        found.doubts_email = found.email.is_none() && reader.says_unverified();
        found.sub = scalar(&claims["sub"]).filter(|sub| !sub.is_empty());
        if !self.skip_org_role_sync {
            match reader.list_at("orgs", "org_attribute_path", &self.org_attribute_path) {
                Ok(orgs) => found.orgs = orgs,
                Err(error) => found.org_error = Some(error),
            }
        }
        found
    }

    fn read_generic(&self, reader: &mut Reader) -> Findings {
        let claims = reader.claims;
        let subject = match &self.subject_attribute_path {
            Some(path) => {
                let value = reader.evaluate("subject", "subject_attribute_path", path);
                value.ok().as_ref().and_then(scalar)
            }
            // Plain OAuth providers have no `sub`, but nearly all have one of these.
            None => ["sub", "id", "uuid", "account_id", "user_id"]
                .iter()
                .find_map(|name| scalar(&claims[name])),
        };
        let attribute = self.email_attribute_name.as_deref().unwrap_or("email:primary");
        let address = reader
            .claim("email", "email")
            .or_else(|| reader.text_at("email", "email_attribute_path", &self.email_attribute_path))
            .or_else(|| reader.noted("email", "`attributes`", &claims["attributes"][attribute][0]))
            .or_else(|| reader.claim("email", "upn").filter(|upn| upn.contains('@')));
        let login = reader
            .claim("login", "login")
            .or_else(|| reader.text_at("login", "login_attribute_path", &self.login_attribute_path))
            .or_else(|| reader.claim("login", "username"));
        if login.is_none() && claims["preferred_username"].is_string() {
            reader.trace.step("login", "`preferred_username` counts only as login_attribute_path");
        }
        let name = reader
            .text_at("name", "name_attribute_path", &self.name_attribute_path)
            .or_else(|| reader.claim("name", "name"))
            .or_else(|| reader.claim("name", "display_name"));
        let groups = reader.list_at("groups", "groups_attribute_path", &self.groups_attribute_path);
        let named_role = match self.skip_org_role_sync {
            true => None,
            false => reader.text_at("role", "role_attribute_path", &self.role_attribute_path),
        };
        let role = named_role.as_deref().and_then(ClaimedRole::parse);
        Findings {
            subject: subject.filter(|subject| !subject.is_empty()),
            email: address.map(|address| reader.email(address)),
            login,
            name,
            groups: groups.unwrap_or_default(),
            has_groups_claim: !claims["groups"].is_null(),
            role,
            role_without_groups: named_role
                .is_none()
                .then(|| self.role_without_groups(claims))
                .flatten(),
            unknown_role: named_role.filter(|_| role.is_none()),
            ..Findings::default()
        }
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

    fn read_entra(&self, reader: &mut Reader) -> Findings {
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
            email: address.map(|address| reader.email(address)),
            name: reader.claim("name", "name"),
            groups_overage: groups.is_empty() && overage,
            groups,
            role: roles.iter().filter_map(|name| ClaimedRole::parse(name)).max(),
            ..Findings::default()
        }
    }
}

struct Reader<'a> {
    source: Source,
    claims: &'a Value,
    trace: &'a mut Trace,
}

impl Reader<'_> {
    fn claim(&mut self, field: &'static str, name: &str) -> Option<String> {
        self.noted(field, &format!("`{name}`"), &self.claims[name])
    }

    fn noted(&mut self, field: &'static str, place: &str, value: &Value) -> Option<String> {
        let text = nonempty(value)?;
        self.trace.step(field, format!("{place} in {} is {text:?}", self.source));
        Some(text)
    }

    fn email(&self, address: String) -> Email {
        Email { address, unverified: self.says_unverified() }
    }

    /// Some providers send the flag as a string.
    fn says_unverified(&self) -> bool {
        let flag = &self.claims["email_verified"];
        flag == false || flag.as_str().is_some_and(|flag| flag.eq_ignore_ascii_case("false"))
    }

    fn evaluate(
        &mut self,
        field: &'static str,
        setting: &str,
        path: &Expression,
    ) -> Result<Value, String> {
        let (evaluation, source) = (path.evaluate(self.claims), self.source);
        let outcome = match &evaluation.result {
            Ok(value) => format!("gave {}", excerpt(&value.to_string(), 200)),
            Err(error) => format!("failed: {error}"),
        };
        self.trace.step(field, format!("{setting} on {source} {outcome}"));
        if let Some(trap) = path.trap() {
            self.trace.warn(format!("{setting}: {trap}"));
        }
        if let Some(found) = evaluation.substring_match {
            self.trace.warn(format!(
                "{setting}: `contains` on a string matches any substring, and found {found}; \
                 compare with == or use ends_with or split"
            ));
        }
        evaluation.result
    }

    fn text_at(
        &mut self,
        field: &'static str,
        setting: &str,
        path: &Option<Expression>,
    ) -> Option<String> {
        let value = self.evaluate(field, setting, path.as_ref()?).ok()?;
        if value.is_array() {
            self.trace.warn(format!("{setting} gave a list, which counts as nothing; add [0]"));
        }
        nonempty(&value)
    }

    fn list_at(
        &mut self,
        field: &'static str,
        setting: &str,
        path: &Option<Expression>,
    ) -> Result<Vec<String>, String> {
        let Some(path) = path else { return Ok(Vec::new()) };
        let value = self.evaluate(field, setting, path)?;
        if value.is_string() {
            self.trace.warn(format!(
                "{setting} gave a string, which counts as nothing; wrap it in to_array() or split()"
            ));
        }
        Ok(strings(&value))
    }
}

/// Trimmed, because a header's reader trims too and would make `"admin "` into `admin`.
fn nonempty(value: &Value) -> Option<String> {
    value.as_str().map(str::trim).filter(|text| !text.is_empty()).map(str::to_owned)
}

fn strings(value: &Value) -> Vec<String> {
    let items = value.as_array().into_iter().flatten().filter_map(Value::as_str);
    items.filter(|item| !item.is_empty()).map(str::to_owned).collect()
}
