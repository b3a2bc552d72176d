use std::sync::atomic::{AtomicI64, Ordering};

use postern_shared::clock::{Clock, SystemClock, Time};

/// Starts at the real time and then moves only when told, plus a microsecond a reading so that
/// events keep their order.
pub struct TestClock(AtomicI64);

impl TestClock {
    pub fn starting_at(time: Time) -> Self {
        Self(AtomicI64::new(time.0))
    }

    pub fn advance(&self, seconds: i64) {
        self.0.fetch_add(seconds * 1_000_000, Ordering::SeqCst);
    }
}

impl Default for TestClock {
    fn default() -> Self {
        Self::starting_at(Time::from_unix(SystemClock.now().unix()))
    }
}

impl Clock for TestClock {
    fn now(&self) -> Time {
        Time(self.0.fetch_add(1, Ordering::SeqCst))
    }
}
