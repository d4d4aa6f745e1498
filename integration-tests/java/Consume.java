import java.time.Duration;
import java.util.List;
import java.util.Properties;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;

/** Usage: Consume TOPIC COUNT. Reads COUNT records as a member of a group, prints them and commits. */
public final class Consume {
    private Consume() {
    }

    public static void main(String[] args) throws Exception {
        Properties properties = Common.properties();
        properties.put("auto.offset.reset", "earliest");
        try (KafkaConsumer<byte[], byte[]> consumer = new KafkaConsumer<>(properties)) {
            consumer.subscribe(List.of(args[0]));
            int left = Integer.parseInt(args[1]);
            while (left > 0) {
                for (ConsumerRecord<byte[], byte[]> record : consumer.poll(Duration.ofMillis(200))) {
                    Common.print(record);
                    left--;
                }
            }
            consumer.commitSync();
        }
    }
}
