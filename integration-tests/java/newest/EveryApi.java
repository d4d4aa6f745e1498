import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.Properties;
import java.util.Set;
import java.util.TreeSet;
import java.util.concurrent.ExecutionException;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.consumer.KafkaShareConsumer;
import org.apache.kafka.clients.consumer.OffsetAndMetadata;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.*;
import org.apache.kafka.common.acl.*;
import org.apache.kafka.common.config.ConfigResource;
import org.apache.kafka.common.quota.*;
import org.apache.kafka.common.resource.*;
import org.apache.kafka.common.security.auth.KafkaPrincipal;

/**
 * Usage: EveryApi USER. Makes every kind of call on the topic and group "shared", and prints
 * "NAME RESULT" for each. A call's name is its client id. It changes only things named after USER.
 */
public final class EveryApi {
    private static final String SHARED = "shared";
    private static final TopicPartition PARTITION = new TopicPartition(SHARED, 0);
    private static final Duration POLL = Duration.ofMillis(100);
    private static Properties base;
    private static String own;

    private interface Call<C> {
        Object on(C client) throws Exception;
    }

    private EveryApi() {
    }

    public static void main(String[] args) throws Exception {
        base = Common.properties();
        own = "own-" + args[0];
        topics();
        data();
        groups();
        cluster();
    }

    private static void topics() {
        admin("createTopics", a -> a.createTopics(List.of(new NewTopic(own, 1, (short) 1))).all().get());
        admin("listTopics", a -> a.listTopics().names().get().contains(SHARED));
        admin("describeTopics", a -> new TreeSet<>(a.describeTopics(List.of(SHARED),
            new DescribeTopicsOptions().includeAuthorizedOperations(true)).allTopicNames().get()
            .get(SHARED).authorizedOperations()));
        admin("createPartitions", a -> a.createPartitions(Map.of(own, NewPartitions.increaseTo(2))).all().get());
        ConfigResource topic = new ConfigResource(ConfigResource.Type.TOPIC, SHARED);
        admin("describeConfigs", a -> a.describeConfigs(List.of(topic)).all().get().size());
        admin("alterTopicConfig", a -> set(a, topic, "retention.ms", "9999999"));
        admin("alterGroupConfig", a -> set(a, new ConfigResource(ConfigResource.Type.GROUP, SHARED + "-share"),
            "share.auto.offset.reset", "earliest"));
        admin("alterBrokerConfig", a -> set(a, new ConfigResource(ConfigResource.Type.BROKER, ""),
            "log.cleaner.backoff.ms", "16000"));
        admin("listOffsets", a -> a.listOffsets(Map.of(PARTITION, OffsetSpec.earliest())).all().get().size());
        admin("deleteRecords", a -> a.deleteRecords(Map.of(PARTITION, RecordsToDelete.beforeOffset(0))).all().get());
        admin("describeProducers", a -> a.describeProducers(List.of(PARTITION)).all().get().size());
        admin("deleteTopics", a -> a.deleteTopics(List.of(own)).all().get());
    }

    private static void data() {
        ProducerRecord<byte[], byte[]> record = new ProducerRecord<>(SHARED, new byte[1]);
        producer("produce", Map.of("enable.idempotence", "false"), p -> p.send(record).get().partition());
        producer("produceIdempotent", Map.of(), p -> p.send(record).get().partition());
        producer("transaction", Map.of("transactional.id", SHARED), p -> {
            p.initTransactions();
            p.beginTransaction();
            p.send(record).get();
            p.commitTransaction();
            return null;
        });
        consumer("fetch", Map.of(), c -> {
            c.assign(List.of(PARTITION));
            return first(c);
        });
        for (String protocol : List.of("classic", "consumer")) {
            consumer(protocol + "Group", Map.of("group.id", SHARED + "-" + protocol, "group.protocol", protocol), c -> {
                c.subscribe(List.of(SHARED));
                first(c);
                c.commitSync(Map.of(PARTITION, new OffsetAndMetadata(0)));
                return null;
            });
        }
        report("shareGroup", Map.of("group.id", SHARED + "-share"), properties -> {
            try (KafkaShareConsumer<byte[], byte[]> consumer = new KafkaShareConsumer<>(properties)) {
                consumer.subscribe(List.of(SHARED));
                while (consumer.poll(POLL).isEmpty()) {
                    Thread.onSpinWait();
                }
                return null;
            }
        });
    }

