//! `kwitness demo`: runs the real proxy and real clients against librdkafka's mock cluster.

use std::io::IsTerminal;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use kwitness_config::Source;
use kwitness_emitters::Registry;
use kwitness_emitters::kafka::DEFAULT_TOPIC;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

use super::output::print_stderr;
use super::runtime::{StopSignals, block_on};
use crate::plan::Plan;
use crate::server::Server;

const PAYMENTS: usize = 10;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Exit after the sample traffic
    #[arg(long)]
    once: bool,
    /// The format of the events: json, text, ocsf or cloudevents [default: text on a terminal, else json]
    #[arg(long)]
    format: Option<String>,
}

pub(super) fn demo(args: Args, registry: &Registry) -> anyhow::Result<()> {
    let cluster = MockCluster::new(3).context("cannot start the embedded cluster")?;
    for topic in ["payments", "salaries", DEFAULT_TOPIC] {
        cluster.create_topic(topic, 1, 3)?;
    }
    cluster
        .topic_error("salaries", RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED)?;
    let (brokers, management) = (cluster.bootstrap_servers(), free_ports()?);
    let gateway = format!("127.0.0.1:{}", management + 2);
    let format =
        serde_json::json!(args.format.as_deref().unwrap_or(if std::io::stdout().is_terminal() {
            "text"
        } else {
            "json"
        }));
    let config = format!(
        "instanceName: demo
management: {{listen: '127.0.0.1:{management}'}}
virtualClusters:
  - name: demo
    target: {{bootstrapServers: '{brokers}'}}
    gateways: [{{listen: '{gateway}', nodeIds: [1-3]}}]
audit:
  emitters: [log: {{format: {format}}}, metrics, kafka: {{bootstrapServers: '{brokers}'}}]
"
    );
    let plan = Plan::load(&Source::text(config), registry, None)?;

    block_on(async {
        let mut stop = StopSignals::listen()?;
        let server = Server::start(plan).await?;
        let address = gateway.clone();
        let traffic = tokio::task::spawn_blocking(move || sample_traffic(&address)).await?;
        if traffic.is_ok() && !args.once {
            server.flush().await;
            let program = std::env::args().next().unwrap_or_default();
            print_stderr(format_args!(
                "
The demo is running. Every request through it shows above. Press Ctrl-C to stop.

  Kafka, through kwitness   {gateway}
  Metrics                   http://127.0.0.1:{management}/metrics

Try, in another terminal:

  curl -s http://127.0.0.1:{management}/metrics | grep audit_events
  echo hello | kcat -b {gateway} -t payments -P
  {program} query --topic payments --summary kafka://{gateway}/{DEFAULT_TOPIC}
"
            ));
            stop.received().await;
        }
        server.stop().await;
        traffic
    })
}

/// The first of six free ports in a row: the default ones, unless they are taken.
fn free_ports() -> anyhow::Result<u16> {
    let is_free = |first: &u16| {
        (*first..first + 6).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
    };
    (9190..9990).step_by(10).find(is_free).context("no six free ports between 9190 and 9990")
}

fn sample_traffic(gateway: &str) -> anyhow::Result<()> {
    let client = |id: &str| {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", gateway)
            .set("client.id", id)
            .set("enable.metrics.push", "false");
        config
    };

    print_stderr(format_args!("-- checkout writes {PAYMENTS} records to payments"));
    let producer: BaseProducer = client("checkout").create()?;
    for number in 1..=PAYMENTS {
        let payment = format!("payment {number}");
        producer
            .send(BaseRecord::<(), _>::to("payments").payload(&payment))
            .map_err(|(error, _)| error)?;
    }
    producer.flush(TIMEOUT)?;
    drop(producer);

    print_stderr(format_args!("-- billing reads them, then asks for salaries and is denied"));
    let consumer: BaseConsumer =
        client("billing").set("group.id", "billing").set("enable.auto.commit", "false").create()?;
    let mut partitions = TopicPartitionList::new();
    partitions.add_partition_offset("payments", 0, Offset::Beginning)?;
    consumer.assign(&partitions)?;
    let (mut received, deadline) = (0, Instant::now() + TIMEOUT);
    while received < PAYMENTS {
        ensure!(
            Instant::now() < deadline,
            "the sample consumer got only {received} of {PAYMENTS} records"
        );
        received += usize::from(consumer.poll(Duration::from_millis(100)).transpose()?.is_some());
    }
    consumer.fetch_metadata(Some("salaries"), TIMEOUT)?;
    Ok(())
}
