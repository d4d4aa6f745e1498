//! The file that maps each principal to its login at the brokers.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use kwitness_config::Settings;

use crate::login::Login;

pub struct Credentials(HashMap<String, Arc<Login>>);

impl Credentials {
    pub fn read(path: &Path) -> Result<Self, String> {
        Self::parse(path).map_err(|error| error.to_string())
    }

    pub fn of(&self, principal: &str) -> Option<Arc<Login>> {
        self.0.get(principal).cloned()
    }

    fn parse(path: &Path) -> Result<Self, kwitness_config::Error> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        let file = Settings::read(path, Some(&std::env::vars_os().filter_map(text).collect()))?;
        let mut logins = HashMap::new();
        for (principal, config) in file.parse::<BTreeMap<String, kwitness_config::Login>>()? {
            let wrong = |key: &str, cause| file.error(&format!("{principal}.{key}"), cause);
            if !principal.starts_with("User:") {
                return Err(file.error(
                    &principal,
                    format!("a principal is written as in an ACL: \"User:{principal}\""),
                ));
            }
            config.check().map_err(|(key, cause)| wrong(key, cause))?;
            let login = Login::new(&config).map_err(|fault| wrong(fault.key, fault.cause))?;
            logins.insert(principal, Arc::new(login));
        }
        // An editor empties a file before it writes it, and that must not end every session.
        match logins.is_empty() {
            true => Err(file.error("", "the file names no principal")),
            false => Ok(Self(logins)),
        }
    }
}
