//! `kwitness demo`: runs the real proxy, console and clients against librdkafka's mock cluster.

mod story;

use std::io::IsTerminal;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::Context;
use kwitness_config::Source;
use kwitness_config::material::signing;
use kwitness_console::Trail;
use kwitness_emitters::Registry;
use kwitness_emitters::kafka::DEFAULT_TOPIC;
use rdkafka::mocking::MockCluster;
use serde_json::json;

use self::story::Story;
use super::console::Site;
use super::output::print_stderr;
use super::runtime::{StopSignals, block_on};
use crate::login::{self, Users};
use crate::plan::Plan;
use crate::server::Server;

/// From the first port on: management, the console, and two gateways with three brokers each.
const PORTS: u16 = 10;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Exit after the sample traffic
    #[arg(long)]
    once: bool,
    /// The format of the events: json, text, ocsf or cloudevents [default: text on a terminal, else json]
    #[arg(long)]
    format: Option<String>,
    /// Keep the archive and its key in this folder [default: a temporary one]
    #[arg(long, value_name = "FOLDER")]
    dir: Option<PathBuf>,
}

pub(super) fn demo(args: Args, registry: &Registry) -> anyhow::Result<()> {
    let cluster = MockCluster::new(3).context("cannot start the embedded cluster")?;
    for (topic, partitions) in story::TOPICS.into_iter().chain([(DEFAULT_TOPIC, 1)]) {
        cluster.create_topic(topic, partitions, 3)?;
    }
    let temporary = tempfile::Builder::new()
        .prefix("kwitness-demo-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let (dir, first_port) = (args.dir.as_deref().unwrap_or(temporary.path()), free_ports()?);
    let [management, gateway, login_gateway] =
        [0, 2, 6].map(|offset| format!("127.0.0.1:{}", first_port + offset));
    let story = Story { gateway: login_gateway, password: hex::encode(login::random::<16>()) };
    let [archive, key, public_key] =
        ["archive", "audit.key", "audit.key.pub"].map(|name| dir.join(name));
    let users = temporary.path().join("users.yaml");
    prepare(&archive, &key, (&users, &story.password))
        .with_context(|| format!("cannot write to {}", dir.display()))?;

    let format = args.format.as_deref().unwrap_or(if std::io::stdout().is_terminal() {
        "text"
    } else {
        "json"
    });
    let (brokers, text) = (cluster.bootstrap_servers(), |path: &Path| {
        path.display().to_string().replace("${", "$${")
    });
    let config = json!({
        "instanceName": "demo",
        "management": {"listen": management},
        "virtualClusters": [{
            "name": "demo",
            "target": {"bootstrapServers": brokers},
            "gateways": [
                {"listen": gateway, "nodeIds": ["1-3"]},
                {"listen": story.gateway, "nodeIds": ["1-3"], "sasl": {"mechanisms": [story::MECHANISM], "usersFile": text(&users)}},
            ],
            "authorization": {
                "allowRules": [{"principals": "*", "resourceNames": "*"}],
                "denyRules": [{"principals": "*", "resourceNames": "salaries"}],
            },
        }],
        "audit": {
            "journal": {"dir": text(&dir.join("journal"))},
            "signingKey": text(&key),
            "checkpointInterval": "1s",
            "emitters": [
                {"log": {"format": format}},
                "metrics",
                {"archive": {"to": text(&archive), "flushEvery": "1s"}},
                {"kafka": {"bootstrapServers": brokers}},
            ],
        },
    });
    let plan = Plan::load(&Source::text(config.to_string()), registry, None)?;
    let trail = Trail {
        sources: vec![kwitness_trail::source::Source::Path(archive.clone())],
        keys: vec![signing::public_key(&public_key)?],
        source_arguments: vec![archive.display().to_string()],
        key_arguments: vec!["--key".into(), public_key.display().to_string()],
        ..Trail::default()
    };

    block_on(async {
        let mut stop = StopSignals::listen()?;
        let server = Server::start(plan).await?;
        let played = tokio::task::spawn_blocking(move || story.play()).await?;
        if played.is_ok() && !args.once {
            server.flush().await;
            let console = Site::on_loopback(first_port + 1).serve(trail)?;
            let (program, archive, public_key) = (
                std::env::args().next().unwrap_or_default(),
                archive.display(),
                public_key.display(),
            );
            print_stderr(format_args!(
                "
The demo is running. Every request through it shows above. Press Ctrl-C to stop.

  The console               {console}
  Kafka, through kwitness   {gateway}
  Metrics                   http://{management}/metrics

Open the console, and find out who read the topic customers. Or try, in another terminal:

  echo hello | kcat -b {gateway} -t payments -P
  {program} query --topic customers --summary {archive}
  {program} verify --key {public_key} {archive}
"
            ));
            stop.received().await;
        }
        server.stop().await;
        played
    })
}

fn prepare(
    archive: &Path,
    key: &Path,
    (users_file, password): (&Path, &str),
) -> std::io::Result<()> {
    std::fs::create_dir_all(archive)?;
    if !key.exists() {
        signing::generate(key)?;
    }
    let mut users = Users::empty();
    for user in story::USERS {
        users.set(user, password);
    }
    std::fs::write(users_file, users.to_yaml())
}

/// The first of the free ports in a row: the default ones, unless they are taken.
fn free_ports() -> anyhow::Result<u16> {
    let is_free = |first: &u16| {
        (*first..first + PORTS).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
    };
    (9190..9990)
        .step_by(PORTS.into())
        .find(is_free)
        .context("no ten free ports between 9190 and 9990")
}
