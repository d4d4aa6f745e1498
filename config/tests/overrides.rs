//! Variables, flags and secrets from files.

#![allow(clippy::unwrap_used)]

use std::fs;

use kwitness_config::{Level, Loaded, Source};
use serde_json::{Value, json};

const BASE: &str = "virtualClusters:\n  - name: prod\n    target: {bootstrapServers: 'a:1'}\n";

fn source(yaml: &str, variables: &[(&str, &str)]) -> Source {
    let variables =
        variables.iter().map(|(name, value)| (format!("KWITNESS_{name}"), value.to_string()));
    Source::text(format!("{BASE}{yaml}")).with_variables(variables)
}

fn emitters(loaded: &Loaded) -> Value {
    let all = loaded.config.audit.emitters.iter();
    all.map(|emitter| json!({&emitter.kind: emitter.settings.parse::<Value>().unwrap()})).collect()
}

#[test]
fn a_variable_sets_an_emitters_key() {
    let yaml = "audit:\n  emitters:\n    - kafka: {topic: old, name: old}\n    - log\n    \
        - {http: {headers: {X-Api-Key: old}}, name: old-too}\n    - my-sink: {login: {userName: old}}";
    let loaded = source(
        yaml,
        &[
            ("AUDIT_EMITTERS_0_KAFKA_TOPIC", "trail"),
            ("AUDIT_EMITTERS_0_KAFKA_TOPIC_CONFIG_RETENTION_MS", "-1"),
            ("AUDIT_EMITTERS_0_KAFKA_BOOTSTRAP_SERVERS", "b:2"),
            ("AUDIT_EMITTERS_0_KAFKA_PROPERTIES_SASL_PASSWORD", "{a: ${b}}"),
            ("AUDIT_EMITTERS_0_NAME", "first"),
            ("AUDIT_EMITTERS_1_LOG_ROTATE_MAX_SIZE", "1GiB"),
            ("AUDIT_EMITTERS_2_HTTP_HEADERS_X_API_KEY", "[new]"),
            ("AUDIT_EMITTERS_2_HTTP_HEADERS_X_TENANT", "7"),
            ("AUDIT_EMITTERS_2_HTTP_HEADERS_FILE", "headers"),
            ("AUDIT_EMITTERS_2_HTTP_TLS_CA_PASSWORD", "{x"),
            ("AUDIT_EMITTERS_2_HTTP_NAME", "third"),
            ("AUDIT_EMITTERS_3_MY_SINK_LOGIN_USER_NAME", "new"),
            ("AUDIT_EMITTERS_4_OTLP_URL", "http://c:3"),
        ],
    )
    .load()
    .unwrap();
    assert_eq!(
        emitters(&loaded),
        json!([
            {"kafka": {
                "topic": "trail", "bootstrapServers": "b:2", "topicConfig": {"retention.ms": "-1"},
                "properties": {"sasl.password": "{a: ${b}}"},
            }},
            {"log": {"rotate": {"maxSize": "1GiB"}}},
            {"http": {"headers": {"X-Api-Key": "[new]", "x-tenant": "7"}, "headersFile": "headers", "tls": {"caPassword": "{x"}}},
            {"my-sink": {"login": {"userName": "new"}}},
            {"otlp": {"url": "http://c:3"}},
        ])
    );
    let names = Vec::from_iter(loaded.config.audit.emitters.iter().map(|emitter| &*emitter.name));
    assert_eq!(names, ["first", "log", "third", "my-sink", "otlp"]);
    assert_eq!(loaded.warnings, [""; 0]);
}

#[test]
fn a_flag_sets_a_kafka_property_whose_name_has_dots() {
    let source = source("audit: {emitters: [kafka]}", &[]);
    let source =
        source.with_flag("--set", "audit.emitters.0.kafka.properties.sasl.password", "{x}");
    assert_eq!(
        emitters(&source.load().unwrap()),
        json!([{"kafka": {"properties": {"sasl.password": "{x}"}}}])
    );
}

