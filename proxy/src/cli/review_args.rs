//! The flags that `access` and `reconcile` share.

use std::collections::BTreeSet;
use std::io::{IsTerminal, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use kwitness_config::Servers;
use kwitness_events::Timestamp;
use kwitness_events::text::printable;
use kwitness_trail::filter::parse::time;
use kwitness_trail::query::Style;

use super::output::print_stderr;
use super::trail_args::{TrailArgs, read_properties};
use super::usage::Usage;
use crate::admin::Admin;

#[derive(clap::Args)]
pub(super) struct ReviewArgs {
    /// The start of the period: a time such as 2026-12-20T09:15:00Z, a date, or a duration before
    /// now such as 12h
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub since: Option<Timestamp>,
    /// The end of the period, in the same forms as --since
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub until: Option<Timestamp>,
    /// Only the events of this virtual cluster, if the trail has several
    #[arg(long, value_name = "NAME")]
    pub virtual_cluster: Option<String>,
    /// An address from which a proxy connects to the brokers [default: those that clients connected to]
    #[arg(long = "proxy-address", value_name = "IP", value_delimiter = ',')]
    pub proxy_addresses: Vec<IpAddr>,
    /// A file of librdkafka properties for --cluster [default: those of -X and -F]
    #[arg(long, value_name = "FILE")]
    cluster_properties: Option<PathBuf>,
    #[command(flatten)]
    pub trail: TrailArgs,
}

impl ReviewArgs {
    pub fn admin(&self, servers: Servers) -> Result<Admin, Usage> {
        let properties = self
            .cluster_properties
            .as_deref()
            .map_or_else(|| self.trail.properties(), read_properties)?;
        Admin::new(servers, &properties).map_err(Usage)
    }

    /// `seen` are the addresses that the trail has.
    pub fn choose_addresses(&self, seen: &mut BTreeSet<String>) {
        if !self.proxy_addresses.is_empty() {
            *seen = self.proxy_addresses.iter().map(IpAddr::to_string).collect();
        }
    }

    /// One cluster cannot be compared with the events of several.
    pub fn check_one_cluster(&self, found: &BTreeSet<String>) -> Result<(), Usage> {
        match &self.virtual_cluster {
            None if found.len() > 1 => Err(Usage(format!(
                "the trail has the virtual clusters {found:?}; choose one with --virtual-cluster"
            ))),
            Some(wanted) if !found.contains(wanted) => Err(Usage(format!(
                "the period has no event of the virtual cluster {wanted:?}; it has {found:?}"
            ))),
            _ => Ok(()),
        }
    }
}

pub(super) fn servers(text: &str) -> Result<Servers, String> {
    vec![text.to_owned()].try_into()
}

pub(super) fn default_style() -> Style {
    if std::io::stdout().is_terminal() { Style::Table } else { Style::Json }
}

pub(super) fn print_bytes(bytes: &[u8]) -> std::io::Result<()> {
    std::io::stdout().write_all(bytes)
}

pub(super) fn print_note(note: &str) {
    print_stderr(format_args!("note: {}", printable(note)));
}
