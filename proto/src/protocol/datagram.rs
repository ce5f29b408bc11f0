//! Datagrams in a stream: each is its flow's number, its length, and its bytes.

pub type FlowId = u32;

const HEADER_LEN: usize = 6;
/// Marks a refusal. It stands in place of a length, since no datagram is that long, and no bytes
/// follow.
const REFUSED: u16 = u16::MAX;

/// What the stream says of a flow.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Item<'a> {
    Datagram(&'a [u8]),
    /// The flow's target has refused a datagram.
    Refused,
}

/// Splits a stream into datagrams, from pieces of any size.
#[derive(Default)]
pub struct Decoder {
    unfinished: Vec<u8>,
}

/// No datagram is longer than its length can say.
pub fn encode(flow: FlowId, datagram: &[u8]) -> Vec<u8> {
    [&flow.to_be_bytes()[..], &(datagram.len() as u16).to_be_bytes(), datagram].concat()
}

pub fn encode_refusal(flow: FlowId) -> Vec<u8> {
    [&flow.to_be_bytes()[..], &REFUSED.to_be_bytes()].concat()
}

impl Decoder {
    /// Takes bytes up to the end of one datagram at most, and says how many.
    pub fn take(&mut self, bytes: &[u8], deliver: impl FnOnce(FlowId, Item<'_>)) -> usize {
        if let Some((flow, item)) = first(bytes).filter(|_| self.unfinished.is_empty()) {
            deliver(flow, item);
            return whole_len(bytes);
        }
        let taken = bytes.len().min(whole_len(&self.unfinished) - self.unfinished.len());
        self.unfinished.extend(bytes.split_at(taken).0);
        if let Some((flow, item)) = first(&self.unfinished) {
            deliver(flow, item);
            self.unfinished = Vec::new();
        }
        taken
    }
}

fn header(bytes: &[u8]) -> Option<(FlowId, u16)> {
    let [a, b, c, d, high, low] = *bytes.first_chunk()?;
    Some((FlowId::from_be_bytes([a, b, c, d]), u16::from_be_bytes([high, low])))
}

/// The length of the first item, as far as that is known yet.
fn whole_len(bytes: &[u8]) -> usize {
    HEADER_LEN + header(bytes).filter(|(_, len)| *len != REFUSED).map_or(0, |(_, len)| len.into())
}

fn first(bytes: &[u8]) -> Option<(FlowId, Item<'_>)> {
    let ((flow, len), datagram) = (header(bytes)?, bytes.get(HEADER_LEN..whole_len(bytes))?);
    Some((flow, if len == REFUSED { Item::Refused } else { Item::Datagram(datagram) }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datagrams_keep_their_boundaries_however_the_stream_is_cut() {
        assert_eq!(encode(258, b"hi"), [0, 0, 1, 2, 0, 2, b'h', b'i']);
        assert_eq!(encode_refusal(258), [0, 0, 1, 2, 0xff, 0xff]);
        let sent = [
            (0, Some(vec![])),
            (7, Some(vec![1])),
            (7, None),
            (FlowId::MAX, Some(vec![9; 65_507])),
            (1, Some(vec![])),
        ];
        let encode = |(flow, bytes): &(_, Option<Vec<u8>>)| {
            bytes.as_ref().map_or(encode_refusal(*flow), |bytes| encode(*flow, bytes))
        };
        let stream: Vec<u8> = sent.iter().flat_map(encode).collect();
        for size in [1, 2, 5, 6, 7, 13, 65_536] {
            let (mut decoder, mut received) = (Decoder::default(), Vec::new());
            for mut piece in stream.chunks(size) {
                while !piece.is_empty() {
                    let keep = |flow, item: Item<'_>| {
                        received.push((
                            flow,
                            if let Item::Datagram(bytes) = item {
                                Some(bytes.to_vec())
                            } else {
                                None
                            },
                        ))
                    };
                    piece = &piece[decoder.take(piece, keep)..];
                }
            }
            assert!(received == sent, "in pieces of {size}");
        }
    }
}
