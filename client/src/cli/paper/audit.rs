//! `tercet audit`: runs real handshakes in memory, and shows what an eavesdropper gets from them.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tercet_core::{ParamSet, attack, estimates::Estimates};
use tercet_proto::Identity;
use tercet_proto::internal::protocol::wire::{Connect, ControlBody};
use tercet_proto::internal::protocol::{handshake::AliceSuite, handshake::BobSuite, memory};
use tercet_proto::internal::protocol::{name::Escaped, record, record::Sealer};

use super::eavesdropper::{Capture, eavesdrop};

/// Tries for each secret in step 4. The few errors with very many slips would take more.
const PATTERN_BUDGET: u64 = 200_000;

/// What came of the trials of one suite.
#[derive(Default)]
struct Tally {
    secrets: u32,
    decrypted: u32,
    key_recovery_times: Vec<Duration>,
    last_message: Option<String>,
}

#[derive(Default)]
struct PatternTally {
    secrets: u32,
    tries: Vec<u64>,
    times: Vec<Duration>,
}

pub fn print(out: &mut impl Write, set: ParamSet, trials: u32, as_json: bool) -> Result<()> {
    let (alice, bob) = (Identity::generate("alice".parse()?)?, Identity::generate("bob".parse()?)?);
    let hybrid_bob =
        BobSuite::Hybrid { identity: bob.into(), server: alice.public().clone(), psk: None };
    let hybrid_alice = AliceSuite::Hybrid { identities: vec![alice], psk: None };

    let (mut paper, mut hybrid) = (Tally::default(), Tally::default());
    let mut pattern = (set == ParamSet::D205).then(PatternTally::default);
    let mut progress = Progress::new(trials);
    for trial in 0..trials {
        progress.show(trial);
        paper.add_trial(&AliceSuite::InsecurePaperOnly, set, &BobSuite::InsecurePaperOnly)?;
        hybrid.add_trial(&hybrid_alice, set, &hybrid_bob)?;
        pattern.iter_mut().try_for_each(|tally| tally.add_trial(set))?;
    }
    drop(progress);

    let claimed = Estimates::new(&set.params()).paper_sec;
    let recovery = median(&mut paper.key_recovery_times);
    if as_json {
        let pattern = pattern.map(|mut tally| {
            json!({
                "secrets_recovered": tally.secrets,
                "budget": PATTERN_BUDGET,
                "median_tries": median(&mut tally.tries),
                "max_tries": tally.tries.iter().max(),
                "total_tries": tally.tries.iter().sum::<u64>(),
                "median_seconds": median(&mut tally.times).as_secs_f64(),
            })
        });
        let report = json!({
            "set": set.to_string(),
            "trials": trials,
            "claimed_work_bits": claimed,
            "secrets_recovered": paper.secrets,
            "key_recovery_median_seconds": recovery.as_secs_f64(),
            "paper_only_decrypted": paper.decrypted,
            "paper_only_message": paper.last_message,
            "hybrid_secrets_recovered": hybrid.secrets,
            "hybrid_decrypted": hybrid.decrypted,
            "error_pattern_attack": pattern,
        });
        writeln!(out, "{report:#}")?;
    } else {
        let (secrets, decrypted) = (paper.secrets, paper.decrypted);
        let message = paper.last_message.unwrap_or_default();
        let not_run = "The attack on the error's pattern is run only at d205";
        let pattern = pattern.map_or(not_run.into(), |tally| tally.summary(trials));
        writeln!(
            out,
            "An eavesdropper watches {trials} handshakes of each suite at {set}, and sees only the wire.

1. The private key from P, then x from the ciphertext: {secrets} of {trials} recovered
   claimed work 2^{claimed:.0}; measured time {recovery:.0?} (median)
2. Paper-only channels: {decrypted} of {trials} decrypted
   the last one said: {message}
3. Hybrid channels: x recovered in {} of {trials}, and {} decrypted
   their keys also depend on X25519 and ML-KEM-768, which x says nothing about
4. {pattern}

The paper's scheme is broken. This tests that one break; it is not a review of tercet.",
            hybrid.secrets, hybrid.decrypted
        )?;
    }
    let has_held = hybrid.decrypted == 0;
    ensure!(has_held, "a hybrid channel was decrypted, which is a serious bug in tercet");
    Ok(())
}

impl Tally {
    fn add_trial(&mut self, alice: &AliceSuite, set: ParamSet, bob: &BobSuite) -> Result<()> {
        let mut capture = Capture::default();
        let (_, session) =
            memory::handshake(alice, set, bob, |_, flight| capture.handshake.extend(&*flight))?;
        // New each time, so that Eve can only have read it off the wire.
        let message = format!("the safe opens with {:08}", rand::random_range(0..100_000_000));
        let mut sealer = Sealer::new(session.sending)?;
        let request =
            ControlBody::Connect(Connect { service: "mail".into(), ..Connect::default() });
        capture.records = sealer.seal(record::CONTROL, &record::encode_control(request))?;
        capture.records.extend(sealer.seal(record::DATA, message.as_bytes())?);

        let Some(findings) = eavesdrop(&capture) else { return Ok(()) };
        self.secrets += u32::from(findings.has_secret);
        self.key_recovery_times.push(findings.key_recovery);
        if let Some(read) = findings.message.filter(|read| read == message.as_bytes()) {
            self.decrypted += 1;
            self.last_message = Some(Escaped(&String::from_utf8_lossy(&read)).to_string());
        }
        Ok(())
    }
}

impl PatternTally {
    fn summary(mut self, trials: u32) -> String {
        let (tries, time) = (median(&mut self.tries), median(&mut self.times));
        let (secrets, most) = (self.secrets, self.tries.iter().max().unwrap_or(&0));
        format!(
            "x from the error's pattern alone, against a random P: {secrets} of {trials} recovered
   median {tries} tries in {time:.1?}; at most {most}, of a budget of {PATTERN_BUDGET} each"
        )
    }

    fn add_trial(&mut self, set: ParamSet) -> Result<()> {
        let mut rng = rand::rng();
        let public = attack::random_public_key(set.params(), &mut rng);
        let (ciphertext, sent) = public.encapsulate(&mut rng);
        let started = Instant::now();
        let search =
            attack::decode_by_error_pattern(&public, &ciphertext, PATTERN_BUDGET, &mut rng)?;
        self.times.push(started.elapsed());
        self.tries.push(search.tries);
        self.secrets +=
            u32::from(search.secret.is_some_and(|found| found.as_bytes() == sent.as_bytes()));
        Ok(())
    }
}

/// A line on a terminal's stderr, which appears only once a run has proved long.
struct Progress {
    total: u32,
    next_update: Option<Instant>,
    shown: bool,
}

impl Progress {
    fn new(total: u32) -> Self {
        let next_update =
            io::stderr().is_terminal().then(|| Instant::now() + Duration::from_millis(500));
        Self { total, next_update, shown: false }
    }

    fn show(&mut self, done: u32) {
        if self.next_update.is_some_and(|at| at <= Instant::now()) {
            let _ = write!(io::stderr(), "\rtrial {} of {}", done + 1, self.total);
            (self.next_update, self.shown) =
                (Some(Instant::now() + Duration::from_millis(100)), true);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

fn median<T: Ord + Copy + Default>(values: &mut [T]) -> T {
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or_default()
}
