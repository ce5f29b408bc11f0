//! What a server does by the clock: it cuts clients whose time is over, and reports what its sessions
//! have seen.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use tercet_proto::Fingerprint;
use tercet_proto::internal::io::drain::Phase;
use tercet_proto::internal::os::{clock::CHECK_EVERY, lock::lock};
use tokio::time::{Instant, sleep, timeout};
use tracing::{error, info};

use crate::audit::activity::{Activity, Event};
use crate::{
    audit::log::HANGS, audit::log::PATIENCE, policy::Policy, privileged::Report, shared::Shared,
};

const REPORT_EVERY: Duration = Duration::from_secs(1);
/// How long a line of the audit log waits for others to share its write.
const BATCH_TIME: Duration = Duration::from_millis(100);
/// A report that takes this long counts as a failure of the audit log, until it returns.
const HANGS_AFTER: Duration = Duration::from_secs(5);
const SAVE_EVERY: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq)]
pub enum ReportKind {
    Routine,
    /// Also saves who has been seen.
    Save,
    /// Also ends the audit log's summaries.
    Exit,
}

/// Starts the task that does both, unless it is running. It ends with the server.
pub fn start(shared: &Arc<Shared>) {
    let mut task = lock(&shared.periodic);
    // A program may have dropped the runtime that they ran on.
    if task.as_ref().is_none_or(|task| task.is_finished()) {
        let shared = Arc::downgrade(shared);
        *task = Some(tokio::spawn(async move {
            tokio::join!(end_access(&shared), keep_reporting(&shared)).0
        }));
    }
}

/// Reports all that is waiting, but waits only a short time for that to be written.
pub async fn report_now(shared: &Arc<Shared>, kind: ReportKind) {
    let own = Arc::clone(shared);
    let reported = timeout(PATIENCE, tokio::spawn(async move { report(&own, kind).await })).await;
    let has_failed = reported.is_err() || shared.audit.check().is_err();
    if kind == ReportKind::Exit && has_failed && shared.life.policy().is_audited {
        error!("the audit log has not taken its last lines, which are lost");
    }
}

async fn end_access(shared: &Weak<Shared>) -> Option<()> {
    let mut reloads = shared.upgrade()?.life.reloads();
    let mut ended = ends_of_access(&reloads.borrow()).0;
    loop {
        let shared = shared.upgrade()?;
        let policy = shared.life.policy();
        let (now_ended, next) = ends_of_access(&policy);
        if !now_ended.is_subset(&ended) {
            drop(shared.life.recheck());
        }
        for key in now_ended.difference(&ended) {
            report_end(&shared, &policy, *key);
        }
        ended = now_ended;
        drop((shared, policy));
        // The wait is short, since the clock may jump, and a join wakes nobody.
        let _ = timeout(next.min(CHECK_EVERY), reloads.changed()).await;
    }
}

/// The keys whose access has ended, and the time until that of the next.
fn ends_of_access(policy: &Policy) -> (HashSet<Fingerprint>, Duration) {
    let (now, mut ended, mut next) = (SystemTime::now(), HashSet::new(), Duration::MAX);
    for (key, until) in policy.clients().filter_map(|(key, entry)| Some((key, entry.until?))) {
        match until.duration_since(now) {
            Ok(left) if !left.is_zero() => next = next.min(left),
            _ => drop(ended.insert(*key)),
        }
    }
    (ended, next)
}

fn report_end(shared: &Shared, policy: &Policy, key: Fingerprint) {
    let client = policy.entry(&key).map(|entry| entry.name.clone());
    info!(client = client.as_ref().map(display), "its access has ended");
    // A successor writes this line, so a draining daemon does not.
    if policy.is_audited && shared.life.drain.phase() == Phase::Serving {
        shared.audit.record(Activity {
            event: Event::Expire,
            client,
            key: Some(key),
            ..Activity::default()
        });
    }
}

async fn keep_reporting(shared: &Weak<Shared>) -> Option<()> {
    let (has_lines, mut saved) = (Arc::clone(&shared.upgrade()?.audit.has_lines), Instant::now());
    loop {
        let shared =
            shared.upgrade().filter(|shared| shared.life.drain.phase() != Phase::Stopped)?;
        if saved.elapsed() < SAVE_EVERY {
            report(&shared, ReportKind::Routine).await;
        } else {
            saved = Instant::now();
            report(&shared, ReportKind::Save).await;
            forget_unlisted(&shared);
        }
        drop(shared);
        let _ = timeout(REPORT_EVERY - BATCH_TIME, has_lines.notified()).await;
        sleep(BATCH_TIME).await;
    }
}

async fn report(shared: &Shared, kind: ReportKind) {
    let (_turn, audit) = (shared.reporting.lock().await, &shared.audit);
    let (mut saves, mut backlog) = (kind != ReportKind::Routine, audit.waiting());
    loop {
        let (activity, sightings) =
            (audit.take(kind == ReportKind::Exit), lock(&shared.presence).take_changes());
        let report = Report { activity, sightings, saves: std::mem::take(&mut saves) };
        backlog = backlog.saturating_sub(report.activity.len());
        let mut sending = shared.privileged.report(&report);
        let sent = match timeout(HANGS_AFTER, &mut sending).await {
            Ok(sent) => sent,
            Err(_) => {
                note_outcome(shared, &Err(HANGS.into()));
                sending.as_mut().await
            }
        };
        drop(sending);
        let written = sent.unwrap_or_else(|error| {
            audit.put_back(report.activity);
            lock(&shared.presence).put_back(report.sightings);
            Err(format!("cannot reach the monitor: {error}"))
        });
        note_outcome(shared, &written);
        let has_more = audit.waiting() > 0 && (backlog > 0 || kind == ReportKind::Exit);
        if written.is_err() || !has_more {
            return;
        }
    }
}

fn note_outcome(shared: &Shared, written: &Result<(), String>) {
    let is_unwritable = written.is_err() && shared.life.policy().is_audited;
    let is_news =
        shared.audit.set_unwritable(is_unwritable) && shared.life.drain.phase() != Phase::Stopped;
    match written {
        Err(cause) if is_news && is_unwritable => {
            error!("{cause}; new requests are refused until it can be written")
        }
        _ if is_news => info!("the audit log can be written again"),
        _ => {}
    }
}

/// Ephemeral clients come and go under new names, and would otherwise leave a little memory each.
fn forget_unlisted(shared: &Shared) {
    let policy = shared.life.policy();
    let names = HashSet::<_>::from_iter(policy.client_names().chain(policy.service_names()));
    shared.metrics.retain_accounts(|name| names.contains(name));
    shared.throttles.retain(|name| names.contains(name));
    shared.ledgers.retain(|key| policy.entry(key).is_some());
}
