title: Kafka retention cut to under an hour
id: 81e7f8ca-689b-4c17-9bcd-300f2f9aac38
status: experimental
description: A client set a retention of under an hour, which makes the broker delete older records. This rule needs the audit level `request` or higher.
tags: [attack.impact, attack.t1485]
logsource: {product: kwitness}
detection:
  selection:
    event: AdminChange
    action: alterConfig
    outcome: [success, unknown]
    retentionMs|gte: 0
    retentionMs|lt: 3600000
  rehearsal:
    validateOnly|exists: true
  condition: selection and not rehearsal
falsepositives: [A topic that is emptied on purpose]
level: high
