use tercet_proto::Invitation;
use tercet_proto::internal::os::text;
use tercet_proto::internal::protocol::{fetch, handshake::AliceSuite, invitation};
use tercet_server::internal::reread_state;

const JOINED: &str = include_str!("../../e2e/fixtures/release-2/state/joined");

/// All that a join reads: an invitation, a fetch and its answer, and the files at both ends.
pub fn joining(data: &[u8]) {
    let _ = fetch::answer(&AliceSuite::InsecurePaperOnly, data);
    let unknown = format!("SHA256:{}", "A".repeat(43)).parse().unwrap();
    assert!(fetch::check(unknown, data).is_err());

    let lossy = String::from_utf8_lossy(data);
    if let Ok(parsed) = lossy.parse::<Invitation>() {
        let word = parsed.to_string();
        assert_eq!(word.parse::<Invitation>().unwrap().to_string(), word);
        assert!(invitation::is_among([lossy.as_ref().as_ref()].into_iter()));
    }
    let Ok(text) = text::decode(data) else { return };
    if let Err(error) = tercet_client::internal::parse_joined(&text, "/etc".as_ref()) {
        assert!(error.to_string().starts_with("line "), "{error}");
    }
    for (joined, invitations) in [(JOINED, text.as_str()), (&text, "")] {
        let written = reread_state(joined, invitations, &text);
        assert_eq!(reread_state(&written[0], &written[1], &text), written);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        include_str!("../../e2e/fixtures/release-2/invitations"),
        include_str!("../../e2e/fixtures/release-2/state/invitations"),
        include_str!("../../e2e/fixtures/release-2/servers/alice.toml"),
        include_str!("../../e2e/fixtures/release-3/state/joined"),
        include_str!("../../e2e/fixtures/release-3/state/invitations.v3"),
        include_str!("../../e2e/fixtures/release-3/state/revoked"),
    ];
    let frames = [
        [&[0, 0, 0, 34, 0x32, 32][..], &[0; 32]].concat(),
        [&[0, 0, 4, 0xc3, 0x3a, 0xc0, 9][..], &[0; 1216]].concat(),
    ];
    texts.map(Vec::from).into_iter().chain(frames).collect()
}
