//! The built binary, end to end, between the testkit's stand-ins.
#![allow(clippy::unwrap_used)]

mod access_matrix;
mod api_keys;
mod app_tokens;
mod assertions;
mod config;
mod datasource_tokens;
mod datasources;
mod docs;
mod entra;
mod explain;
mod formats;
mod gateway;
mod gateway_recipes;
mod gateway_setups;
mod generic_app;
mod generic_oauth;
mod grafana_accounts;
mod grafana_setups;
mod grafana_sync;
mod idle_cost;
mod import;
mod import_oauth2_proxy;
mod import_safety;
mod init;
mod interrupted_logins;
mod limits;
mod login;
mod model;
mod name_lists;
mod operation;
mod pages;
mod parking;
mod passwords;
mod provider_outages;
mod provider_replies;
mod proxy;
mod reaching_the_app;
mod recipes;
mod refresh;
mod reloads;
mod return_addresses;
mod rules;
mod saved_settings;
mod sessions;
mod sign_outs;
mod store_faults;
mod stored;
mod synced;
mod users;
mod world;

/// For the tests that `make interop` runs again on Redis.
const STORE: sidegate_testkit::faulty_store::StoreKind =
    sidegate_testkit::faulty_store::StoreKind::Sqlite;
