import org.apache.kafka.clients.consumer.KafkaConsumer;

/** Usage: Describe TOPIC. Fails unless a consumer may ask for the topic's partitions. */
public final class Describe {
    private Describe() {
    }

    public static void main(String[] args) throws Exception {
        try (KafkaConsumer<byte[], byte[]> consumer = new KafkaConsumer<>(Common.properties())) {
            consumer.partitionsFor(args[0]);
        }
    }
}
