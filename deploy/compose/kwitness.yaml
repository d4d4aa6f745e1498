# The configuration of the kwitness service in docker-compose.yml.
instanceName: compose
management:
  listen: 0.0.0.0:9190
virtualClusters:
  - name: local
    target:
      bootstrapServers: ${KAFKA_BOOTSTRAP}
    gateways:
      - listen: 0.0.0.0:9192
        advertisedHost: localhost
        nodeIds: [1]
audit:
  journal: {dir: /var/lib/kwitness/journal, maxSize: 1GiB}
  emitters:
    - log: {to: stdout}
    - metrics: {}
    - kafka: {bootstrapServers: "${KAFKA_BOOTSTRAP}"}
