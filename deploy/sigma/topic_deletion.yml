title: Kafka topic deleted
id: bfd4070a-c641-4241-bb75-9d45fb1c71a1
status: experimental
description: A client deleted a topic, or asked to delete one and the outcome is unknown.
tags: [attack.impact, attack.t1485]
logsource: {product: kwitness}
detection:
  selection:
    event: AdminChange
    action: deleteTopic
    outcome: [success, unknown]
  condition: selection
falsepositives: [Planned clean-ups]
level: medium
