//! The `http` emitter: batches of events in POST requests.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::time::Duration;

use anyhow::{anyhow, bail};
use kwitness_config::{ClientTls, Error, FilePath, Interval, Secret, Settings};
use serde::Deserialize;
use ureq::http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER};
use ureq::http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri};

use crate::collector::{self, Headers};
use crate::http_client::{address, http_agent};
use crate::sender::{Failure, OnReject, Sender};
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory, Record, Unchecked};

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
        collector::validate(
            settings,
            &config.url,
            &config.tls,
            Headers::new(&config.url, &config.headers, &config.headers_file),
        )
        .map(|()| config)
    }

    /// Sends a HEAD request, which stores nothing. That tests the connection, TLS and often the
    /// credentials.
    fn probe(&self, config: &Config, _: &Context) -> anyhow::Result<()> {
        let headers =
            Headers::new(&config.url, &config.headers, &config.headers_file)?.current()?;
        let answer = Client::new(config)?
            .exchange(Method::HEAD, &headers, ())
            .map_err(|failure| anyhow!(failure.cause))?;
        let status = answer.status;
        if matches!(status.as_u16(), 401 | 407 | 502..=504) {
            bail!(answer.text);
        }
        let finding = "only a real delivery can show whether it accepts events";
        Err(Unchecked(format!("the server answers HEAD with {status}, but {finding}")).into())
    }

    fn build(&self, config: &Config, _: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        Ok(Box::new(Http {
            client: None,
            headers: Headers::new(&config.url, &config.headers, &config.headers_file)?,
            sender: Sender::new(config.on_reject),
            config: config.clone(),
        }))
    }
}

struct Http {
    config: Config,
    headers: Headers,
    sender: Sender,
    /// Recreated after a failure, so that renewed certificates are picked up.
    client: Option<Client>,
}

impl Emitter for Http {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let client = self.client.take().map_or_else(|| Client::new(&self.config), Ok)?;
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
        self.sender.deliver(batch, delivery, &mut |records| {
            let bytes = encode(body, self.config.gzip, records)
                .map_err(|error| Failure::new(error.to_string()))?;
            let answer = client.exchange(Method::POST, &headers, bytes)?;
            match answer.status.as_u16() {
                200..300 => Ok(()),
                400 | 413 | 422 => Err(Failure::refusal(answer.text)),
                _ => Err(Failure { wait: answer.wait, ..Failure::new(answer.text) }),
            }
        })?;
        self.client = Some(client);
        Ok(())
    }
}

struct Client {
    agent: ureq::Agent,
    url: Uri,
    timeout: Duration,
}

struct Answer {
    status: StatusCode,
    /// A sentence with the status and the start of the body.
    text: String,
    wait: Option<Duration>,
}

impl Client {
    fn new(config: &Config) -> anyhow::Result<Self> {
        let timeout = config.timeout.unwrap_or(Interval::seconds(30)).0;
        Ok(Self { agent: http_agent(&config.tls, timeout)?, url: config.url.parse()?, timeout })
    }

    fn exchange(
        &self,
        method: Method,
        headers: &HeaderMap,
        body: impl ureq::AsSendBody,
    ) -> Result<Answer, Failure> {
        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut()) = (method, self.url.clone());
        *request.headers_mut() = headers.clone();
        let mut response = self.agent.run(request).map_err(|error| {
            let address = address(&self.url);
            Failure::new(match error {
                ureq::Error::Timeout(_) => {
                    format!("{address} has not answered within {:?}", self.timeout)
                }
                other => format!("the request to {address} fails: {}", other.into_io()),
            })
        })?;
        // Read the whole body so that the connection can be reused. If that fails, the status still
        // counts.
        let mut body = Vec::new();
        let _ = response.body_mut().as_reader().take(1 << 20).read_to_end(&mut body);
        let status = response.status();
        let mut text = format!("the server answers {status}");
        if !status.is_success() && !body.trim_ascii().is_empty() {
            let quote = collector::quote(&String::from_utf8_lossy(&body), &self.url, headers);
            text = format!("{text}: {quote}");
        }
        Ok(Answer { status, text, wait: response.headers().get(RETRY_AFTER).and_then(retry_after) })
    }
}

fn encode(body: Body, gzip: bool, records: &[Record]) -> std::io::Result<Vec<u8>> {
    let payloads: Vec<_> = records.iter().map(|record| record.payload).collect();
    let plain = match body {
        Body::Lines => [&payloads.join(&b'\n')[..], b"\n"].concat(),
        Body::Array => [b"[", &payloads.join(&b',')[..], b"]"].concat(),
    };
    if !gzip {
        return Ok(plain);
    }
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(&plain)?;
    encoder.finish()
}

/// Parses a `Retry-After` header, which is a number of seconds or a date.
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
