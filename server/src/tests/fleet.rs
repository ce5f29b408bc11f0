//! Reusable invitations, remembered revocations and ephemeral clients.

use std::io::ErrorKind;
use std::time::{Duration, SystemTime};
use std::{fs, path::Path};

use tercet_proto::internal::protocol::wire::Code;
use tercet_proto::{Fingerprint, Invitation};
use tokio::{task::JoinSet, time::advance};

use super::clients::{HOUR, Scene, key};
use crate::clients::seen::LastSeen;
use crate::policy::Purpose;

const REFUSED: Result<(), Code> = Err(Code::Unauthorized);

impl Scene {
    async fn offer(&self, name: &str, options: &str) -> Result<Invitation, ErrorKind> {
        let invited = self.0.invite(&name.parse().unwrap(), "host", options, HOUR).await;
        invited.map(|it| it.invitation).map_err(|error| error.kind())
    }

    async fn set(&self, name: &str, options: &str) {
        self.0.set(&name.parse().unwrap(), options).await.unwrap();
    }

    fn name_of(&self, letter: char) -> Option<String> {
        self.1.policy().authorize(Some(&key(letter)), &Purpose::Idle).ok().map(ToString::to_string)
    }

    /// Lets this long pass between two rounds of maintenance.
    async fn wait(&self, time: Duration) {
        for step in [Duration::from_secs(1), time] {
            advance(step).await;
            self.0.maintain(|| true).await;
        }
    }
}

fn numbered(index: usize) -> Fingerprint {
    format!("SHA256:{index:04}{}", "A".repeat(39)).parse().unwrap()
}

fn read(state: &Path, file: &str) -> String {
    fs::read_to_string(state.join(file)).unwrap()
}

#[tokio::test]
async fn uses_are_counted_across_daemons_restarts_and_revocations() {
    let state = tempfile::tempdir().unwrap();
    let scenes = [(); 2].map(|()| Scene::new(Some(state.path())));
    let web = scenes[0].offer("web", "uses=10").await.unwrap();
    let mut racers = JoinSet::new();
    for index in 0..50 {
        let (Scene(store, life), web) = (&scenes[index % 2], web.clone());
        let scene = Scene(store.clone(), life.clone());
        racers.spawn(async move {
            scene.enrol_as(&web, numbered(index), &format!("n{index}")).await.map(|()| index)
        });
    }
    let winners = Vec::from_iter(racers.join_all().await.into_iter().flatten());
    assert_eq!(winners.len(), 10);

    assert_eq!(scenes[1].revoke(&format!("web.n{}", winners[0])).await, Ok(true));
    let restarted = Scene::new(Some(state.path()));
    assert_eq!(restarted.enrol(&web, 'B').await, REFUSED);
    assert_eq!(restarted.enrol_as(&web, numbered(winners[0]), "back").await, REFUSED);
    assert_eq!(restarted.enrol_as(&web, numbered(winners[1]), "again").await, Ok(()));
    assert_eq!(restarted.1.policy().joined.len(), 9);
}

#[tokio::test]
async fn a_chosen_name_is_never_one_that_another_key_has_or_has_had() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let web = scene.offer("web", "uses=unlimited").await.unwrap();
    let long = "x".repeat(64);
    for (letter, wish) in
        [('B', "a"), ('C', "A"), ('D', "a.b"), ('E', ""), ('F', &long), ('G', &long)]
    {
        scene.enrol_as(&web, key(letter), wish).await.unwrap();
    }
    scene.revoke("web.a").await.unwrap();
    let scene = Scene::new(Some(state.path()));
    scene.enrol_as(&web, key('H'), "a").await.unwrap();
    let names = ['C', 'D', 'E', 'F', 'G', 'H'].map(|letter| scene.name_of(letter).unwrap());
    let cut = |len| format!("web.{}", &long[..len]);
    assert_eq!(
        names,
        ["web.A-caaa", "web.a-b", "web.client", &cut(60), &(cut(55) + "-gaaa"), "web.a-haaa"]
    );

    scene.offer("db.main", "").await.unwrap();
    for (name, options) in
        [("web.z", ""), ("WEB.z", ""), ("Web", "uses=2"), ("web.z", "uses=2"), ("db", "uses=2")]
    {
        assert_eq!(
            scene.offer(name, options).await.err(),
            Some(ErrorKind::AlreadyExists),
            "{name}"
        );
    }
    // A new token replaces the old, and the clients stay.
    scene.offer("web", "uses=2").await.unwrap();
    assert_eq!((scene.enrol(&web, 'I').await, scene.1.policy().joined.len()), (REFUSED, 6));
}

