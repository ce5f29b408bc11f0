use super::secret;
use crate::protocol::record::{
    self, CONTROL, ChannelError, ChannelError::BadTag, ChannelError::Illegal,
    ChannelError::OutOfPlace, ChannelError::Peer, DATA, END, KEEPALIVE, Opener, Record, Sealer,
    UPDATE,
};
use crate::protocol::wire::{Code, Connect, ControlBody, Status};

fn ends() -> (Sealer, Opener) {
    (Sealer::new(secret(&[1; 32])).unwrap(), Opener::new(secret(&[1; 32])).unwrap())
}

/// What the last of `records` opens as.
fn last_of(records: &[(u8, &[u8])]) -> Result<Record, ChannelError> {
    let (mut sealer, mut opener) = ends();
    let opened = records
        .iter()
        .map(|(kind, payload)| opener.open(&mut sealer.seal(*kind, payload).unwrap()));
    Ok(opened.reduce(|earlier, later| earlier.and(later)).unwrap()?.unwrap().0)
}

fn connect(len: usize) -> Vec<u8> {
    let payload = record::encode_control(ControlBody::Connect(Connect {
        service: "x".repeat(len - 6),
        ..Default::default()
    }));
    assert_eq!(payload.len(), len);
    payload
}

#[test]
fn each_illegal_record_is_refused() {
    let (wrong_size, after_end) =
        (Illegal("a payload of the wrong size"), OutOfPlace("a record after its end"));
    let (unknown_control, unknown_type) =
        (OutOfPlace("an unknown control message"), Illegal("an unknown record type"));
    let ok = record::encode_control(ControlBody::Status(Status::ok()));
    type Records<'a> = &'a [(u8, &'a [u8])];
    let cases: [(Records<'_>, &ChannelError); 16] = [
        (&[(DATA, b"")], &wrong_size),
        (&[(DATA, &[0; 65_537])], &Illegal("a record of an impossible length")),
        (&[(END, b"x")], &wrong_size),
        (&[(UPDATE, b"x")], &wrong_size),
        (&[(KEEPALIVE, b"x")], &wrong_size),
        (&[(CONTROL, &connect(4097))], &wrong_size),
        (&[(CONTROL, b"")], &unknown_control),
        (&[(CONTROL, b"\xff")], &unknown_control),
        (&[(CONTROL, b"\x32\x00")], &unknown_control),
        (&[(5, b"")], &unknown_type),
        (&[(255, b"x")], &unknown_type),
        (&[(END, b""), (DATA, b"x")], &after_end),
        (&[(END, b""), (END, b"")], &after_end),
        (&[(END, b""), (UPDATE, b"")], &after_end),
        (&[(END, b""), (KEEPALIVE, b"")], &after_end),
        (&[(END, b""), (CONTROL, &ok)], &after_end),
    ];
    for (records, error) in cases {
        assert_eq!(last_of(records), Err(error.clone()));
    }
    assert_eq!(last_of(&[(DATA, &[0; 65_536])]), Ok(Record::Data(65_536)));
    assert!(matches!(last_of(&[(CONTROL, &connect(4096))]), Ok(Record::Control(_))));
}

#[test]
fn any_code_but_ok_is_a_failure_even_after_the_end() {
    for code in [0, 2, 7, 8, 99, -1] {
        let status = Status { code, ..Status::default() };
        let payload = record::encode_control(ControlBody::Status(status.clone()));
        assert_eq!(last_of(&[(END, b""), (CONTROL, &payload)]), Err(Peer(status.clone())));
        assert_eq!(Peer(status).is_expired(), code == 8);
    }
}

#[test]
fn a_length_is_refused_before_its_bytes_arrive() {
    assert_eq!(ends().0.seal(DATA, &[0; record::MAX_DATA]).unwrap().len(), record::MAX_RECORD);
    for (length, allowed) in
        [(0u32, false), (16, false), (17, true), (65_553, true), (65_554, false), (u32::MAX, false)]
    {
        assert_eq!(ends().1.open(&mut length.to_be_bytes()) == Ok(None), allowed, "{length}");
    }
}

#[test]
fn a_record_cannot_be_replayed_skipped_or_reflected() {
    let (mut sealer, mut opener) = ends();
    let [first, second] = [b"a", b"b"].map(|payload| sealer.seal(DATA, payload).unwrap());
    assert_eq!(ends().1.open(&mut second.clone()), Err(BadTag));
    assert_eq!(Opener::new(secret(&[2; 32])).unwrap().open(&mut first.clone()), Err(BadTag));
    assert_eq!(opener.open(&mut first.clone()), Ok(Some((Record::Data(1), 22))));
    assert_eq!(opener.open(&mut first.clone()), Err(BadTag));
}

#[test]
fn no_counter_shares_a_nonce() {
    let sealed_at = |counter| {
        let mut sealer = ends().0;
        sealer.keys.counter = counter;
        sealer.seal(DATA, b"same").unwrap()
    };
    let distinct: std::collections::HashSet<_> =
        (0..22).map(|bit| sealed_at(1 << bit)).chain([sealed_at(0)]).collect();
    assert_eq!(distinct.len(), 23);
}

#[test]
fn a_sender_updates_in_time_and_a_receiver_insists() {
    for (counter, bytes) in [((1 << 20) - 1, 0), (0, (1 << 30) - 22)] {
        let mut sealer = ends().0;
        (sealer.keys.counter, sealer.bytes_sealed) = (counter, bytes);
        assert!(!sealer.wants_update());
        sealer.seal(DATA, b"x").unwrap();
        assert!(sealer.wants_update() && sealer.bytes_sealed == bytes + 22);
        sealer.seal(UPDATE, b"").unwrap();
        assert_eq!((sealer.keys.counter, sealer.bytes_sealed), (0, 0));
    }
    let (mut sealer, mut opener) = ends();
    (sealer.keys.counter, opener.keys.counter) = ((1 << 22) - 1, (1 << 22) - 1);
    assert!(opener.open(&mut sealer.seal(DATA, b"x").unwrap()).is_ok());
    assert_eq!(
        opener.open(&mut sealer.seal(DATA, b"x").unwrap()),
        Err(Illegal("too many records under one key"))
    );
}

#[test]
fn each_error_is_reported_with_its_code() {
    let code = |error: ChannelError| error.status().map(|status| status.code());
    assert_eq!(code(ChannelError::OUT_OF_PLACE), Some(Code::Invalid));
    assert_eq!([BadTag, Illegal("")].map(code), [Some(Code::Failed); 2]);
    assert_eq!(code(Peer(Status::new(Code::Busy, ""))), None);
    assert_eq!(Illegal("junk").status().unwrap().detail, "received junk");
    let longest = Status::new(Code::Failed, "\u{10ffff}".repeat(5000));
    assert!(record::encode_control(ControlBody::Status(longest)).len() <= record::MAX_CONTROL);
}
