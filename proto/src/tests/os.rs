use std::{fs, os::unix::fs::PermissionsExt, time::Duration};

use super::noise;
use crate::io::throttle::Throttle;
use crate::os::deliver::{Delivery, DeliveryError, Sink};
use crate::os::{hook::Hook, hook::HookError, staged::Staged};
use crate::protocol::key::base64_line;
use crate::{Identity, Key, Psk};

fn hook(command: &str) -> Hook {
    Hook { command: command.into(), folder: None, shows_output: false, is_quoted: true }
}

async fn run(hook: Hook, key: &Key) -> Result<(), HookError> {
    let delivered = Delivery::default().finish(key, "bob", Some(&Sink::Hook(hook)), || {}).await;
    delivered.map_err(|error| {
        if let DeliveryError::Hook(error) = error { error } else { panic!("{error:?}") }
    })
}

#[test]
fn a_staged_file_appears_only_when_committed() {
    let folder = tempfile::tempdir().unwrap();
    let (path, link) = (folder.path().join("key"), folder.path().join("link"));
    fs::write(&path, "old").unwrap();
    drop(Staged::write(&path, b"dropped", 0o600).unwrap());
    assert!(Staged::write(&path, b"second", 0o600).unwrap().commit_new().is_err());
    assert_eq!(
        (fs::read(&path).unwrap(), fs::read_dir(folder.path()).unwrap().count()),
        (b"old".into(), 1)
    );

    std::os::unix::fs::symlink("key", &link).unwrap();
    Staged::write(&link, b"new", 0o600).unwrap().commit().unwrap();
    assert!(link.is_symlink() && fs::read(&path).unwrap() == b"new");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(Staged::write(folder.path(), b"", 0o600).is_err());
}

#[tokio::test]
async fn a_hooks_complaint_is_kept_without_the_key() {
    let key = Key::new(noise(32, 1).into(), None);
    let echo =
        r#"read k; echo "bad key '$k'" >&2; echo $k | fold -w 11 >&2; printf 'a\033b' >&2; exit 3"#;
    let error = run(hook(echo), &key).await.unwrap_err().to_string();
    assert_eq!(
        error,
        format!(r"failed (exit status: 3): bad key{} a\u{{1b}}b", " [hidden]".repeat(5))
    );
    assert!(run(hook("yes | head -c 1000000 >&2"), &key).await.is_ok());
}

#[tokio::test]
async fn a_hook_that_overruns_is_killed_with_its_children() {
    use tokio::io::AsyncReadExt;
    let folder = tempfile::tempdir().unwrap();
    let fifo = folder.path().join("fifo");
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, 0o600.into()).unwrap();
    let slow = Hook { folder: Some(folder.path().into()), ..hook("sleep 600 > fifo & wait") };
    let running =
        tokio::spawn(async move { run(slow, &Key::new(noise(32, 1).into(), None)).await });
    // Opening returns once the child holds the other end, and reading once it is dead.
    let mut held = tokio::fs::File::open(&fifo).await.unwrap();
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(31)).await;
    assert!(matches!(running.await.unwrap(), Err(HookError::Timeout)));
    assert_eq!(held.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_throttle_counts_what_it_holds_back() {
    let throttle = Throttle::default();
    assert_eq!((0..100).filter_map(|_| throttle.allow()).count(), 5);
    tokio::time::advance(Duration::from_secs(10)).await;
    assert_eq!((throttle.allow(), throttle.allow()), (Some(95), Some(0)));
}

#[test]
fn secrets_do_not_print() {
    let (key, identity) =
        (Key::new(noise(32, 1).into(), None), Identity::generate("a".parse().unwrap()).unwrap());
    let psk: Psk = base64_line(&noise(32, 2)).parse().unwrap();
    let expected = format!(
        "Key {{ id: {}, label: None, .. }} Identity({}) Psk(..)",
        key.id(),
        identity.public().fingerprint()
    );
    assert_eq!(format!("{key:?} {identity:?} {psk:?}"), expected);
}
