import java.util.ArrayList;
import java.util.List;
import java.util.Properties;
import java.util.Random;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.clients.producer.RecordMetadata;

/**
 * Usage: Produce TOPIC COUNT PAUSE_MS CODEC... Writes COUNT records with each codec and prints the
 * acknowledged ones. With a transactional.id, each codec's records are one transaction.
 */
public final class Produce {
    private Produce() {
    }

    public static void main(String[] args) throws Exception {
        Properties properties = Common.properties();
        for (int i = 3; i < args.length; i++) {
            properties.put("compression.type", args[i]);
            try (KafkaProducer<byte[], byte[]> producer = new KafkaProducer<>(properties)) {
                boolean transactional = properties.containsKey("transactional.id");
                if (transactional) {
                    producer.initTransactions();
                    producer.beginTransaction();
                }
                send(producer, args[0], Integer.parseInt(args[1]), Long.parseLong(args[2]), new Random(i));
                if (transactional) {
                    producer.commitTransaction();
                }
            }
        }
    }

    private static void send(KafkaProducer<byte[], byte[]> producer, String topic, int count, long pause, Random random)
            throws Exception {
        int partitions = producer.partitionsFor(topic).size();
        List<byte[]> values = new ArrayList<>();
        List<Future<RecordMetadata>> acks = new ArrayList<>();
        for (int i = 0; i < count; i++) {
            byte[] value = new byte[1 + random.nextInt(2000)];
            for (int j = 0; j < value.length; j += 3) {
                value[j] = (byte) random.nextInt();
            }
            values.add(value);
            acks.add(producer.send(new ProducerRecord<>(topic, i % partitions, null, value)));
            Thread.sleep(pause);
        }
        for (int i = 0; i < count; i++) {
            RecordMetadata ack = acks.get(i).get();
            Common.print(ack.partition(), ack.offset(), values.get(i));
        }
    }
}
