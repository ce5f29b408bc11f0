//! The publishers of one service, and the choice among them. Healthy ones take turns, and one that
//! has failed or been silent is a last resort.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use smart_default::SmartDefault;
use tercet_proto::internal::io::net::Socket;
use tercet_proto::internal::protocol::timers::{HANDSHAKE, VISITOR_ANSWER};
use tercet_proto::{Fingerprint, Name};
use tokio::{sync::oneshot, time::Instant};

use crate::origin::{Origin, Source};

/// A publisher whose last channel was just taken still comes before an avoided one for this long.
const REFILL: Duration = Duration::from_secs(2);
/// How long a publisher that failed a visitor is passed over.
const AVOID_FOR: Duration = Duration::from_secs(5);
/// The failures that one visitor may meet at a publisher that cannot be ruled out by the first.
const MAX_FAILURES: usize = 16;

/// Tells publishers apart. Release 1 gives no number, so one id may then stand for several
/// processes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PublisherId {
    pub key: Option<Fingerprint>,
    pub number: u64,
    pub source: Source,
}

/// A visitor's claim on a parked channel. Dropping it sends the visitor on to another.
pub struct Claim {
    pub from: Origin,
    pub answer: oneshot::Sender<Answer>,
}

pub enum Answer {
    /// The client has said OK, and this is where to send the visitor.
    Accepted(oneshot::Sender<Socket>),
    Unreachable,
    Failed,
}

/// A channel that one visitor has been offered to.
#[derive(Clone, Copy)]
pub struct Offer {
    pub publisher: PublisherId,
    pub at: Instant,
    /// The channel's own number.
    number: u64,
    /// The publisher's newest channel at the time. A newer one shows that the publisher is alive.
    newest: u64,
}

/// The offers and failures of one visitor so far.
#[derive(Default)]
pub struct History {
    pub unanswered: Vec<Offer>,
    /// Each publisher that has failed the visitor, and whether its target was unreachable.
    pub failures: Vec<(PublisherId, bool)>,
}

pub enum Choice<C> {
    Offer(Offer, C),
    Wait,
    /// Every publisher has turned the visitor away.
    GiveUp,
}

/// `C` is the way to a channel: a TCP one takes one visitor, and a UDP one any number.
#[derive(SmartDefault)]
pub struct Publishers<C> {
    all: HashMap<PublisherId, Publisher<C>>,
    next_number: u64,
}

struct Publisher<C> {
    client: Name,
    /// The publisher's parked channels, oldest first.
    channels: BTreeMap<u64, C>,
    newest: u64,
    offered: Option<Instant>,
    accepted: Option<Instant>,
    /// The publisher is passed over until this time, and until it has parked a channel newer than
    /// this one.
    avoided_until: Option<(Instant, u64)>,
}

impl Offer {
    /// Stands for any offer on a channel that stays parked, so no newer one need show its publisher alive.
    pub fn on_lasting_channel(publisher: PublisherId) -> Self {
        Self { publisher, at: Instant::now(), number: 0, newest: 0 }
    }
}

impl<C: Clone> Publishers<C> {
    /// Like `choose`, for channels that stay parked.
    pub fn choose_lasting(&mut self, history: &History) -> Option<(PublisherId, C)> {
        let Choice::Offer(offer, channel) = self.choose(history, |_| false) else { return None };
        self.all.get_mut(&offer.publisher)?.channels.insert(offer.number, channel.clone());
        Some((offer.publisher, channel)).filter(|_| !history.has_tried(offer.publisher))
    }
}

impl<C> Publishers<C> {
    /// Each channel, with its publisher and client.
    pub fn channels(&self) -> impl Iterator<Item = (PublisherId, &Name, &C)> {
        self.all
            .iter()
            .flat_map(|(id, it)| it.channels.values().map(|channel| (*id, &it.client, channel)))
    }

