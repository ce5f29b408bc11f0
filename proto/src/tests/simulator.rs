//! Two ends of a resumable stream, on channels that are cut, delayed and duplicated at every step.
//!
//! The rule: what is delivered is a prefix of what was sent, and a clean end means all of it.
//! `TERCET_SCHEDULES` sets how many seeds are run.

use std::{collections::VecDeque, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::noise;
use crate::internal::stream::{Message, Stream, Terms, Verdict};

const BOB: usize = 0;
const ALICE: usize = 1;
const WAIT: Duration = Duration::from_secs(40);

#[derive(Clone)]
enum Packet {
    Data(Vec<u8>),
    Other(Message<'static>),
}

#[derive(Default)]
struct Channel {
    /// Towards each end.
    queues: [VecDeque<Packet>; 2],
    /// The direction towards that end carries nothing more, and nobody is told.
    is_dead: [bool; 2],
}

struct End {
    stream: Stream,
    channel: Option<usize>,
    to_send: Vec<u8>,
    written: usize,
    delivered: Vec<u8>,
    has_seen_end: bool,
    /// Whether it ended cleanly, once it has.
    outcome: Option<bool>,
}

struct World {
    rng: StdRng,
    now: Duration,
    window: usize,
    ends: [End; 2],
    /// The number of a channel is that of Bob's attempt.
    channels: Vec<Channel>,
    /// `Resume` requests on their way, and the answers: the attempt, and whether it is an OK.
    requests: Vec<usize>,
    answers: Vec<(usize, bool)>,
    resumptions: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let (window, mut first) = (1 << rng.random_range(0..8), Channel::default());
        let ends = [BOB, ALICE].map(|side| {
            let to_send = noise(rng.random_range(0..6 * window), rng.random());
            let early =
                if side == BOB { rng.random_range(0..=window.min(to_send.len())) } else { 0 };
            let has_ended = side == BOB && early == to_send.len() && rng.random();
            first.queues[ALICE].extend((early > 0).then(|| Packet::Data(to_send[..early].into())));
            first.queues[ALICE].extend(has_ended.then_some(Packet::Other(Message::End)));
            let stream = Stream::new(
                Terms { is_alice: side == ALICE, wait: WAIT, window },
                &to_send[..early],
                has_ended,
            );
            End {
                stream,
                channel: Some(0),
                to_send,
                written: early,
                delivered: Vec::new(),
                has_seen_end: false,
                outcome: None,
            }
        });
        Self {
            rng,
            now: Duration::ZERO,
            window,
            ends,
            channels: vec![first],
            requests: Vec::new(),
            answers: Vec::new(),
            resumptions: 0,
        }
    }

    /// One thing that an end, or a healthy network, might do next.
    fn step(&mut self) {
        let (side, amount) = (self.rng.random_range(0..2), self.rng.random_range(1..=self.window));
        match self.rng.random_range(0..12) {
            10 => self.pass_a_request(),
            11 => self.pass_an_answer(),
            _ if self.ends[side].outcome.is_some() => {}
            0 => self.write(side, amount),
            1 | 2 => self.read(side, amount),
            3..=5 => self.transmit(side, amount),
            6..=8 => self.receive(side),
            _ => self.look_at_the_clock(side),
        }
        let end = &mut self.ends[side];
        if end.outcome.is_none() && end.stream.is_finished() {
            end.outcome = Some(true);
        }
        self.check();
    }

    fn fault(&mut self) {
        let (side, channel) = (self.rng.random_range(0..2), self.channels.len() - 1);
        match self.rng.random_range(0..6) {
            0 => self.channels[channel].is_dead[side] = true,
            1 => self.lose_channel(side),
            2 => self.now += Duration::from_millis(self.rng.random_range(0..12_000)),
            // Any earlier request arrives again, or at last.
            3 if channel > 0 => self.requests.push(self.rng.random_range(1..=channel)),
            // The record layer's counters turn a repeated record into the end of its channel.
            4 => self.channels[channel].is_dead = [true; 2],
            _ => self.call(),
        }
    }

    fn write(&mut self, side: usize, amount: usize) {
        let End { stream, to_send, written, .. } = &mut self.ends[side];
        let len = amount.min(stream.room()).min(to_send.len() - *written);
        stream.write(&to_send[*written..][..len]);
        *written += len;
        if len == 0 && *written == to_send.len() {
            stream.end();
        }
    }

    fn read(&mut self, side: usize, amount: usize) {
        let End { stream, delivered, has_seen_end, .. } = &mut self.ends[side];
        let Some(bytes) = stream.read() else {
            return assert!(!*has_seen_end, "the end was taken back");
        };
        assert!(bytes.is_empty() || !*has_seen_end, "data came after the end");
        let len = amount.min(bytes.len());
        delivered.extend(&bytes[..len]);
        stream.take(len);
        *has_seen_end = len == 0;
        if *has_seen_end && stream.has_ended() {
            stream.settle();
        }
    }

    fn transmit(&mut self, side: usize, limit: usize) {
        let End { stream, channel: Some(channel), .. } = &mut self.ends[side] else { return };
        self.channels[*channel].queues[1 - side].extend(stream.send(self.now, limit).map(
            |message| match message {
                Message::Data(bytes) => Packet::Data(bytes.into()),
                Message::End => Packet::Other(Message::End),
                Message::Ack(count) => Packet::Other(Message::Ack(count)),
                Message::Done => Packet::Other(Message::Done),
            },
        ));
    }

    fn receive(&mut self, side: usize) {
        let End { stream, channel: Some(channel), .. } = &mut self.ends[side] else { return };
        let Channel { queues, is_dead } = &mut self.channels[*channel];
        let Some(packet) = queues[side].pop_front().filter(|_| !is_dead[side]) else { return };
        stream.heard(self.now);
        let message = match &packet {
            Packet::Data(bytes) => Message::Data(bytes),
            Packet::Other(message) => *message,
        };
        stream.receive(message).expect("an honest peer broke the protocol");
    }

    fn look_at_the_clock(&mut self, side: usize) {
        self.now += Duration::from_millis(20);
        match self.ends[side].stream.judge(self.now) {
            Verdict::FineUntil(due) => assert!(due > self.now),
            Verdict::Silent => self.lose_channel(side),
            Verdict::Expired => self.ends[side].outcome = Some(false),
        }
        if self.requests.is_empty() && self.answers.is_empty() {
            self.call();
        }
    }

    fn lose_channel(&mut self, side: usize) {
        self.ends[side].channel = None;
        self.ends[side].stream.lose_channel(self.now);
    }

    /// Bob gives up any attempt under way, and makes another.
    fn call(&mut self) {
        if self.ends[BOB].channel.is_none() && self.ends[BOB].outcome.is_none() {
            self.requests.push(self.channels.len());
            self.channels.push(Channel::default());
        }
    }

    fn pass_a_request(&mut self) {
        if self.requests.is_empty() {
            return;
        }
        let attempt = self.requests.swap_remove(self.rng.random_range(0..self.requests.len()));
        let alice = &mut self.ends[ALICE];
        if alice.outcome.is_none() && alice.stream.resume(attempt as u64, self.now) {
            alice.channel = Some(attempt);
        }
        self.answers.push((attempt, alice.outcome.is_none()));
    }

    fn pass_an_answer(&mut self) {
        let Some((attempt, is_ok)) = self.answers.pop() else { return };
        let [bob, alice] = &mut self.ends;
        if bob.channel.is_some() || bob.outcome.is_some() || attempt != self.channels.len() - 1 {
            return;
        }
        if is_ok && bob.stream.resume(attempt as u64, self.now) {
            (bob.channel, self.resumptions) = (Some(attempt), self.resumptions + 1);
        } else if !is_ok {
            // FINISHED, or that she no longer has the stream.
            bob.outcome = alice.outcome;
        }
    }

    fn check(&self) {
        for (end, peer) in
            [(&self.ends[BOB], &self.ends[ALICE]), (&self.ends[ALICE], &self.ends[BOB])]
        {
            assert!(peer.to_send[..peer.written].starts_with(&end.delivered), "not a prefix");
            assert!(
                !end.has_seen_end
                    || end.delivered.len() == peer.to_send.len() && peer.stream.has_ended(),
                "a false end"
            );
            assert!(
                end.outcome != Some(true) || end.has_seen_end && peer.has_seen_end,
                "a false finish"
            );
            assert!(end.stream.held().iter().all(|held| *held <= self.window), "over the window");
        }
    }
}

#[test]
fn what_is_delivered_is_a_prefix_and_a_clean_end_means_all_of_it() {
    let schedules = std::env::var("TERCET_SCHEDULES").map_or(3000, |count| count.parse().unwrap());
    let (mut whole, mut resumptions) = (0, 0);
    for seed in 0..schedules {
        let mut world = World::new(seed);
        let run = std::panic::AssertUnwindSafe(|| {
            let (stormy_steps, odds) =
                (world.rng.random_range(0..1500), 1 << world.rng.random_range(2..8));
            for step in 0.. {
                assert!(step < 200_000, "it is stuck");
                if step < stormy_steps && world.rng.random_ratio(1, odds) {
                    world.fault();
                }
                world.step();
                if world.ends.iter().all(|end| end.outcome.is_some()) {
                    break;
                }
            }
            // Only the end of its wait may fail a stream.
            assert!(world.now >= WAIT || world.ends.iter().all(|end| end.outcome == Some(true)));
        });
        assert!(std::panic::catch_unwind(run).is_ok(), "with the seed {seed}");
        whole += u64::from(world.ends.iter().all(|end| end.outcome == Some(true)));
        resumptions += world.resumptions as u64;
    }
    println!("{schedules} schedules: {whole} whole, {resumptions} resumptions");
    assert!(whole > schedules * 3 / 4 && whole < schedules && resumptions > schedules);
}
