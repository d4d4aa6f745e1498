//! A real MIT Kerberos KDC.

use std::process::Command;

use tempfile::TempDir;

use crate::process::{Daemon, run};
use crate::{free_ports, scratch, wait_until};

pub struct Kdc {
    _server: Daemon,
    folder: TempDir,
}

impl Kdc {
    /// Each principal gets its key into one keytab.
    pub fn start(principals: &[&str]) -> Self {
        let (folder, port) = (scratch(), free_ports(1));
        let home = folder.path().display().to_string();
        let config = format!(
            "[libdefaults]\ndefault_realm = TEST\nudp_preference_limit = 1\ndns_canonicalize_hostname = false\n\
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
            run(&mut tool("kadmin.local", &["addprinc", "-randkey", principal]));
            run(&mut tool("kadmin.local", &["ktadd", "-k", &format!("{home}/keytab"), principal]));
        }
        let server = Daemon::start(&tool("krb5kdc", &["-n"]), &folder.path().join("log"));
        wait_until("the KDC", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { _server: server, folder }
    }

    pub fn jvm_option(&self) -> String {
        format!("-Djava.security.krb5.conf={}/krb5.conf", self.folder.path().display())
    }

    pub fn jaas(&self, principal: &str) -> String {
        let keytab = self.folder.path().join("keytab");
        format!(
            "com.sun.security.auth.module.Krb5LoginModule required useKeyTab=true storeKey=true keyTab={keytab:?} principal={principal:?};"
        )
    }
}