    /// Whether any publisher but this one has served a visitor lately, and not failed one since.
    pub fn has_healthy_besides(&self, id: PublisherId) -> bool {
        let is_healthy = |it: &Publisher<C>| is_within(it.accepted, HANDSHAKE) && !it.is_avoided();
        self.all.iter().any(|(other, publisher)| *other != id && is_healthy(publisher))
    }

    /// Like `withdraw`, for a channel that stays parked. No other is on its way to take its place.
    pub fn withdraw_lasting(&mut self, id: PublisherId, number: u64) {
        self.withdraw(id, number);
        self.all.retain(|_, publisher| !publisher.channels.is_empty());
    }
    pub fn has_channel(&self, id: PublisherId) -> bool {
        self.all.get(&id).is_some_and(|publisher| !publisher.channels.is_empty())
    }

    /// Each publisher's name, source and parked channels.
    pub fn present(&self) -> impl Iterator<Item = (&Name, Source, usize)> {
        let present = self.all.iter().filter(|(_, publisher)| publisher.is_present());
        present.map(|(id, publisher)| (&publisher.client, id.source, publisher.channels.len()))
    }

    fn parked(&self) -> usize {
        self.all.values().map(|publisher| publisher.channels.len()).sum()
    }

    pub fn park(&mut self, id: PublisherId, client: &Name, claim: C) -> u64 {
        self.all.retain(|_, publisher| publisher.is_present());
        for (other, publisher) in &mut self.all {
            // The publisher has moved, so the channels from its old address are likely dead.
            if id.number != 0 && (other.key, other.number) == (id.key, id.number) && *other != id {
                publisher.avoided_until = Some((Instant::now(), publisher.newest));
            }
        }
        self.next_number += 1;
        let publisher = self.all.entry(id).or_insert_with(|| Publisher {
            client: client.clone(),
            channels: BTreeMap::new(),
            newest: 0,
            offered: None,
            accepted: None,
            avoided_until: None,
        });
        (publisher.client, publisher.newest) = (client.clone(), self.next_number);
        publisher.channels.insert(self.next_number, claim);
        self.next_number
    }

    pub fn withdraw(&mut self, id: PublisherId, number: u64) {
        self.all.get_mut(&id).map(|publisher| publisher.channels.remove(&number));
    }

    /// `must_yield` says whether this visitor must leave a client's channel, if it is the last.
    pub fn choose(&mut self, history: &History, must_yield: impl Fn(&Name) -> bool) -> Choice<C> {
        let is_last = self.parked() == 1;
        let present = self.all.iter_mut().filter(|(_, publisher)| publisher.is_present());
        let candidates = present.filter(|(id, publisher)| history.allows(**id, publisher));
        // A healthy publisher with no channel at the moment is still better than an avoided one.
        let best = candidates.min_by_key(|(id, publisher)| {
            let (is_tried, is_empty) = (history.has_tried(**id), publisher.channels.is_empty());
            let is_late = is_empty && !is_within(publisher.offered, REFILL);
            let is_avoided = publisher.is_avoided();
            (is_late, is_tried, is_avoided, is_empty, publisher.offered, !publisher.newest)
        });
        let Some((&id, publisher)) = best else {
            let is_refused = history.failures.iter().any(|(_, is_unreachable)| *is_unreachable);
            let is_hopeless = is_refused && history.unanswered.is_empty();
            return if is_hopeless { Choice::GiveUp } else { Choice::Wait };
        };
        if is_last && must_yield(&publisher.client) {
            return Choice::Wait;
        }
        // The newest channel is the likeliest to be alive. If it was no good, the oldest is the
        // likeliest to be another process's.
        let channels = &mut publisher.channels;
        let wants_oldest = id.number == 0 && history.has_tried(id);
        let channel = if wants_oldest { channels.pop_first() } else { channels.pop_last() };
        let Some((number, channel)) = channel else { return Choice::Wait };
        let at = *publisher.offered.insert(Instant::now());
        Choice::Offer(Offer { publisher: id, at, number, newest: publisher.newest }, channel)
    }

