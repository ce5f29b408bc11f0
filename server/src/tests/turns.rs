//! Turns to store a key.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tercet_proto::Name;

use crate::keystore::turns::Turns;

fn try_it<F: Future + Unpin>(asked: &mut F) -> Option<F::Output> {
    let polled = Pin::new(asked).poll(&mut Context::from_waker(Waker::noop()));
    if let Poll::Ready(turn) = polled { Some(turn) } else { None }
}

#[test]
fn the_client_with_fewest_goes_next_and_four_turns_are_kept_for_those_with_none() {
    let (turns, names) = (
        Turns::default(),
        ["a", "b", "c", "d", "e", "f"].map(|name| name.parse::<Name>().unwrap()),
    );
    let ask = |client: usize| Box::pin(turns.take(&names[client]));
    let mut greedy = Vec::from_iter((0..99).map_while(|_| try_it(&mut ask(0))));
    let mut others = Vec::from_iter((1..6).map_while(|client| try_it(&mut ask(client))));
    assert_eq!((greedy.len(), others.len(), turns.usage()), (16, 4, (20, 20)));

    let mut waiting = [0, 0, 1, 5].map(ask);
    assert!(waiting.iter_mut().all(|asked| try_it(asked).is_none()));
    greedy.pop();
    others.extend(try_it(&mut waiting[3]));
    assert_eq!(others.len(), 5);
    greedy.truncate(10);
    others.extend(try_it(&mut waiting[2]));
    assert!(others.len() == 6 && try_it(&mut waiting[0]).is_none());
    greedy.pop();
    assert!(try_it(&mut waiting[1]).is_none() && try_it(&mut waiting[0]).is_some());
    drop((greedy, others, waiting));
    assert_eq!(turns.usage().0, 0);
    // The client has none again, so it gets one of the four.
    let busy = Vec::from_iter((0..99).map_while(|_| try_it(&mut ask(1))));
    assert!(busy.len() == 16 && try_it(&mut ask(0)).is_some());
}
