//! `--resume`, through a middlebox that cuts or forgets connections.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;

use tercet_e2e::*;

use crate::{Setup, assert_reset, setup};

/// An open tunnel that can be resumed, and its target's side.
struct Journey {
    application: TcpStream,
    target: TcpStream,
    forward: Listening,
    middlebox: Middlebox,
    daemon: Listening,
    site: Site,
    nobody: DeadPort,
}

impl Journey {
    fn new(daemon_flags: &str, resume: &str) -> Self {
        let (site, listener) =
            (Site::default(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let service = listener.local_addr().unwrap();
        let daemon =
            site.daemon(&format!("--service far={service} --metrics 127.0.0.1:0 {daemon_flags}"));
        let middlebox = Middlebox::to(&daemon.address);
        let forward =
            site.forward(&middlebox.service.address, &format!("far --warm 0 --resume {resume}"));
        let (application, (target, _)) =
            (connect(&forward.address).unwrap(), listener.accept().unwrap());
        target.set_read_timeout(Some(PATIENCE)).unwrap();
        let journey = Self {
            application,
            target,
            forward,
            middlebox,
            daemon,
            site,
            nobody: DeadPort::default(),
        };
        journey.assert_works();
        journey
    }

    fn go_away(&self) {
        self.middlebox.redirect(&self.nobody.address);
        self.middlebox.cut_connections();
    }

    fn come_back(&self) {
        self.middlebox.redirect(&self.daemon.address);
    }

    #[track_caller]
    fn assert_works(&self) {
        for (mut from, mut to) in
            [(&self.application, &self.target), (&self.target, &self.application)]
        {
            from.write_all(b"!").and(to.read_exact(&mut [0])).unwrap();
        }
    }

    #[track_caller]
    fn assert_both_reset(&self) {
        assert_reset(&self.target);
        assert_reset(&self.application);
    }
}

/// Echoes 30 MB, and has the path cut after each megabyte.
fn assert_survives_cuts(stream: &TcpStream, middlebox: &Middlebox) {
    let (data, mut reply) = (noise(30 << 20, 1), vec![0; 1 << 20]);
    thread::scope(|scope| {
        scope.spawn(|| { stream }.write_all(&data).and(stream.shutdown(Shutdown::Write)).unwrap());
        for expected in data.chunks(reply.len()) {
            { stream }.read_exact(&mut reply).unwrap();
            assert!(reply == expected);
            middlebox.cut_connections();
        }
    });
    assert_eq!({ stream }.read(&mut [0]).unwrap(), 0);
}

#[test]
fn forwarded_and_published_streams_go_on_from_the_very_byte() {
    let Setup { site, daemon, echo } = setup("--publish web=127.0.0.1:0");
    site.authorize("publish=web");
    assert!(daemon.reload());
    let middlebox = Middlebox::to(&daemon.address);
    let forward = site.forward(&middlebox.service.address, "echo --resume 1m");
    assert_survives_cuts(&open_tunnel(&forward.address), &middlebox);
    let resumptions = daemon.metric("resumptions_total");
    let _publisher = site
        .publish(&middlebox.service.address, &format!("web --target {} --resume 1m", echo.address));
    assert_survives_cuts(&open_tunnel(&daemon.published("web")), &middlebox);
    assert!(resumptions > 1 && daemon.metric("resumptions_total") > resumptions + 1);
    daemon.wait_for_metric("waiting_streams", 0);
    assert_eq!((echo.connections(), daemon.count("tunnel aborted")), (2, 0));
}

#[test]
fn pipe_succeeds_wherever_its_first_channel_is_cut() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let (middlebox, data) = (Middlebox::to(&daemon.address), noise(100, 1));
    // From the answer to the last record, each way.
    for (direction, offset) in
        (0..2).flat_map(|direction| (10..220).step_by(10).map(move |offset| (direction, offset)))
    {
        let mut faults = [Fault::None; 2];
        faults[direction] = Fault::Cut(crate::HANDSHAKE[direction] + offset);
        middlebox.set_once(faults[0], faults[1]);
        let outcome = site
            .tercet(&format!("pipe {} echo --resume 1m", middlebox.service.address))
            .run_with(&data);
        assert!(
            outcome.code == Some(0) && outcome.stdout == data,
            "{faults:?}: {}",
            outcome.stderr
        );
    }
    daemon.wait_for_metric("open_channels", 0);
}

#[test]
#[ignore = "waits on real timers"]
fn field_a_silent_path_is_noticed_and_a_paused_reader_is_not_taken_for_one() {
    let [silent, paused] = [(); 2].map(|()| Journey::new("", "1m"));
    let data = noise(40 << 20, 1);
    thread::scope(|scope| {
        scope.spawn(|| (&paused.target).write_all(&data).unwrap());
        for _ in 0..2 {
            silent.middlebox.forget_connections();
            silent.assert_works();
        }
        let mut heard = vec![0; data.len()];
        (&paused.application).read_exact(&mut heard).unwrap();
        assert!(heard == data);
    });
    assert_eq!([silent, paused].map(|it| it.daemon.metric("resumptions_total")), [2, 0]);
}

#[test]
fn a_waiting_stream_keeps_its_slot_and_is_resumed_at_any_limit() {
    for limit in ["--max-per-client 1", "--max-connections 1"] {
        let journey = Journey::new(limit, "1m");
        journey.go_away();
        journey.daemon.wait_for_metric("waiting_streams", 1);
        journey
            .site
            .tercet(&format!("pipe {} far", journey.daemon.address))
            .run()
            .fails(1, &["busy"]);
        journey.come_back();
        journey.assert_works();
    }
}

#[test]
fn when_the_time_runs_out_both_applications_are_reset() {
    for (flags, resume) in [("", "300ms"), ("--max-resume 300ms", "1h"), ("--max-resume 0", "1h")] {
        let journey = Journey::new(flags, resume);
        journey.go_away();
        journey.assert_both_reset();
        // The log keeps its order.
        journey.forward.wait_for("a connection failed");
        assert_eq!(journey.forward.count("--max-resume"), usize::from(!flags.is_empty()));
    }
}

#[test]
fn a_restart_or_a_revocation_ends_the_wait() {
    let mut journey = Journey::new("", "1h");
    journey.go_away();
    journey.daemon.wait_for_metric("waiting_streams", 1);
    journey.daemon.signal(Signal::TERM);
    assert!(journey.daemon.wait().success());
    journey.daemon = journey.site.daemon("");
    journey.come_back();
    journey.assert_both_reset();
    journey.forward.wait_for("may have restarted");

    for (who, options) in [("eve", "eve"), ("bob", "bob services=")] {
        let journey = Journey::new("", "1h");
        journey.go_away();
        journey.site.authorize_all(&[(who, options)]);
        assert!(journey.daemon.reload());
        journey.come_back();
        journey.assert_both_reset();
    }
}

#[test]
fn an_applications_reset_is_not_waited_out() {
    let (journey, mut heard) = (Journey::new("", "1h"), Vec::new());
    journey.go_away();
    (&journey.application).write_all(b"last words").unwrap();
    socket2::SockRef::from(&journey.application)
        .set_linger(Some(std::time::Duration::ZERO))
        .unwrap();
    drop(journey.application);
    journey.middlebox.redirect(&journey.daemon.address);
    assert!((&journey.target).read_to_end(&mut heard).is_err() && heard == b"last words");
}

#[test]
fn a_pipe_that_is_hung_up_on_leaves_nothing_waiting() {
    let Setup { site, daemon, echo: _echo } = setup("");
    let mut pipe = site.tercet(&format!("pipe {} echo --resume 1h", daemon.address)).start();
    pipe.child.stdin.as_mut().unwrap().write_all(b"hello\n").unwrap();
    pipe.wait_for("hello");
    pipe.signal(Signal::HUP);
    assert_eq!(pipe.wait().code(), Some(129));
    daemon.wait_for("the client was stopped");
}

#[test]
fn a_targets_last_words_wait_for_the_client_to_come_back() {
    let (journey, mut heard) = (Journey::new("", "1h"), Vec::new());
    journey.go_away();
    (&journey.target).write_all(b"last words").unwrap();
    socket2::SockRef::from(&journey.target).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(journey.target);
    journey.daemon.wait_for("tunnel aborted");
    journey.middlebox.redirect(&journey.daemon.address);
    assert!((&journey.application).read_to_end(&mut heard).is_err() && heard == b"last words");
}

#[test]
fn an_outage_between_a_request_and_its_answer_loses_nothing() {
    let (Setup { site, daemon, echo }, nobody) = (setup(""), DeadPort::default());
    let middlebox = Middlebox::to(&daemon.address);
    let forward = site.forward(&middlebox.service.address, "echo --warm 1 --resume 1h");
    forward.wait_for("connected to");
    middlebox.swallow_answers();
    middlebox.redirect(&nobody.address);
    let application = connect(&forward.address).unwrap();
    wait_until("it has begun", || echo.connections() == 1);
    middlebox.cut_connections();
    wait_until("it has called in vain", || middlebox.service.connections() > 3);
    middlebox.redirect(&daemon.address);
    ping(&application).unwrap();
    assert_eq!(echo.connections(), 1);
}
