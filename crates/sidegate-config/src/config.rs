//! The whole config, and the order in which its sections are read.

mod app_credentials;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use sidegate_auth::rules::Rules;
use sidegate_auth::session::SessionSettings;
use sidegate_core::identity::fold_name;
use sidegate_core::mapping::{Mapping, Site};
use sidegate_core::{KeyRing, OrgId};
use sidegate_datasource::DataSourceSpec;
use sidegate_grafana::GrafanaSettings;

use crate::auth::{Auth, read_auth, read_site};
use crate::basic::{self, BasicAuth};
use crate::orgs::{known_orgs, read_orgs};
use crate::pages::{self, Pages};
use crate::providers::{self, ProviderContext, ProviderEntry};
use crate::report::ConfigError;
use crate::saved::Saved;
use crate::section::{Reader, Section};
use crate::server::{self, ForwardAuth, Log, Server};
use crate::sessions::{self, StoreSettings};
use crate::sources::Sources;
use crate::upstream::{self, AppKind, Upstream};
use crate::{datasources, grafana, rules};

/// Every setting, checked and compiled. A reload makes a new one.
pub struct Config {
    /// `[server]`.
    pub server: Server,
    /// `[log]`.
    pub log: Log,
    /// `[pages]`.
    pub pages: Pages,
    /// `[forward_auth]`.
    pub forward_auth: ForwardAuth,
    /// `[upstream]`.
    pub upstream: Upstream,
    /// The encryption keys, made from `[session] secret`.
    pub keys: Arc<KeyRing>,
    /// The rest of `[session]`.
    pub session: SessionSettings,
    /// `[store]`.
    pub store: StoreSettings,
    /// What all providers' mappings share: the default org and role, and the reserved names.
    pub site: Arc<Site>,
    /// `[orgs]`: org ids by name.
    pub org_names: BTreeMap<String, OrgId>,
    /// `[auth]`, without its sub-tables.
    pub auth: Auth,
    /// `[auth.basic]`.
    pub basic: BasicAuth,
    /// Every OAuth provider, enabled or not. `generic_oauth` and `azuread` are always there.
    pub providers: Vec<ProviderEntry>,
    /// `[[rules]]`.
    pub rules: Rules,
    /// `[grafana]`. `None` if accounts are not synced to Grafana.
    pub grafana: Option<GrafanaSettings>,
    /// `[[datasources]]` as in the file, without the values saved at run time.
    pub datasources: Vec<DataSourceSpec>,
    /// What works as written, but probably not as meant.
    pub warnings: Vec<String>,
}

impl Config {
    /// Reads the whole config, and fails with every problem found. The providers' settings in
    /// `saved` override the file and the environment, if `[auth] sso_settings_api` is on.
    ///
    /// It blocks on reading any file that `sources` has not read yet.
    pub fn read(sources: &Sources, saved: &Saved) -> Result<Self, ConfigError> {
        let reader = Reader::new(sources);
        let document = sources.document()?;
        // The root section is dropped here, so that its unknown keys are reported before `finish`.
        let config = Self::read_document(&reader.root(&document), saved);
        if let Some(config) = &config {
            app_credentials::check(&reader.root(&document).ignoring_unknown_keys(), config);
        }

        let warnings = reader.finish()?;
        let config = config.ok_or_else(|| ConfigError::one("the config is incomplete"))?;
        Ok(Self { warnings, ..config })
    }

    /// Reads only the key ring, for `sidegate encrypt`, which is needed before the rest of the
    /// config can be written. It fails if `[session] secret` is missing or malformed.
    pub fn read_keys(sources: &Sources) -> Result<Arc<KeyRing>, ConfigError> {
        let reader = Reader::new(sources);
        let document = sources.document()?;
        let root = reader.root(&document).ignoring_unknown_keys();
        let keys = sessions::keys(&root.table("session").ignoring_unknown_keys());

        reader.finish()?;
        keys.ok_or_else(|| ConfigError::one("[session] secret is not set"))
    }

    /// Reads only the address at which health is served, for `sidegate healthcheck`. A bad setting
    /// elsewhere doesn't stop the running server, and must not make it look dead.
    pub fn read_ops_address(sources: &Sources) -> Result<SocketAddr, ConfigError> {
        let reader = Reader::new(sources);
        let document = sources.document()?;
        let root = reader.root(&document).ignoring_unknown_keys();
        let address = server::ops_listen(&root.table("server").ignoring_unknown_keys());

        reader.finish()?;
        Ok(address.unwrap_or(server::DEFAULT_OPS))
    }

