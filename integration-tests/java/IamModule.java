import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.net.URI;
import java.net.URLDecoder;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.security.Provider;
import java.security.Security;
import java.util.Base64;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.StringJoiner;
import java.util.TreeMap;
import javax.crypto.Mac;
import javax.crypto.spec.SecretKeySpec;
import javax.security.auth.Subject;
import javax.security.auth.callback.Callback;
import javax.security.auth.callback.CallbackHandler;
import javax.security.auth.login.AppConfigurationEntry;
import javax.security.sasl.SaslException;
import javax.security.sasl.SaslServer;
import javax.security.sasl.SaslServerFactory;
import org.apache.kafka.common.errors.SaslAuthenticationException;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;
import org.apache.kafka.common.security.plain.PlainLoginModule;

/**
 * Lets a broker check both forms of Amazon MSK's IAM login. Every key id has the same secret. The
 * option "host" is the name that an AWS_MSK_IAM login must have signed.
 */
public final class IamModule extends PlainLoginModule {
    private static final String MECHANISM = "AWS_MSK_IAM";
    private static final String SECRET = "aws-hunter2-secret";
    private static final List<String> SIGNED = List.of("Action", "X-Amz-Algorithm", "X-Amz-Credential",
            "X-Amz-Date", "X-Amz-Expires", "X-Amz-Security-Token", "X-Amz-SignedHeaders");
    private static String ownHost;

    @Override
    public void initialize(Subject subject, CallbackHandler handler, Map<String, ?> state, Map<String, ?> options) {
        ownHost = (String) options.get("host");
        Security.addProvider(new Mechanisms());
    }

    /** Returns the key id if the signature is right. The names of the parameters may be in any case. */
    static String verify(String host, Map<String, String> parameters) {
        StringJoiner query = new StringJoiner("&");
        for (String name : SIGNED) {
            if (parameters.get(name) != null) {
                query.add(name + "=" + URLEncoder.encode(parameters.get(name), StandardCharsets.UTF_8));
            }
        }
        String[] credential = parameters.get("X-Amz-Credential").split("/", 2);
        try {
            String request = "GET\n/\n" + query + "\nhost:" + host + "\n\nhost\n" + sha256("");
            byte[] key = bytes("AWS4" + SECRET);
            for (String part : credential[1].split("/")) {
                key = hmac(key, part);
            }
            String text = String.join("\n", "AWS4-HMAC-SHA256", parameters.get("X-Amz-Date"), credential[1],
                    sha256(request));
            boolean right = HexFormat.of().formatHex(hmac(key, text)).equals(parameters.get("X-Amz-Signature"));
            return right ? credential[0] : null;
        } catch (GeneralSecurityException e) {
            throw new IllegalStateException(e);
        }
    }

    private static byte[] bytes(String text) {
        return text.getBytes(StandardCharsets.UTF_8);
    }

    private static String sha256(String text) throws GeneralSecurityException {
        return HexFormat.of().formatHex(MessageDigest.getInstance("SHA-256").digest(bytes(text)));
    }

    private static byte[] hmac(byte[] key, String text) throws GeneralSecurityException {
        Mac mac = Mac.getInstance("HmacSHA256");
        mac.init(new SecretKeySpec(key, "HmacSHA256"));
        return mac.doFinal(bytes(text));
    }

    private static final class Mechanisms extends Provider {
        private static final long serialVersionUID = 1;

        Mechanisms() {
            super("IAM for tests", "1", MECHANISM);
            put("SaslServerFactory." + MECHANISM, Server.class.getName());
        }
    }

    /** The mechanism AWS_MSK_IAM, and its own factory. */
    public static final class Server implements SaslServer, SaslServerFactory {
        private String keyId;

        @Override
        public SaslServer createSaslServer(String mechanism, String protocol, String name, Map<String, ?> properties,
                CallbackHandler handler) {
            return new Server();
        }

        @Override
        public byte[] evaluateResponse(byte[] message) throws SaslException {
            Map<String, String> parameters = new TreeMap<>(String.CASE_INSENSITIVE_ORDER);
            try {
                Map<?, ?> members = new ObjectMapper().readValue(message, Map.class);
                members.forEach((name, value) -> parameters.put((String) name, (String) value));
            } catch (IOException e) {
                throw new SaslException("not JSON", e);
            }
            keyId = verify(ownHost, parameters);
            if (keyId == null) {
                throw new SaslAuthenticationException("Access denied");
            }
            return bytes("{\"version\":\"2020_10_22\",\"request-id\":\"1\"}");
        }

        @Override
        public String[] getMechanismNames(Map<String, ?> properties) {
            return new String[] {MECHANISM};
        }

        @Override
        public String getMechanismName() {
            return MECHANISM;
        }

        @Override
        public boolean isComplete() {
            return keyId != null;
        }

        @Override
        public String getAuthorizationID() {
            return keyId;
        }

        @Override
        public byte[] unwrap(byte[] incoming, int offset, int length) {
            throw new IllegalStateException();
        }

        @Override
        public byte[] wrap(byte[] outgoing, int offset, int length) {
            throw new IllegalStateException();
        }

        @Override
        public Object getNegotiatedProperty(String name) {
            return null;
        }

        @Override
        public void dispose() {
        }
    }

    /** Checks an OAUTHBEARER token that is a presigned URL. */
    public static final class Validator implements AuthenticateCallbackHandler {
        @Override
        public void handle(Callback[] callbacks) {
            if (!(callbacks[0] instanceof OAuthBearerValidatorCallback callback)) {
                return;
            }
            byte[] token = Base64.getUrlDecoder().decode(callback.tokenValue());
            URI url = URI.create(new String(token, StandardCharsets.UTF_8));
            Map<String, String> parameters = new TreeMap<>(String.CASE_INSENSITIVE_ORDER);
            for (String pair : url.getRawQuery().split("&")) {
                parameters.put(pair.split("=")[0], URLDecoder.decode(pair.split("=", 2)[1], StandardCharsets.UTF_8));
            }
            String keyId = verify(url.getHost(), parameters);
            long expiry = System.currentTimeMillis() + 900_000;
            if (keyId == null) {
                callback.error("invalid_token", null, null);
            } else {
                callback.token(new Token(callback.tokenValue(), Set.of(), expiry, keyId, null));
            }
        }

        @Override
        public void configure(Map<String, ?> configs, String mechanism, List<AppConfigurationEntry> entries) {
        }

        @Override
        public void close() {
        }
    }

    private record Token(String value, Set<String> scope, long lifetimeMs, String principalName, Long startTimeMs)
            implements OAuthBearerToken {
    }
}
