//! An S3 server on loopback, with the bucket `audit`.

use std::process::Command;

use crate::process::{Daemon, python};
use crate::{free_ports, scratch, wait_for};

pub struct S3 {
    pub endpoint: String,
    pub key_id: String,
    pub secret: String,
    _server: Daemon,
    _folder: tempfile::TempDir,
}

impl S3 {
    pub const REGION: &str = "eu-west-1";

    /// A listing has at most `page_size` keys on a page.
    pub fn start(page_size: usize) -> Self {
        let (folder, port) = (scratch(), free_ports(1));
        let [credentials, log] = ["credentials", "log"].map(|name| folder.path().join(name));
        let mut command = python("s3_server.py");
        command.arg(port.to_string()).arg(&credentials).env("PAGE_SIZE", page_size.to_string());
        let server = Daemon::start(&command, &log);
        let (key_id, secret) = wait_for("the S3 server", || {
            assert!(server.is_running(), "{}", std::fs::read_to_string(&log).unwrap());
            let text = std::fs::read_to_string(&credentials).ok()?;
            text.strip_suffix('\n')?.split_once(' ').map(|(id, secret)| (id.into(), secret.into()))
        });
        Self {
            endpoint: format!("http://127.0.0.1:{port}"),
            key_id,
            secret,
            _server: server,
            _folder: folder,
        }
    }

    /// Points a command at this server. With static credentials it looks for no metadata service.
    pub fn configure<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.envs([
            ("AWS_ENDPOINT_URL", self.endpoint.as_str()),
            ("AWS_REGION", Self::REGION),
            ("AWS_ACCESS_KEY_ID", &self.key_id),
            ("AWS_SECRET_ACCESS_KEY", &self.secret),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("NO_PROXY", "127.0.0.1"),
        ])
    }

    /// The `s3` key of an archive emitter.
    pub fn settings(&self) -> String {
        let Self { endpoint, key_id, secret, .. } = self;
        format!(
            "{{endpoint: '{endpoint}', region: {}, accessKeyId: '{key_id}', secretAccessKey: '{secret}'}}",
            Self::REGION
        )
    }

    /// Sets the fault: `down`, `throttle`, `cut` or none. Returns the requests since the last call,
    /// as in `GET /audit/key`.
    pub fn set_fault(&self, fault: &str) -> Vec<String> {
        let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
        let mut response =
            agent.get(format!("{}/_control?fault={fault}", self.endpoint)).call().unwrap();
        response.body_mut().read_to_string().unwrap().lines().map(String::from).collect()
    }
}
