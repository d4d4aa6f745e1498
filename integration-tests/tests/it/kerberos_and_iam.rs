//! The principals of Kerberos and Amazon MSK IAM logins, against the ones that real brokers log.

use std::fs;
use std::sync::mpsc;

use kafka_protocol::messages::*;
use kwitness::internals::Keytab;
use kwitness_integration_tests::admin::{TOPIC, WRITE};
use kwitness_integration_tests::java::Java;
use kwitness_integration_tests::kafka::{Kafka, Listener::*};
use kwitness_integration_tests::kerberos::Kdc;
use kwitness_integration_tests::process::{Daemon, finish};
use kwitness_integration_tests::proxy::Launch;
use kwitness_integration_tests::raw::Raw;
use kwitness_integration_tests::trail::offsets_of;
use kwitness_integration_tests::*;

/// The first token that kcat sends to a service.
fn first_token(kdc: &Kdc, service: &str, principal: &str) -> Vec<u8> {
    let (sender, tokens) = mpsc::channel();
    let broker = scripted::serve(move |mut call| match call.key() {
        ApiKey::ApiVersions => {
            let range = |key| {
                api_versions_response::ApiVersion::default().with_api_key(key).with_max_version(1)
            };
            // librdkafka takes JoinGroup, key 11, as the sign that a broker knows GSSAPI.
            call.answer(
                &ApiVersionsResponse::default()
                    .with_api_keys([3, 11, 17, 18, 36].map(range).into()),
            )
        }
        ApiKey::SaslHandshake => call.answer(&SaslHandshakeResponse::default()),
        _ => drop(sender.send(call.request::<SaslAuthenticateRequest>().auth_bytes)),
    });
    let (mut kcat, folder) =
        (kdc.kcat(&broker.replace("127.0.0.1", "localhost"), service, principal), scratch());
    let _client = Daemon::start(kcat.args(["-L", "-m", "100"]), &folder.path().join("log"));
    tokens.recv_timeout(PATIENCE).unwrap().into()
}

#[test]
#[ignore = "needs real Kafka"]
fn a_kerberos_client_has_the_name_that_the_broker_gives_it() {
    const RULES: &str =
        "RULE:[2:$1-$2@$0](etl-.*@TEST)s/[.@]/_/g/U,RULE:[1:$1](.*a.*a.*)s/a/o/,DEFAULT";
    let kdc = Kdc::start(&["kafka/localhost", "etl/Host.example", "banana", "web/host", "admin"]);
    let extra = format!(
        "#{}\nlistener.name.sasl.sasl.enabled.mechanisms=GSSAPI\nsasl.kerberos.service.name=kafka\n\
         sasl.kerberos.principal.to.local.rules={RULES}\nallow.everyone.if.no.acl.found=true\n\
         listener.name.sasl.gssapi.sasl.jaas.config={}",
        kdc.jvm_option(),
        kdc.jaas("kafka/localhost@TEST")
    );
    let kafka = Kafka::start(&[1], &extra);
    let mut proxy = Launch::new(&kafka.bootstrap(Sasl))
        .gateway("advertisedHost", "localhost")
        .cluster(
            "kerberos",
            &format!(
                "{{keytab: {:?}, principalToLocalRules: '{RULES}'}}",
                kdc.keytab("kafka/localhost")
            ),
        )
        .start();
    let address = format!("localhost:{}", proxy.port);
    let topics = ["etl/Host.example", "banana", "web/host"].map(|client| {
        let topic = kafka.topic("kerberos", 1).name;
        if client == "banana" {
            let java = Java::to(&address)
                .option(&kdc.jvm_option())
                .jaas("GSSAPI", &kdc.jaas("banana@TEST"));
            java.set("sasl.kerberos.service.name", "kafka")
                .run(&["Produce", &topic, "1", "0", "none"]);
        } else {
            let produced =
                finish(kdc.kcat(&address, "kafka", client).args(["-P", "-t", &topic]), "record\n");
            assert!(produced.succeeded, "{}", produced.stderr);
        }
        topic
    });
    // Whoever has only overheard a ticket cannot finish the login.
    let mut thief = Raw::connect(&proxy.address()).named("thief");
    thief.handshake(1, "GSSAPI");
    assert_eq!(thief.token(&first_token(&kdc, "kafka", "admin")).error_code, 0);
    thief.token(b"");
    assert_eq!(thief.token(b"\x05\x04admin").error_code, 58);

    let trail = proxy.stop();
    for (topic, name) in topics.iter().zip(["ETL-HOST_EXAMPLE_TEST", "bonana", "web"]) {
        let principal = format!("User:{name}");
        assert_eq!(kafka.principals_on(topic), ["User:ANONYMOUS", &principal]);
        assert_fields!(trail.of("Write").with("topicName", &**topic).only(), {"principal": principal, "identityUnknown": null});
    }
    assert_eq!(trail.with("clientId", "thief").distinct("principal"), [""]);
    assert_fields!(trail.of("ClientSaslAuthFailure").with("clientId", "thief").only(), {"attemptedAuthorizedId": "admin", "decidedBy": "broker"});
}

#[test]
#[ignore = "needs MIT Kerberos and kcat"]
fn tickets_of_every_aes_type_are_read_and_a_changed_one_is_not() {
    let ciphers = ["aes128-sha1", "aes256-sha1", "aes128-sha2", "aes256-sha2"];
    let services = ciphers.map(|cipher| format!("{cipher}/localhost {cipher}"));
    let kdc =
        Kdc::start(&services.iter().map(String::as_str).chain(["etl/host"]).collect::<Vec<_>>());
    for cipher in ciphers {
        let keytab =
            Keytab::parse(&fs::read(kdc.keytab(&format!("{cipher}/localhost"))).unwrap()).unwrap();
        let mut token = first_token(&kdc, cipher, "etl/host");
        let (client, _) = keytab.read_ticket(&token).unwrap();
        assert_eq!(
            (client.components, client.realm),
            (vec!["etl".into(), "host".into()], "TEST".into())
        );
        token[200] ^= 1;
        assert_eq!(
            keytab.read_ticket(&token),
            Err("kerberos.keytab has no AES key that opens its ticket")
        );
    }
}

