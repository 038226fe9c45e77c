//! From claims to an identity, or to the reason for a refusal.
//!
//! Each source is [read](Mapping::read) on its own into [`Findings`], which are then
//! [weighed](Mapping::decide) together. A session keeps the findings of its ID token, so that a
//! refresh which brings no new one can still decide again. Logins, refreshes, bearer tokens and
//! `sidegate explain` all run this code.

mod admission;
mod findings;
mod roles;
#[cfg(test)]
mod tests;
mod trace;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use admission::{Refusal, email_in_domains};
pub use findings::{Email, Findings, Source};
pub use trace::{Step, Trace};

use crate::expression::Expression;
use crate::org_mapping::OrgMapping;
use crate::{Identity, OrgId, Role};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Dialect {
    #[default]
    Generic,
    Entra,
}

/// Settings that hold for every provider.
#[derive(Clone, Debug)]
pub struct Site {
    pub default_org: OrgId,
    pub default_role: Role,
    /// Logins and emails that no person gets, [folded](crate::identity::fold_name).
    pub reserved_names: BTreeSet<String>,
}

impl Default for Site {
    fn default() -> Self {
        Self { default_org: 1, default_role: Role::Viewer, reserved_names: BTreeSet::new() }
    }
}

/// One provider's mapping settings, under their names in the config.
#[derive(Clone, Debug, Default)]
pub struct Mapping {
    pub site: Arc<Site>,
    pub dialect: Dialect,
    pub subject_attribute_path: Option<Expression>,
    pub login_attribute_path: Option<Expression>,
    pub name_attribute_path: Option<Expression>,
    pub email_attribute_path: Option<Expression>,
    pub email_attribute_name: Option<String>,
    pub groups_attribute_path: Option<Expression>,
    pub role_attribute_path: Option<Expression>,
    pub org_attribute_path: Option<Expression>,
    pub org_mapping: OrgMapping,
    pub role_attribute_strict: bool,
    pub allow_assign_grafana_admin: bool,
    pub skip_org_role_sync: bool,
    pub allow_unverified_email: bool,
    pub allowed_domains: Vec<String>,
    pub allowed_groups: Vec<String>,
    pub allowed_organizations: Vec<String>,
    pub team_ids: Vec<String>,
}

/// What the provider's other endpoints said. A list that is `None` was not fetched, and then a
/// restriction that depends on it refuses.
#[derive(Debug, Default)]
pub struct Lookups {
    pub email: Option<Email>,
    pub organizations: Option<Vec<String>>,
    pub teams: Option<Vec<String>>,
    /// Entra groups from Microsoft Graph. They replace those of the token.
    pub graph_groups: Option<Vec<String>>,
}

/// Everything known about a person at one login or refresh.
pub struct Evidence<'a> {
    pub issuer: &'a str,
    /// In the order of [`Source`].
    pub findings: &'a [Findings],
    pub lookups: &'a Lookups,
}

impl Evidence<'_> {
    /// A field's value from the first source that has one. Lists never merge.
    fn first<'s, T>(&'s self, field: impl Fn(&'s Findings) -> Option<T>) -> Option<(T, Source)> {
        self.findings.iter().find_map(|found| Some((field(found)?, found.source)))
    }

    fn chosen(
        &self,
        name: &'static str,
        field: impl Fn(&Findings) -> Option<&String>,
        trace: &mut Trace,
    ) -> Option<String> {
        let (value, source) = self.first(field)?;
        trace.step(name, format!("{value:?} is taken from {source}"));
        Some(value.clone())
    }

    fn email(&self, trace: &mut Trace) -> Option<Email> {
        let Some((email, source)) = self.first(|found| found.email.as_ref()) else {
            let email = self.lookups.email.clone()?;
            trace.step("email", format!("{:?} is the primary address at /emails", email.address));
            return Some(email);
        };
        trace.step("email", format!("{:?} is taken from {source}", email.address));
        let mut mentions = self.findings.iter().filter_map(|found| found.email.as_ref());
        let unverified = mentions
            .any(|other| other.unverified && other.address.eq_ignore_ascii_case(&email.address));
        let doubted = self.findings.iter().any(|found| found.doubts_email);
        Some(Email { address: email.address.clone(), unverified: unverified || doubted })
    }

    fn groups(&self, trace: &mut Trace) -> Vec<String> {
        let (groups, origin) = match &self.lookups.graph_groups {
            Some(groups) => (groups, "Microsoft Graph".to_owned()),
            None => match self.first(|found| Some(&found.groups).filter(|g| !g.is_empty())) {
                Some((groups, source)) => (groups, source.to_string()),
                None => return Vec::new(),
            },
        };
        trace.step("groups", format!("{} taken from {origin}", groups.len()));
        groups.clone()
    }
}

impl Mapping {
    pub fn decide(&self, evidence: &Evidence, trace: &mut Trace) -> Result<Identity, Refusal> {
        self.check_sources(evidence)?;
        let email = evidence.email(trace);
        let address = email.as_ref().map(|email| email.address.clone());
        let login = evidence.chosen("login", |found| found.login.as_ref(), trace).or_else(|| {
            trace.step("login", "no source has one, so it is the email");
            address.clone()
        });
        let login = login.ok_or(Refusal::NoLogin)?;
        let subject = evidence.first(|found| found.subject.clone()).map(|(subject, _)| subject);
        let subject = subject.unwrap_or_else(|| {
            trace.warn(
                "no source has an id such as `sub`, so the account is tied to a name that may \
                 change hands; set subject_attribute_path",
            );
            address.clone().unwrap_or_else(|| login.clone())
        });
        let name = evidence.chosen("name", |found| found.name.as_ref(), trace);
        let groups = evidence.groups(trace);
        let roles = self.roles(evidence, &groups, trace)?;
        let identity = Identity {
            issuer: evidence.issuer.to_owned(),
            subject,
            login,
            email: address,
            name,
            groups,
            orgs: roles.orgs,
            grafana_admin: roles.grafana_admin,
            role_reason: roles.reason,
        };
        self.admit(&identity, email.as_ref(), evidence, trace)?;
        Ok(identity)
    }

    /// The first setting that `findings` leave without a value. If there is none, a further source
    /// could not change anyone's access.
    pub fn unanswered(&self, findings: &[Findings]) -> Option<&'static str> {
        let none = |has: fn(&Findings) -> bool| !findings.iter().any(has);
        let roles = !self.skip_org_role_sync;
        [
            ("email", true, none(|f| f.email.is_some())),
            (
                "login_attribute_path",
                self.login_attribute_path.is_some(),
                none(|f| f.login.is_some()),
            ),
            (
                "groups_attribute_path",
                self.groups_attribute_path.is_some(),
                none(|f| !f.groups.is_empty()),
            ),
            (
                "role_attribute_path",
                roles && self.role_attribute_path.is_some(),
                none(|f| f.role.is_some()),
            ),
            (
                "org_attribute_path",
                roles && self.org_attribute_path.is_some(),
                none(|f| !f.orgs.is_empty()),
            ),
        ]
        .into_iter()
        .find_map(|(setting, needed, missing)| (needed && missing).then_some(setting))
    }
}
