//! Watches both ends of the rotation, for an agreed key that outlives its time.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{BufRead, BufReader, ErrorKind},
    path::PathBuf,
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use tercet_e2e::Site;

use crate::{
    cast::{End, KEY_LIFETIME},
    disk::Disk,
    ledger::{Check, LEDGER},
};

/// How long a running end may take to replace a key that is due, on a busy machine.
const MARGIN: Duration = Duration::from_secs(4);
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// A panic on its thread ends the run, so it needs no one to ask.
pub struct Expiry(Arc<Mutex<Watch>>);

struct Watch {
    /// When a hook was first seen to have each agreed key. Both ends count from an earlier time.
    agreed: HashMap<String, Instant>,
    ends: [Holder; 2],
}

/// The two places in which one end puts a key.
struct Holder {
    end: End,
    disk: Arc<Disk>,
    file: PathBuf,
    in_file: String,
    hook_log: BufReader<File>,
    unfinished_line: String,
    /// The last key that the hook was given, which an application would be using.
    in_hook: String,
    running_since: Option<Instant>,
}

impl Expiry {
    pub fn watch(site: &Site, disks: &[Arc<Disk>; 2]) -> Self {
        let ends = End::BOTH.map(|end| {
            site.write(end.hook_log(), "");
            Holder {
                end,
                disk: Arc::clone(&disks[end as usize]),
                file: site.path(end.key_file()),
                in_file: String::new(),
                hook_log: BufReader::new(File::open(site.path(end.hook_log())).unwrap()),
                unfinished_line: String::new(),
                in_hook: String::new(),
                running_since: Some(Instant::now()),
            }
        });
        let expiry = Self(Arc::new(Mutex::new(Watch { agreed: HashMap::new(), ends })));
        let watch = Arc::downgrade(&expiry.0);
        thread::spawn(move || {
            while watch.upgrade().map(|watch| watch.lock().unwrap().look()).is_some() {
                thread::sleep(LOOK_EVERY);
            }
        });
        expiry
    }

    /// Call this before an end is stopped. An end that is not running replaces nothing.
    pub fn excuse(&self, end: End) {
        self.0.lock().unwrap().ends[end as usize].running_since = None;
    }

    /// Call this once it runs again.
    pub fn hold_to_account(&self, end: End) {
        self.0.lock().unwrap().ends[end as usize].running_since.get_or_insert_with(Instant::now);
    }

    /// When the key that both ends' files and hooks have was agreed, if they have the same one.
    pub fn shared_key_agreed_at(&self) -> Option<Instant> {
        let mut watch = self.0.lock().unwrap();
        watch.look();
        let key = &watch.ends[0].in_file;
        watch.agreed.get(key).copied().filter(|_| watch.held().all(|it| it == key))
    }

    /// Whether no file and no hook has an agreed key.
    pub fn all_have_expired(&self) -> bool {
        let mut watch = self.0.lock().unwrap();
        watch.look();
        watch.held().all(|key| !watch.agreed.contains_key(key))
    }
}

impl Drop for Expiry {
    fn drop(&mut self) {
        End::BOTH.into_iter().for_each(|end| self.excuse(end));
    }
}

impl Watch {
    fn held(&self) -> impl Iterator<Item = &String> {
        self.ends.iter().flat_map(|holder| [&holder.in_file, &holder.in_hook])
    }

    fn look(&mut self) {
        let now = Instant::now();
        for holder in &mut self.ends {
            // A hook runs before its file is renamed. In this order, an agreed key in a file is always known.
            let in_file = holder.read_file();
            holder.read_hook_log(&mut self.agreed);
            if self.agreed.contains_key(&holder.in_file) && !self.agreed.contains_key(&in_file) {
                LEDGER.count(match (holder.end, holder.disk.is_full()) {
                    (End::Daemon, false) => Check::DaemonExpired,
                    (End::Daemon, true) => Check::DaemonExpiredOnFullDisk,
                    (End::Client, false) => Check::ClientExpired,
                    (End::Client, true) => Check::ClientExpiredOnFullDisk,
                });
            }
            holder.in_file = in_file;
        }
        let late = self.ends.iter().flat_map(|holder| holder.late(&self.agreed, now));
        let late: Vec<_> = late.collect();
        assert!(late.is_empty(), "a key has outlived its expiry: {}", late.join("; "));
    }
}

impl Holder {
    /// On a full disk, the file may have been removed or overwritten.
    fn read_file(&self) -> String {
        match fs::read(&self.file) {
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            bytes => String::from_utf8_lossy(&bytes.unwrap()).lines().next().unwrap_or("").into(),
        }
    }

    fn read_hook_log(&mut self, agreed: &mut HashMap<String, Instant>) {
        while self.hook_log.read_line(&mut self.unfinished_line).unwrap() > 0
            && self.unfinished_line.ends_with('\n')
        {
            let line = std::mem::take(&mut self.unfinished_line);
            // A hook whose program has just been killed may get no key.
            let Some((reason, key)) = line.trim_end().split_once(' ') else { continue };
            if reason == "agreed" {
                agreed.entry(key.into()).or_insert_with(Instant::now);
            }
            self.in_hook = key.into();
        }
    }

    /// Describes each place that should have lost its key by now.
    fn late(&self, agreed: &HashMap<String, Instant>, now: Instant) -> Vec<String> {
        let describe = |(place, key)| {
            let due = *agreed.get(key)? + KEY_LIFETIME;
            (now > due.max(self.running_since?) + MARGIN).then(|| {
                let disk = if self.disk.is_full() { "is full" } else { "has room" };
                let (end, late) = (self.end, now - due);
                format!("the {end:?}'s {place} has it {late:.1?} late, and its disk {disk}")
            })
        };
        [("file", &self.in_file), ("hook", &self.in_hook)]
            .into_iter()
            .filter_map(describe)
            .collect()
    }
}
