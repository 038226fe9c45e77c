//! Who a caller is, whatever credential they brought.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Role;
use crate::secret::digest;

/// The number of a Grafana org. They start at 1.
pub type OrgId = u64;

/// Starts the login of every API key, and of no person.
pub const API_KEY_LOGIN_PREFIX: &str = "sidegate-key-";

/// An authenticated caller's names, groups and roles. It is stored in sessions, so its fields'
/// names, number and order are part of a stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// Who vouches for the caller. With `subject`, it identifies the user.
    pub issuer: String,
    /// The issuer's id for the caller, which should outlast a change of login or email.
    pub subject: String,
    pub login: String,
    pub email: Option<String>,
    /// The display name.
    pub name: Option<String>,
    pub groups: Vec<String>,
    /// The role in each org. `None` under `skip_org_role_sync`, where the provider has no say in
    /// roles.
    pub orgs: Option<BTreeMap<OrgRef, Role>>,
    /// Whether the caller is a server admin. `None` unless `allow_assign_grafana_admin` gives the
    /// provider a say.
    pub grafana_admin: Option<bool>,
    /// How the roles came about, in a sentence.
    pub role_reason: String,
}

impl Identity {
    /// The stable id that [`user_id`] derives from the issuer and subject.
    pub fn user_id(&self) -> String {
        user_id(&self.issuer, &self.subject)
    }

    /// Whether both have the same roles and groups. Names, and the order of groups, don't count.
    pub fn has_same_rights(&self, other: &Self) -> bool {
        self.orgs == other.orgs
            && self.grafana_admin == other.grafana_admin
            && BTreeSet::from_iter(&self.groups) == BTreeSet::from_iter(&other.groups)
    }

    /// This person with only the roles and groups that `limit` has too. Orgs are compared as they
    /// are spelt, so an org's name does not match its id.
    pub fn limited_to(&self, limit: &Self) -> Self {
        let mut limited = self.clone();

        let allowed_groups = BTreeSet::from_iter(&limit.groups);
        limited.groups.retain(|group| allowed_groups.contains(group));

        if let (Some(orgs), Some(allowed)) = (&mut limited.orgs, &limit.orgs) {
            limit_roles(orgs, allowed);
        }
        if limit.grafana_admin == Some(false) {
            limited.grafana_admin = Some(false);
        }
        limited
    }
}

/// Lowers each role to that in `allowed`, and drops the orgs that it lacks.
pub fn limit_roles<Org: Ord>(roles: &mut BTreeMap<Org, Role>, allowed: &BTreeMap<Org, Role>) {
    roles.retain(|org, role| {
        let Some(&highest) = allowed.get(org) else { return false };
        *role = highest.min(*role);
        true
    });
}

/// A user's stable id, in 40 hex digits. It stays the same when their login or email changes.
pub fn user_id(issuer: &str, subject: &str) -> String {
    let mut id = digest(&[issuer, subject]);
    id.truncate(40);
    id
}

/// A login or email in the form in which two are compared. Each character folds to one, as in
/// Grafana, for which `İ` is an `i`.
pub fn fold_name(name: &str) -> String {
    name.trim().chars().filter_map(|c| c.to_lowercase().next()).collect()
}

/// An org as `org_mapping` spells it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub enum OrgRef {
    Id(OrgId),
    /// Any text that is neither a number nor `*`.
    Name(String),
    /// `*`: every org that is known.
    All,
}

impl From<String> for OrgRef {
    fn from(text: String) -> Self {
        match text.parse() {
            Ok(id) => Self::Id(id),
            Err(_) if text == "*" => Self::All,
            Err(_) => Self::Name(text),
        }
    }
}

impl From<OrgRef> for String {
    fn from(org: OrgRef) -> Self {
        org.to_string()
    }
}

impl fmt::Display for OrgRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Name(name) => name.fmt(f),
            Self::All => "*".fmt(f),
        }
    }
}

/// Turns names and `*` into the ids of `known` orgs. Where several entries reach one org the
/// highest role wins. A name that isn't known grants nothing.
pub fn resolve_orgs(
    orgs: &BTreeMap<OrgRef, Role>,
    known: &BTreeMap<String, OrgId>,
) -> BTreeMap<OrgId, Role> {
    let mut roles = BTreeMap::new();
    for (org, &role) in orgs {
        let ids = match org {
            OrgRef::Id(id) => vec![*id],
            OrgRef::Name(name) => known.get(name).copied().into_iter().collect(),
            OrgRef::All => known.values().copied().collect(),
        };

        for id in ids {
            roles.entry(id).and_modify(|held| *held = role.max(*held)).or_insert(role);
        }
    }
    roles
}
