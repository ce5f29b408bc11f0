//! Holds hooks for as long as a test likes, at no cost in processor time.

use std::{fs::File, io::Write};

use tercet_e2e::Site;

use crate::{make_fifo, soon};

/// A shell command that waits at the gate.
pub const WAIT: &str = "read -r _ < gate";
/// A hook that notes whose key it has, and waits at the gate.
pub const HELD_HOOK: &str = "echo $TERCET_PEER >> begun; read -r _ < gate";

/// A FIFO, from which each waiting command needs one line.
pub struct Gate<'a> {
    site: &'a Site,
    fifo: File,
}

impl<'a> Gate<'a> {
    pub fn new(site: &'a Site) -> Self {
        site.write("begun", "");
        make_fifo(site, "gate");
        // For reading too, so that opening it waits for nobody.
        Self { site, fifo: File::options().read(true).write(true).open(site.path("gate")).unwrap() }
    }

    pub fn admit(&self, count: usize) {
        (&self.fifo).write_all(&vec![b'\n'; count]).unwrap();
    }

    pub fn open(&self) {
        self.admit(1000);
    }

    /// The client of each held hook that has begun, in order.
    pub fn begun(&self) -> Vec<String> {
        self.site.read("begun").lines().map(Into::into).collect()
    }

    #[track_caller]
    pub fn wait_for_hooks(&self, count: usize) {
        soon(&format!("{count} hooks have begun"), || self.begun().len() >= count);
    }
}
