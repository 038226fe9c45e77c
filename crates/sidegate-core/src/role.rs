//! Grafana's org roles.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Ordered from least to most privileged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    None,
    Viewer,
    Editor,
    Admin,
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a role; use None, Viewer, Editor or Admin")]
pub struct UnknownRole(String);

impl Role {
    pub const ALL: [Self; 4] = [Self::None, Self::Viewer, Self::Editor, Self::Admin];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::None => "None",
            Self::Viewer => "Viewer",
            Self::Editor => "Editor",
            Self::Admin => "Admin",
        }
    }
}

impl FromStr for Role {
    type Err = UnknownRole;

    fn from_str(name: &str) -> Result<Self, UnknownRole> {
        Self::ALL
            .into_iter()
            .find(|role| role.as_str().eq_ignore_ascii_case(name.trim()))
            .ok_or_else(|| UnknownRole(name.to_owned()))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// A role as a provider names it, where `GrafanaAdmin` stands above the org roles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ClaimedRole {
    Org(Role),
    GrafanaAdmin,
}

impl ClaimedRole {
    pub fn parse(name: &str) -> Option<Self> {
        if name.trim().eq_ignore_ascii_case("GrafanaAdmin") {
            return Some(Self::GrafanaAdmin);
        }
        name.parse().ok().map(Self::Org)
    }

    pub fn org_role(self) -> Role {
        match self {
            Self::Org(role) => role,
            Self::GrafanaAdmin => Role::Admin,
        }
    }
}

impl fmt::Display for ClaimedRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Org(role) => role.fmt(f),
            Self::GrafanaAdmin => f.pad("GrafanaAdmin"),
        }
    }
}
