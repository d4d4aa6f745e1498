//! What the `http` and `otlp` emitters share: their headers, and what they do with a refusal.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context as _;
use kwitness_config::{ClientTls, Error, FilePath, Secret, Settings};
use serde::Deserialize;
use ureq::http::{HeaderMap, HeaderName, HeaderValue, Uri};

use crate::{Delivery, Record};

/// Why a collector did not take a request.
pub(crate) enum Failure {
    /// It may take the same request later, perhaps not before this long.
    Passing(anyhow::Error, Option<Duration>),
    /// It objects to what is in the request.
    Rejected(String),
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum OnReject {
    #[default]
    Drop,
    Retry,
}

/// Halves a rejected request until the events that are objected to stand alone, and drops only those.
pub(crate) fn deliver(
    records: &[Record],
    on_reject: OnReject,
    delivery: &Delivery,
    send: &mut impl FnMut(&[Record]) -> Result<(), Failure>,
) -> anyhow::Result<()> {
    anyhow::ensure!(!delivery.is_cancelled(), "stopped");
    match (send(records), records) {
        (Ok(()), _) => Ok(()),
        (Err(Failure::Passing(error, wait)), _) => {
            delivery.retry_after(wait.unwrap_or_default());
            Err(error)
        }
        (Err(Failure::Rejected(cause)), [_]) if on_reject == OnReject::Retry => {
            Err(anyhow::anyhow!(cause))
        }
        (Err(Failure::Rejected(cause)), [only]) => {
            delivery.reject(only, &cause);
            Ok(())
        }
        (Err(Failure::Rejected(_)), _) => records
            .chunks(records.len().div_ceil(2))
            .try_for_each(|half| deliver(half, on_reject, delivery, send)),
    }
}

/// No error quotes a header's value.
#[derive(Clone)]
pub(crate) struct Headers {
    fixed: HeaderMap,
    file: Option<PathBuf>,
}

impl Headers {
    pub fn new(fixed: &BTreeMap<String, Secret>, file: &Option<FilePath>) -> anyhow::Result<Self> {
        let fixed = fixed.iter().map(|(name, value)| {
            header(name, &value.0).with_context(|| format!("`{name}` is not a valid header"))
        });
        Ok(Self {
            fixed: fixed.collect::<anyhow::Result<_>>()?,
            file: file.clone().map(|file| file.0),
        })
    }

    /// The file is read each time, so that a renewed token is picked up.
    pub fn current(&self) -> anyhow::Result<HeaderMap> {
        let mut headers = self.fixed.clone();
        let Some(path) = &self.file else { return Ok(headers) };
        let text = std::fs::read_to_string(path)
            .with_context(|| format!("cannot read {}", path.display()))?;
        for (line, number) in text
            .trim_start_matches('\u{feff}')
            .lines()
            .zip(1..)
            .filter(|(line, _)| !line.trim().is_empty() && !line.starts_with('#'))
        {
            let parsed = line.split_once(':').and_then(|(name, value)| header(name, value));
            let (name, value) = parsed
                .with_context(|| format!("{}:{number}: expected `Name: value`", path.display()))?;
            headers.insert(name, value);
        }
        Ok(headers)
    }
}

fn header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    let mut value = HeaderValue::try_from(value.trim()).ok()?;
    value.set_sensitive(true);
    Some((name.trim().parse().ok()?, value))
}

pub(crate) fn validate(
    settings: &Settings,
    url: &str,
    tls: &ClientTls,
    headers: anyhow::Result<Headers>,
) -> Result<(), Error> {
    if !url
        .parse::<Uri>()
        .is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some())
    {
        return Err(settings.error("url", "expected a URL that starts with https:// or http://"));
    }
    let headers = headers.map_err(|error| settings.error("headers", error))?;
    headers.current().map_err(|error| settings.error("headersFile", format!("{error:#}")))?;
    tls.cas()
        .and(tls.identity())
        .map(drop)
        .map_err(|fault| settings.error(&format!("tls.{}", fault.key), fault.cause))
}

/// Whether anything listens there. It sends nothing, since whatever it sent would be stored.
pub(crate) fn probe(url: &str) -> anyhow::Result<()> {
    let url: Uri = url.parse()?;
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let port = url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 });
    let addresses = std::net::ToSocketAddrs::to_socket_addrs(&(host, port))
        .with_context(|| format!("cannot resolve {host}"))?;
    let attempts = addresses
        .map(|address| std::net::TcpStream::connect_timeout(&address, Duration::from_secs(5)));
    attempts
        .reduce(Result::or)
        .context("no address")?
        .map(drop)
        .with_context(|| format!("cannot connect to {host}:{port}"))
}
