# The configuration of the replicas. kustomization.yaml turns it into a ConfigMap.
instanceName: ${POD_NAME}
# Time for the Service to stop sending new connections after SIGTERM.
drainDelay: 10s
management:
  listen: 0.0.0.0:9190
virtualClusters:
  - name: prod
    target:
      bootstrapServers: kafka-bootstrap.kafka:9092
    gateways:
      - listen: 0.0.0.0:9192
        advertisedHost: kwitness.${POD_NAMESPACE}.svc
        # The ids of the brokers. The Service in manifests.yaml needs one port for each of them.
        nodeIds: [0-2]
audit:
  journal: {dir: /var/lib/kwitness/journal, maxSize: 8GiB}
  signingKey: /etc/kwitness-key/audit.key
  emitters:
    - metrics: {}
    - kafka: {bootstrapServers: "audit-bootstrap.kafka:9092", replicationFactor: 3}
