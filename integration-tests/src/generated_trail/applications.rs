//! The producers and consumers of the simulated cluster. With the ten operators of `incidents.rs`
//! they are 200 principals.

use fastrand::Rng;

use super::client::Client;
use super::cluster::{BROKERS, Topic};
use super::connection::{Connection, Role};
use super::random::Draw;

const SECOND_PRODUCERS: usize = 10;
const CONSUMER_GROUPS: usize = 130;

/// One connection for each instance of an application and each broker that it needs.
pub(super) fn connections(topics: &[Topic], rng: &mut Rng) -> Vec<Connection> {
    let by_size: Vec<usize> = (0..topics.len())
        .flat_map(|topic| std::iter::repeat_n(topic, topics[topic].partitions.len()))
        .collect();
    let mut applications: Vec<_> = (0..topics.len()).map(|topic| (topic, Role::Producer)).collect();
    applications.extend((0..SECOND_PRODUCERS).map(|n| (n * 5 + 1, Role::SecondProducer)));
    // Every topic has a consumer, and the larger ones have more.
    applications.extend((0..CONSUMER_GROUPS).map(|n| {
        (if n < topics.len() { n } else { by_size[rng.usize(..by_size.len())] }, Role::Consumer)
    }));

    let mut connections = Vec::new();
    for (number, (topic, role)) in applications.into_iter().enumerate() {
        let Topic { name, partitions, .. } = &topics[topic];
        let verb = if role == Role::Consumer { "reader" } else { "writer" };
        let mut client = Client::new(&format!("{}-{verb}-{number}", name.replace('.', "-")), rng);
        let is_batch_job = role == Role::Consumer && rng.chance(0.1);
        let instances = if role == Role::Consumer { rng.usize(1..=3) } else { 1 };
        for instance in 0..instances {
            client.redeploy(rng);
            for broker in 0..BROKERS {
                let assigned: Vec<_> = (0..partitions.len())
                    .filter(|index| index * instances / partitions.len() == instance)
                    .filter(|&index| partitions[index].leader == broker)
                    .collect();
                if !assigned.is_empty() {
                    let target = (topic, broker, assigned);
                    connections.push(Connection::new(
                        client.clone(),
                        role,
                        target,
                        is_batch_job,
                        rng,
                    ));
                }
            }
        }
    }
    connections
}
