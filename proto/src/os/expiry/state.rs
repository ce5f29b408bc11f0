//! One label's lease, and the note that it is kept in. Any function here may block.

use std::path::{Path, PathBuf, absolute};
use std::{io, time::Duration};

use tracing::warn;

use super::note::{self, Note, Place, Terms};
use crate::os::clock;
use crate::os::deliver::{Destination, Sink};
use crate::os::staged::{self, Staged};
use crate::protocol::timers::CENTURY;
use crate::protocol::{key::Key, lease::Lease};

#[derive(Clone)]
pub struct State {
    pub lease: Lease<Place>,
    pub terms: Terms,
    /// When the latest key is due, since 1970.
    pub due: Duration,
    /// The note, and its text as we last read or wrote it. Another text is another process's.
    pub note: Option<(PathBuf, String)>,
    /// Notes that this one supersedes, which go once it is saved.
    superseded: Vec<PathBuf>,
    /// The sink that was handed the key, which a reload may since have replaced.
    pub sink: Option<Sink>,
    /// So that the file and the sink get the same random key.
    pub stand_in: Option<Key>,
}

impl State {
    pub fn new(terms: Terms) -> Self {
        Self {
            lease: Lease::default(),
            terms,
            due: Duration::ZERO,
            note: None,
            superseded: Vec::new(),
            sink: None,
            stand_in: None,
        }
    }

    /// Takes up the note at `path`, if that is news, and says whether there is one. Of two notes the
    /// later counts.
    pub fn read(&mut self, path: &Path, to: &Destination) -> bool {
        let Some(text) = note::read(path) else { return false };
        let is_own = self.note.as_ref().is_some_and(|(own, _)| own == path);
        if is_own && self.note.as_ref().is_some_and(|(_, own)| *own == text) {
            return true;
        }
        let note = match Note::parse(&text, &self.terms) {
            Some(note) if is_own || self.note.is_none() || note.due > self.due => note,
            None if self.note.is_none() => {
                warn!(?path, "a key's expiry cannot be read, so it expires now");
                Note { terms: self.terms.clone(), due: Duration::ZERO, places: Vec::new() }
            }
            _ => {
                self.supersede(path);
                return true;
            }
        };
        self.adopt(note, to);
        self.move_note(path, text);
        true
    }

    /// Today's places hold the latest key if the note lists none, or if their folder has been moved.
    pub fn adopt(&mut self, Note { terms, due, mut places }: Note, to: &Destination) {
        let (lists_none, lists_file) =
            (places.is_empty(), places.iter().any(|it| it.0 != Place::Sink));
        for place in places_of(to) {
            let has_moved = place != Place::Sink && lists_file && terms.lifetime.is_some();
            if (lists_none || has_moved) && places.iter().all(|it| it.0 != place) {
                places.push((place, due));
            }
        }
        self.lease = Lease::restored(places, terms.lifetime.unwrap_or(CENTURY), clock::now());
        (self.terms, self.due, self.stand_in) = (terms, due, None);
    }

    /// Writes the note under a temporary name. A lease that is empty needs none.
    pub fn stage(&self, path: Option<&Path>) -> io::Result<Option<(PathBuf, String, Staged)>> {
        let path = path.or(self.note.as_ref().map(|(own, _)| own.as_path()));
        let Some(path) = path.filter(|_| !self.lease.is_empty()) else { return Ok(None) };
        let places = self.lease.saved(clock::now());
        let due = places.iter().map(|(_, due)| *due).max().unwrap_or_default();
        let text = Note { terms: self.terms.clone(), due, places }.to_text();
        note::stage(path, &text).map(|staged| Some((path.into(), text, staged)))
    }

    /// Puts what `stage` gave in place of the old note.
    pub fn commit(&mut self, staged: Option<(PathBuf, String, Staged)>) -> io::Result<()> {
        match staged {
            Some((path, text, staged)) => staged.commit().map(|()| self.move_note(&path, text))?,
            None => self.superseded.extend(self.note.take().map(|(path, _)| path)),
        }
        // A note that stays could only make a key expire early.
        self.superseded.drain(..).for_each(|path| drop(staged::remove(&path)));
        Ok(())
    }

    pub fn save(&mut self, path: Option<&Path>) -> io::Result<()> {
        self.commit(self.stage(path)?)
    }

    fn move_note(&mut self, path: &Path, text: String) {
        self.superseded.retain(|other| other != path);
        if let Some((old, _)) = self.note.replace((path.into(), text)) {
            self.supersede(&old);
        }
    }

    fn supersede(&mut self, path: &Path) {
        let is_own = self
            .note
            .as_ref()
            .is_some_and(|(own, _)| own == path || staged::is_same_file(own, path));
        if !is_own && self.superseded.iter().all(|other| other != path) {
            self.superseded.push(path.into());
        }
    }
}

/// The same for each way to write the file's folder, or a file could pass for a former one of its own.
pub fn places_of(to: &Destination) -> Vec<Place> {
    let file = to.file.as_deref().map(|path| {
        let path = staged::real_place(path);
        Place::File(absolute(&path).unwrap_or(path))
    });
    file.into_iter().chain(to.sink.as_ref().map(|_| Place::Sink)).collect()
}
