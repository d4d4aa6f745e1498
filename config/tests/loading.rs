#![allow(clippy::unwrap_used)]

use std::time::Duration;

use kwitness_config::{Config, Source, WhenFull};

const BASE: &str = "virtualClusters:\n  - name: prod\n    target: {bootstrapServers: 'a:1,b:2'}\n";

fn load(source: Source) -> Config {
    source.load().unwrap().config
}

fn error(yaml: &str) -> String {
    Source::text(format!("{BASE}{yaml}")).load().unwrap_err().to_string()
}

fn variables(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

#[test]
fn only_virtual_clusters_is_required() {
    let config = load(Source::text(BASE));
    let gateway = &config.virtual_clusters[0].gateways[0];
    assert_eq!(
        (gateway.listen.to_string(), gateway.ports()),
        ("127.0.0.1:9192".into(), 9193..=9224)
    );
    assert_eq!(
        [1001, 1002, 5000].map(|id| gateway.port_of(id)),
        [Some(9202), Some(9203), Some(9201)]
    );
    assert_eq!(
        config.audit.emitters.iter().map(|emitter| &emitter.name).collect::<Vec<_>>(),
        ["log", "metrics"]
    );
    assert_eq!(config.audit.coalesce.decisions.0, Duration::from_secs(60));
}

#[test]
fn listed_node_ids_get_the_ports_in_order() {
    let config =
        load(Source::text(format!("{BASE}    gateways: [{{nodeIds: [1001-1003, 5000]}}]")));
    let gateway = &config.virtual_clusters[0].gateways[0];
    assert_eq!(
        [1001, 1003, 5000, 4].map(|id| gateway.port_of(id)),
        [Some(9193), Some(9195), Some(9196), None]
    );
}

#[test]
fn flags_beat_variables_and_variables_beat_the_file() {
    let source = Source::text(format!("{BASE}instanceName: file\naudit: {{whenFull: block}}"))
        .with_variables(variables(&[
            ("KWITNESS_INSTANCE_NAME", "variable"),
            ("KWITNESS_AUDIT_WHEN_FULL", "drop"),
            ("KWITNESS_VIRTUAL_CLUSTERS_0_TARGET_BOOTSTRAP_SERVERS", "[::1]:9092"),
            ("KWITNESS_SERVICE_HOST", "10.0.0.1"),
            ("KWITNESS_AUDTI", "x"),
        ]))
        .with_flag("--instance-name", "instanceName", "flag");
    let loaded = source.load().unwrap();
    assert_eq!(
        (loaded.config.instance_name.unwrap(), loaded.config.audit.when_full),
        ("flag".into(), WhenFull::Drop)
    );
    assert_eq!(
        loaded.config.virtual_clusters[0].target.bootstrap_servers.to_string(),
        "[::1]:9092"
    );
    assert_eq!(loaded.warnings, ["KWITNESS_AUDTI names no configuration key and is ignored"]);
}

#[test]
fn a_variable_is_only_ever_text() {
    let source =
        Source::text(format!("{BASE}instanceName: ${{A}}-${{B:-x}}-${{EMPTY:-y}}-$${{C}}"));
    let config = load(source.with_variables(variables(&[("A", "1\naudit: [${B}"), ("EMPTY", "")])));
    assert_eq!(config.instance_name.unwrap(), "1\naudit: [${B}-x-y-${C}");
}

#[test]
fn an_error_gives_the_line_the_key_and_the_cause() {
    for (yaml, wanted) in [
        (
            "audit:\n  whenFull:\u{a0}drop\n  enabled: true",
            "configuration:5: not valid YAML: a no-break space stands for a space",
        ),
        (
            "audit:\n  whenFul: drop",
            "configuration:5: audit.whenFul: unknown key `whenFul`; did you mean `whenFull`?",
        ),
        (
            "audit:\n  coalesce: {offsets: 5}",
            "configuration:5: audit.coalesce.offsets: `5` is not a length of time such as 500ms, 30s or 1h",
        ),
        (
            "audit:\n  rules:\n    - events: [Raed]",
            "configuration:6: audit.rules[0].events[0]: unknown value `Raed`; did you mean `Read`?",
        ),
        (
            "instanceName: ${NOPE}",
            "configuration:4: instanceName: the environment variable NOPE is not set",
        ),
        ("version: 2", "configuration:4: version: this release reads version 1, not 2"),
        ("threads: 1\nthreads: 2", "configuration:5: the key `threads` is given twice"),
        (
            "    gateways: [{listen: '::1:80'}]",
            "configuration:4: virtualClusters[0].gateways[0].listen: `::1:80` is not HOST:PORT: put an IPv6 address in brackets, as in [::1]:9092",
        ),
        (
            "    gateways:\n      - {}\n      - listen: 0.0.0.0:9200",
            "configuration:6: virtualClusters[0].gateways[1].listen: port 9200 is also taken by virtualClusters.0.gateways.0.brokerPorts",
        ),
    ] {
        assert_eq!(error(yaml), wanted);
    }
}

#[test]
fn a_file_loads_the_same_however_it_was_saved() {
    let plain = format!(
        "{BASE}threads: 2\naudit: {{whenFull: drop, rules: [{{events: [Read], level: none}}]}}\n"
    );
    let utf16 = |order: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{plain}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let json = r#"{"virtualClusters": [{"name": "prod", "target": {"bootstrapServers": ["PLAINTEXT://a:1", " b:2 "]}}],
	"threads": "2", "audit": {"whenFull": "DROP", "rules": [{"events": "read", "level": "None"}]}}"#;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("kwitness.yaml");
    for bytes in [
        format!("\u{feff}{plain}").into_bytes(),
        plain.replace('\n', "\r\n").replace("a:1,b:2", "a:1, b:2,").into_bytes(),
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, "\u{feff}"),
        utf16(u16::to_le_bytes, ""),
        json.into(),
    ] {
        std::fs::write(&path, bytes).unwrap();
        assert_eq!(load(Source::file(&path)), load(Source::text(&plain)));
    }
}

#[test]
fn principal_mapping_rules_behave_as_in_kafka() {
    let map = |rules: &str, name: &str| {
        kwitness_config::MappingRules::try_from(vec![rules.to_owned()]).unwrap().apply(name)
    };
    let rules = r"RULE:^CN=(.*?),OU=Services.*$/$1/, RULE:^CN=(.*?),OU=(.*?),O=.*$/$1@$2/L,
        RULE:^CN=a\/(b)$/\$$10\/$2/U";
    for (name, wanted) in [
        ("CN=Web,OU=Services,O=Acme", Some("Web")),
        ("CN=Ann,OU=Ops,O=Acme", Some("ann@ops")),
        ("CN=a/b", Some("$B0/$2")),
        ("O=Acme", None),
    ] {
        assert_eq!(map(rules, name).as_deref(), wanted);
    }
    assert_eq!(map("RULE:^x$/y/,DEFAULT", "O=Acme").unwrap(), "O=Acme");
    assert_eq!(map("RULE:.*/x/", "O=Acme").unwrap(), "xx");
}