#[tokio::test]
async fn a_stale_copy_revives_nobody_and_only_a_single_use_invitation_does() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let (web, other) = (
        scene.offer("web", "uses=5").await.unwrap(),
        scene.offer("other", "uses=5").await.unwrap(),
    );
    let open = scene.offer("open", "").await.unwrap();
    for letter in ['B', 'C'] {
        scene.enrol(&web, letter).await.unwrap();
    }
    let copies =
        ["joined", "invitations", "invitations.v3"].map(|file| (file, read(state.path(), file)));
    let revoked = scene.0.revoke(&"web".parse().unwrap(), true).await.unwrap();
    assert_eq!((revoked.clients_removed, scene.revoke("open").await), (2, Ok(false)));

    for (file, copy) in &copies {
        fs::write(state.path().join(file), copy).unwrap();
    }
    scene.0.read_again().await.unwrap();
    assert_eq!([scene.names().await, Scene::new(Some(state.path())).names().await], ["|other"; 2]);
    assert_eq!(
        [
            scene.enrol(&other, 'B').await,
            scene.enrol(&open, 'D').await,
            scene.enrol(&web, 'D').await
        ],
        [REFUSED; 3]
    );

    scene.enrol(&scene.offer("back", "keys=no").await.unwrap(), 'B').await.unwrap();
    assert_eq!(Scene::new(Some(state.path())).names().await, "back|other");
    assert_eq!(read(state.path(), "joined").matches(&key('B').to_string()).count(), 1);
    // The line from before the revocation had wider rights.
    fs::write(state.path().join("joined"), &copies[0].1).unwrap();
    assert_eq!(Scene::new(Some(state.path())).name_of('B'), None);
}

#[tokio::test]
async fn an_invitation_replaces_one_of_its_name_in_either_file() {
    let state = tempfile::tempdir().unwrap();
    let mut earlier = Vec::new();
    for options in ["", "groups=dev", "", "valid-for=1d", "groups=dev", ""] {
        let new = Scene::new(Some(state.path())).offer("b", options).await.unwrap();
        let scene = Scene::new(Some(state.path()));
        for old in &earlier {
            assert_eq!(scene.enrol(old, 'B').await, REFUSED, "{options}");
        }
        earlier.push(new);
    }
    Scene::new(Some(state.path())).enrol(earlier.last().unwrap(), 'B').await.unwrap();
}

#[tokio::test]
async fn a_change_keeps_the_operators_comments_and_a_damaged_line_can_be_revoked() {
    let state = tempfile::tempdir().unwrap();
    let text =
        format!("# staff\n{} b keys=no # a laptop\n{} c servces=a\noops", key('B'), key('C'));
    let utf_16 = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    fs::write(state.path().join("joined"), utf_16).unwrap();
    let scene = Scene::new(Some(state.path()));
    scene.enrol(&scene.offer("d", "").await.unwrap(), 'D').await.unwrap();
    scene.set("b", "services=a").await;
    assert_eq!(scene.revoke("c").await, Ok(true));
    let expected =
        format!("# staff\n{} b services=a keys=no # a laptop\noops\n{} d ", key('B'), key('D'));
    assert!(
        read(state.path(), "joined").starts_with(&expected),
        "{}",
        read(state.path(), "joined")
    );

    fs::write(state.path().join("joined"), text.replace("servces", "services")).unwrap();
    assert_eq!(Scene::new(Some(state.path())).names().await, "b|");
}

#[tokio::test]
async fn a_daemon_takes_up_anothers_joins_and_revocations_but_no_edit() {
    let state = tempfile::tempdir().unwrap();
    let old = Scene::new(Some(state.path()));
    let [b, c] =
        [old.offer("b", "keys=no").await.unwrap(), old.offer("c", "uses=2").await.unwrap()];
    old.offer("e", "keys=no").await.unwrap();
    let new = Scene::new(Some(state.path()));
    old.enrol(&b, 'B').await.unwrap();
    old.enrol(&c, 'C').await.unwrap();
    let edited = read(state.path(), "joined") + &format!("{} d\n{} e\n", key('D'), key('E'));
    fs::write(state.path().join("joined"), edited).unwrap();
    new.0.refresh().await.unwrap();
    assert_eq!(new.names().await, "bc.C|c");
    old.revoke("b").await.unwrap();
    new.0.refresh().await.unwrap();
    assert_eq!(new.name_of('B'), None);
}

