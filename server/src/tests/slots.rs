//! Which channel is evicted when every slot is taken.

use std::time::Duration;

use tercet_proto::Name;
use tokio::time::{Instant, timeout};

use crate::limits::slots::{Full, Need, Slot, Slots, Use};
use crate::origin::Source;

const ANY: usize = usize::MAX;

fn take(slots: &Slots, client: &str, need: Need) -> Result<Slot, Full> {
    let slot = slots.claim();
    slot.take(&client.parse().unwrap(), need, ANY).map(|_| slot)
}

fn alive(slots: &[Slot]) -> usize {
    slots.iter().filter(|slot| slot.is_held()).count()
}

fn all(slots: &Slots, client: &str, need: Need) -> Vec<Slot> {
    (0..100).map_while(|_| take(slots, client, need).ok()).collect()
}

#[test]
fn greedy_clients_end_up_with_equal_shares() {
    let slots = Slots::new(30);
    let held = ["a", "b", "c"].map(|client| all(&slots, client, Need::Request));
    assert_eq!(held.each_ref().map(Vec::len), [30, 15, 10]);
    assert_eq!(held.each_ref().map(|held| alive(held)), [10; 3]);
    drop(held);
    assert!(slots.usage().0.is_empty() && !slots.is_over(&name("a"), 0));
}

#[test]
fn visitors_yield_to_clients_down_to_an_eighth_and_take_no_more_than_that_from_them() {
    let slots = Slots::new(64);
    let visitors = all(&slots, "publisher", Need::Spare);
    for (index, slot) in visitors.iter().enumerate() {
        slot.set_use(Use::Visitor(Source::User(index as u32)));
    }
    let tunnels = all(&slots, "client", Need::Request);
    assert_eq!((alive(&tunnels), alive(&visitors)), (56, 8));
    assert!(take(&slots, "publisher", Need::OnlyParked(8)).is_err());
    drop(visitors);
    let more = all(&slots, "client", Need::Request);
    let parked = all(&slots, "publisher", Need::OnlyParked(8));
    assert_eq!((parked.len(), alive(&more), alive(&tunnels)), (8, 0, 56));
}

fn holding(slots: &Slots, client: &str, uses: &[Use]) -> Vec<Slot> {
    let hold = |usage: &Use| take(slots, client, Need::Spare).inspect(|slot| slot.set_use(*usage));
    uses.iter().map(hold).collect::<Result<_, _>>().unwrap()
}

#[test]
fn no_tunnel_is_cut_while_a_slot_is_spare_and_no_hook_is_ever() {
    let slots = Slots::new(8);
    let tunnels = holding(&slots, "a", &[Use::Working, Use::Working, Use::Storing, Use::Storing]);
    let parked = holding(&slots, "b", &[Use::Parked(1); 3]);
    let idle = holding(&slots, "c", &[Use::Idle(Instant::now())]);
    let _own = take(&slots, "c", Need::Request).unwrap();
    assert_eq!([&tunnels, &parked, &idle].map(|held| alive(held)), [4, 3, 0]);
    // Another publisher gets in, and the first keeps its last channel.
    let _others = [take(&slots, "b", Need::OnlyParked(8)), take(&slots, "d", Need::Request)]
        .map(Result::unwrap);
    assert_eq!([&tunnels, &parked].map(|held| alive(held)), [4, 1]);
    let _last = take(&slots, "e", Need::Request).unwrap();
    assert_eq!((alive(&tunnels[..2]), alive(&tunnels[2..])), (1, 2));
}

