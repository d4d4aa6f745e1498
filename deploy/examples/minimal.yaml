# One cluster, events on stdout, metrics on 127.0.0.1:9190. Clients connect to 127.0.0.1:9192.
virtualClusters:
  - name: local
    target:
      bootstrapServers: localhost:9092