    private static void groups() {
        String share = SHARED + "-share";
        Map<TopicPartition, OffsetAndMetadata> offsets = Map.of(PARTITION, new OffsetAndMetadata(1));
        admin("resetOffsets", a -> a.alterConsumerGroupOffsets(SHARED, offsets).all().get());
        admin("listGroupOffsets", a -> a.listConsumerGroupOffsets(SHARED).partitionsToOffsetAndMetadata().get());
        admin("listGroups", a -> a.listGroups().all().get().stream().anyMatch(g -> g.groupId().equals(SHARED)));
        admin("describeClassicGroups", a -> a.describeClassicGroups(List.of(SHARED)).all().get().size());
        admin("describeGroups", a -> a.describeConsumerGroups(List.of(SHARED + "-consumer")).all().get().size());
        admin("describeShareGroups", a -> a.describeShareGroups(List.of(share)).all().get().size());
        admin("describeStreamsGroups", a -> a.describeStreamsGroups(List.of(SHARED)).all().get().size());
        admin("removeMembers", a -> a.removeMembersFromConsumerGroup(SHARED,
            new RemoveMembersFromConsumerGroupOptions(List.of(new MemberToRemove("nobody")))).all().get());
        admin("listShareOffsets", a -> a.listShareGroupOffsets(Map.of(share, new ListShareGroupOffsetsSpec()))
            .all().get().size());
        admin("resetShareOffsets", a -> a.alterShareGroupOffsets(share, Map.of(PARTITION, 0L)).all().get());
        admin("deleteShareOffsets", a -> a.deleteShareGroupOffsets(share, Set.of(SHARED)).all().get());
        admin("deleteOffsets", a -> a.deleteConsumerGroupOffsets(SHARED, Set.of(PARTITION)).all().get());
        admin("deleteGroups", a -> a.deleteConsumerGroups(List.of(SHARED + "-classic")).all().get());
        admin("describeTransactions", a -> a.describeTransactions(List.of(SHARED)).all().get().size());
        admin("listTransactions", a -> a.listTransactions().all().get().size());
        admin("fenceProducers", a -> a.fenceProducers(List.of(SHARED)).all().get());
        admin("abortTransaction", a -> a.abortTransaction(new AbortTransactionSpec(PARTITION, 77, (short) 0, 0))
            .all().get());
    }

