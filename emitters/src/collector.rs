//! What the `http` and `otlp` emitters share: validating the collector's URL, building request
//! headers, and quoting a response without secrets.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Context as _;
use kwitness_config::{ClientTls, Error, FilePath, Secret, Settings};
use kwitness_events::text::clipped;
use ureq::http::header::AUTHORIZATION;
use ureq::http::{HeaderMap, HeaderName, HeaderValue, Uri};

use crate::http_client::{basic_credentials, user_and_password};

const LONGEST_QUOTE: usize = 300;
/// Masking anything shorter would garble an answer's ordinary words.
const SHORTEST_SECRET: usize = 5;

/// The headers of a collector's requests. Their values can be secrets, so no error message quotes
/// them.
#[derive(Clone)]
pub(crate) struct Headers {
    fixed: HeaderMap,
    file: Option<PathBuf>,
}

impl Headers {
    /// Credentials in `url` become an `Authorization` header, unless one is given.
    pub fn new(
        url: &str,
        fixed: &BTreeMap<String, Secret>,
        file: &Option<FilePath>,
    ) -> anyhow::Result<Self> {
        let fixed = fixed.iter().map(|(name, value)| {
            header(name, &value.0).with_context(|| format!("`{name}` is not a valid header"))
        });
        let mut fixed: HeaderMap = fixed.collect::<anyhow::Result<_>>()?;
        if let Some(credentials) = url.parse().ok().as_ref().and_then(basic_credentials) {
            fixed.entry(AUTHORIZATION).or_insert(credentials);
        }
        Ok(Self { fixed, file: file.clone().map(|file| file.0) })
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

/// The start of a collector's answer, on one line. A collector may repeat the token that it refuses
/// or the URL that it does not know, so the secrets of the request are masked.
pub(crate) fn quote(answer: &str, url: &Uri, headers: &HeaderMap) -> String {
    let password = user_and_password(url).map(|(_, password)| password).unwrap_or_default();
    let password = String::from_utf8_lossy(&password);
    let values = headers.values().filter(|value| value.is_sensitive());
    // The last word of `Bearer TOKEN` is the secret.
    let tokens = values.filter_map(|value| value.to_str().ok()?.split_whitespace().next_back());
    let parameters = url.query().into_iter().flat_map(|query| query.split('&'));
    let secrets = tokens
        .chain(parameters.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value)))
        .chain([&*password, url.path()])
        .filter(|secret| secret.len() >= SHORTEST_SECRET);
    let masked = secrets.fold(answer.to_owned(), |text, secret| text.replace(secret, "[redacted]"));
    clipped(&masked.split_whitespace().collect::<Vec<_>>().join(" "), LONGEST_QUOTE).into_owned()
}