const IAM_BROKER: &str = "
listener.security.protocol.map=OPEN:PLAINTEXT,SASL:SASL_SSL,MTLS:SSL,BRIEF:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT
advertised.listeners=OPEN://127.0.0.1:@OPEN_PORT@,SASL://b-@NODE@.kafka.test:@SASL_PORT@
listener.name.sasl.sasl.enabled.mechanisms=AWS_MSK_IAM,OAUTHBEARER
listener.name.sasl.aws_msk_iam.sasl.jaas.config=IamModule required host=\"b-@NODE@.kafka.test\";
listener.name.sasl.oauthbearer.sasl.server.callback.handler.class=IamModule$Validator
";

#[test]
#[ignore = "needs real Kafka"]
fn an_iam_login_is_known_by_its_key_and_reaches_the_broker_whose_name_it_signed() {
    let kafka = Kafka::start(&[1, 2], IAM_BROKER);
    let topic = kafka.topic("iam", 2);
    kafka.allow("User:*", WRITE, TOPIC, &topic.name);
    let launch = |sni: &str| {
        let launch = Launch::new(&format!("b-1.kafka.test:{}", kafka.port(1, Sasl)))
            .file("hosts", "127.0.0.1 localhost b-1.kafka.test b-2.kafka.test other.kafka.test\n")
            .tls("")
            .cluster("target.tls", "{ca: ca.pem}");
        let hosts = launch.path("hosts").display().to_string();
        launch
            .gateway("sni", sni)
            .variable("LD_PRELOAD", "libnss_wrapper.so")
            .variable("NSS_WRAPPER_HOSTS", &hosts)
            .start()
    };
    let client = |proxy: &Launch, host: &str, mechanism: &str, (key, secret): (&str, &str)| {
        let (module, handler) = match mechanism {
            "OAUTHBEARER" => (
                "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule",
                "IAMOAuthBearerLoginCallbackHandler",
            ),
            _ => ("software.amazon.msk.auth.iam.IAMLoginModule", "IAMClientCallbackHandler"),
        };
        let (handler, java) = (
            format!("software.amazon.msk.auth.iam.{handler}"),
            Java::to(&format!("{host}:{}", proxy.port)),
        );
        let java = java
            .jaas(mechanism, &format!("{module} required;"))
            .tls(None)
            .set("sasl.client.callback.handler.class", &handler);
        let java = if mechanism == "OAUTHBEARER" {
            java.set("sasl.login.callback.handler.class", &handler)
        } else {
            java
        };
        let options = [
            format!("jdk.net.hosts.file={}", proxy.path("hosts").display()),
            format!("aws.accessKeyId={key}"),
            format!("aws.secretAccessKey={secret}"),
            "aws.sessionToken=session-hunter2/+=".into(),
            "aws.region=eu-west-1".into(),
            "aws.disableEc2Metadata=true".into(),
        ];
        options.iter().fold(java, |java, option| java.option(&format!("-D{option}")))
    };
    const SECRET: &str = "aws-hunter2-secret";
    let mut proxy = launch("{keepBrokerNames: true}");
    let logins = [("AWS_MSK_IAM", "ASIAEXAMPLEEXAMPLE01"), ("OAUTHBEARER", "ASIAEXAMPLEEXAMPLE02")];
    let written = logins.map(|(mechanism, key)| {
        let forged = client(&proxy, "b-1.kafka.test", mechanism, ("AKIAFORGEDFORGEDFORG", "guess"));
        assert!(!forged.attempt(&["Describe", &topic.name]).succeeded);
        let produced = client(&proxy, "b-1.kafka.test", mechanism, (key, SECRET)).run(&[
            "Produce",
            &topic.name,
            "10",
            "0",
            "none",
        ]);
        assert_eq!(produced.ports(), [proxy.port].into());
        produced.records()
    });
    assert!(pki::connect(&proxy.address(), "other.kafka.test", None).is_none());

    let trail = proxy.stop();
    for ((mechanism, key), written) in logins.iter().zip(written) {
        let of_key = trail.with("principal", format!("AwsAccessKey:{key}"));
        assert_eq!(of_key.offsets("Write", &topic.name), offsets_of(&written));
        assert_fields!(of_key.of("ClientSaslAuthSuccess")[0], {"mechanism": mechanism, "accessKeyId": key, "decidedBy": "broker"});
        assert!(kafka.principals_on(&topic.name).contains(&format!("User:{key}")));
        assert_fields!(trail.of("ClientSaslAuthFailure").with("mechanism", *mechanism)[0], {"attemptedAuthorizedId": "AKIAFORGEDFORGEDFORG", "principal": null});
    }
    let everything = format!("{trail:?}{}", proxy.stderr()).to_lowercase();
    assert!(!everything.contains("hunter2") && !everything.contains("x-amz"));

    // Under any other name, the signature is for the wrong host.
    let renamed = launch("{bootstrap: other.kafka.test, brokers: 'n{nodeId}.kafka.test'}");
    let refused = client(&renamed, "other.kafka.test", "AWS_MSK_IAM", (logins[0].1, SECRET))
        .attempt(&["Describe", &topic.name]);
    assert!(!refused.succeeded && refused.stderr.contains("Access denied"));
}
