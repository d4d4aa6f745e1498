# Every event goes to the archive, and summaries go to a topic that the SIEM reads.
version: 1
instanceName: ${HOSTNAME}             # each replica needs a name of its own
drainDelay: 10s                       # time for the load balancer to see /readyz fail
management:
  listen: 0.0.0.0:9190
virtualClusters:
  - name: prod
    target:
      bootstrapServers: [kafka-1:9092, kafka-2:9092, kafka-3:9092]
    gateways:
      - listen: 0.0.0.0:9192
        advertisedHost: kafka-proxy.example.com
        brokerPorts: 9193-9224
        proxyProtocol: {trusted: [10.0.0.2, 10.0.0.3]}   # the load balancers
audit:
  journal: {dir: /var/lib/kwitness/journal, maxSize: 10GiB}
  signingKey: audit.key               # from `kwitness keygen audit.key`
  whenFull: block
  rules:
    - {events: [Read, Write], resourceNames: ["logs-*"], level: none}
  emitters:
    - archive:
        to: /var/lib/kwitness/archive   # or s3://BUCKET/PREFIX
        flushEvery: 5m
    - metrics: {}
    - kafka:
        bootstrapServers: audit-1:9093,audit-2:9093
        topic: kwitness-audit
        summarize: 5m
        partitions: 6
        replicationFactor: 3
        topicConfig: {min.insync.replicas: 2}
        properties:
          compression.type: lz4
          security.protocol: SASL_SSL
          sasl.mechanism: SCRAM-SHA-512
          sasl.username: kwitness
          sasl.password: ${AUDIT_PASSWORD}
