//! A limit on how often something may happen, so that a flood fills no log.

use std::time::{Duration, Instant};

/// A token bucket.
#[derive(Debug, Clone)]
pub struct Throttle {
    burst: f64,
    per_second: f64,
    tokens: f64,
    /// When it was last asked.
    refilled: Option<Instant>,
}

impl Throttle {
    /// Admits `burst` events at once, and `per_second` in the long run.
    pub fn new(burst: f64, per_second: f64) -> Self {
        Self { burst, per_second, tokens: burst, refilled: None }
    }

    /// Admits one event at once, and then one in each `period`.
    pub fn once_every(period: Duration) -> Self {
        Self::new(1.0, period.as_secs_f64().recip())
    }

    /// The rate for a warning that may repeat: ten at once, then one a minute.
    pub fn warnings() -> Self {
        Self::new(10.0, 1.0 / 60.0)
    }

    /// Whether it would admit a whole burst at `now`, as a new one does.
    #[doc(hidden)]
    pub fn has_recovered(&self, now: Instant) -> bool {
        self.refilled
            .is_none_or(|last| self.tokens + (now - last).as_secs_f64() * self.per_second >= self.burst)
    }

    /// Whether one more event fits now.
    pub fn admit(&mut self) -> bool {
        self.admit_at(Instant::now())
    }

    /// Whether one more event fits at `now`, for callers that are told the time.
    pub fn admit_at(&mut self, now: Instant) -> bool {
        let waited = self.refilled.replace(now).map_or(Duration::ZERO, |last| now - last);
        self.tokens = (self.tokens + waited.as_secs_f64() * self.per_second).min(self.burst);
        let admitted = self.tokens >= 1.0;
        self.tokens -= f64::from(admitted);
        admitted
    }
}
