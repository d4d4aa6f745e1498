// KafkaJS. tests/it/clients.rs says what a driver does.
const { Kafka, Partitioners, logLevel } = require("kafkajs");

const [step, bootstrap, username, password, topic, count] = process.argv.slice(2);
const kafka = new Kafka({
  brokers: [bootstrap],
  sasl: { mechanism: "plain", username, password },
  logLevel: logLevel.NOTHING,
});

const steps = {
  async create() {
    const admin = kafka.admin();
    await admin.connect();
    const topics = [{ topic, numPartitions: 1, replicationFactor: 1 }];
    await admin.createTopics({ topics, waitForLeaders: false });
  },
  async produce() {
    const producer = kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner });
    await producer.connect();
    for (let n = 0; n < Number(count); n++) {
      const [sent] = await producer.send({ topic, messages: [{ value: "x", partition: n % 3 }] });
      console.log(sent.partition, sent.baseOffset);
    }
  },
  async consume() {
    const consumer = kafka.consumer({ groupId: topic, maxWaitTimeInMs: 200 });
    await consumer.connect();
    await consumer.subscribe({ topic, fromBeginning: true });
    let left = Number(count);
    await new Promise((done) => {
      const eachMessage = async ({ partition, message }) => {
        console.log(partition, message.offset);
        if (--left === 0) done();
      };
      consumer.run({ eachMessage });
    });
    await consumer.disconnect();
  },
};

steps[step]().then(() => process.exit(0));
