//! The `otlp` emitter: OpenTelemetry logs over gRPC.

mod config;
mod connection;

use anyhow::anyhow;
use kwitness_config::{Error, Settings};
use kwitness_events::{EventStatus, Fields, Kind, Timestamp};
use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs, SeverityNumber};
use opentelemetry_proto::tonic::resource::v1::Resource;

use self::config::Config;
use self::connection::Connection;
use crate::collector::{self, Headers};
use crate::sender::Sender;
use crate::{Batch, Context, Delivery, Emitter, EmitterFactory, Record, Unchecked};

pub(crate) struct Factory;

impl EmitterFactory for Factory {
    const KIND: &'static str = "otlp";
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

    /// Sends an empty export request, which tests the connection, TLS, the credentials and the logs
    /// service.
    fn probe(&self, config: &Config, _: &Context) -> anyhow::Result<()> {
        let headers =
            Headers::new(&config.url, &config.headers, &config.headers_file)?.current()?;
        match Connection::open(config)?.export(&headers, ExportLogsServiceRequest::default()) {
            Err(failure) if failure.is_refusal => {
                let cause = failure.cause;
                let finding =
                    "the collector refuses an empty test export, but may accept real events";
                Err(Unchecked(format!("{finding}: {cause}")).into())
            }
            outcome => outcome.map_err(|failure| anyhow!(failure.cause)),
        }
    }

    fn build(&self, config: &Config, context: &Context) -> anyhow::Result<Box<dyn Emitter>> {
        let attributes = [
            ("service.name", "kwitness"),
            ("service.version", env!("CARGO_PKG_VERSION")),
            ("service.instance.id", &context.instance),
        ];
        Ok(Box::new(Otlp {
            headers: Headers::new(&config.url, &config.headers, &config.headers_file)?,
            resource: Resource {
                attributes: attributes.map(attribute).into(),
                ..Resource::default()
            },
            config: config.clone(),
            sender: Sender::new(config.on_reject),
            connection: None,
        }))
    }
}

struct Otlp {
    config: Config,
    headers: Headers,
    resource: Resource,
    sender: Sender,
    /// Created on the emitter's own thread, and recreated after a failure so that renewed
    /// certificates are picked up.
    connection: Option<Connection>,
}

impl Emitter for Otlp {
    fn emit(&mut self, batch: &Batch, delivery: &Delivery) -> anyhow::Result<()> {
        let mut connection =
            self.connection.take().map_or_else(|| Connection::open(&self.config), Ok)?;
        let headers = self.headers.current()?;
        self.sender.deliver(batch, delivery, &mut |records| {
            connection.export(&headers, request(&self.resource, records))
        })?;
        self.connection = Some(connection);
        Ok(())
    }
}

fn request(resource: &Resource, records: &[Record]) -> ExportLogsServiceRequest {
    let scope =
        InstrumentationScope { name: "kwitness.audit".into(), ..InstrumentationScope::default() };
    let logs = ScopeLogs {
        scope: Some(scope),
        log_records: records.iter().map(log_record).collect(),
        ..ScopeLogs::default()
    };
    let logs = ResourceLogs {
        resource: Some(resource.clone()),
        scope_logs: vec![logs],
        ..ResourceLogs::default()
    };
    ExportLogsServiceRequest { resource_logs: vec![logs] }
}

fn log_record(record: &Record) -> LogRecord {
    let fields = Fields::parse(record.json).unwrap_or_default();
    let nanos = |time: Timestamp| time.micros().unsigned_abs().saturating_mul(1000);
    let (severity, severity_text) = match Kind::status_of(&fields.event) {
        EventStatus::Failure | EventStatus::DataLoss => (SeverityNumber::Warn, "WARN"),
        EventStatus::FromOutcome
        | EventStatus::FromErrorCode
        | EventStatus::Pending
        | EventStatus::NotServed => (SeverityNumber::Info, "INFO"),
    };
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