#[test]
fn under_a_small_cap_a_source_yields_only_to_another_that_waits() {
    let (slots, [hog, other]) = (Slots::new(4), [1, 2].map(Source::User));
    let visitors = holding(&slots, "a", &[Use::Visitor(hog); 4]);
    assert!(take(&slots, "a", Need::OnlyParked(slots.fair_share(&[hog]))).is_err());
    let _parked = take(&slots, "a", Need::OnlyParked(slots.fair_share(&[hog, other]))).unwrap();
    let yields =
        [hog, other].map(|source| slots.must_yield(source, slots.fair_share(&[hog, other])));
    assert_eq!((alive(&visitors), yields), (3, [true, false]));
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// Slots that are all taken, oldest first, with `free` more. Each word is a client's letter and a use:
/// Working, Finishing, Storing, Idle, idle and Old, idle and Reused, idle with No streams, Parked, parked and
/// reused (Q), or a Visitor. A digit after it is the publisher or the source.
fn scene(words: &str, free: usize) -> (Slots, Vec<Slot>) {
    let slots = Slots::new(words.split_whitespace().count() + free);
    let hold = |word: &str| {
        let (slot, digit) =
            (slots.claim().with_streams(&word[1..2] != "N"), word[2..].parse().unwrap_or(0));
        slot.take(&name(&word[..1]), Need::Spare, ANY).unwrap();
        if "RQ".contains(&word[1..2]) {
            slot.rest();
        }
        slot.set_use(match &word[1..2] {
            "W" => Use::Working,
            "F" => Use::Finishing,
            "S" => Use::Storing,
            "O" => Use::Idle(Instant::now() - Duration::from_secs(1)),
            "P" | "Q" => Use::Parked(digit.into()),
            "V" => Use::Visitor(Source::User(digit)),
            _ => Use::Idle(Instant::now()),
        });
        slot
    };
    let held = words.split_whitespace().map(hold).collect();
    (slots, held)
}

#[tokio::test(start_paused = true)]
async fn each_need_cuts_what_the_manual_says() {
    use {Full::*, Need::*};
    let eight = "cS dS eS fS gS hS iS jS";
    // What is held, what `a` needs and the most that it may have, and the place of the one that goes.
    let cases: &[(&str, Need, usize, Result<usize, Full>)] = &[
        ("aI bR", Request, ANY, Ok(1)),
        ("cR bR", Request, ANY, Ok(0)),
        ("bR aR", Request, 1, Ok(1)),
        ("bR aW", Request, 1, Err(Client)),
        ("aI bQ1 bP1", Request, ANY, Ok(1)),
        ("aI bQ1 cP2", Request, ANY, Ok(0)),
        ("bR", Spare, ANY, Err(Daemon)),
        ("bR", Flow, ANY, Err(Daemon)),
        ("bW bW", Flow, ANY, Err(Daemon)),
        ("bI bI", Flow, ANY, Ok(1)),
        ("aR bW bW bW", Flow, 1, Err(Client)),
        ("bO aV1 aI", Request, 2, Ok(2)),
        ("bV1 bV1 aV2", Request, 1, Ok(2)),
        ("aP1 aP2", Request, ANY, Err(Daemon)),
        ("aP2 aP1 aP1", Request, ANY, Ok(1)),
        ("bV1 cV1 dV2", Request, ANY, Ok(1)),
        ("bW bW cO", Request, ANY, Ok(2)),
        ("bW bW cI", Request, ANY, Ok(1)),
        ("bW cO", Request, ANY, Err(Daemon)),
        ("aW bW bW", Request, ANY, Err(Daemon)),
        ("aW bW bW bW cW cW cW cW", Request, ANY, Ok(7)),
        ("bP1 bV1 bW bF cS dS eS fS", Request, ANY, Ok(0)),
        ("bV1 bW bF cS dS eS fS gS", Request, ANY, Ok(0)),
        (&format!("bV1 {eight}"), Request, ANY, Err(Daemon)),
        (&format!("bV1 kV2 {eight}"), Request, ANY, Ok(1)),
        (&format!("aV1 {eight}"), Request, ANY, Ok(0)),
        ("aW bO", OnlyParked(8), ANY, Ok(1)),
        ("aV1 aV1", OnlyParked(1), ANY, Ok(1)),
        ("aV1 aV1", OnlyParked(2), ANY, Err(Daemon)),
        ("bW bW", OnlyParked(8), ANY, Ok(1)),
        ("bW bW", OnlyParked(8), 0, Err(Client)),
        ("aW bW bW bW", OnlyParked(8), ANY, Err(Daemon)),
    ];
    for (words, need, per_client, expected) in cases {
        let (slots, held) = scene(words, 0);
        let taken = slots.claim().take(&name("a"), *need, *per_client);
        let cut = held.iter().position(|slot| !slot.is_held());
        assert_eq!((taken, cut), (expected.map(|_| true), expected.ok()), "{words}");
        for (place, slot) in held.iter().enumerate() {
            assert_eq!(
                timeout(Duration::ZERO, slot.eviction().comes()).await.is_ok(),
                Some(place) == cut
            );
        }
    }
}

#[test]
fn a_daemon_is_closed_only_if_nobody_could_get_in() {
    for (words, free, listed_keys, is_closed) in [
        ("aW aW", 0, 1, true),
        ("aW bW", 0, 3, true),
        ("aW aW", 0, 2, false),
        ("aW aW", 1, 1, false),
        ("aW aV1", 0, 1, false),
        ("aW aF", 0, 1, false),
        ("aW aR", 0, 1, false),
        ("aW aI", 0, 1, false),
        ("aP1 aP1", 0, 1, false),
        ("aW aN", 0, 1, true),
    ] {
        let (slots, _held) = scene(words, free);
        assert_eq!(
            (slots.is_closed(listed_keys), slots.has_finishing()),
            (is_closed, words.contains('F')),
            "{words}"
        );
    }
}

#[test]
fn what_each_client_holds_is_counted_under_its_present_name() {
    let ((slots, held), [a, b]) = (scene("aW aV1 aW", 1), ["a", "b"].map(name));
    held[0].set_tunnel(true);
    held[1].rename(&b);
    let (clients, cap) = slots.usage();
    assert_eq!(
        ([&a, &b].map(|client| (clients[client].channels, clients[client].tunnels)), cap),
        ([(2, 1), (1, 0)], 4)
    );
    assert_eq!([1, 2, 3].map(|most| slots.is_over(&a, most)), [true, false, false]);
    assert_eq!([2, 3].map(|most| slots.is_full_for(&a, most)), [true, false]);
    assert_eq!(
        [(&a, 2), (&a, 3), (&b, 1)].map(|(client, most)| slots.claim().could_take(client, most)),
        [false, true, true]
    );
    assert_eq!(slots.fair_share(&[Source::User(1)]), 2);
    held[1].set_use(Use::Working);
    assert_eq!((slots.fair_share(&[Source::User(1)]), slots.fair_share(&[])), (1, 8));
    assert_eq!(slots.claim().take(&a, Need::Request, ANY), Ok(false));
}

#[test]
fn a_request_is_at_work_at_once_and_a_spare_is_not() {
    for (need, yields) in [(Need::Request, false), (Need::Spare, true)] {
        let slots = Slots::new(1);
        let _held = take(&slots, "a", need).unwrap();
        assert_eq!(take(&slots, "a", Need::Request).is_ok(), yields);
    }
}

#[test]
fn a_source_yields_if_it_has_many_visitors_and_no_other_has_far_more() {
    for (own, other, fair_share, yields) in
        [(8, 0, 8, true), (7, 0, 8, false), (2, 0, 2, false), (3, 4, 2, true), (3, 5, 2, false)]
    {
        let (slots, _held) = scene(&("aV1 ".repeat(own) + &"aV2 ".repeat(other)), 0);
        assert_eq!(slots.must_yield(Source::User(1), fair_share), yields, "{own} {other}");
    }
}
