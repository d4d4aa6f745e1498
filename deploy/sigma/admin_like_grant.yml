title: Kafka ACL with cluster-wide power created
id: 91afae80-de7d-4940-86e6-ffea99ba9e6e
status: experimental
description: A new ACL allows something on the cluster, or on every resource of a type.
tags: [attack.privilege-escalation, attack.t1098]
logsource: {product: kwitness}
detection:
  selection:
    event: AdminChange
    action: createAcl
    adminLike: true
    outcome: [success, unknown]
  condition: selection
falsepositives: [A new administrator]
level: high
