//! Reads sidegate's config once, into checked and compiled values. No other crate sees raw
//! settings.
//!
//! Start at [`Config::read`], which takes the file and the environment as [`Sources`] and reports
//! every problem at once. [`apply_saved`] then lays the settings that were saved at run time over
//! the result.
//!
//! Inside, most modules read the section that they are named after. They do so through `section`
//! and `typed`, which also report every key that nothing read.

mod auth;
mod basic;
mod config;
mod datasources;
mod expand;
mod grafana;
mod mapping;
mod name_lists;
mod node;
mod orgs;
mod overlay;
mod pages;
mod providers;
mod report;
mod rules;
pub mod saved;
mod section;
mod server;
mod sessions;
mod sources;
mod typed;
mod upstream;

pub use self::auth::Auth;
pub use self::basic::BasicAuth;
pub use self::config::Config;
pub use self::datasources::{parse_plugin, respell};
pub use self::orgs::known_orgs;
pub use self::overlay::apply_saved;
pub use self::pages::Pages;
pub use self::providers::{FILE_KEYS, ProviderEntry, is_provider_setting};
pub use self::report::ConfigError;
pub use self::server::{ForwardAuth, HeaderFamily, Log, Server};
pub use self::sessions::StoreSettings;
pub use self::sources::{FileContent, Sources, read_text};
pub use self::upstream::{AppKind, Target, Upstream};
