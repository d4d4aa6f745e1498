//! Turns the librdkafka properties of `-X` and `-F` into the settings of a connection.

use std::collections::HashMap;

use kwitness_config::{
    ClientTls, FilePath, Login, Mechanism, OAuth, Secret, Servers, Target, VirtualCluster,
};

/// They would change whom the client trusts or who it is, so they must not be ignored.
const UNSUPPORTED: [&str; 4] =
    ["ssl.ca.pem", "ssl.certificate.pem", "ssl.key.pem", "sasl.jaas.config"];

pub fn target(servers: Servers, properties: &[(String, String)]) -> Result<VirtualCluster, String> {
    let all: HashMap<_, _> =
        properties.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect();
    if let Some(key) = UNSUPPORTED.into_iter().find(|key| all.contains_key(key)) {
        return Err(format!(
            "--cluster cannot use the property {key}; use sasl.username, sasl.password and the ssl.*.location properties"
        ));
    }
    let text = |key: &str| all.get(key).map(|value| value.to_string());
    let path =
        |key: &str| text(key).filter(|path| path != "probe").map(|path| FilePath(path.into()));
    let (has_sasl, has_tls) =
        match text("security.protocol").unwrap_or("plaintext".into()).to_lowercase().as_str() {
            "plaintext" => (false, false),
            "ssl" => (false, true),
            "sasl_plaintext" => (true, false),
            "sasl_ssl" => (true, true),
            _ => {
                return Err(
                    "security.protocol must be PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL".into()
                );
            }
        };
    let tls = has_tls.then(|| ClientTls {
        ca: path("ssl.ca.location"),
        cert: path("ssl.certificate.location"),
        key: path("ssl.key.location"),
        keystore: path("ssl.keystore.location"),
        password: text("ssl.keystore.password").or(text("ssl.key.password")).map(Secret),
        ..ClientTls::default()
    });
    let login = || {
        let name = text("sasl.mechanism").or(text("sasl.mechanisms")).unwrap_or_default();
        let known = [
            Mechanism::Plain,
            Mechanism::ScramSha256,
            Mechanism::ScramSha512,
            Mechanism::OAuthBearer,
        ];
        let extensions = text("sasl.oauthbearer.extensions").unwrap_or_default();
        let extensions = extensions.split(',').filter_map(|pair| pair.split_once('='));
        let login = Login {
            mechanism: (known.into_iter().find(|known| known.name() == name)).ok_or(
                "sasl.mechanism must be PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER",
            )?,
            username: text("sasl.username"),
            password: text("sasl.password").map(Secret),
            token_url: text("sasl.oauthbearer.token.endpoint.url"),
            client_id: text("sasl.oauthbearer.client.id"),
            client_secret: text("sasl.oauthbearer.client.secret").map(Secret),
            scope: text("sasl.oauthbearer.scope"),
            extensions: extensions
                .map(|(key, value)| (key.trim().into(), value.trim().into()))
                .collect(),
            tls: ClientTls { ca: path("https.ca.location"), ..ClientTls::default() },
            principal: None,
        };
        login.check().map_err(|(_, cause)| format!("the sasl.* properties do not fit: {cause}"))?;
        Ok::<_, String>(login)
    };
    Ok(VirtualCluster {
        name: "--cluster".into(),
        target: Target {
            bootstrap_servers: servers,
            tls,
            sasl: has_sasl.then(login).transpose()?,
            client_identity: None,
        },
        gateways: Vec::new(),
        oauth: OAuth::default(),
        kerberos: None,
        authorization: None,
    })
}