    /// Reads only one provider's mapping and `[orgs]`, for `sidegate explain`, which must run
    /// without the secrets. It fails if they have a problem, or the config has no such provider.
    pub fn read_mapping(
        sources: &Sources,
        provider: &str,
    ) -> Result<(Mapping, BTreeMap<String, OrgId>), ConfigError> {
        let reader = Reader::new(sources);
        let document = sources.document()?;
        let found = Self::find_mapping(&reader.root(&document).ignoring_unknown_keys(), provider);

        reader.finish()?;
        found
            .ok_or_else(|| ConfigError::one(format!("there is no [auth.{provider}] in the config")))
    }

    fn find_mapping(root: &Section, provider: &str) -> Option<(Mapping, BTreeMap<String, OrgId>)> {
        let auth = root.table("auth").ignoring_unknown_keys();
        let grafana = root.table("grafana").ignoring_unknown_keys();
        let org_names = read_orgs(&root.table("orgs"));

        let mut site = read_site(&root.table("users").ignoring_unknown_keys(), &auth);
        site.reserved_names.extend(grafana.text("admin_user").as_deref().map(fold_name));
        let local_names = basic::local_names(&auth.table("basic").ignoring_unknown_keys());
        site.reserved_names.extend(local_names);
        let site = Arc::new(site);

        let has_grafana = grafana.is_present("admin_user");
        let mapping = providers::read_mapping(&auth, provider, &site, &org_names, has_grafana)?;
        Some((mapping, org_names))
    }

    /// Reading goes on past an error, with a default in place of the bad value, so the result is
    /// of use only if the reader holds no errors.
    fn read_document(root: &Section, saved: &Saved) -> Option<Self> {
        // The keys come first, since any other value may hold an `$__enc{}` reference.
        let session_section = root.table("session");
        let keys = sessions::keys(&session_section);

        let server = server::read(&root.table("server"));
        let store = sessions::store(&root.table("store"));
        let durable_store = store.location.is_durable();

        let auth_section = root.table("auth");
        let users = root.table("users");
        let org_names = read_orgs(&root.table("orgs"));
        let mut site = read_site(&users, &auth_section);

        let grafana_section = root.table("grafana");
        let has_grafana = grafana_section.is_present("admin_user");
        let upstream =
            upstream::read(&root.table("upstream"), &server, site.default_org, has_grafana);
        let is_generic = upstream.app == AppKind::Generic;
        let auth = read_auth(&auth_section, &users, durable_store, is_generic);
        let grafana = grafana::read(&grafana_section, &upstream, &site, durable_store);
        let basic = basic::read(
            &auth_section.table("basic"),
            &site,
            &org_names,
            &upstream,
            grafana.as_ref(),
        );

        // No provider may hand out the name of the sync account or of a local user.
        site.reserved_names.extend(grafana.iter().map(|grafana| fold_name(&grafana.admin_user)));
        site.reserved_names.extend(basic.names());
        let site = Arc::new(site);

        let saved = auth.sso_settings_api.then_some(saved);
        let callbacks = providers::callbacks(&auth_section, upstream.app, saved);
        let context = ProviderContext {
            root_url: &server.root_url,
            site: &site,
            org_names: &org_names,
            has_grafana,
            durable_store,
            callbacks,
        };
        let providers = providers::read(&auth_section, &context, saved);

        let datasources = datasources::read(root, site.default_org, &org_names);
        let keep_tokens = upstream.headers.names.has_tokens()
            || datasources.iter().any(DataSourceSpec::passes_user_token);

        let gateway_section = root.table("forward_auth");
        let forward_auth =
            server::forward_auth(&gateway_section, &server, upstream.target.is_some());
        if upstream.has_secret_user_header() && upstream.target.is_some() {
            server::warn_if_verdicts_are_open(&gateway_section, &server, &forward_auth);
        }

        Some(Self {
            session: sessions::settings(&session_section, &server, keep_tokens),
            rules: rules::read(root, &server, site.default_org, &org_names),
            pages: pages::read(&root.table("pages")),
            log: server::log(&root.table("log")),
            forward_auth,
            keys: keys?,
            server,
            upstream,
            store,
            site,
            org_names,
            auth,
            basic,
            providers,
            grafana,
            datasources,
            warnings: Vec::new(),
        })
    }

    /// Whether anything saved at run time could apply. If not, the store needn't be asked for it.
    pub fn takes_saved_settings(&self) -> bool {
        self.auth.sso_settings_api || self.datasources.iter().any(|source| source.editable)
    }

    /// Every org that the config mentions, by name, or by id where it has none. Without
    /// `[grafana]`, these are what `*` in `org_mapping` stands for.
    pub fn known_orgs(&self) -> BTreeMap<String, OrgId> {
        let enabled = self.providers.iter().filter_map(|entry| entry.settings.as_ref());
        let mappings = enabled.map(|settings| &settings.mapping);

        let mut known = known_orgs(&self.site, &self.org_names, mappings);
        known.extend(self.datasources.iter().map(|source| (source.org.to_string(), source.org)));
        known
    }
}
