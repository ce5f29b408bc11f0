const FLAGS: [&str; 5] = [
    "tercetd",
    "--key-dir=/keys",
    "--service=own=a:1",
    "--service=other=unix:/b",
    "--publish=web=c:2",
];
const BOB: &str = "SHA256:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
const CAROL: &str = "SHA256:BAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

/// A request to the daemon's monitor. It may write only the key files of the client `bob`, and reach only
/// that client's service.
pub fn monitor(data: &[u8]) {
    let Some(place) = judge(data) else { return };
    let file = place.strip_prefix("/keys/bob/").and_then(|file| file.strip_suffix(".key"));
    assert!(
        place == "a:1"
            || file.is_some_and(|file| !file.starts_with('.') && !file.contains(['/', '\0'])),
        "{place}"
    );
}

fn judge(request: &[u8]) -> Option<String> {
    let authorized = format!("{BOB} bob services=own\n{CAROL} carol keys=no services=");
    tercet_server::internal::judge(request, &FLAGS, &authorized)
}

pub fn seeds() -> Vec<Vec<u8>> {
    // Each request starts with its variant's place in the daemon's `ToMonitor`.
    let store = |peer: Option<&str>, label, key: &str| {
        postcard::to_allocvec(&(3_u8, peer, Some(label), key, None::<u64>, 0_u64)).unwrap()
    };
    let reach = |peer, service| postcard::to_allocvec(&(5_u8, Some(peer), service)).unwrap();
    let key = "k".repeat(32);
    vec![
        store(Some(BOB), "label", &key),
        reach(BOB, "own"),
        store(Some(BOB), "../carol/label", &key),
        store(Some(BOB), "label", "short"),
        store(Some(CAROL), "label", &key),
        store(None, "label", &key),
        reach(BOB, "other"),
        reach(BOB, "web"),
        reach(CAROL, "own"),
        postcard::to_allocvec(&(4_u8, BOB, Some("name"), None::<u8>, "sixteen byte one")).unwrap(),
        vec![0],
    ]
}

#[test]
fn only_the_honest_seeds_get_anywhere() {
    let places = Vec::from_iter(seeds().iter().filter_map(|seed| judge(seed)));
    assert_eq!(places, ["/keys/bob/label.key", "a:1"]);
}
