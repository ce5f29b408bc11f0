//! OpenSSH in a site: `ssh -F ssh_config far` logs in to `sshd` through `tercet pipe`.

use crate::{Process, Run, Site, program};

impl Site {
    pub fn sshd(&self, address: &str) -> Process {
        for key in ["host", "user"] {
            self.command("ssh-keygen", &format!("-q -t ed25519 -f {key}"))
                .args(["-N", ""])
                .succeeds();
        }
        let _ = std::fs::create_dir("/run/sshd");
        let here = self.path("").display().to_string();
        self.write(
            "sshd_config",
            format!("ListenAddress {address}\nHostKey {here}host\nAuthorizedKeysFile {here}user.pub\nStrictModes no\nUsePAM no\nPidFile none\nSubsystem sftp internal-sftp\n"),
        );
        let sshd = self.command("/usr/sbin/sshd", &format!("-D -e -f {here}sshd_config")).start();
        sshd.wait_for("Server listening");
        sshd
    }

    /// `words` are those of `tercet pipe`.
    pub fn proxy_ssh(&self, words: &str) {
        let (tercet, here) = (program("tercet"), self.path("").display().to_string());
        self.write("known", format!("far {}", self.read("host.pub")));
        self.write("ssh_config", format!("ProxyCommand {} pipe {words}\nIdentityFile {here}user\nUserKnownHostsFile {here}known\nBatchMode yes\n", tercet.display()));
    }
}
