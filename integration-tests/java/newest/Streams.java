import java.util.Properties;
import java.util.concurrent.CountDownLatch;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;

/** Usage: Streams FROM TO COUNT. Copies COUNT records exactly once, through an internal topic. */
public final class Streams {
    private Streams() {
    }

    public static void main(String[] args) throws Exception {
        Properties properties = Common.properties();
        properties.put("processing.guarantee", "exactly_once_v2");
        properties.put("default.key.serde", Serdes.StringSerde.class.getName());
        properties.put("default.value.serde", Serdes.ByteArraySerde.class.getName());
        CountDownLatch left = new CountDownLatch(Integer.parseInt(args[2]));
        StreamsBuilder builder = new StreamsBuilder();
        builder.stream(args[0], Consumed.with(Serdes.String(), Serdes.ByteArray()))
            .selectKey((key, value) -> "k" + value.length)
            .repartition()
            .peek((key, value) -> left.countDown())
            .to(args[1], Produced.with(Serdes.String(), Serdes.ByteArray()));
        try (KafkaStreams streams = new KafkaStreams(builder.build(), properties)) {
            streams.start();
            left.await();
        }
    }
}
