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
