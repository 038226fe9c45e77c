//! The configured data sources, with what was saved for them at run time.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use prometheus_client::metrics::counter::Counter;
use sidegate_config::ConfigError;
use sidegate_config::saved::{Saved, SavedValues};
use sidegate_datasource::{BuildError, DataSource, DataSourceSpec};
use sidegate_net::client::Proxies;
use tokio_util::task::TaskTracker;

/// Every data source, ready to be called.
#[derive(Default)]
pub struct DataSources {
    /// In the config's order. Routes and the look-ups below give indices into it.
    pub all: Vec<DataSource>,
    /// For each of `all`, its metrics by status class, once they have been looked up by label.
    pub call_counters: Vec<[OnceLock<Counter>; 5]>,
    by_uid: HashMap<String, usize>,
    by_id: HashMap<u64, usize>,
    /// Whether requests to the upstream carry a ticket: a cookie with which the upstream can call a
    /// data source as the user.
    pub issue_tickets: bool,
    /// Saved settings that are not used, and routes that are not ready.
    pub warnings: Vec<String>,
}

impl DataSources {
    /// Fails only for a problem in the config file. Saved values that can't be used become
    /// warnings.
    pub fn new(
        specs: &[DataSourceSpec],
        saved: Option<&Saved>,
        proxies: &Arc<Proxies>,
        tasks: &TaskTracker,
    ) -> Result<Self, ConfigError> {
        let mut sources = Self::default();
        for (index, spec) in specs.iter().enumerate() {
            let about_source = |problem: String| format!("data source {:?}: {problem}", spec.uid);
            let mut warn = |problem| sources.warnings.push(about_source(problem));

            let values =
                saved.and_then(|saved| saved.datasources.get(&spec.uid)).filter(|_| spec.editable);
            let source = build_with_fallback(spec, values, proxies, tasks, &mut warn)
                .map_err(|problem| ConfigError::one(about_source(problem.to_string())))?;
            for problem in source.problems() {
                warn(format!("{problem}; it answers 503 until then"));
            }

            sources.by_uid.insert(spec.uid.clone(), index);
            if let Some(id) = spec.id {
                sources.by_id.insert(id, index);
            }
            sources.issue_tickets |= spec.allow_ticket;
            sources.all.push(source);
            sources.call_counters.push(Default::default());
        }
        Ok(sources)
    }

    /// Takes over the tokens that were fetched under an earlier config.
    pub fn inherit(&mut self, earlier: &Self) {
        for source in &mut self.all {
            if let Some(index) = earlier.by_uid(&source.spec.uid) {
                source.inherit(&earlier.all[index]);
            }
        }
    }

    /// The index in `all` of the data source with this uid.
    pub fn by_uid(&self, uid: &str) -> Option<usize> {
        self.by_uid.get(uid).copied()
    }

    /// The same for Grafana's numeric id, as a path spells it.
    pub fn by_id(&self, id: &str) -> Option<usize> {
        self.by_id.get(&id.parse().ok()?).copied()
    }
}

/// As [`build`], but leaves out whatever of `saved` can't be used, and says so to `warn`.
fn build_with_fallback(
    spec: &DataSourceSpec,
    saved: Option<&SavedValues>,
    proxies: &Arc<Proxies>,
    tasks: &TaskTracker,
    mut warn: impl FnMut(String),
) -> Result<DataSource, BuildError> {
    let build_with = |values: Option<&SavedValues>| build(spec, values, proxies, tasks);
    let Some(saved) = saved else { return build_with(None) };

    let source = match build_with(Some(saved)) {
        Ok(source) => source,
        Err(problem) => {
            warn(format!("its saved settings are not used: {problem}"));
            return build_with(None);
        }
    };

    if !saved.secure.is_empty() && !source.origins().is_subset(&saved.origins) {
        warn("its saved secrets were entered for another host, and are not used until they are entered again".into());
        return build_with(Some(&SavedValues { secure: Default::default(), ..saved.clone() }));
    }
    Ok(source)
}

/// Builds a data source with `saved` laid over the file's values. A saved key that only the file
/// may set is left out: the file can have changed since it was saved.
pub fn build(
    spec: &DataSourceSpec,
    saved: Option<&SavedValues>,
    proxies: &Arc<Proxies>,
    tasks: &TaskTracker,
) -> Result<DataSource, BuildError> {
    let mut merged = spec.clone();
    if let Some(saved) = saved {
        for (key, value) in &saved.json {
            if !spec.is_file_only("JsonData", key) {
                merged.values.json.insert(key.clone(), value.clone());
            }
        }
        for (key, secret) in &saved.secure {
            if !spec.is_file_only("SecureJsonData", key) {
                merged.values.secure.insert(key.clone(), secret.clone());
            }
        }
    }

    DataSource::build(merged, proxies.clone(), tasks)
}
