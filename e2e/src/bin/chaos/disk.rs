//! A small disk for each end's keys, which a fault can fill.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
    process::Command,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use tercet_e2e::Run;

const TOP_UP_EVERY: Duration = Duration::from_millis(5);

/// A tmpfs. Only this run's mount namespace has it, so a failed run leaves nothing mounted.
pub struct Disk {
    folder: PathBuf,
    /// The file that takes all the room, while the disk is full.
    filler: Arc<Mutex<Option<File>>>,
}

impl Disk {
    pub fn mount(folder: &Path) -> Self {
        fs::create_dir(folder).unwrap();
        let words = ["-t", "tmpfs", "-o", "size=256k,mode=700", "tmpfs"];
        Command::new("mount").args(words).arg(folder).succeeds();
        let disk = Self { folder: folder.into(), filler: Arc::default() };
        // A file that is replaced or removed frees a page, with which a rotation could go on for ever.
        let filler = Arc::downgrade(&disk.filler);
        thread::spawn(move || {
            while let Some(filler) = filler.upgrade() {
                filler.lock().unwrap().iter_mut().for_each(take_all_room);
                thread::sleep(TOP_UP_EVERY);
            }
        });
        disk
    }

    pub fn fill(&self) {
        // With no name, it is in no program's way, and closing it frees the room.
        let mut filler = tempfile::tempfile_in(&self.folder).unwrap();
        take_all_room(&mut filler);
        *self.filler.lock().unwrap() = Some(filler);
    }

    pub fn free(&self) {
        *self.filler.lock().unwrap() = None;
    }

    pub fn is_full(&self) -> bool {
        self.filler.lock().unwrap().is_some()
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        Command::new("umount").arg("--lazy").arg(&self.folder).succeeds();
    }
}

fn take_all_room(filler: &mut File) {
    let error = loop {
        if let Err(error) = filler.write_all(&[0; 4096]) {
            break error;
        }
    };
    assert_eq!(error.kind(), ErrorKind::StorageFull);
}
