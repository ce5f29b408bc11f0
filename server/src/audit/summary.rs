//! Summaries of what anyone can cause at will, so that nobody can fill the disk with it.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use tercet_proto::Fingerprint;
use tokio::time::Instant;

use super::activity::{Activity, Event};

const WINDOW: Duration = Duration::from_secs(30);
/// Beyond this many kinds of refusal in a window, the rest are counted together.
const MAX_REFUSALS: usize = 8;

/// A window for each listed client, and one for all strangers.
#[derive(Default)]
pub struct Summaries(HashMap<Option<Fingerprint>, Window>);

struct Window {
    ends: Instant,
    /// Each kind that has been written in this window, with what has come of it since.
    kinds: Vec<Activity>,
    other_refusals: Option<Activity>,
}

impl Summaries {
    /// Gives back the first of its kind in a window, to be written at once. The rest are counted.
    pub fn add(&mut self, new: Activity) -> Option<Activity> {
        let owner = new.key.filter(|_| new.client.is_some());
        let window = self.0.entry(owner).or_insert_with(|| Window {
            ends: Instant::now() + WINDOW,
            kinds: Vec::new(),
            other_refusals: None,
        });
        let refusals = window.kinds.iter().filter(|it| it.event == Event::Refused).count();
        let is_alike = |old: &&mut Activity| {
            (old.event, old.key, &old.request, &old.service, &old.outcome)
                == (new.event, new.key, &new.request, &new.service, &new.outcome)
        };
        let sum = match window.kinds.iter_mut().find(is_alike) {
            Some(sum) => sum,
            None if new.event == Event::Refused && refusals >= MAX_REFUSALS => {
                window.other_refusals.get_or_insert_with(|| Activity {
                    client: new.client.clone(),
                    key: owner,
                    ..Activity::default()
                })
            }
            None => {
                window.kinds.push(Activity { count: None, bytes: None, ..new.clone() });
                return Some(new);
            }
        };
        sum.count = Some(sum.count.unwrap_or(0) + new.count.unwrap_or(0));
        let [to, from] = sum.bytes.unwrap_or_default();
        sum.bytes = new.bytes.map(|more| [to + more[0], from + more[1]]).or(sum.bytes);
        sum.from = new.from;
        None
    }

    /// The summaries of the windows that are over, or of all.
    pub fn take(&mut self, takes_all: bool) -> impl Iterator<Item = Activity> {
        let now = Instant::now();
        let over = self.0.extract_if(move |_, window| takes_all || window.ends <= now);
        let sums =
            over.flat_map(|(_, window)| window.kinds.into_iter().chain(window.other_refusals));
        sums.filter(|sum| sum.count.is_some())
            .map(|sum| Activity { time: SystemTime::now(), ..sum })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_flood_of_strangers_takes_a_few_lines_and_is_counted_in_full() {
        let mut summaries = Summaries::default();
        let refusal = |index: usize| {
            let key = format!("SHA256:{:042}A", index % 100).parse().ok();
            Activity { key, count: Some(1), ..Activity::default() }
        };
        let mut lines =
            Vec::from_iter((0..10_000).filter_map(|index| summaries.add(refusal(index))));
        assert_eq!((lines.len(), summaries.take(false).count()), (MAX_REFUSALS, 0));

        let listed = Activity { client: "bob".parse().ok(), ..refusal(50) };
        assert!(summaries.add(listed).is_some());

        tokio::time::advance(WINDOW).await;
        lines.extend(summaries.take(false));
        assert_eq!(lines.len(), 2 * MAX_REFUSALS + 1);
        assert_eq!(lines.iter().filter_map(|line| line.count).sum::<u64>(), 10_000);
        assert!(summaries.0.is_empty());
    }
}
