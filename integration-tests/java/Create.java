import java.util.List;
import org.apache.kafka.clients.admin.Admin;
import org.apache.kafka.clients.admin.NewTopic;

/** Usage: Create TOPIC. */
public final class Create {
    private Create() {
    }

    public static void main(String[] args) throws Exception {
        try (Admin admin = Admin.create(Common.properties())) {
            admin.createTopics(List.of(new NewTopic(args[0], 1, (short) 1))).all().get();
        }
    }
}
