//! The built binary, end to end, between the testkit's stand-ins.
#![allow(clippy::unwrap_used)]

mod access_matrix;
mod api_keys;
mod config;
mod datasource_tokens;
mod datasources;
mod docs;
mod entra;
mod explain;
mod formats;
mod gateway;
mod generic_oauth;
mod grafana_sync;
mod import;
mod limits;
mod login;
mod operation;
mod passwords;
mod proxy;
mod refresh;
mod rules;
mod saved_settings;
mod sessions;
mod stored;
mod users;
mod world;
