//! The `otlp` emitter: OpenTelemetry logs over gRPC.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::anyhow;
use kwitness_config::{ClientTls, Error, FilePath, Interval, Secret, Settings};
use kwitness_events::{Fields, Timestamp};
use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::collector::logs::v1::logs_service_client::LogsServiceClient;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs, SeverityNumber};
use opentelemetry_proto::tonic::resource::v1::Resource;
use serde::Deserialize;
use tokio::runtime::Runtime;
use tonic::codec::CompressionEncoding;
use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity};
use tonic::{Code, Request};
use tonic_types::StatusExt;

use crate::remote::{self, Failure, Headers, OnReject};
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory, Record};

pub(crate) struct Factory;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Config {
    #[serde(alias = "endpoint")]
    url: String,
    #[serde(default)]
    headers: BTreeMap<String, Secret>,
    headers_file: Option<FilePath>,
    #[serde(default)]
    tls: ClientTls,
    #[serde(default)]
    gzip: bool,
    timeout: Option<Interval>,
    #[serde(default)]
    on_reject: OnReject,
}

impl EmitterFactory for Factory {
    const KIND: &'static str = "otlp";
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

    fn build(&self, config: &Config, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        let attributes = [
            ("service.name", "kwitness"),
            ("service.version", env!("CARGO_PKG_VERSION")),
            ("service.instance.id", &context.instance),
        ];
        Ok(Box::new(Otlp {
            headers: Headers::new(&config.headers, &config.headers_file)?,
            resource: Resource {
                attributes: attributes.map(attribute).into(),
                ..Resource::default()
            },
            config: config.clone(),
            connection: None,
        }))
    }
}

struct Otlp {
    config: Config,
    headers: Headers,
    resource: Resource,
    /// Made on the emitter's own thread, and anew after a failure.
    connection: Option<(LogsServiceClient<Channel>, Runtime)>,
}

impl Emitter for Otlp {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let (mut client, runtime) = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        let (headers, records) = (
            MetadataMap::from_headers(self.headers.current()?),
            batch.records().collect::<Vec<_>>(),
        );
        remote::deliver(&records, self.config.on_reject, delivery, &mut |records| {
            let request =
                Request::from_parts(headers.clone(), Default::default(), self.request(records));
            match runtime.block_on(client.export(request)) {
                Ok(response) => match response
                    .into_inner()
                    .partial_success
                    .filter(|partial| partial.rejected_log_records > 0)
                {
                    // It does not say which. Halving finds them, at the price of repeats.
                    Some(partial) => Err(Failure::Rejected(format!(
                        "the collector rejects the event: {}",
                        partial.error_message
                    ))),
                    None => Ok(()),
                },
                Err(status) => Err(failure(&status)),
            }
        })?;
        self.connection = Some((client, runtime));
        Ok(())
    }
}

impl Otlp {
    fn connect(&self) -> anyhow::Result<(LogsServiceClient<Channel>, Runtime)> {
        let Config { url, tls, timeout, gzip, .. } = &self.config;
        let (runtime, timeout) = (
            tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            timeout.unwrap_or(Interval::seconds(30)).0,
        );
        let mut endpoint = Channel::from_shared(url.clone())?
            .timeout(timeout)
            .connect_timeout(timeout.min(Duration::from_secs(5)));
        if url.starts_with("https") {
            let mut config = match tls.cas()? {
                Some(cas) => {
                    ClientTlsConfig::new().ca_certificate(Certificate::from_pem(cas.pem()))
                }
                None => ClientTlsConfig::new().with_native_roots(),
            };
            if let Some(identity) = tls.identity()? {
                config =
                    config.identity(Identity::from_pem(identity.chain.pem(), identity.key_pem()));
            }
            endpoint = endpoint.tls_config(config.timeout(timeout))?;
        }
        let client = LogsServiceClient::new(runtime.block_on(endpoint.connect())?);
        Ok((
            if *gzip { client.send_compressed(CompressionEncoding::Gzip) } else { client },
            runtime,
        ))
    }

    fn request(&self, records: &[Record]) -> ExportLogsServiceRequest {
        let scope = InstrumentationScope {
            name: "kwitness.audit".into(),
            ..InstrumentationScope::default()
        };
        let logs = ScopeLogs {
            scope: Some(scope),
            log_records: records.iter().map(log_record).collect(),
            ..ScopeLogs::default()
        };
        let logs = ResourceLogs {
            resource: Some(self.resource.clone()),
            scope_logs: vec![logs],
            ..ResourceLogs::default()
        };
        ExportLogsServiceRequest { resource_logs: vec![logs] }
    }
}

fn failure(status: &tonic::Status) -> Failure {
    let answer = format!("the collector answers {:?}: {}", status.code(), status.message());
    let wait = status.get_details_retry_info().and_then(|info| info.retry_delay);
    match status.code() {
        Code::InvalidArgument => Failure::Rejected(answer),
        Code::ResourceExhausted
            if wait.is_none() && status.message().contains("larger than max") =>
        {
            Failure::Rejected(answer)
        }
        _ => Failure::Passing(anyhow!(answer), wait),
    }
}

fn log_record(record: &Record) -> LogRecord {
    let fields = Fields::parse(record.json).unwrap_or_default();
    let nanos = |time: Timestamp| time.micros().unsigned_abs().saturating_mul(1000);
    let is_warning = fields.event.ends_with("Failure")
        || matches!(&*fields.event, "OperationDenied" | "ProtocolViolation" | "EventsDropped");
    let (severity, severity_text) =
        if is_warning { (SeverityNumber::Warn, "WARN") } else { (SeverityNumber::Info, "INFO") };
    let attributes = [
        ("log.record.uid", &*format!("{}-{}", &*fields.process_uuid, fields.seq)),
        ("session.id", &fields.session_id),
        ("user.name", &fields.principal),
        ("messaging.client.id", &fields.client_id),
        ("messaging.destination.name", fields.topic().unwrap_or_default()),
        ("kwitness.virtual_cluster", &fields.virtual_cluster),
    ]
    .map(|(key, value)| Some(attribute((key, value))).filter(|_| !value.is_empty()));
    LogRecord {
        time_unix_nano: fields.timestamp.parse().map_or(0, nanos),
        observed_time_unix_nano: nanos(Timestamp::now()),
        severity_number: severity.into(),
        severity_text: severity_text.into(),
        event_name: format!("kwitness.{}", &*fields.event),
        // As text, the line keeps its bytes, and so can still be verified.
        body: Some(text(&String::from_utf8_lossy(record.payload))),
        attributes: attributes.into_iter().flatten().collect(),
        ..LogRecord::default()
    }
}

fn attribute((key, value): (&str, &str)) -> KeyValue {
    KeyValue { key: key.into(), value: Some(text(value)), ..KeyValue::default() }
}

fn text(value: &str) -> AnyValue {
    AnyValue { value: Some(any_value::Value::StringValue(value.into())) }
}
