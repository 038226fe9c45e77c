//! Writing a session's records as JSON arrays, since field names would be a third of a cookie.
//!
//! Every release reads a record from an array as well as from an object, but only from one with
//! exactly the fields that it knows, in their order. So a new field belongs in `Tokens` or
//! `Findings`, which are written by name.

use serde::{Serialize, Serializer};
use sidegate_core::Identity;

use super::{Envelope, Head, Renewal, State};

impl Serialize for Envelope {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { head, seen, state } = self;
        (head, seen, state).serialize(serializer)
    }
}

impl Serialize for Head {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self {
            id,
            provider,
            binding,
            user,
            provider_session,
            store,
            replaces,
            created,
            expires,
        } = self;
        (id, provider, binding, user, provider_session, store, replaces, created, expires)
            .serialize(serializer)
    }
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { generation, identity, mapped_at, id_findings, tokens, ended } = self;
        (generation, fields_of(identity), mapped_at, id_findings, tokens, ended)
            .serialize(serializer)
    }
}

impl Serialize for Renewal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { due, expires } = self;
        (due, expires).serialize(serializer)
    }
}

fn fields_of(identity: &Identity) -> impl Serialize {
    let Identity { issuer, subject, login, email, name, groups, orgs, grafana_admin, role_reason } =
        identity;
    (issuer, subject, login, email, name, groups, orgs, grafana_admin, role_reason)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const STORED: &str = include_str!("../../../../../tests/fixtures/v1/compact-session.json");

    #[test]
    fn each_field_keeps_its_place() {
        let by_name = json!({
            "head": {
                "id": "AAAAAAAAAAAAAAAAAAAAAA", "provider": "generic_oauth", "binding": "binding",
                "user": "user", "provider_session": "sid", "store": "store",
                "replaces": ["earlier"], "created": 1, "expires": 2,
            },
            "seen": 3,
            "state": {
                "generation": 4,
                "identity": {
                    "issuer": "issuer", "subject": "subject", "login": "kit",
                    "email": "kit@example.com", "name": "Kit", "groups": ["ops"],
                    "orgs": {"1": "Editor"}, "grafana_admin": false, "role_reason": "why",
                },
                "mapped_at": 5,
                "id_findings": {"sub": "subject", "groups": ["ops"], "login": null, "orgs": []},
                "tokens": {
                    "refresh_token": "refresh", "id_token": null, "access_expires": 6,
                    "renewal": {"due": 7, "expires": 8},
                },
                "ended": "ended",
            },
        });

        for form in [by_name.to_string().as_str(), STORED] {
            let envelope: Envelope = serde_json::from_str(form).unwrap();
            assert_eq!(serde_json::to_string(&envelope).unwrap(), STORED.trim());
        }
    }
}
