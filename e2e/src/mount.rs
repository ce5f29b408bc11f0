use std::{fs::File, io::Write, path::PathBuf, process::Command};

use crate::{Run, Site};

/// A file system that a test has mounted, until it is dropped. That needs root.
pub struct Mount(PathBuf);

impl Mount {
    /// One that `fill` can fill.
    pub fn small_disk(site: &Site, folder: &str) -> Self {
        site.command("mount", &format!("--mkdir -t tmpfs -o size=256k,mode=700 tmpfs {folder}"))
            .succeeds();
        Self(site.path(folder))
    }

    /// Also takes any room that a write under way gives back.
    pub fn fill(&self) {
        let mut filler =
            File::options().create(true).append(true).open(self.0.join("filler")).unwrap();
        while filler.write_all(&[1; 4096]).is_ok() {}
    }

    pub fn make_read_only(&self) {
        Command::new("mount").args(["-o", "remount,ro"]).arg(&self.0).succeeds();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.0).run();
    }
}
