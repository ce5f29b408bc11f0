//! Confines this process: no capabilities, no new privileges, Landlock, and a list of system calls.
//!
//! Landlock and capabilities bind only the calling thread and those that it starts, so this must
//! come before the second thread.

mod allowance;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod calls;
#[cfg(target_os = "linux")]
mod rights;

use serde::{Deserialize, Serialize};
use tracing::warn;

pub use self::allowance::Allowance;
use super::{resources, systemd};

/// What `--sandbox` takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Use what the kernel offers, and warn of what is missing
    On,
    /// For debugging
    Off,
    /// Refuse to start without all of it
    Required,
}

/// Which parts of the sandbox are in force.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Report {
    pub mode: Mode,
    pub landlock: bool,
    pub seccomp: bool,
    pub no_new_privileges: bool,
    pub capabilities_dropped: bool,
}

/// Enters the sandbox. The process can then open no file, and with no `allowance` it cannot even
/// look at one.
pub fn confine(mode: Mode, allowance: Option<&Allowance>) -> Result<Report, String> {
    let mut report = Report {
        mode,
        landlock: false,
        seccomp: false,
        no_new_privileges: false,
        capabilities_dropped: false,
    };
    if mode == Mode::Off {
        return Ok(report);
    }
    // These would need a file or a socket at their first use.
    systemd::open_socket();
    resources::count_workers();
    resources::seed_random_numbers();
    #[cfg(target_os = "linux")]
    {
        report.no_new_privileges = rustix::thread::set_no_new_privs(true).is_ok();
        report.landlock = rights::restrict_files(allowance);
        report.capabilities_dropped =
            rights::drop_capabilities(allowance.is_some_and(|it| it.reaches_other_users));
    }
    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    {
        report.seccomp = calls::restrict(allowance);
    }
    match report.missing() {
        Some(missing) if mode == Mode::Required => {
            Err(format!("--sandbox is required, but this system does not offer {missing}"))
        }
        _ => Ok(report),
    }
}

impl Report {
    pub fn warn_of_gaps(&self) {
        if let Some(missing) = self.missing() {
            warn!("the sandbox lacks {missing}, which this system does not offer");
        }
    }

    pub fn parts(&self) -> [(&'static str, bool); 4] {
        [
            ("landlock", self.landlock),
            ("seccomp", self.seccomp),
            ("no_new_privileges", self.no_new_privileges),
            ("capabilities_dropped", self.capabilities_dropped),
        ]
    }

    fn missing(&self) -> Option<String> {
        let missing = Vec::from_iter(
            self.parts().into_iter().filter(|(_, is_on)| !is_on).map(|(name, _)| name),
        );
        (self.mode != Mode::Off && !missing.is_empty()).then(|| missing.join(" or "))
    }
}
