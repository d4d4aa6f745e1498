use kwitness_config::Source;
use kwitness_events::Op::{self, *};
use kwitness_events::ResourceType::{Cluster, Topic};

use super::{Policy, Subject};
use crate::api::Alternative;

const POLICY: &str = "
virtualClusters:
  - name: v
    target: {bootstrapServers: 'b:1'}
    authorization:
      denyRules:
        - {name: no-deletes, ops: [DELETE], resourceTypes: [Topic], resourceNames: ['payments-*']}
        - {name: not-mallory, principals: ['User:mallory'], ops: [Read]}
      allowRules:
        - {name: ops, groups: [ops], ops: [ALL]}
        - {name: writers, principals: ['User:svc-*'], ops: [write, AlterConfigs], resourceTypes: Topic}
        - {peers: [10.0.0.0/8], ops: [READ]}
";

#[test]
fn deny_rules_come_first_then_allow_rules_then_denial() {
    let config = Source::text(POLICY).load().unwrap().config;
    let policy = Policy::new(config.virtual_clusters[0].authorization.as_ref().unwrap(), "v");
    let ops = ["ops".to_owned()];
    let subject =
        |principal, groups, peer: &str| Subject { principal, groups, peer: peer.parse().unwrap() };
    let (operator, service) =
        (subject(Some("User:ann"), &ops, "::1"), subject(Some("User:svc-a"), &[], "::1"));
    let inside = |principal| subject(principal, &[], "::ffff:10.1.2.3");
    let cases: [(Subject, Op, &str, bool, Option<&str>); 11] = [
        (operator, Delete, "logs", true, Some("ops")),
        (operator, Delete, "payments-eu", false, Some("no-deletes")),
        (operator, Describe, "payments-eu", true, Some("ops")),
        (service, Describe, "t", true, Some("writers")),
        (service, DescribeConfigs, "t", true, Some("writers")),
        (service, Read, "t", false, None),
        (inside(Some("User:bob")), Read, "t", true, Some("allowRules[2]")),
        (inside(Some("User:mallory")), Read, "t", false, Some("not-mallory")),
        (inside(None), Read, "t", false, Some("not-mallory")),
        (inside(Some("DelegationToken:7")), Read, "t", false, Some("not-mallory")),
        (inside(None), Write, "t", false, None),
    ];
    for (index, (subject, op, topic, is_allowed, rule)) in cases.into_iter().enumerate() {
        let ruling = policy.evaluate(subject, op, Topic, topic, Some(Alternative::OnCluster(op)));
        assert_eq!((ruling.is_allowed, ruling.rule.as_deref()), (is_allowed, rule), "case {index}");
    }
    let is_idempotent = |subject| {
        policy
            .evaluate(
                subject,
                IdempotentWrite,
                Cluster,
                "kafka-cluster",
                Some(Alternative::WriteOnAnyTopic),
            )
            .is_allowed
    };
    assert!(is_idempotent(service) && !is_idempotent(inside(Some("User:bob"))));
}
