//! A task polls all of its futures for each message, though most only watch for a rare event.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

/// A future that is polled again only if it has itself been woken.
pub struct PollWhenWoken<F> {
    future: F,
    flag: Option<Arc<Flag>>,
}

struct Flag {
    is_woken: AtomicBool,
    task: Waker,
}

pub fn poll_when_woken<F: Future + Unpin>(future: F) -> PollWhenWoken<F> {
    PollWhenWoken { future, flag: None }
}

impl<F: Future + Unpin> Future for PollWhenWoken<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let Self { future, flag } = self.get_mut();
        let flag = match flag {
            Some(flag) if flag.task.will_wake(cx.waker()) => {
                if !flag.is_woken.load(SeqCst) {
                    return Poll::Pending;
                }
                flag.is_woken.store(false, SeqCst);
                flag
            }
            _ => flag.insert(Flag { is_woken: false.into(), task: cx.waker().clone() }.into()),
        };
        Pin::new(future).poll(&mut Context::from_waker(&Arc::clone(flag).into()))
    }
}

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        self.task.wake_by_ref();
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, future::poll_fn};

    use tokio::sync::oneshot;

    use super::*;

    fn task() -> Arc<Flag> {
        Flag { is_woken: false.into(), task: Waker::noop().clone() }.into()
    }

    #[test]
    fn it_is_polled_only_when_woken_or_moved_and_wakes_its_latest_task() {
        let ((send, mut receive), polls) = (oneshot::channel(), Cell::new(0));
        let mut future = poll_when_woken(poll_fn(|cx| {
            polls.set(polls.get() + 1);
            Pin::new(&mut receive).poll(cx)
        }));
        let tasks = [task(), task()];
        let wakers = tasks.clone().map(Waker::from);
        let mut poll =
            |task: usize| Pin::new(&mut future).poll(&mut Context::from_waker(&wakers[task]));
        for (task, expected) in [(0, 1), (0, 1), (1, 2), (1, 2)] {
            assert!(poll(task).is_pending());
            assert_eq!(polls.get(), expected);
        }
        send.send(7).unwrap();
        assert_eq!(tasks.map(|task| task.is_woken.load(SeqCst)), [false, true]);
        assert_eq!(poll(1), Poll::Ready(Ok(7)));
    }
}
