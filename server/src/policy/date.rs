//! Dates and times, as the files, the commands and the logs write them.

use std::time::{Duration, SystemTime};

/// The last second of the year 9999, which is the last that RFC 3339 can write.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

/// Reads a day, which means its last second in UTC, or an RFC 3339 time.
pub fn parse(text: &str) -> Result<SystemTime, String> {
    let read = || {
        if !text.contains('T') {
            return humantime::parse_rfc3339(&format!("{text}T23:59:59Z")).ok();
        }
        let Some((local, zone)) = text
            .split_at_checked(text.rfind(['+', '-']).filter(|at| *at > 10).unwrap_or(usize::MAX))
        else {
            return humantime::parse_rfc3339(text).ok();
        };
        let local = humantime::parse_rfc3339(&format!("{local}Z")).ok()?;
        let offset =
            humantime::parse_rfc3339(&format!("1970-01-01T{}:00Z", zone.get(1..)?)).ok()?;
        let offset = since_1970(offset);
        if zone.starts_with('+') { local.checked_sub(offset) } else { local.checked_add(offset) }
    };
    read().map(writable).ok_or("write a day such as 2027-01-31, or a time such as 2027-01-31T17:00:00Z or 2027-01-31T17:00:00+01:00".into())
}

/// To the second, for people.
pub fn show(at: SystemTime) -> String {
    humantime::format_rfc3339_seconds(writable(at)).to_string()
}

/// To the millisecond, for files.
pub fn exact(at: SystemTime) -> String {
    let is_whole = since_1970(at).subsec_millis() == 0;
    if is_whole { show(at) } else { with_millis(at).to_string() }
}

pub fn with_millis(at: SystemTime) -> humantime::Rfc3339Timestamp {
    humantime::format_rfc3339_millis(writable(at))
}

/// The time now, no finer than a file keeps it.
pub fn now() -> SystemTime {
    writable(SystemTime::now())
}

/// The last time that a file can hold.
pub fn last() -> SystemTime {
    SystemTime::UNIX_EPOCH + LATEST
}

pub fn since_1970(at: SystemTime) -> Duration {
    at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// The nearest time that a file can hold.
pub fn writable(at: SystemTime) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(since_1970(at).min(LATEST).as_millis() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_day_lasts_to_its_end_and_a_time_needs_its_zone() {
        for (text, expected) in [
            ("2027-01-31", "2027-01-31T23:59:59Z"),
            ("2027-01-31T17:00:00.250Z", "2027-01-31T17:00:00.250Z"),
            ("2027-01-31T17:00:00+05:30", "2027-01-31T11:30:00Z"),
            ("2027-01-31T17:00:00-08:00", "2027-02-01T01:00:00Z"),
            ("9999-12-31T23:59:59-08:00", "9999-12-31T23:59:59Z"),
            ("1970-01-01T00:00:00+01:00", "1970-01-01T00:00:00Z"),
        ] {
            assert_eq!(parse(text).map(exact).as_deref(), Ok(expected));
        }
        for wrong in [
            "",
            "friday",
            "2027-02-30",
            "31-01-2027",
            "2027-01-31T17:00:00",
            "2027-01-31T17:00:00+1",
            "2027-01-31T17:00:0é",
        ] {
            assert!(parse(wrong).is_err(), "{wrong}");
        }
    }
}
