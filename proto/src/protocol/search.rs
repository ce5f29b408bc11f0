//! A client's search for the daemon that holds its resumable stream. It goes on until the stream's
//! time runs out, or until daemons' own answers show that there is no hope.

use std::collections::VecDeque;

use super::record::ChannelError;
use super::request::DAEMONS_TRIED;
use super::stream::Id;
use super::wire::{Code, ControlBody, Resume};

/// A run is taken for gone after this many answers in a row from others. Thousands of streams may
/// rest on that, so a balancer must all but never pass a live daemon over so often.
const ANSWERS_REMEMBERED: usize = 64;

/// The runs that have lately answered `Resume` at one address, which all of its searches share.
#[derive(Debug, Default)]
pub struct RecentRuns {
    answers: u64,
    runs: VecDeque<u64>,
}

pub struct Search {
    stream: Id,
    /// The run of the daemon on which the stream began, or 0 if that did not say.
    run: u64,
    attempts: u64,
    denials: usize,
    /// The answers that had come when the stream lost its channel.
    since: u64,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// Another daemon has answered, so the path is up.
    TryAtOnce,
    TryLater,
    GiveUp(ChannelError),
}

impl RecentRuns {
    pub fn note(&mut self, run: u64) {
        if self.runs.len() == ANSWERS_REMEMBERED {
            self.runs.pop_front();
        }
        self.runs.push_back(run);
        self.answers += 1;
    }
}

impl Search {
    pub fn new(stream: Id, run: u64) -> Self {
        Self { stream, run, attempts: 0, denials: 0, since: 0 }
    }

    /// The stream has lost a channel.
    pub fn begin(&mut self, recent: &RecentRuns) {
        (self.denials, self.since) = (0, recent.answers);
    }

    /// What to send on the next new channel.
    pub fn request(&mut self) -> ControlBody {
        self.attempts += 1;
        ControlBody::Resume(Resume { stream: Some(self.stream.to_wire()), attempt: self.attempts })
    }

    /// Takes in why a request was not granted.
    pub fn judge(&mut self, error: ChannelError, recent: &mut RecentRuns) -> Verdict {
        match &error {
            ChannelError::Peer(status) if status.code() == Code::Unknown => {
                recent.note(status.run);
                self.denials += 1;
                self.check(recent).map_or_else(Verdict::GiveUp, |()| Verdict::TryAtOnce)
            }
            _ if matches!(error.code(), None | Some(Code::Busy | Code::Expired)) => {
                Verdict::TryLater
            }
            _ => Verdict::GiveUp(error),
        }
    }

    /// Fails once this search, or all of them together, have looked for the daemon enough.
    pub fn check(&self, recent: &RecentRuns) -> Result<(), ChannelError> {
        if self.denials < DAEMONS_TRIED && !self.is_run_gone(recent) {
            return Ok(());
        }
        Err(ChannelError::Unresumed("the daemon does not know it, and may have restarted".into()))
    }

    pub fn is_run_gone(&self, recent: &RecentRuns) -> bool {
        self.run != 0
            && recent.answers - self.since >= ANSWERS_REMEMBERED as u64
            && !recent.runs.contains(&self.run)
    }
}
