//! The timers and limits that the manual gives are those in the code.
//!
//! A figure that is checked has a mark straight after it, as in `30 s<!--hook-->`. The words around
//! it are free to change.

use std::{collections::BTreeMap, collections::BTreeSet, fs, time::Duration};

use crate::protocol::connection::{EMPTY_RECORDS_PER_SECOND, FREE_EMPTY_RECORDS, WINDOW};
use crate::protocol::timers::*;
use crate::protocol::{frame, record, wire::MAX_PARKED_PER_CLIENT};

/// Each mark, and its figure as the manual writes it.
fn figures() -> BTreeMap<&'static str, String> {
    let s = |timer: Duration| format!("{} s", timer.as_secs_f64());
    let min = |timer: Duration| format!("{} min", timer.as_secs_f64() / 60.0);
    let kib = |bytes: usize| format!("{} KiB", bytes >> 10);
    let free = FREE_EMPTY_RECORDS;
    BTreeMap::from([
        ("answer", s(ANSWER)),
        ("dead-peer", min(DEAD_PEER)),
        ("dial", s(DIAL)),
        ("drain", s(DRAIN)),
        ("empty-rate", EMPTY_RECORDS_PER_SECOND.to_string()),
        ("empty-records", format!("{},{:03}", free / 1000, free % 1000)),
        ("frame-to-client", kib(frame::MAX_TOWARDS_BOB)),
        ("frame-to-daemon", kib(frame::MAX_TOWARDS_ALICE)),
        ("half-close", format!("{} h", HALF_CLOSE.as_secs_f64() / 3600.0)),
        ("handshake", s(HANDSHAKE)),
        ("heartbeat", s(HEARTBEAT)),
        ("hook", s(HOOK)),
        ("idle-expiry", s(IDLE_EXPIRY)),
        ("idle-keepalive", s(IDLE_KEEPALIVE)),
        ("idle-retirement", s(IDLE_RETIREMENT)),
        ("key-answer", s(KEY_ANSWER)),
        ("key-queue", s(KEY_QUEUE)),
        ("last-words", s(LAST_WORDS)),
        ("lately", s(EARLY_DATA_FRESHNESS)),
        ("ledger-memory", min(LEDGER_MEMORY)),
        ("linger", s(LINGER)),
        ("lookup", s(LOOKUP)),
        ("max-control", kib(record::MAX_CONTROL)),
        ("max-data", kib(record::MAX_DATA)),
        ("max-discarded", kib(crate::protocol::connection::MAX_DISCARDED)),
        ("max-parked", MAX_PARKED_PER_CLIENT.to_string()),
        ("max-resume", min(MAX_RESUME)),
        ("parked-dead-peer", s(PARKED_DEAD_PEER)),
        ("parked-keepalive", s(PARKED_KEEPALIVE)),
        ("parked-silence", s(PARKED_SILENCE)),
        ("renewal-late", s(RENEWAL_PATIENCE)),
        ("reset-reply", s(RESET_REPLY)),
        ("silence", s(SILENCE)),
        ("stall", s(STALL)),
        ("unhurried", format!("{} ms", COALESCING.as_millis())),
        ("visitor-answer", s(VISITOR_ANSWER)),
        ("visitor-hedge", s(VISITOR_HEDGE)),
        ("visitor-wait", s(VISITOR_PATIENCE)),
        ("window", format!("{} MiB", WINDOW >> 20)),
    ])
}

#[test]
fn field_55_the_manuals_timers_and_sizes_are_the_codes() {
    let figures = figures();
    let mut unseen = BTreeSet::from_iter(figures.keys().copied());
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs")).unwrap();
    let paths = files.map(|file| file.unwrap().path());
    for page in paths.filter(|path| path.extension().is_some_and(|it| it == "md")) {
        let text = fs::read_to_string(&page).unwrap();
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        for (at, opening) in text.match_indices("<!--") {
            let (mark, _) = text[at + opening.len()..].split_once("-->").unwrap();
            let figure = figures.get(mark).unwrap_or_else(|| panic!("{page:?}: unknown {mark}"));
            // The space keeps `130 s` from passing for `30 s`.
            let is_right = text[..at].ends_with(&format!(" {figure}"));
            assert!(is_right, "{page:?} should give {mark} as {figure}");
            unseen.remove(mark);
        }
    }
    assert!(unseen.is_empty(), "the manual does not give {unseen:?}");
}
