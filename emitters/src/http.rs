//! The `http` emitter: batches of events in POST requests.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::Duration;

use anyhow::anyhow;
use kwitness_config::{ClientTls, Error, FilePath, Interval, Secret, Settings};
use serde::Deserialize;
use ureq::http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER};
use ureq::http::{HeaderMap, HeaderValue};

use crate::remote::{self, Failure, Headers, OnReject};
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory, Record, outbound};

pub(crate) struct Factory;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Config {
    url: String,
    #[serde(default)]
    headers: BTreeMap<String, Secret>,
    headers_file: Option<FilePath>,
    #[serde(default)]
    tls: ClientTls,
    #[serde(default)]
    gzip: bool,
    body: Option<Body>,
    timeout: Option<Interval>,
    #[serde(default)]
    on_reject: OnReject,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Body {
    Lines,
    Array,
}

impl EmitterFactory for Factory {
    const KIND: &'static str = "http";
    type Config = Config;

    fn validate(&self, settings: &Settings) -> Result<Config, Error> {
        let config: Config = settings.parse()?;
        remote::validate(
            settings,
            &config.url,
            &config.tls,
            Headers::new(&config.headers, &config.headers_file),
        )
        .map(|()| config)
    }

    fn probe(&self, config: &Config, _: &Context) -> anyhow::Result<()> {
        remote::probe(&config.url)
    }

    fn build(&self, config: &Config, _: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        Ok(Box::new(Http {
            agent: None,
            headers: Headers::new(&config.headers, &config.headers_file)?,
            config: config.clone(),
        }))
    }
}

struct Http {
    config: Config,
    headers: Headers,
    /// Made anew after a failure, which picks up renewed certificates.
    agent: Option<ureq::Agent>,
}

impl Emitter for Http {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let timeout = self.config.timeout.unwrap_or(Interval::seconds(30)).0;
        let agent = self
            .agent
            .take()
            .map_or_else(|| outbound::http_agent(&self.config.tls, timeout), Ok)?;
        let (body, content_type) = match (self.config.body, batch.media_type()) {
            (None | Some(Body::Array), "application/cloudevents+json") => {
                (Body::Array, "application/cloudevents-batch+json")
            }
            (_, other) if !other.ends_with("json") => (Body::Lines, other),
            (Some(Body::Array), _) => (Body::Array, "application/json"),
            _ => (Body::Lines, "application/x-ndjson"),
        };
        let mut headers = self.headers.current()?;
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(content_type));
        headers
            .extend(self.config.gzip.then(|| (CONTENT_ENCODING, HeaderValue::from_static("gzip"))));
        let records: Vec<_> = batch.records().collect();
        remote::deliver(&records, self.config.on_reject, delivery, &mut |records| {
            self.post(&agent, &headers, body, records)
        })?;
        self.agent = Some(agent);
        Ok(())
    }
}

impl Http {
    fn post(
        &self,
        agent: &ureq::Agent,
        headers: &HeaderMap,
        body: Body,
        records: &[Record],
    ) -> Result<(), Failure> {
        let passing = |error: anyhow::Error| Failure::Passing(error, None);
        let request =
            headers.iter().fold(agent.post(&self.config.url), |request, (name, value)| {
                request.header(name, value)
            });
        let bytes = self.encode(body, records).map_err(|error| passing(error.into()))?;
        let mut response = request.send(&bytes).map_err(|error| passing(error.into()))?;
        // Reading to the end lets the connection be used again.
        let _ = response.body_mut().with_config().limit(1 << 20).read_to_vec();
        let (status, answer) =
            (response.status(), format!("the server answers {}", response.status()));
        match status.as_u16() {
            200..300 => Ok(()),
            400 | 413 | 422 => Err(Failure::Rejected(answer)),
            _ => Err(Failure::Passing(
                anyhow!(answer),
                response.headers().get(RETRY_AFTER).and_then(retry_after),
            )),
        }
    }

    fn encode(&self, body: Body, records: &[Record]) -> std::io::Result<Vec<u8>> {
        let payloads: Vec<_> = records.iter().map(|record| record.payload).collect();
        let plain = match body {
            Body::Lines => [&payloads.join(&b'\n')[..], b"\n"].concat(),
            Body::Array => [b"[", &payloads.join(&b',')[..], b"]"].concat(),
        };
        if !self.config.gzip {
            return Ok(plain);
        }
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&plain)?;
        encoder.finish()
    }
}

/// Seconds, or a date.
fn retry_after(value: &HeaderValue) -> Option<Duration> {
    let text = value.to_str().ok()?.trim();
    let until = || {
        jiff::fmt::rfc2822::DateTimeParser::new()
            .parse_timestamp(text)
            .ok()?
            .duration_since(jiff::Timestamp::now())
            .try_into()
            .ok()
    };
    text.parse().ok().map(Duration::from_secs).or_else(until)
}
