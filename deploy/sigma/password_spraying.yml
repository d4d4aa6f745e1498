title: Kafka login failed
id: d694120d-1f41-4bc7-b609-80852ef657de
name: kafka_login_failed
status: experimental
description: A SASL login failed. The correlation rule below counts these events.
tags: [attack.credential-access]
logsource: {product: kwitness}
detection:
  selection:
    event: ClientSaslAuthFailure
  condition: selection
falsepositives: [A mistyped password]
level: informational
---
title: Password spraying against Kafka
id: 28ad3330-223e-416b-8751-786506b57745
status: experimental
description: One address failed to log in under five or more names within ten minutes.
tags: [attack.credential-access, attack.t1110.003]
correlation:
  type: value_count
  rules: [kafka_login_failed]
  group-by: [peerIp]
  timespan: 10m
  condition: {field: attemptedAuthorizedId, gte: 5}
level: high