#[test]
fn variables_fill_a_list_of_more_than_ten_items() {
    let names = Vec::from_iter((0..12).map(|index| format!("AUDIT_RULES_{index}_LEVEL")));
    let level = |name: &str| if name.contains("_10_") { "none" } else { "metadata" };
    let variables = Vec::from_iter(names.iter().map(|name| (&**name, level(name))));
    let rules = source("", &variables).load().unwrap().config.audit.rules;
    assert_eq!(
        (rules.len(), rules.iter().position(|rule| rule.level == Level::None)),
        (12, Some(10))
    );
}

#[test]
fn a_password_that_looks_like_yaml_stays_text() {
    for password in ["{s3cret", "{a: b}", "[x]", "{}"] {
        let variables = [
            ("VIRTUAL_CLUSTERS_0_TARGET_TLS", "{keystore: client.p12}"),
            ("VIRTUAL_CLUSTERS_0_TARGET_TLS_PASSWORD", password),
        ];
        let source = source("", &variables).with_flag("--set", "instanceName", password);
        let config = source.load().unwrap().config;
        let tls = config.virtual_clusters[0].target.tls.clone().unwrap();
        assert_eq!(
            (&*tls.password.unwrap().0, &*config.instance_name.unwrap()),
            (password, password)
        );
    }
}

#[test]
fn a_misspelt_variable_gets_a_warning_and_those_of_kubernetes_do_not() {
    let of_kubernetes = [
        ("SERVICE_HOST", "10.0.0.1"),
        ("SERVICE_PORT", "9192"),
        ("EDGE_SERVICE_PORT_BROKER_1", "9194"),
        ("PORT", "tcp://10.0.0.1:9192"),
        ("MANAGEMENT_PORT", "tcp://10.0.0.1:9190"),
        ("PORT_9192_TCP", "tcp://10.0.0.1:9192"),
        ("PORT_9192_TCP_PORT", "9192"),
        ("LOG", "debug"),
        ("SITE_NAME", "used below"),
    ];
    let yaml = "instanceName: ${KWITNESS_SITE_NAME}\naudit: {emitters: [log]}";
    assert_eq!(source(yaml, &of_kubernetes).load().unwrap().warnings, [""; 0]);
    for name in [
        "VIRTUAL_CLUSTERS_0_GATEWAYS_0_ADVERTISE_PORT",
        "MANAGEMENT_PORT",
        "SERVICE_NAME",
        "SITE",
        "AUDIT_EMITTERS_0_KAFKA_TOPIC",
    ] {
        let warnings = source(yaml, &[(name, "9192"), ("SITE_NAME", "a")]).load().unwrap().warnings;
        assert_eq!(
            warnings,
            [format!("KWITNESS_{name} names no configuration key and is ignored")]
        );
    }
}

#[test]
fn a_legacy_code_page_is_accepted_in_comments_only() {
    let folder = tempfile::tempdir().unwrap();
    let load = |end: &[u8]| {
        fs::write(folder.path().join("k.yaml"), [BASE.as_bytes(), end].concat()).unwrap();
        Source::file(folder.path().join("k.yaml")).load()
    };
    let loaded = load(b"# Z\xfcrich\ninstanceName: edge # \x96 Gen\xe8ve\n").unwrap();
    assert_eq!(loaded.config.instance_name.unwrap(), "edge");
    for end in [
        &b"# Z\xfcrich\ninstanceName: 'a # Z\xfcrich'\n"[..],
        b"\ninstanceName:\xa0a\nthreads: 1\n",
    ] {
        let error = load(end).unwrap_err().to_string();
        assert!(error.ends_with("line 5 is not UTF-8; save the file as UTF-8"), "{error}");
    }
}

/// A configuration file, beside a file named `secret`.
fn with_secret(yaml: &str, secret: &[u8]) -> (tempfile::TempDir, Source) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("secret"), secret).unwrap();
    fs::write(folder.path().join("k.yaml"), format!("{BASE}{yaml}")).unwrap();
    let source = Source::file(folder.path().join("k.yaml"));
    (folder, source)
}

