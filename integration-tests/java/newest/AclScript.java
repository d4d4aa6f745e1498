import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import org.apache.kafka.tools.AclCommand;

/** Runs kafka-acls once for each line of standard input, whose arguments end with a tab each. */
public final class AclScript {
    private AclScript() {
    }

    public static void main(String[] args) throws Exception {
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line = input.readLine(); line != null; line = input.readLine()) {
            AclCommand.main(line.split("\t"));
        }
    }
}
