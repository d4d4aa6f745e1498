"""kafka-python. tests/it/clients.rs says what a driver does."""

import sys
from itertools import islice

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.admin import NewTopic

step, bootstrap, user, password, topic, count = sys.argv[1:]
settings = {
    "bootstrap_servers": bootstrap,
    "security_protocol": "SASL_PLAINTEXT",
    "sasl_mechanism": "PLAIN",
    "sasl_plain_username": user,
    "sasl_plain_password": password,
}

if step == "create":
    KafkaAdminClient(**settings).create_topics([NewTopic(topic, 1, 1)])
elif step == "produce":
    producer = KafkaProducer(max_block_ms=20000, **settings)
    for sent in [producer.send(topic, b"x", partition=n % 3) for n in range(int(count))]:
        print(sent.get().partition, sent.get().offset)
else:
    consumer = KafkaConsumer(topic, group_id=topic, auto_offset_reset="earliest", **settings)
    for record in islice(consumer, int(count)):
        print(record.partition, record.offset)
    consumer.close()
