//! An issuer's signing keys, kept up to date.
//!
//! All sessions share the keys, and only a complete, successful answer from the issuer replaces
//! them. A client can ask for a fetch by naming an unknown key, but fetches run one at a time and at
//! most once a second, whatever becomes of the session that asked.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use kwitness_config::OAuth;
use kwitness_config::material::Fault;
use kwitness_emitters::{outbound, telemetry};
use serde_json::Value;

use super::signature::Key;

/// Anyone can present an unknown key id, so the issuer is asked no more often than this.
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(5);

type KeySet = Vec<(Option<String>, Key)>;

pub struct Keys {
    place: Place,
    interval: Duration,
    current: ArcSwap<KeySet>,
    /// Held during a fetch. It holds when the last one began.
    fetch: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

enum Place {
    File(PathBuf),
    Url(String, outbound::Agent),
}

impl Keys {
    /// A file must be readable now. An issuer may be down: tokens are then refused until it is back.
    pub(super) fn new(config: &OAuth) -> Result<Option<Self>, Fault> {
        let place = match (&config.jwks_file, &config.jwks_url) {
            (Some(file), _) => Place::File(file.0.clone()),
            (_, Some(url)) => Place::Url(
                url.clone(),
                outbound::http_agent(&config.tls, TIMEOUT)
                    .map_err(|fault| Fault { key: "tls", cause: fault.to_string() })?,
            ),
            _ => return Ok(None),
        };
        let keys = Self {
            place,
            interval: config.jwks_refresh.0,
            current: ArcSwap::default(),
            fetch: Default::default(),
        };
        if matches!(keys.place, Place::File(_)) {
            keys.load().map_err(|error| Fault { key: "jwksFile", cause: format!("{error:#}") })?;
        }
        Ok(Some(keys))
    }

    pub(super) fn with_id(&self, id: Option<&str>) -> Vec<Key> {
        let fits = |own: &Option<String>| id.is_none() || own.is_none() || own.as_deref() == id;
        self.current
            .load()
            .iter()
            .filter(|(own, _)| fits(own))
            .map(|(_, key)| key.clone())
            .collect()
    }

    /// Fetches the keys and returns their number. It blocks.
    pub fn load(&self) -> anyhow::Result<usize> {
        let json = match &self.place {
            Place::File(path) => {
                std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?
            }
            Place::Url(url, agent) => {
                let mut response = agent.get(url).call().map_err(|error| {
                    let cause =
                        crate::tls::explain(&error, "issuer").unwrap_or_else(|| error.to_string());
                    anyhow::anyhow!("cannot fetch the JWKS: {cause}")
                })?;
                ensure!(
                    response.status().is_success(),
                    "the JWKS URL answers {}",
                    response.status()
                );
                response.body_mut().read_to_vec().context("cannot fetch the JWKS")?
            }
        };
        let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&json);
        let set: Value = serde_json::from_slice(json).context("the JWKS is not JSON")?;
        // Issuers also list keys of other types and for encryption.
        let usable = |jwk: &Value| Some((jwk["kid"].as_str().map(Into::into), Key::from_jwk(jwk)?));
        let keys: KeySet = set["keys"]
            .as_array()
            .context("the JWKS has no list of `keys`")?
            .iter()
            .filter_map(usable)
            .collect();
        let count = keys.len();
        self.current.store(Arc::new(keys));
        Ok(count)
    }

    /// Returns after a fetch that began after the call. Callers that wait together share one.
    pub async fn refresh(self: Arc<Self>) {
        let asked = Instant::now();
        let mut began = self.fetch.clone().lock_owned().await;
        if let Some(began) = *began {
            if began > asked {
                return;
            }
            tokio::time::sleep_until((began + MIN_INTERVAL).into()).await;
        }
        *began = Some(Instant::now());
        // The fetch owns the lock, because a session drops this future when it ends.
        let fetch = move || {
            if let Err(error) = self.load() {
                telemetry::key_reload_errors().increment(1);
                crate::diagnostics::warn_rarely(format!(
                    "the OAuth keys stay as they were: {error:#}"
                ));
            }
            drop(began);
        };
        let _ = tokio::task::spawn_blocking(fetch).await;
    }

    /// This is how a withdrawn key stops being trusted.
    pub async fn keep_fresh(self: Arc<Self>) {
        loop {
            self.clone().refresh().await;
            tokio::time::sleep(self.interval).await;
        }
    }
}
