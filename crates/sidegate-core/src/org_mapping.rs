//! `org_mapping`: entries of `external:org[:role]`.

use std::collections::BTreeMap;

use crate::{OrgRef, Role};

#[derive(Clone, Debug, Default)]
pub struct OrgMapping {
    entries: BTreeMap<(String, OrgRef), Role>,
}

#[derive(Debug, thiserror::Error)]
#[error("entry {entry:?}: {problem}")]
pub struct EntryError {
    entry: String,
    problem: String,
}

impl OrgMapping {
    /// A repeated pair of external name and org keeps its last role.
    pub fn parse(entries: &[String]) -> Result<Self, EntryError> {
        let parsed = entries.iter().map(|entry| {
            parse_entry(entry).map_err(|problem| EntryError { entry: entry.clone(), problem })
        });
        Ok(Self { entries: parsed.collect::<Result<_, _>>()? })
    }

    /// Each entry's external name, org and role.
    pub fn entries(&self) -> impl Iterator<Item = (&str, &OrgRef, Role)> {
        self.entries.iter().map(|((external, org), role)| (external.as_str(), org, *role))
    }
}

fn parse_entry(entry: &str) -> Result<((String, OrgRef), Role), String> {
    let (external, org, role) = match split(entry).as_slice() {
        [external, org] => (external.clone(), org.clone(), Role::Viewer),
        [external, org, role] => {
            let role = role
                .parse()
                .map_err(|error| format!("{error} (a colon inside a name is written `\\:`)"))?;
            (external.clone(), org.clone(), role)
        }
        [_] => return Err("write external:org[:role], in double quotes if it has spaces".into()),
        _ => return Err("too many colons; one inside a name is written `\\:`".into()),
    };
    if external.is_empty() || org.is_empty() {
        return Err("neither the external name nor the org may be empty".into());
    }
    if org.parse::<i64>().is_ok_and(|id| id < 1) {
        return Err("org ids start at 1".into());
    }
    Ok(((external, org.into()), role))
}

/// Splits at colons that no backslash precedes. As in Grafana, backslashes then vanish from every
/// part but the last.
fn split(entry: &str) -> Vec<String> {
    let mut parts = Vec::new();
    let mut start = 0;
    for (at, _) in entry.match_indices(':').filter(|(at, _)| !entry[..*at].ends_with('\\')) {
        parts.push(entry[start..at].replace('\\', ""));
        start = at + 1;
    }
    parts.push(entry[start..].replace("\\:", ":"));
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_entry_is_named() {
        for (entry, problem) in [
            ("ops", "external:org"),
            ("ops:", "empty"),
            (":4", "empty"),
            ("ops:0", "start at 1"),
            ("ops:4:Owner", "not a role"),
            ("ops:4:GrafanaAdmin", "not a role"),
            ("eu:ops:4:Editor", "too many colons"),
        ] {
            let error = OrgMapping::parse(&[entry.into()]).unwrap_err().to_string();
            assert!(error.contains(entry) && error.contains(problem), "{error}");
        }
    }
}