#[tokio::test(start_paused = true)]
async fn an_ephemeral_client_goes_when_idle_and_may_come_back_unless_its_access_has_ended() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let web = scene.offer("web", "uses=4 ephemeral=10m valid-for=1d").await.unwrap();
    let solo = scene.offer("solo", "ephemeral=10m").await.unwrap();
    for letter in ['B', 'C', 'D', 'E'] {
        scene.enrol(&web, letter).await.unwrap();
    }
    scene.enrol(&solo, 'S').await.unwrap();
    scene.set("web.C", "services=a valid-for=1h").await;
    let before = scene.1.policy().entry(&key('C')).unwrap().clone();
    scene.set("web.D", "until=2001-01-01").await;
    assert_eq!(scene.enrol(&web, 'D').await, REFUSED);
    let connected = LastSeen { at: SystemTime::now(), from: None, is_connected: true };
    scene.0.note(&[(key('B'), connected)], false).await;

    scene.wait(Duration::from_secs(599)).await;
    assert_eq!(scene.1.policy().joined.len(), 5);
    advance(Duration::from_secs(1)).await;
    // A draining predecessor may have their channels, so their time starts again.
    scene.0.maintain(|| false).await;
    scene.wait(Duration::from_secs(598)).await;
    assert_eq!(scene.1.policy().joined.len(), 5);
    scene.wait(Duration::from_secs(1)).await;
    assert_eq!(scene.names().await, "web.B|");
    assert_eq!(scene.revoke("web.E").await, Ok(true));

    let scene = Scene::new(Some(state.path()));
    for (invitation, letter) in [(&web, 'D'), (&web, 'E'), (&web, 'F'), (&solo, 'F')] {
        assert_eq!(scene.enrol(invitation, letter).await, REFUSED, "{letter}");
    }
    assert_eq!(
        [scene.enrol_as(&web, key('C'), "renamed").await, scene.enrol(&solo, 'S').await],
        [Ok(()); 2]
    );
    assert_eq!(scene.names().await, "soloweb.Bweb.C|");
    let back = scene.1.policy().entry(&key('C')).unwrap().clone();
    assert_eq!((back.rights, back.until), (before.rights, before.until));
}

#[tokio::test]
async fn a_revocation_goes_ahead_of_waiting_joins_which_then_share_a_write() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let web = scene.offer("web", "uses=unlimited").await.unwrap();
    for (name, expected) in [("absent", 20), ("web", 0)] {
        let held = tercet_proto::internal::os::staged::lock_folder(state.path()).unwrap();
        let mut joins = JoinSet::new();
        for index in 0..20 {
            let (scene, web) = (Scene(scene.0.clone(), scene.1.clone()), web.clone());
            joins.spawn(async move { scene.enrol_as(&web, numbered(index + expected), "a").await });
        }
        tokio::task::yield_now().await;
        let _ = tokio::join!(scene.revoke(name), async { drop(held) });
        assert_eq!(joins.join_all().await.iter().flatten().count(), expected);
    }
    // One version for the start, and one for all twenty.
    assert_eq!(scene.1.policy().joined_version, 2);
}

#[tokio::test]
async fn the_file_of_invitations_does_not_grow_with_those_that_are_gone() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let kept = scene.offer("kept", "").await.unwrap();
    let mut invites = JoinSet::new();
    for index in 0..600 {
        let (store, name) = (scene.0.clone(), format!("n{index}").parse().unwrap());
        invites.spawn(async move {
            store.invite(&name, "host", "", Duration::ZERO).await.map(drop).unwrap()
        });
    }
    invites.join_all().await;
    assert!(read(state.path(), "invitations").lines().count() < 520);
    Scene::new(Some(state.path())).enrol(&kept, 'B').await.unwrap();
}

#[tokio::test]
async fn a_client_of_a_reusable_invitation_does_not_come_back_without_a_reload() {
    let state = tempfile::tempdir().unwrap();
    let (scene, path) = (Scene::new(Some(state.path())), |file| state.path().join(file));
    let web = scene.offer("web", "uses=unlimited").await.unwrap();
    scene.enrol(&web, 'B').await.unwrap();
    let copy = read(state.path(), "joined");
    let joined = scene.1.policy().entry(&key('B')).unwrap().joined;
    while Some(crate::policy::date::now()) <= joined {}
    fs::write(path("joined"), "").unwrap();
    scene.0.read_again().await.unwrap();
    fs::write(path("joined"), copy).unwrap();
    assert_eq!(scene.names().await, "|web");

    // With a folder in its place, `revoked` can be neither read nor written.
    scene.enrol(&web, 'C').await.unwrap();
    fs::remove_file(path("revoked")).and_then(|()| fs::create_dir(path("revoked"))).unwrap();
    assert!(scene.revoke("web.C").await.is_err());
    fs::remove_dir(path("revoked")).unwrap();
    assert_eq!(scene.names().await, "|web");
    assert_eq!(Scene::new(Some(state.path())).name_of('C'), None);
}

