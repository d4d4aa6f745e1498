//! The settings of the `otlp` emitter.

use std::collections::BTreeMap;

use kwitness_config::{ClientTls, FilePath, Interval, Secret};
use serde::Deserialize;

use crate::sender::OnReject;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(alias = "endpoint")]
    pub(super) url: String,
    #[serde(default)]
    pub(super) headers: BTreeMap<String, Secret>,
    pub(super) headers_file: Option<FilePath>,
    #[serde(default)]
    pub(super) tls: ClientTls,
    #[serde(default)]
    pub(super) gzip: bool,
    pub(super) timeout: Option<Interval>,
    #[serde(default)]
    pub(super) on_reject: OnReject,
}
