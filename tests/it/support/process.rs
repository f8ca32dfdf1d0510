//! Child processes that cannot outlive this one, and what they consume.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

/// A child that is killed on drop, or by a watchdog if this process ends first.
pub(crate) struct Process {
    child: Child,
    watchdog: Child,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let child = command.stdin(Stdio::null()).spawn().unwrap_or_else(|error| {
            panic!("cannot run {}: {error}", command.get_program().display())
        });
        // The pipe closes however this process ends, SIGKILL included.
        let watchdog = Command::new("sh")
            .args(["-c", "read -r _; kill -9 \"$0\"", &child.id().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("sh runs");
        Self { child, watchdog }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// The exit status, once there is one.
    pub(crate) fn exited(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().expect("the child can be polled")?;
        self.dismiss_watchdog();
        Some(status)
    }

    /// Sends a signal by name, such as `TERM`.
    pub(crate) fn signal(&mut self, name: &str) {
        if self.exited().is_none() {
            let sent = Command::new("sh")
                .args(["-c", "kill -s \"$0\" \"$1\"", name, &self.id().to_string()])
                .status();
            assert!(sent.is_ok_and(|s| s.success()), "cannot send SIG{name}");
        }
    }

    /// Sends SIGKILL and waits for the end.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        self.dismiss_watchdog();
        let _ = self.child.wait();
    }

    /// Resident bytes now. `None` without Linux's `/proc`, as for the next two.
    pub(crate) fn memory(&self) -> Option<u64> {
        self.status_bytes("VmRSS:")
    }

    /// The most bytes that were ever resident.
    pub(crate) fn peak_memory(&self) -> Option<u64> {
        self.status_bytes("VmHWM:")
    }

    pub(crate) fn cpu_time(&self) -> Option<Duration> {
        Self::cpu_time_of(self.id())
    }

    /// User and system time of all the threads of process `id`.
    pub(crate) fn cpu_time_of(id: u32) -> Option<Duration> {
        let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
        let mut ticks = || fields.next()?.parse::<u64>().ok();
        Some(Duration::from_millis(10 * (ticks()? + ticks()?)))
    }

    fn status_bytes(&self, key: &str) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix(key))?;
        Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
    }

    /// Once the child is reaped its ID may be reused, so the watchdog must not fire.
    fn dismiss_watchdog(&mut self) {
        let _ = self.watchdog.kill();
        let _ = self.watchdog.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
