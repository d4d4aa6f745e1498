//! Picks up changed files: certificates, keytabs, users and credentials.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use kwitness_config::material::Fault;
use kwitness_emitters::telemetry;
use parking_lot::Mutex;

const POLL: Duration = Duration::from_secs(1);

pub struct Loaded<T> {
    pub config: T,
    pub identity_expiry: Option<i64>,
    pub ca_expiry: Option<i64>,
}

type Load<T> = Arc<dyn Fn() -> Result<Loaded<T>, Fault> + Send + Sync>;

/// A value, such as a TLS configuration, that follows its files.
pub struct Renewable<T> {
    current: ArcSwap<T>,
    cluster: String,
    endpoint: String,
    /// What the files hold, for messages.
    contents: &'static str,
    renewed: tokio::sync::watch::Sender<()>,
    state: Mutex<State<T>>,
}

struct State<T> {
    load: Load<T>,
    files: Vec<PathBuf>,
    /// A digest of the files as last tried. Times and sizes miss a swapped symbolic link.
    tried: Vec<u8>,
    expiries: [Option<i64>; 2],
}

pub trait Renew: Send + Sync {
    fn renew(&self);
}

impl<T> Renewable<T> {
    /// For one file that holds no certificate. `key` is the configuration key that names it.
    pub fn of_file(
        cluster: &str,
        (key, contents): (&'static str, &'static str),
        path: &Path,
        load: impl Fn(&Path) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Arc<Self>, Fault> {
        let (name, path) = (path.display().to_string(), path.to_owned());
        Self::new(cluster, (name, contents), vec![path.clone()], move || {
            let config = load(&path).map_err(|cause| Fault { key, cause })?;
            Ok(Loaded { config, identity_expiry: None, ca_expiry: None })
        })
    }

    /// Returns once the value is such that `holds`.
    pub async fn until(self: Arc<Self>, holds: impl Fn(&T) -> bool) {
        let mut renewed = self.renewed.subscribe();
        while !holds(&self.current()) && renewed.changed().await.is_ok() {}
    }

    pub fn new(
        cluster: &str,
        (endpoint, contents): (String, &'static str),
        files: Vec<PathBuf>,
        load: impl Fn() -> Result<Loaded<T>, Fault> + Send + Sync + 'static,
    ) -> Result<Arc<Self>, Fault> {
        let tried = digest(&files);
        let Loaded { config, identity_expiry, ca_expiry } = load()?;
        let expiries = [identity_expiry, ca_expiry];
        let state = Mutex::new(State { load: Arc::new(load), files, tried, expiries });
        let current = ArcSwap::from_pointee(config);
        Ok(Arc::new(Self {
            current,
            cluster: cluster.into(),
            endpoint,
            contents,
            renewed: Default::default(),
            state,
        }))
    }

    /// For a reload: serves what `newer` has loaded, and follows its files from now on.
    pub fn take_over(&self, newer: &Self) {
        let (mut state, wanted) = (self.state.lock(), newer.state.lock());
        (state.load, state.files) = (wanted.load.clone(), wanted.files.clone());
        (state.tried, state.expiries) = (wanted.tried.clone(), wanted.expiries);
        self.current.store(newer.current());
    }

    pub fn current(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// When the certificate that the proxy shows expires, in seconds since 1970.
    pub fn expiry(&self) -> Option<i64> {
        self.state.lock().expiries[0]
    }
}

impl<T: Send + Sync> Renew for Renewable<T> {
    fn renew(&self) {
        let mut state = self.state.lock();
        let found = digest(&state.files);
        if state.tried != found {
            state.tried = found;
            match (state.load)() {
                Ok(loaded) => {
                    self.current.store(Arc::new(loaded.config));
                    state.expiries = [loaded.identity_expiry, loaded.ca_expiry];
                    tracing::info!(
                        "{} {}: the renewed {} are in use",
                        self.cluster,
                        self.endpoint,
                        self.contents
                    );
                    self.renewed.send_replace(());
                }
                // A certificate and its key are seldom replaced in the same instant.
                Err(fault) => {
                    telemetry::key_reload_errors().increment(1);
                    tracing::warn!(
                        "{} {}: the old {} stay in use: {fault}",
                        self.cluster,
                        self.endpoint,
                        self.contents
                    );
                }
            }
        }
        for (role, expiry) in ["identity", "ca"].into_iter().zip(state.expiries) {
            if let Some(expiry) = expiry {
                telemetry::certificate_expiry(&self.cluster, &self.endpoint, role)
                    .set(expiry as f64);
            }
        }
    }
}

pub fn watch(all: Vec<Arc<dyn Renew>>) -> std::io::Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    let renew_all = move || all.iter().for_each(|one| one.renew());
    renew_all();
    let forever = move || {
        loop {
            std::thread::sleep(POLL);
            renew_all();
        }
    };
    std::thread::Builder::new().name("certificates".into()).spawn(forever).map(drop)
}

fn digest(files: &[PathBuf]) -> Vec<u8> {
    let mut digest = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    files.iter().for_each(|file| digest.update(&std::fs::read(file).unwrap_or_default()));
    digest.finish().as_ref().into()
}
