//! Sends a real broker generated sequences of well-formed but unusual requests through the proxy,
//! and holds the trail against the broker's own partition logs and authorizer log.
//!
//! A run is a series of rounds on one broker. Each round has new topics, new groups and a new proxy,
//! so the proxy's caches start cold and a round can be replayed alone. `round` plays one, `requests`
//! makes its requests, and `checks` says what must hold afterwards.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `UNUSUAL_SEED` | The seed |
//! | `UNUSUAL_SECONDS` | Goes on with further rounds until this time has passed |
//! | `UNUSUAL_ROUND` | Plays only this round |
//!
//! The seed fixes every choice of the generator. The ids that the broker hands out, and its timing,
//! differ from run to run.

mod broker_logs;
mod checks;
mod client;
mod cluster;
mod logins;
mod memory;
mod message;
mod policy;
mod records;
mod report;
mod requests;
mod round;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use self::cluster::Cluster;
use self::report::Report;

/// Enough to send every version of every API twice, under each kind of proxy.
const ROUNDS: u64 = 10;

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

#[test]
#[ignore = "needs real Kafka 4"]
fn the_trail_stays_true_and_the_policy_holds_under_generated_requests() {
    let seed = variable("UNUSUAL_SEED").unwrap_or(1);
    let duration = Duration::from_secs(variable("UNUSUAL_SECONDS").unwrap_or(0));
    let only_round = variable("UNUSUAL_ROUND");
    let cluster = Cluster::start();
    let (mut report, began) = (Report::new(seed), Instant::now());
    let numbers: Box<dyn Iterator<Item = u64>> = match only_round {
        Some(number) => Box::new([number].into_iter()),
        None => Box::new((0..).take_while(|number| *number < ROUNDS || began.elapsed() < duration)),
    };
    for number in numbers {
        // A round that cannot be finished, as when the broker dies, must also be replayable.
        let round = catch_unwind(AssertUnwindSafe(|| round::play(&cluster, seed, number)))
            .unwrap_or_else(|_| panic!("replay with UNUSUAL_SEED={seed} UNUSUAL_ROUND={number}"));
        report.add(&round, checks::run(&round));
    }
    println!("{}", report.summary(began.elapsed()));
    report.assert_no_faults();
    if only_round.is_none() {
        report.assert_thorough();
    }
}
