//! A crash or a full disk at each step of `invite`, `join` and `revoke`. strace brings the fault at the
//! nth `fsync`, of which one comes before each step that changes what a file says, and one after it.

use std::process::Command;

use tercet_e2e::*;

struct Scene {
    daemon: Option<Listening>,
    address: String,
    invitation: String,
    site: Site,
}

impl Scene {
    /// `old` has joined, and `new` is invited.
    fn new(site: Site) -> Self {
        let mut scene =
            Self { daemon: None, address: free_address(), invitation: String::new(), site };
        scene.restart();
        scene.invitation = scene.site.invite(&scene.address, "old");
        scene.join("old").succeeds();
        scene.invitation = scene.site.invite(&scene.address, "new");
        scene
    }

    fn restart(&mut self) {
        self.daemon = None;
        self.daemon =
            Some(self.site.daemon(&format!("--state-dir state --listen {}", self.address)));
    }

    fn join(&self, who: &str) -> Command {
        self.site.user(who, &format!("join {} --as alice", self.invitation))
    }

    fn gets_in(&self, who: &str) -> bool {
        self.site.user(who, "status alice").run().code == Some(0)
    }

    fn lists(&self, name: &str) -> usize {
        self.site.admin("clients --json").succeeds().matches(&format!(r#""name":"{name}""#)).count()
    }

    fn strace(&self, fault: &str, step: usize) -> Command {
        self.site.command(
            "strace",
            &format!("-f -o trace -e trace=fsync -e inject=fsync:{fault}:when={step}"),
        )
    }
}

/// Runs `act` with the fault at each step in turn, and then `check` after a restart, with whether it succeeded.
fn at_each_step(prepare: fn(&mut Scene), act: fn(&Scene) -> Command, check: fn(&Scene, bool)) {
    for fault in ["signal=KILL", "error=ENOSPC"] {
        for step in 1.. {
            let mut scene = Scene::new(Site::default());
            prepare(&mut scene);
            let id = scene.site.monitor().as_raw_nonzero().to_string();
            let mut strace = scene.strace(fault, step).args(["-p", &id]).start();
            strace.wait_for("attached");
            let has_succeeded = act(&scene).run().code == Some(0);
            scene.daemon = None;
            strace.wait();
            scene.restart();
            check(&scene, has_succeeded);
            if scene.site.read("trace").matches("fsync(").count() < step {
                assert!(has_succeeded && step > 2, "{fault} at {step}");
                break;
            }
        }
    }
}

#[test]
#[ignore = "needs root and strace"]
fn field_a_broken_invite_loses_nothing() {
    let invite = |scene: &Scene| scene.site.admin("invite third --address host");
    at_each_step(
        |_| {},
        invite,
        |scene, has_succeeded| {
            assert!(scene.gets_in("old") && scene.lists("third") >= usize::from(has_succeeded));
            scene.join("new").succeeds();
        },
    );
}

#[test]
#[ignore = "needs root and strace"]
fn field_a_broken_join_lets_no_token_work_twice() {
    at_each_step(
        |_| {},
        |scene| scene.join("new"),
        |scene, has_succeeded| {
            let is_spent = scene.site.read("state/joined").contains(" new");
            assert!(scene.gets_in("old") && is_spent >= has_succeeded);
            let works = ["rival", "new"].map(|who| scene.join(who).run().code == Some(0));
            assert_eq!((works, scene.lists("new")), ([!is_spent, is_spent], 1));
        },
    );
}

#[test]
#[ignore = "needs root and strace"]
fn field_a_broken_join_neither_exceeds_nor_wastes_a_reusable_invitations_uses() {
    at_each_step(
        |scene| {
            scene.invitation = scene.site.invite(&scene.address, "web --uses 2 --expires 1h");
            scene.join("first").succeeds();
        },
        |scene| scene.join("new"),
        |scene, has_succeeded| {
            assert!(
                scene.gets_in("old")
                    && scene.gets_in("first")
                    && (!has_succeeded || scene.gets_in("new"))
            );
            let works = ["rival", "new", "late"].map(|who| scene.join(who).run().code == Some(0));
            assert!(works == [true, false, false] || works == [false, true, false], "{works:?}");
            assert_eq!(
                scene.site.admin("clients --json").succeeds().matches(r#""name":"web."#).count(),
                2
            );
        },
    );
}

#[test]
#[ignore = "needs root and strace"]
fn field_a_broken_revoke_revives_nobody() {
    let join = |scene: &mut Scene| drop(scene.join("new").succeeds());
    at_each_step(
        join,
        |scene| scene.site.admin("revoke new"),
        |scene, has_succeeded| {
            if scene.gets_in("new") {
                assert!(!has_succeeded);
                scene.site.admin("revoke new").succeeds();
            }
            // Under another name it is no repeat, so the daemon is asked.
            let again = format!("join {} --as again", scene.invitation);
            for who in ["new", "rival"] {
                assert_eq!(scene.site.user(who, &again).run().code, Some(1));
            }
            assert!(scene.gets_in("old") && !scene.gets_in("new"));
        },
    );
}

#[test]
#[ignore = "needs root and strace"]
fn field_a_client_that_breaks_while_it_joins_can_join_again() {
    for fault in ["signal=KILL", "error=ENOSPC"] {
        for step in 1.. {
            let scene = Scene::new(Site::default());
            let join = scene.join("new");
            let mut traced = scene.strace(fault, step);
            traced.arg(join.get_program()).args(join.get_args()).env_remove("TERCET_IDENTITY");
            let has_succeeded =
                traced.env("HOME", scene.site.path("home/new")).run().code == Some(0);
            scene.join("new").succeeds();
            assert!(scene.gets_in("new"));
            if scene.site.read("trace").matches("fsync(").count() < step {
                assert!(has_succeeded && step > 8);
                break;
            }
        }
    }
}

#[test]
#[ignore = "needs root"]
fn field_a_full_disk_fails_invitations_and_joins_whole_and_blocks_no_revocation() {
    let site = Site::default();
    let disk = Mount::small_disk(&site, "state");
    let mut scene = Scene::new(site);
    let (single, names) =
        (scene.invitation.clone(), Vec::from_iter((0..40).map(|it| format!("m{it}"))));
    scene.invitation = scene.site.invite(&scene.address, "web --uses 41 --expires 1h");
    for name in &names {
        scene.join(name).args(["--name", name]).succeeds();
    }
    // Each file ends just short of a page, so that a new line would be cut.
    for file in ["state/joined", "state/invitations", "state/invitations.v3"] {
        scene
            .site
            .append(file, &"\n".repeat((8192 - 20 - scene.site.read(file).len() % 4096) % 4096));
    }
    disk.fill();
    let before = scene.site.read("state/joined");

    scene.site.admin("invite third --address host").run().fails(1, &["No space"]);
    scene.join("late").run().fails(1, &["cannot write to its state folder"]);
    let mut join = scene.site.user("new", &format!("join {single} --as alice"));
    join.run().fails(1, &["cannot write to its state folder"]);
    assert_eq!(scene.site.read("state/joined"), before);

    scene.site.admin("revoke old").succeeds();
    // A draining 0.1.1 reads only this file.
    assert!(!scene.gets_in("old") && !scene.site.read("state/joined").contains(" old"));
    disk.fill();
    scene.restart();
    scene.site.admin("revoke web --with-clients").succeeds();
    std::fs::remove_file(scene.site.path("state/filler")).unwrap();
    scene.site.write("state/joined", before);
    scene.restart();
    join.succeeds();
    assert_eq!(
        (["old", "m0", "m39"].map(|who| scene.gets_in(who)), scene.lists("third")),
        ([false; 3], 0)
    );
}
