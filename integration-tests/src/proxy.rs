//! The proxy under test, as a process of its own.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::trail::Trail;
use crate::{free_ports, scratch, wait_for, wait_until};

/// The binary that Cargo built beside the running test or benchmark.
pub fn binary() -> PathBuf {
    let this = std::env::current_exe().unwrap();
    this.ancestors()
        .map(|folder| folder.join("kwitness-under-test"))
        .find(|path| path.is_file())
        .unwrap()
}

pub fn kwitness(args: &[&str]) -> Command {
    let mut command = Command::new(binary());
    command.args(args).stdin(Stdio::null());
    command
}

/// A proxy that is not running yet. In its configuration, `${PORT}` is a free port with 32 more
/// after it, `${TARGET}` is the brokers given, and paths start at a folder of its own.
pub struct Launch {
    pub folder: TempDir,
    pub port: u16,
    pub management: u16,
    pub binary: PathBuf,
    command: Vec<String>,
    variables: Vec<(String, String)>,
    /// Commands for the shell that starts it, such as `ulimit`.
    prelude: String,
}

const PLAIN: &str = "
virtualClusters:
  - name: test
    target: {bootstrapServers: '${TARGET}'}
    gateways: [{listen: '127.0.0.1:${PORT}'}]
";

impl Launch {
    /// One gateway in front of `target`, with the default emitters.
    pub fn new(target: &str) -> Self {
        let management = free_ports(34);
        let launch = Self {
            folder: scratch(),
            port: management + 1,
            management,
            binary: binary(),
            command: Vec::new(),
            variables: Vec::new(),
            prelude: String::new(),
        };
        let port = launch.port.to_string();
        launch.config(PLAIN).variable("TARGET", target).variable("PORT", &port)
    }

    pub fn config(self, yaml: &str) -> Self {
        self.file("kwitness.yaml", yaml)
    }

    pub fn set(self, key: &str, value: &str) -> Self {
        self.args(&["--set", &format!("{key}={value}")])
    }

    /// Sets a key of the first gateway.
    pub fn gateway(self, key: &str, value: &str) -> Self {
        self.set(&format!("virtualClusters.0.gateways.0.{key}"), value)
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    /// TLS on the first gateway, with `ca.pem` at hand for `more` keys.
    pub fn tls(self, more: &str) -> Self {
        crate::pki::CA.server().write(&self.path("gateway.pem"));
        self.file("ca.pem", crate::pki::CA.cert_pem())
            .gateway("tls", &format!("{{cert: gateway.pem, {more}}}"))
    }

    /// Sets a key of the first virtual cluster.
    pub fn cluster(self, key: &str, value: &str) -> Self {
        self.set(&format!("virtualClusters.0.{key}"), value)
    }

    /// Adds each user to `users.yaml`, with the password `gate-` and the name.
    pub fn users(self, names: &[&str]) -> Self {
        for name in names {
            let mut add = kwitness(&["user", "add", "--file"]);
            let added = crate::process::finish(
                add.arg(self.path("users.yaml")).arg(name),
                &format!("gate-{name}\r\n"),
            );
            assert!(added.succeeded, "{}", added.stderr);
        }
        self
    }

    /// Runs `kwitness check`. Returns whether it passed, and all that it printed.
    pub fn check(&self, args: &[&str]) -> (bool, String) {
        let checked = crate::process::finish(self.command("check").args(args), "");
        (checked.succeeded, checked.stdout + &checked.stderr)
    }

    /// With a journal, and seals whose public key is `audit.key.pub`.
    pub fn sealed(self) -> Self {
        crate::process::run(kwitness(&["keygen"]).arg(self.path("audit.key")));
        self.set("audit.journal.dir", "journal").set("audit.signingKey", "audit.key")
    }

    /// Runs `kwitness verify` with that key. Returns whether it passed, and its report.
    pub fn verify(&self, args: &[&str]) -> (bool, String) {
        let output = kwitness(&["verify", "--key", "audit.key.pub"])
            .args(args)
            .current_dir(self.folder.path())
            .output()
            .unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }

    #[track_caller]
    pub fn assert_verifies(&self, args: &[&str]) -> String {
        let (has_passed, report) = self.verify(args);
        assert!(has_passed, "{report}");
        report
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.command.extend(args.iter().map(|arg| arg.to_string()));
        self
    }

    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    pub fn prelude(self, shell_commands: &str) -> Self {
        Self { prelude: shell_commands.into(), ..self }
    }

    /// Within 1 GiB of address space. Each thread would otherwise reserve a heap of its own.
    pub fn capped(self) -> Self {
        self.prelude("ulimit -v 1048576").variable("MALLOC_ARENA_MAX", "2")
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// `kwitness run` or `kwitness check` with this configuration.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{}\nexec \"$@\"", self.prelude), "sh"]).arg(&self.binary);
        command.args([
            subcommand,
            "--config",
            "kwitness.yaml",
            "--management",
            &format!("127.0.0.1:{}", self.management),
        ]);
        command
            .args(&self.command)
            .envs(self.variables.clone())
            .current_dir(self.folder.path())
            .stdin(Stdio::null());
        command
    }

    pub fn start(self) -> Proxy {
        let child = self.spawn();
        let mut proxy = Proxy { launch: self, child };
        proxy.wait_until_live();
        proxy
    }

    fn spawn(&self) -> Child {
        let append =
            |name| File::options().create(true).append(true).open(self.path(name)).unwrap();
        self.command("run").stdout(append("stdout")).stderr(append("stderr")).spawn().unwrap()
    }
}

pub struct Proxy {
    launch: Launch,
    child: Child,
}

impl std::ops::Deref for Proxy {
    type Target = Launch;