#[test]
fn any_value_can_come_from_a_file() {
    let yaml = "audit:\n  emitters:\n    - http:\n        headers:\n          A: Bearer ${file:secret}\n          B: $${file:secret}";
    let mut digests = Vec::new();
    for (saved, wanted) in [
        (&b"hunter2\n"[..], "hunter2"),
        (b"\xef\xbb\xbfhunter2\r\n", "hunter2"),
        (b"\xff\xfeh\0i\0\r\0\n\0", "hi"),
        (b" {a: ${B}} \nsecond line", " {a: ${B}} \nsecond line"),
    ] {
        let (folder, source) = with_secret(yaml, saved);
        let loaded = source.load().unwrap();
        assert_eq!(
            emitters(&loaded),
            json!([{"http": {"headers": {"A": format!("Bearer {wanted}"), "B": "${file:secret}"}}}])
        );
        assert!(!format!("{loaded:?}").contains("hunter2"));
        digests.push(loaded.digest);

        let reference = format!("${{file:{}}}", folder.path().join("secret").display());
        let source = source.with_flag(
            "--set",
            "virtualClusters.0.target.tls",
            &format!("{{keystore: k, password: '{reference}'}}"),
        );
        let tls = source.load().unwrap().config.virtual_clusters[0].target.tls.clone();
        assert_eq!(tls.unwrap().password.unwrap().0, wanted);
    }
    assert!(digests.iter().all(|digest| *digest == digests[0]), "the digest depends on the secret");
}

#[test]
fn an_overriding_password_is_in_no_digest_and_no_debug_output() {
    let with = |name, value| source("audit: {emitters: [kafka]}", &[(name, value)]);
    let digest = |name, value| with(name, value).load().unwrap().digest;
    let (password, topic) =
        ("AUDIT_EMITTERS_0_KAFKA_PROPERTIES_SASL_PASSWORD", "AUDIT_EMITTERS_0_KAFKA_TOPIC");
    assert_eq!(digest(password, "a"), digest(password, "b"));
    assert_ne!(digest(topic, "a"), digest(topic, "b"));
    assert!(!format!("{:?}", with(password, "hunter2")).contains("hunter2"));
}

#[test]
fn no_error_repeats_what_came_from_a_file() {
    for key in [
        "threads",
        "shutdownTimeout",
        "management:\n  listen",
        "audit:\n  enabled",
        "audit:\n  whenFull",
        "audit:\n  rules",
    ] {
        for secret in ["Hunter2\n", "Hunter2 x:1", "a`Hunter2\"\tb"] {
            let (_folder, source) =
                with_secret(&format!("{key}: ${{file:secret}}"), secret.as_bytes());
            let error = source.load().unwrap_err().to_string();
            assert!(
                !error.to_lowercase().contains("hunter") && error.contains("k.yaml:"),
                "{error}"
            );
        }
    }
    let (_folder, source) =
        with_secret("audit: {emitters: [{http: {url: 'x://u:${file:secret}@h'}}]}", b"hunter2");
    let settings = source.load().unwrap().config.audit.emitters.remove(0).settings;
    let error = settings.error("", "x://u:hunter2@h is no URL").to_string();
    assert!(error.ends_with("x://u:[from a file]@h is no URL"), "{error}");
}

#[test]
fn a_secret_that_cannot_be_read_is_an_error_at_its_key() {
    for (path, cause) in [("missing", "No such file"), ("secret", "at most 1 MiB")] {
        let (_folder, source) =
            with_secret(&format!("instanceName: ${{file:{path}}}"), &vec![b'x'; 2 << 20]);
        let error = source.load().unwrap_err().to_string();
        assert!(
            error.contains("k.yaml:4: instanceName: cannot read") && error.contains(cause),
            "{error}"
        );
    }
}
