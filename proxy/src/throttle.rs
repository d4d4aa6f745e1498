//! Rate limiting.

use std::time::Instant;

/// A token bucket that counts what it turns down.
pub struct Throttle {
    burst: f64,
    per_second: f64,
    tokens: f64,
    filled: Option<Instant>,
    refused: u64,
}

impl Throttle {
    pub fn new(burst: f64, per_second: f64) -> Self {
        Self { burst, per_second, tokens: burst, filled: None, refused: 0 }
    }

    /// When this one is let through, gives how many were not since the last that was.
    pub fn admit(&mut self, now: Instant, is_possible: bool) -> Option<u64> {
        if !self.has_token(now) || !is_possible {
            self.refused += 1;
            return None;
        }
        self.tokens -= 1.0;
        Some(std::mem::take(&mut self.refused))
    }

    pub fn has_token(&mut self, now: Instant) -> bool {
        self.fill(now) >= 1.0
    }

    /// Whether it allows as much as a new one would.
    pub fn is_rested(&mut self, now: Instant) -> bool {
        self.fill(now) >= self.burst
    }

    fn fill(&mut self, now: Instant) -> f64 {
        let filled = self.filled.get_or_insert(now);
        let elapsed = now.saturating_duration_since(*filled).as_secs_f64();
        *filled = now.max(*filled);
        self.tokens = self.burst.min(self.tokens + elapsed * self.per_second);
        self.tokens
    }
}
