//! A visitor to a published service, and the search for a channel that will take it.

use std::task::{Context, Poll};
use std::{future::poll_fn, pin::Pin, sync::Arc};

use tercet_proto::Name;
use tercet_proto::internal::io::net::{POLL_INTERVAL, Socket};
use tercet_proto::internal::os::lock::lock;
use tercet_proto::internal::protocol::timers::{REQUEST_GRACE, VISITOR_HEDGE, VISITOR_PATIENCE};
use tokio::sync::{Mutex, oneshot};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::warn;

use crate::audit::activity::Activity;
use crate::registry::Publication;
use crate::registry::publishers::{Answer, Choice, Claim, History, Offer};
use crate::{logging::LogKind, origin::Origin, shared::Shared};

/// Finds a visitor a channel, whose task then relays for it.
pub async fn serve(shared: Arc<Shared>, service: Name, mut visitor: Socket, from: Origin) {
    let channel = tokio::select! {
        biased;
        () = visitor.abandoned() => None,
        channel = find_channel(&shared, &service, from) => channel,
    };
    if let Some(channel) = channel {
        let _ = channel.send(visitor);
    }
}

pub async fn find_channel(
    shared: &Shared,
    service: &Name,
    from: Origin,
) -> Option<oneshot::Sender<Socket>> {
    let turn_away = |reason, why: &str| {
        shared.metrics.refusal(reason);
        let (request, remote) = (Some("visitor".into()), from.remote());
        let visit = || Activity {
            request,
            service: Some(service.clone()),
            from: remote,
            ..Activity::default()
        };
        shared.audit_refusal(reason, why, visit);
        if let Some(suppressed) = shared.throttles.allow(LogKind::VisitorFailures, service) {
            warn!(%service, %from, suppressed, "reset a visitor: {why}");
        }
        None
    };
    let admission = || match shared.life.policy() {
        policy if policy.admits_visitor(service, from.remote_address()) => Ok(()),
        policy if policy.published.contains_key(service) => {
            Err(("visitor_address", "its address is not in --allow-visitors"))
        }
        _ => Err(("no_publisher", "the service is no longer published")),
    };
    // A visitor is checked before it waits, so that it cannot evict one that is allowed.
    if let Err((reason, why)) = admission() {
        return turn_away(reason, why);
    }
    if shared.life.policy().is_audited && shared.audit.check().is_err() {
        return turn_away("audit_log", "the audit log cannot be written");
    }
    let publication = &*shared.registry.publication(service);
    let max_waiters = shared.limits.max_waiters(shared.life.policy().published.len());
    let Some(mut waiter) = publication.waiting_room.try_enter(from.source, max_waiters) else {
        return turn_away("visitor_limit", "too many are waiting");
    };
    let _open = shared.metrics.open_channel();
    let front = Arc::clone(&waiter.front);
    let search = Search { shared, publication, from, history: History::default(), answers: vec![] };
    tokio::select! {
        biased;
        (reason, why) = shared.life.until_refused(admission) => turn_away(reason, why),
        found = search.run(&front) => found,
        () = shared.life.drain.overtakes(Instant::now() + REQUEST_GRACE) => None,
        () = waiter.evicted() => turn_away("visitor_limit", "too many are waiting"),
        () = sleep(VISITOR_PATIENCE) => {
            let waited = VISITOR_PATIENCE.as_secs();
            turn_away("no_publisher", &format!("no client has taken it in {waited} s"))
        }
    }
}

struct Search<'a> {
    shared: &'a Shared,
    publication: &'a Publication,
    from: Origin,
    history: History,
    /// The answer to each offer that is still open. Dropping one withdraws its offer.
    answers: Vec<oneshot::Receiver<Answer>>,
}

impl Search<'_> {
    /// Makes one offer after another, without withdrawing any, and takes the first OK.
    async fn run(mut self, front: &Mutex<()>) -> Option<oneshot::Sender<Socket>> {
        let mut front = Some(front.lock().await);
        let mut is_avoided = true;
        loop {
            let newly_parked = self.publication.newly_parked.notified();
            let newest = self.history.unanswered.last().copied();
            let hedge_at =
                newest.map(|offer| offer.at + VISITOR_HEDGE).filter(|at| *at > Instant::now());
            if hedge_at.is_none() {
                if let Some(silent) = newest.filter(|_| !std::mem::replace(&mut is_avoided, true)) {
                    lock(&self.publication.publishers).note_failure(silent);
                }
                if self.make_offer()? {
                    drop(front.take());
                    is_avoided = false;
                    continue;
                }
            }
            let (offer, answer) = tokio::select! {
                biased;
                answered = poll_fn(|cx| self.poll_answer(cx)) => answered,
                () = newly_parked, if hedge_at.is_none() => continue,
                () = sleep_until(hedge_at.unwrap_or(Instant::now() + POLL_INTERVAL)) => continue,
            };
            match answer {
                Some(Answer::Accepted(channel)) => {
                    lock(&self.publication.publishers).note_success(offer);
                    return Some(channel);
                }
                Some(failure) => {
                    lock(&self.publication.publishers).note_failure(offer);
                    let is_unreachable = matches!(failure, Answer::Unreachable);
                    self.history.failures.push((offer.publisher, is_unreachable));
                }
                // That channel was dead or given up, which says little of the others.
                None => {}
            }
        }
    }

    /// Makes an offer. Says whether there was a channel to make it on, or `None` if there is no
    /// hope of one.
    fn make_offer(&mut self) -> Option<bool> {
        let (source, per_client) = (self.from.source, self.shared.life.policy().max_per_client());
        let (slots, waiting) = (&self.shared.limits.slots, &self.publication.waiting_room);
        let must_yield = |client: &Name| {
            slots.is_full_for(client, per_client)
                && slots.must_yield(source, slots.fair_share(&waiting.sources()))
        };
        let choice = lock(&self.publication.publishers).choose(&self.history, must_yield);
        let Choice::Offer(offer, channel) = choice else {
            return matches!(choice, Choice::Wait).then_some(false);
        };
        let (answer, answered) = oneshot::channel();
        let _ = channel.send(Claim { from: self.from, answer });
        self.history.unanswered.push(offer);
        self.answers.push(answered);
        Some(true)
    }

    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<(Offer, Option<Answer>)> {
        for (index, answered) in self.answers.iter_mut().enumerate() {
            if let Poll::Ready(answer) = Pin::new(answered).poll(cx) {
                self.answers.remove(index);
                return Poll::Ready((self.history.unanswered.remove(index), answer.ok()));
            }
        }
        Poll::Pending
    }
}