    fn deref(&self) -> &Launch {
        &self.launch
    }
}

impl Proxy {
    fn wait_until_live(&mut self) {
        wait_until("the proxy to start", || {
            assert!(
                self.child.try_wait().unwrap().is_none(),
                "the proxy ended:\n{}",
                self.stderr()
            );
            self.try_get("/livez").is_some()
        });
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The address of a broker's port, by the default rule.
    pub fn broker(&self, node_id: i32) -> String {
        format!("127.0.0.1:{}", i32::from(self.port) + 1 + node_id % 32)
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(self.path("stderr")).unwrap()
    }

    /// The events on stdout so far, of this run and earlier ones.
    pub fn trail(&self) -> Trail {
        Trail::read(&self.path("stdout"))
    }

    /// Waits until `count` events of a kind are on stdout.
    #[track_caller]
    pub fn wait_for(&self, event: &str, count: usize) -> Trail {
        wait_for(event, || Some(self.trail().of(event)).filter(|found| found.len() >= count))
    }

    #[track_caller]
    pub fn wait_for_stderr(&self, text: &str) {
        wait_until(text, || self.stderr().contains(text));
    }

    fn try_get(&self, path: &str) -> Option<(u16, String)> {
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .build()
            .new_agent();
        let mut response =
            agent.get(format!("http://127.0.0.1:{}{path}", self.management)).call().ok()?;
        Some((response.status().as_u16(), response.body_mut().read_to_string().ok()?))
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        self.try_get(path).unwrap()
    }

    /// The value of one series, spelled as `/metrics` spells it.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let page = self.get("/metrics").1;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
    }

    /// A figure of `/proc/PID/status`, such as `VmRSS`, in KiB.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse().ok())
            .unwrap()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the proxy to end", || self.child.try_wait().unwrap())
    }

    /// Stops it cleanly, which brings out every coalesced event, and returns the whole trail.
    #[track_caller]
    pub fn stop(&mut self) -> Trail {
        self.signal(Signal::TERM);
        assert!(self.wait().success(), "{}", self.stderr());
        self.trail()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Starts it again, with the same ports and files, after it has ended.
    pub fn restart(&mut self) {
        self.child = self.launch.spawn();
        self.wait_until_live();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let tail = |text: String| {
                text.lines()
                    .rev()
                    .take(25)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .rev()
                    .collect::<Vec<_>>()
                    .join("\n")
            };
            let stdout = fs::read_to_string(self.path("stdout")).unwrap_or_default();
            eprintln!(
                "--- the proxy's stderr\n{}\n--- its last events\n{}",
                tail(self.stderr()),
                tail(stdout)
            );
        }
    }
}
