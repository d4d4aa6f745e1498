//! The users file: salted SCRAM verifiers, and no passwords. `docs/clusters.md` describes its format.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use kwitness_config::Settings;
use serde::Deserialize;

use super::random;
use super::scram::{Hash, Keys, Verifier};

const VERSION: u32 = 1;
/// Within the range of 4,096 to 16,384 that Kafka's clients accept.
const ITERATIONS: u32 = 8192;
const SALT_LENGTH: usize = 16;

pub struct Users {
    /// Gives an unknown user a salt that stays the same across restarts and proxies, as a real
    /// user's does.
    decoy_key: String,
    by_name: BTreeMap<String, Vec<Verifier>>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Stored {
    #[serde(rename = "version")]
    _version: u32,
    decoy_key: String,
    users: BTreeMap<String, Vec<String>>,
}

impl Users {
    pub fn empty() -> Self {
        Self { decoy_key: hex::encode(random::<32>()), by_name: BTreeMap::new() }
    }

    pub fn read(path: &Path) -> Result<Self, kwitness_config::Error> {
        let file = Settings::read(path, None)?;
        let version = file.parse::<Versioned>()?.version;
        if version != VERSION {
            return Err(file
                .error("version", format!("this release reads version {VERSION}, not {version}")));
        }
        let (stored, mut by_name) = (file.parse::<Stored>()?, BTreeMap::new());
        for (name, texts) in stored.users {
            let verifiers: Option<Vec<_>> =
                texts.iter().map(|text| Verifier::parse(text)).collect();
            let verifiers = verifiers.filter(|all| !all.is_empty()).ok_or_else(|| {
                let cause = format!("the entry of {name:?} is not a list of SCRAM verifiers; set it with `kwitness user add`");
                file.error(&format!("users.{name}"), cause)
            })?;
            by_name.insert(name, verifiers);
        }
        Ok(Self { decoy_key: stored.decoy_key, by_name })
    }

    pub fn to_yaml(&self) -> String {
        let quoted = |text: &str| serde_json::Value::from(text);
        let mut yaml = format!(
            "# Maintained with `kwitness user`.\nversion: {VERSION}\ndecoyKey: {}\nusers:{}\n",
            quoted(&self.decoy_key),
            if self.by_name.is_empty() { " {}" } else { "" }
        );
        for (name, verifiers) in &self.by_name {
            let _ = writeln!(yaml, "  {}:", quoted(name));
            for verifier in verifiers {
                let _ = writeln!(yaml, "    - {}", verifier.to_text());
            }
        }
        yaml
    }

    /// Returns whether the user is new.
    pub fn set(&mut self, name: &str, password: &str) -> bool {
        let verifier = |hash| {
            Keys::derive(hash, password.as_bytes(), random::<SALT_LENGTH>().into(), ITERATIONS)
                .verifier
        };
        self.by_name
            .insert(name.into(), [Hash::Sha256, Hash::Sha512].map(verifier).into())
            .is_none()
    }

    /// Returns whether there was such a user.
    pub fn remove(&mut self, name: &str) -> bool {
        self.by_name.remove(name).is_some()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// The user's verifier for `hash`, or for any hash. An unknown user gets a decoy, which looks
    /// the same and takes as long.
    pub(super) fn verifier(&self, name: &str, hash: Option<Hash>) -> Verifier {
        let mut own = self.by_name.get(name).into_iter().flatten();
        let found = own.find(|verifier| hash.is_none_or(|hash| hash == verifier.hash)).cloned();
        let hash = hash.unwrap_or(Hash::Sha256);
        let salt = hash.hmac(self.decoy_key.as_bytes(), name.as_bytes())[..SALT_LENGTH].into();
        found.unwrap_or(Verifier::decoy(hash, salt, ITERATIONS))
    }
}
