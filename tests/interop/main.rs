//! The built binary with real programs. `make interop` installs them; a missing one fails.
#![allow(clippy::unwrap_used)]

mod browser;
mod datasources;
mod deployment;
mod gateways;
mod keycloak;
mod programs;
mod replicas;
mod sdk;
#[path = "../e2e/stored.rs"]
mod stored;
#[expect(dead_code, reason = "some of it serves only the other test binary")]
#[path = "../e2e/world.rs"]
mod world;