#[tokio::test]
async fn damage_gives_back_no_use_and_no_time_and_blocks_no_revocation() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let [once, web] = [
        scene.offer("once", "uses=1").await.unwrap(),
        scene.offer("web", "uses=9 valid-for=1d").await.unwrap(),
    ];
    scene.offer("other", "").await.unwrap();
    scene.enrol(&once, 'B').await.unwrap();
    scene.enrol(&web, 'C').await.unwrap();
    let edit = |file, from, to| {
        fs::write(state.path().join(file), read(state.path(), file).replace(from, to)).unwrap()
    };
    edit("invitations.v3", "uses=1", "usses=1");
    scene.revoke("other").await.unwrap();
    edit("invitations.v3", "usses=1", "uses=1");
    edit("joined", "until", "untl");
    let scene = Scene::new(Some(state.path()));
    assert_eq!(
        [scene.enrol(&once, 'D').await, scene.enrol(&web, 'C').await],
        [REFUSED, Err(Code::Forbidden)]
    );

    let invitations = state.path().join("invitations");
    fs::remove_file(&invitations).and_then(|()| fs::create_dir(&invitations)).unwrap();
    assert_eq!(scene.revoke("once.B").await, Ok(true));
    fs::remove_dir(invitations).unwrap();
    assert_eq!(Scene::new(Some(state.path())).name_of('B'), None);
}

#[tokio::test(start_paused = true)]
async fn old_idle_clients_are_forgotten_and_revoked_ones_are_not() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let web = scene.offer("web", "uses=unlimited ephemeral=1s").await.unwrap();
    scene.enrol(&web, 'B').await.unwrap();
    scene.wait(HOUR).await;
    let revoked = scene.0.revoke(&"web.B".parse().unwrap(), false).await.unwrap();
    assert!(revoked.was_client && revoked.open_invitation.is_some());
    for index in 0..50 {
        scene.enrol_as(&web, numbered(index), "a").await.unwrap();
    }
    scene.wait(HOUR).await;
    assert_eq!(read(state.path(), "revoked").matches("\nidle ").count(), 20);
    assert_eq!(scene.enrol(&web, 'B').await, REFUSED);
}

#[tokio::test]
async fn neither_old_copies_of_every_file_nor_a_slip_in_one_gives_anything_back() {
    let state = tempfile::tempdir().unwrap();
    let scene = Scene::new(Some(state.path()));
    let (web, old) =
        (scene.offer("web", "uses=2").await.unwrap(), scene.offer("db", "uses=2").await.unwrap());
    scene.enrol(&web, 'B').await.unwrap();
    let copies =
        ["joined", "invitations.v3", "revoked"].map(|file| (file, read(state.path(), file)));
    let put_back = |copies: &[(&str, String)]| {
        copies.iter().for_each(|(file, text)| fs::write(state.path().join(file), text).unwrap())
    };
    scene.enrol(&web, 'C').await.unwrap();
    for name in ["web.B", "web.C"] {
        scene.revoke(name).await.unwrap();
    }
    put_back(&copies);
    scene.0.read_again().await.unwrap();
    assert_eq!(Scene::new(Some(state.path())).names().await, "|db");

    assert_eq!(scene.offer("db", "").await.err(), Some(ErrorKind::AlreadyExists));
    let before = [
        copies[0].clone(),
        ("invitations.v3", read(state.path(), "invitations.v3").replace(" by ", " bye ")),
    ];
    scene.offer("db", "uses=2").await.unwrap();
    put_back(&before);
    put_back(&[("revoked", read(state.path(), "revoked").replace("revoked ", "revokd "))]);
    let scene = Scene::new(Some(state.path()));
    assert_eq!((scene.names().await.as_str(), scene.enrol(&old, 'D').await), ("|", REFUSED));
}

#[tokio::test]
async fn a_prefix_is_free_once_no_client_or_open_invitation_is_named_under_it() {
    let scene = Scene::new(None);
    let is_taken =
        async || scene.offer("db", "uses=2").await.err() == Some(ErrorKind::AlreadyExists);
    for neighbour in ["db-a.b", "dba.b"] {
        scene.offer(neighbour, "").await.unwrap();
    }
    let token = scene.offer("DB.main", "").await.unwrap();
    assert!(is_taken().await);
    scene.enrol(&token, 'B').await.unwrap();
    assert!(is_taken().await);

    // The key comes back under another name.
    scene.revoke("DB.main").await.unwrap();
    let token = scene.offer("other", "").await.unwrap();
    scene.enrol(&token, 'B').await.unwrap();
    scene.offer("db", "uses=2").await.unwrap();
}