    pub fn note_success(&mut self, offer: Offer) {
        if let Some(publisher) = self.all.get_mut(&offer.publisher) {
            (publisher.accepted, publisher.avoided_until) = (Some(Instant::now()), None);
        }
    }

    pub fn note_failure(&mut self, offer: Offer) {
        if let Some(publisher) = self.all.get_mut(&offer.publisher) {
            publisher.avoided_until = Some((Instant::now() + AVOID_FOR, offer.newest));
        }
    }
}

impl<C> Publisher<C> {
    /// Whether the publisher has a channel, or is still opening the next.
    fn is_present(&self) -> bool {
        !self.channels.is_empty() || is_within(self.offered, HANDSHAKE)
    }

    fn is_avoided(&self) -> bool {
        self.avoided_until
            .is_some_and(|(until, newest)| Instant::now() < until || self.newest <= newest)
    }
}

impl History {
    fn has_tried(&self, id: PublisherId) -> bool {
        self.unanswered.iter().any(|offer| offer.publisher == id)
            || self.failures.iter().any(|(failed, _)| *failed == id)
    }

    fn allows<C>(&self, id: PublisherId, publisher: &Publisher<C>) -> bool {
        let may_be_several = id.number == 0;
        let failures = self.failures.iter().filter(|(failed, _)| *failed == id);
        let another_may_serve = may_be_several
            && (!publisher.channels.is_empty() || is_within(publisher.accepted, HANDSHAKE));
        if failures.clone().count() >= MAX_FAILURES
            || (failures.clone().any(|(_, is_unreachable)| *is_unreachable) && !another_may_serve)
        {
            return false;
        }
        // Asking a slow publisher again would only have it dial its target twice.
        let unanswered = self.unanswered.iter().filter(|offer| offer.publisher == id);
        unanswered.filter(|offer| offer.at.elapsed() < VISITOR_ANSWER).count()
            <= usize::from(may_be_several)
    }
}

fn is_within(time: Option<Instant>, span: Duration) -> bool {
    time.is_some_and(|time| time.elapsed() < span)
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    fn park(publishers: &mut Publishers<()>, number: u64, count: usize) {
        let id = PublisherId { key: None, number, source: Source::Unknown };
        (0..count).for_each(|_| _ = publishers.park(id, &"bob".parse().unwrap(), ()));
    }

    fn offer(publishers: &mut Publishers<()>, history: &History) -> Option<Offer> {
        if let Choice::Offer(offer, _) = publishers.choose(history, |_| false) {
            Some(offer)
        } else {
            None
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_visitor_who_was_turned_away_waits_for_a_far_publisher_to_refill() {
        let (mut publishers, mut history) = (Publishers::default(), History::default());
        park(&mut publishers, 1, 1);
        offer(&mut publishers, &history).unwrap();
        park(&mut publishers, 2, 8);
        advance(2 * REFILL).await;
        history.failures.push((offer(&mut publishers, &history).unwrap().publisher, true));
        assert!(matches!(publishers.choose(&history, |_| false), Choice::Wait));
        advance(HANDSHAKE).await;
        assert!(matches!(publishers.choose(&history, |_| false), Choice::GiveUp));
    }

    #[tokio::test(start_paused = true)]
    async fn a_lone_slow_publisher_is_not_asked_again_and_again() {
        for (number, expected) in [(1, 1), (0, 2)] {
            let (mut publishers, mut history) = (Publishers::default(), History::default());
            park(&mut publishers, number, 8);
            for _ in 0..9 {
                let offer = offer(&mut publishers, &history);
                history.unanswered.extend(offer);
                advance(Duration::from_secs(1)).await;
            }
            assert_eq!(history.unanswered.len(), expected);
        }
    }
}
