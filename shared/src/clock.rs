//! Time, the clock that tests replace, and time limits.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
const MICROS: i64 = 1_000_000;

pub trait Clock: Send + Sync {
    fn now(&self) -> Time;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Time {
        Time(Timestamp::now().as_microsecond())
    }
}

/// Microseconds since the Unix epoch. Arithmetic saturates, since claims can hold any number.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Time(pub i64);

impl Time {
    /// 9999-01-01: the latest day that clients' date types can hold with room to spare.
    pub const NEVER: Self = Self(253_370_764_800 * MICROS);

    pub fn from_unix(seconds: i64) -> Self {
        Self(seconds.saturating_mul(MICROS))
    }

    /// Reads an RFC 3339 time.
    pub fn parse(text: &str) -> Option<Self> {
        text.parse::<Timestamp>().ok().map(|time| Self(time.as_microsecond()))
    }

    /// Reads `YYYY-MM-DD`, padded or not, as midnight UTC.
    pub fn parse_date(text: &str) -> Option<Self> {
        let mut parts = text.split('-');
        let (year, month, day) = (parts.next()?, parts.next()?, parts.next()?);
        if parts.next().is_some() || year.len() != 4 {
            return None;
        }
        Self::parse(&format!("{year}-{month:0>2}-{day:0>2}T00:00:00Z"))
    }

    pub fn unix(self) -> i64 {
        self.0.div_euclid(MICROS)
    }

    pub fn plus(self, seconds: impl Into<i64>) -> Self {
        Self(self.0.saturating_add(seconds.into().saturating_mul(MICROS)))
    }

    pub fn plus_millis(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis.saturating_mul(1000)))
    }

    pub fn start_of_day(self) -> Self {
        Self::from_unix(self.unix().div_euclid(DAY) * DAY)
    }

    /// `2026-12-20T00:23:46.263570Z`
    pub fn rfc3339(self) -> String {
        format!("{:.6}", self.timestamp())
    }

    /// `2026-12-20`
    pub fn date(self) -> String {
        self.timestamp().strftime("%Y-%m-%d").to_string()
    }

    /// `2026-12-20T00:00:00`, as the wire contract spells an expiry.
    pub fn day(self) -> String {
        format!("{}T00:00:00", self.date())
    }

    fn timestamp(self) -> Timestamp {
        Timestamp::from_microsecond(self.0.clamp(0, Self::NEVER.0)).unwrap_or_default()
    }
}

/// For people: `2026-12-20 00:23:46 UTC`.
impl std::fmt::Display for Time {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}", self.timestamp().strftime("%Y-%m-%d %H:%M:%S UTC"))
    }
}

/// Turns work that outlasts `limit` into an outage, so that the caller gets our answer and not
/// Lambda's timeout.
pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Error::unavailable(format!("no answer within {} seconds", limit.as_secs()));
    tokio::time::timeout(limit, work).await.map_err(late)?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_read_as_the_contract_spells_them() {
        assert_eq!(Time::parse_date("2027-1-9").unwrap().day(), "2027-01-09T00:00:00");
        for bad in ["2027-02-30", "27-01-01", "01/02/2027", "2027-01-01-01", "", "2027-01-01T0"] {
            assert_eq!(Time::parse_date(bad), None, "{bad}");
        }
    }

    #[test]
    fn extreme_times_print() {
        assert_eq!(Time::from_unix(i64::MAX).plus(1).date(), "9999-01-01");
        assert_eq!(Time(i64::MIN).rfc3339(), "1970-01-01T00:00:00.000000Z");
    }
}
