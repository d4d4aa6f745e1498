//! A real MIT Kerberos KDC.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Daemon, run};
use crate::{free_ports, scratch, wait_until};

pub struct Kdc {
    _server: Daemon,
    folder: TempDir,
}

impl Kdc {
    /// Each principal gets its key into one keytab, and into one of its own. After a space, a
    /// principal may name its one encryption type.
    pub fn start(principals: &[&str]) -> Self {
        let (folder, port) = (scratch(), free_ports(1));
        let home = folder.path().display().to_string();
        let config = format!(
            "[libdefaults]\ndefault_realm = TEST\nudp_preference_limit = 1\ndns_canonicalize_hostname = false\ndns_lookup_kdc = false\nqualify_shortname = \"\"\n\
             [realms]\nTEST = {{\nkdc = 127.0.0.1:{port}\ndatabase_name = {home}/db\nkey_stash_file = {home}/stash\n\
             kdc_listen = 127.0.0.1:{port}\nkdc_tcp_listen = 127.0.0.1:{port}\n}}\n"
        );
        std::fs::write(format!("{home}/krb5.conf"), config).unwrap();
        let tool = |name: &str, args: &[&str]| {
            let mut command = Command::new(format!("/usr/sbin/{name}"));
            command.args(args).envs(
                ["KRB5_CONFIG", "KRB5_KDC_PROFILE"].map(|name| (name, format!("{home}/krb5.conf"))),
            );
            command
        };
        run(&mut tool("kdb5_util", &["create", "-s", "-P", "only-for-tests"]));
        for principal in principals {
            let (principal, cipher) =
                principal.split_once(' ').unwrap_or((principal, "aes256-cts"));
            run(&mut tool("kadmin.local", &["addprinc", "-randkey", "-e", cipher, principal]));
            for keytab in ["keytab".into(), principal.replace('/', "_")] {
                run(&mut tool(
                    "kadmin.local",
                    &["ktadd", "-norandkey", "-k", &format!("{home}/{keytab}"), principal],
                ));
            }
        }
        let server = Daemon::start(&tool("krb5kdc", &["-n"]), &folder.path().join("log"));
        wait_until("the KDC", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { _server: server, folder }
    }

    pub fn jvm_option(&self) -> String {
        format!("-Djava.security.krb5.conf={}/krb5.conf", self.folder.path().display())
    }

    pub fn keytab(&self, principal: &str) -> PathBuf {
        self.folder.path().join(principal.replace('/', "_"))
    }

    /// kcat, whose librdkafka has GSSAPI, as `principal`.
    pub fn kcat(&self, bootstrap: &str, service: &str, principal: &str) -> Command {
        let mut command = Command::new("kcat");
        command.args([
            "-b",
            bootstrap,
            "-X",
            "security.protocol=SASL_PLAINTEXT",
            "-X",
            "sasl.mechanism=GSSAPI",
        ]);
        command.args([
            "-X",
            "sasl.kerberos.min.time.before.relogin=0",
            "-X",
            "broker.address.family=v4",
        ]);
        command.args(["-X", &format!("sasl.kerberos.service.name={service}")]);
        command
            .env("KRB5_CONFIG", self.folder.path().join("krb5.conf"))
            .env("KRB5CCNAME", "MEMORY:kcat");
        command.env("KRB5_CLIENT_KTNAME", self.keytab(principal));
        command
    }

    pub fn jaas(&self, principal: &str) -> String {
        let keytab = self.folder.path().join("keytab");
        format!(
            "com.sun.security.auth.module.Krb5LoginModule required useKeyTab=true storeKey=true keyTab={keytab:?} principal={principal:?};"
        )
    }
}
