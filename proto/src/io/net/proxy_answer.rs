//! An HTTP proxy's answer to CONNECT, read as RFC 9110 and RFC 9112 say.

use std::io;

use httparse::{ParserConfig, Response, Status};
use tokio::io::{AsyncRead, AsyncReadExt};

/// The most bytes in the final answer and all interim ones together.
const MAX_ANSWER: usize = 16 << 10;
/// The only login schemes that are ever shown, since the proxy's own words could repeat the
/// password.
const SCHEMES: [&str; 6] = ["Basic", "NTLM", "Negotiate", "Kerberos", "Digest", "Bearer"];

pub struct Answer {
    pub code: u16,
    /// The login schemes that the proxy offers, or `None` if it names none.
    pub schemes: Option<Vec<&'static str>>,
}

/// An error completes "the proxy…". The daemon does not speak first, so none of its bytes can be read here.
pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Answer> {
    let (mut bytes, mut start) = (Vec::new(), 0);
    loop {
        let unread = bytes.get_mut(start..).unwrap_or_default();
        // A later minor version is to be read as the latest known, but httparse would refuse it.
        if let [b'H', b'T', b'T', b'P', b'/', b'1', b'.', minor @ b'2'..=b'9', ..] = unread {
            *minor = b'1';
        }
        // Each header takes at least a name, a colon and a line's end.
        let mut headers = vec![httparse::EMPTY_HEADER; unread.len() / 3 + 1];
        let mut response = Response::new(&mut headers);
        let parsed = ParserConfig::default()
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .parse_response(&mut response, unread)
            .map_err(|_| io::Error::other("did not answer in HTTP"))?;
        let code = response.code;
        match (parsed, code) {
            // An interim answer comes before the real one, unless it changes the protocol.
            (Status::Complete(len), Some(100 | 102..200)) => {
                start += len;
                continue;
            }
            (Status::Complete(_), Some(code)) => {
                return Ok(Answer { code, schemes: schemes(&response) });
            }
            _ => {}
        }
        let room = MAX_ANSWER - bytes.len();
        if (&mut *stream).take(room as u64).read_buf(&mut bytes).await? == 0 {
            return match code {
                // A refusal says enough in its first line, unless it is about ways to log in.
                Some(code @ 300..) if code != 407 || room > 0 => Ok(Answer { code, schemes: None }),
                _ if room == 0 => Err(io::Error::other(format!(
                    "sent an answer whose headers are too long, at over {} KiB",
                    MAX_ANSWER >> 10
                ))),
                _ => Err(io::ErrorKind::UnexpectedEof.into()),
            };
        }
    }
}

/// A header may list several challenges, and a quoted parameter may hold commas.
fn schemes(response: &Response<'_, '_>) -> Option<Vec<&'static str>> {
    let headers =
        response.headers.iter().filter(|it| it.name.eq_ignore_ascii_case("Proxy-Authenticate"));
    let lists = Vec::from_iter(headers.map(|header| {
        let value = String::from_utf8_lossy(header.value).replace("\\\\", "").replace("\\\"", "");
        String::from_iter(value.split('"').step_by(2))
    }));
    let challenges = lists.iter().flat_map(|list| list.split(','));
    let named = Vec::from_iter(challenges.filter_map(|part| part.split_whitespace().next()));
    let is_named = |scheme: &&str| named.iter().any(|name| name.eq_ignore_ascii_case(scheme));
    (!named.is_empty()).then(|| SCHEMES.into_iter().filter(is_named).collect())
}
