import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.AlterConfigOp;
import org.apache.kafka.clients.admin.ConfigEntry;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaShareConsumer;
import org.apache.kafka.common.config.ConfigResource;

/** Usage: Share TOPIC COUNT. Reads COUNT records from the start as a member of a share group. */
public final class Share {
    private Share() {
    }

    public static void main(String[] args) throws Exception {
        Properties properties = Common.properties();
        try (Admin admin = Admin.create(properties)) {
            ConfigResource group = new ConfigResource(ConfigResource.Type.GROUP, properties.getProperty("group.id"));
            ConfigEntry earliest = new ConfigEntry("share.auto.offset.reset", "earliest");
            AlterConfigOp set = new AlterConfigOp(earliest, AlterConfigOp.OpType.SET);
            admin.incrementalAlterConfigs(Map.of(group, List.of(set))).all().get();
        }
        try (KafkaShareConsumer<byte[], byte[]> consumer = new KafkaShareConsumer<>(properties)) {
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
