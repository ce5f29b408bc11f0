//! Signals that come to the monitor, as from a hook to its parent. It is for the network process to act on them.

use std::{io, sync::Arc, time::Duration};

use rustix::process::{self, Pid, getppid};
use tercet_proto::internal::io::drain::Phase;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::lifecycle::Lifecycle;

/// A terminal signals both processes, and a second signal would cut the drain short.
const TIME_TO_BEGIN_DRAINING: Duration = Duration::from_secs(2);

pub struct Signals {
    network: Option<Pid>,
    hangup: Signal,
    stops: [Signal; 2],
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        let stops = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        Ok(Self { network: getppid(), hangup: signal(SignalKind::hangup())?, stops })
    }

    pub async fn pass_on(self, life: Arc<Lifecycle>) {
        let Self { network, mut hangup, stops: [mut interrupt, mut terminate] } = self;
        let send = |signal| {
            network.filter(|_| getppid() == network).map(|id| process::kill_process(id, signal))
        };
        let pass_on = async {
            loop {
                tokio::select! {
                    _ = hangup.recv() => send(process::Signal::HUP),
                    _ = interrupt.recv() => break,
                    _ = terminate.recv() => break,
                };
            }
            tokio::time::sleep(TIME_TO_BEGIN_DRAINING).await;
            send(process::Signal::TERM);
        };
        life.drain.until(Phase::Draining, pass_on).await;
    }
}