    private static void cluster() {
        AclBinding acl = new AclBinding(new ResourcePattern(ResourceType.TOPIC, own, PatternType.LITERAL),
            new AccessControlEntry("User:nobody", "*", AclOperation.READ, AclPermissionType.ALLOW));
        admin("createAcls", a -> a.createAcls(List.of(acl)).all().get());
        admin("describeAcls", a -> a.describeAcls(acl.toFilter()).values().get() != null);
        admin("deleteAcls", a -> a.deleteAcls(List.of(acl.toFilter())).all().get().size());
        admin("describeCluster", a -> new TreeSet<>(a.describeCluster(
            new DescribeClusterOptions().includeAuthorizedOperations(true)).authorizedOperations().get()));
        admin("listConfigResources", a -> a.listConfigResources().all().get().isEmpty());
        admin("describeLogDirs", a -> a.describeLogDirs(List.of(1)).allDescriptions().get().size());
        admin("alterLogDirs", a -> a.alterReplicaLogDirs(Map.of(new TopicPartitionReplica(SHARED, 0, 1), "/none"))
            .all().get());
        admin("electLeaders", a -> a.electLeaders(ElectionType.PREFERRED, Set.of(PARTITION)).partitions().get().size());
        admin("reassign", a -> a.alterPartitionReassignments(
            Map.of(PARTITION, Optional.of(new NewPartitionReassignment(List.of(1))))).all().get());
        admin("listReassignments", a -> a.listPartitionReassignments().reassignments().get());
        admin("alterQuotas", a -> a.alterClientQuotas(List.of(new ClientQuotaAlteration(
            new ClientQuotaEntity(Map.of("user", own)),
            List.of(new ClientQuotaAlteration.Op("producer_byte_rate", 1e9))))).all().get());
        admin("describeQuotas", a -> a.describeClientQuotas(ClientQuotaFilter.all()).entities().get() != null);
        admin("alterCredentials", a -> a.alterUserScramCredentials(List.of(new UserScramCredentialUpsertion(
            own, new ScramCredentialInfo(ScramMechanism.SCRAM_SHA_256, 4096), "hunter2"))).all().get());
        admin("describeCredentials", a -> a.describeUserScramCredentials().all().get().isEmpty());
        admin("tokenForOther", a -> a.createDelegationToken(new CreateDelegationTokenOptions()
            .owner(new KafkaPrincipal("User", "nobody"))).delegationToken().get().tokenInfo().owner());
        admin("describeTokens", a -> a.describeDelegationToken().delegationTokens().get().stream()
            .anyMatch(token -> token.tokenInfo().owner().getName().equals("admin")));
        admin("ownToken", a -> {
            byte[] hmac = a.createDelegationToken().delegationToken().get().hmac();
            while (a.describeDelegationToken().delegationTokens().get().stream()
                    .noneMatch(token -> java.util.Arrays.equals(token.hmac(), hmac))) {
                Thread.onSpinWait();
            }
            a.renewDelegationToken(hmac).expiryTimestamp().get();
            return a.expireDelegationToken(hmac).expiryTimestamp().get() > 0;
        });
        admin("describeQuorum", a -> a.describeMetadataQuorum().quorumInfo().get().leaderId());
        admin("updateFeatures", a -> a.updateFeatures(
            Map.of("group.version", new FeatureUpdate((short) 1, FeatureUpdate.UpgradeType.UPGRADE)),
            new UpdateFeaturesOptions().validateOnly(true)).all().get());
        admin("unregisterBroker", a -> a.unregisterBroker(99).all().get());
        admin("removeVoter", a -> a.removeRaftVoter(99, Uuid.ONE_UUID).all().get());
    }

    private static Object set(Admin admin, ConfigResource resource, String key, String value) throws Exception {
        AlterConfigOp op = new AlterConfigOp(new ConfigEntry(key, value), AlterConfigOp.OpType.SET);
        return admin.incrementalAlterConfigs(Map.of(resource, List.of(op))).all().get();
    }

    private static Object first(KafkaConsumer<byte[], byte[]> consumer) {
        while (true) {
            for (var record : consumer.poll(POLL)) {
                return record.offset();
            }
        }
    }

    private static void admin(String name, Call<Admin> call) {
        report(name, Map.of(), properties -> {
            try (Admin admin = Admin.create(properties)) {
                return call.on(admin);
            }
        });
    }

    private static void producer(String name, Map<String, String> more, Call<KafkaProducer<byte[], byte[]>> call) {
        report(name, more, properties -> {
            KafkaProducer<byte[], byte[]> producer = new KafkaProducer<>(properties);
            try {
                return call.on(producer);
            } finally {
                producer.close(Duration.ZERO);
            }
        });
    }

    private static void consumer(String name, Map<String, String> more, Call<KafkaConsumer<byte[], byte[]>> call) {
        report(name, more, properties -> {
            properties.putAll(Map.of("auto.offset.reset", "earliest", "enable.auto.commit", "false"));
            properties.put("fetch.max.wait.ms", "50");
            try (KafkaConsumer<byte[], byte[]> consumer = new KafkaConsumer<>(properties)) {
                return call.on(consumer);
            }
        });
    }

    private static void report(String name, Map<String, String> more, Call<Properties> call) {
        Properties properties = new Properties();
        properties.putAll(base);
        properties.putAll(more);
        properties.put("client.id", name);
        String result;
        try {
            result = "ok " + call.on(properties);
        } catch (Exception e) {
            Throwable cause = e;
            while ((cause instanceof ExecutionException || cause.getClass() == KafkaException.class)
                    && cause.getCause() != null) {
                cause = cause.getCause();
            }
            result = cause.getClass().getSimpleName();
        }
        System.out.println(name + " " + result);
    }
}
