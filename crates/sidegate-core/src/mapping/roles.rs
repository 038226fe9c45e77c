//! Roles and orgs.

use std::collections::BTreeMap;

use super::{Dialect, Evidence, Mapping, Refusal, Trace};
use crate::role::ClaimedRole;
use crate::text::excerpt;
use crate::{OrgRef, Role};

pub(super) struct Roles {
    pub orgs: Option<BTreeMap<OrgRef, Role>>,
    pub grafana_admin: Option<bool>,
    pub reason: String,
}

impl Mapping {
    pub(super) fn roles(
        &self,
        evidence: &Evidence,
        groups: &[String],
        trace: &mut Trace,
    ) -> Result<Roles, Refusal> {
        if self.skip_org_role_sync {
            let reason = "skip_org_role_sync leaves roles to the app".to_owned();
            trace.step("role", &reason);
            return Ok(Roles { orgs: None, grafana_admin: None, reason });
        }
        let (direct, mut reason) = self.direct_role(evidence, trace);
        let floor = direct.map(ClaimedRole::org_role);
        let (mut orgs, matched) = self.mapped_orgs(evidence, groups, trace)?;
        if !orgs.is_empty() {
            orgs.values_mut().for_each(|role| *role = floor.unwrap_or(Role::None).max(*role));
            reason += &format!("; org_mapping matched {}", excerpt(&matched.join(", "), 200));
        } else if floor.is_none() && self.role_attribute_strict {
            return Err(Refusal::NoRole(reason));
        } else {
            let role = floor.unwrap_or(self.site.default_role);
            if floor.is_none() {
                reason += &format!(", so auto_assign_org_role gives {role}");
            }
            orgs.insert(OrgRef::Id(self.site.default_org), role);
        }
        let claims_admin = direct == Some(ClaimedRole::GrafanaAdmin);
        if claims_admin && !self.allow_assign_grafana_admin {
            trace.warn("GrafanaAdmin counts only as Admin without allow_assign_grafana_admin");
        }
        trace.step("role", &reason);
        let grafana_admin = self.allow_assign_grafana_admin.then_some(claims_admin);
        Ok(Roles { orgs: Some(orgs), grafana_admin, reason })
    }

    /// The role that holds in every org, if any, and the reason either way.
    fn direct_role(&self, evidence: &Evidence, trace: &mut Trace) -> (Option<ClaimedRole>, String) {
        let setting = match self.dialect {
            Dialect::Entra => "the `roles` claim",
            Dialect::Generic if self.role_attribute_path.is_some() => "role_attribute_path",
            Dialect::Generic => return (None, "role_attribute_path is not set".into()),
        };
        if let Some((role, source)) = evidence.first(|found| found.role) {
            if let Some((other, later)) = evidence.first(|f| f.role.filter(|other| *other != role))
            {
                trace.warn(format!("{later} would give {other}, but {source} comes first"));
            }
            return (Some(role), format!("{setting} gave {role} from {source}"));
        }
        let has_groups = evidence.findings.iter().any(|found| found.has_groups_claim);
        if let Some((role, _)) =
            evidence.first(|found| found.role_without_groups).filter(|_| !has_groups)
        {
            return (Some(role), format!("no source has `groups`; {setting} gave {role} for none"));
        }
        match evidence.first(|found| found.unknown_role.as_ref()) {
            Some((name, _)) => {
                (None, format!("{setting} gave {:?}, which is not a role", excerpt(name, 60)))
            }
            None => (None, format!("{setting} gave no role")),
        }
    }

    /// The orgs that `org_mapping` gives, and the entries that gave them.
    fn mapped_orgs(
        &self,
        evidence: &Evidence,
        groups: &[String],
        trace: &mut Trace,
    ) -> Result<(BTreeMap<OrgRef, Role>, Vec<String>), Refusal> {
        let deciding =
            evidence.findings.iter().find(|f| f.org_error.is_some() || !f.orgs.is_empty());
        let externals = match deciding {
            Some(found) => match &found.org_error {
                Some(error) => return Err(Refusal::OrgPath(found.source, error.clone())),
                None => found.orgs.as_slice(),
            },
            None if self.dialect == Dialect::Entra && self.org_attribute_path.is_none() => groups,
            None => &[],
        };
        let (mut orgs, mut matched) = (BTreeMap::<OrgRef, Role>::new(), Vec::new());
        for (external, org, role) in self.org_mapping.entries() {
            let entry = format!("{external}:{org}:{role}");
            if external == "*" || externals.iter().any(|name| name == external) {
                trace.step("orgs", format!("{entry} matches"));
                orgs.entry(org.clone()).and_modify(|held| *held = role.max(*held)).or_insert(role);
                matched.push(entry);
            } else {
                trace.step("orgs", format!("{entry} does not match"));
            }
        }
        Ok((orgs, matched))
    }
}
