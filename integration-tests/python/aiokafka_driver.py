"""aiokafka. tests/it/clients.rs says what a driver does."""

import asyncio
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

step, bootstrap, user, password, topic, count = sys.argv[1:]
settings = {
    "bootstrap_servers": bootstrap,
    "security_protocol": "SASL_PLAINTEXT",
    "sasl_plain_username": user,
    "sasl_plain_password": password,
}


async def main():
    if step == "create":
        admin = AIOKafkaAdminClient(**settings)
        await admin.start()
        await admin.create_topics([NewTopic(topic, 1, 1)])
        await admin.close()
    elif step == "produce":
        async with AIOKafkaProducer(**settings) as producer:
            for n in range(int(count)):
                sent = await producer.send_and_wait(topic, b"x", partition=n % 3)
                print(sent.partition, sent.offset)
    else:
        group = {"group_id": topic, "auto_offset_reset": "earliest"}
        async with AIOKafkaConsumer(topic, **group, **settings) as consumer:
            for _ in range(int(count)):
                record = await consumer.getone()
                print(record.partition, record.offset)


asyncio.run(main())
