//! Helper processes that cannot outlive the tests.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process, test_kill_process};

use crate::{scratch, wait_for, wait_until};

/// A server under a shell that kills it when the pipe from the test process closes. That also
/// covers servers held in statics, which are never dropped.
pub struct Daemon {
    shell: Child,
    pid: Pid,
}

const WATCHDOG: &str = r#"exec 3<&0
"$@" >&2 </dev/null &
server=$!
echo $server
(read -r _ <&3; kill -9 $server) >/dev/null 2>&1 &
watcher=$!
wait $server
kill $watcher 2>/dev/null"#;

impl Daemon {
    pub fn start(command: &Command, log: &Path) -> Self {
        let mut shell = Command::new("sh")
            .args(["-c", WATCHDOG, "sh"])
            .arg(command.get_program())
            .args(command.get_args())
            .envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::options().create(true).append(true).open(log).unwrap())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(shell.stdout.take().unwrap()).read_line(&mut line).unwrap();
        Self { shell, pid: Pid::from_raw(line.trim().parse().unwrap()).unwrap() }
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw_pid() as u32
    }

    pub fn is_running(&self) -> bool {
        test_kill_process(self.pid).is_ok()
    }

    /// Sends SIGTERM and waits for the end.
    pub fn stop(self) {
        kill_process(self.pid, Signal::TERM).unwrap();
        wait_until("a server to stop", || !self.is_running());
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        drop(self.shell.stdin.take());
        let _ = self.shell.wait();
    }
}

/// Runs a command that must succeed, and returns its stdout.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs the tools"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?} failed:\n{stdout}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    stdout
}

pub struct Finished {
    pub succeeded: bool,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command that may fail, but must end.
pub fn finish(command: &mut Command, input: &str) -> Finished {
    let folder = scratch();
    let [stdin, stdout, stderr] = ["in", "out", "err"].map(|name| folder.path().join(name));
    fs::write(&stdin, input).unwrap();
    command.stdin(File::open(stdin).unwrap());
    command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
    let mut child = KillOnDrop(command.spawn().unwrap());
    let status = wait_for(&format!("{command:?}"), || child.0.try_wait().unwrap());
    let [stdout, stderr] = [stdout, stderr].map(|path| fs::read_to_string(path).unwrap());
    Finished { succeeded: status.success(), stdout, stderr }
}

struct KillOnDrop(Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The CPU time of a process's living threads, in user space and in the kernel.
pub fn cpu_seconds(pid: u32) -> f64 {
    let nanoseconds = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    };
    fs::read_dir(format!("/proc/{pid}/task"))
        .unwrap()
        .flatten()
        .filter_map(nanoseconds)
        .sum::<u64>() as f64
        / 1e9
}

/// One of the programs in `integration-tests/python`.
pub fn python(program: &str) -> Command {
    let mut command = Command::new(crate::repository().join("target/venv/bin/python"));
    command.arg(crate::repository().join("integration-tests/python").join(program));
    command
}
