import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.Base64;
import java.util.Properties;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/** What the test clients share. Each reads its client properties from standard input. */
final class Common {
    private Common() {
    }

    static Properties properties() throws IOException {
        Properties properties = new Properties();
        for (String part : new String[] {"key", "value"}) {
            properties.put(part + ".serializer", ByteArraySerializer.class.getName());
            properties.put(part + ".deserializer", ByteArrayDeserializer.class.getName());
        }
        properties.put("enable.metrics.push", "false");
        properties.load(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        return properties;
    }

    static void print(int partition, long offset, byte[] value) {
        System.out.println("record " + partition + " " + offset + " " + Base64.getEncoder().encodeToString(value));
    }

    static void print(ConsumerRecord<byte[], byte[]> record) {
        print(record.partition(), record.offset(), record.value());
    }
}
