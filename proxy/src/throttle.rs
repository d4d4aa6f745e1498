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
        let elapsed = self
            .filled
            .replace(now)
            .map_or(0.0, |filled| now.saturating_duration_since(filled).as_secs_f64());
        self.tokens = self.burst.min(self.tokens + elapsed * self.per_second);
        if self.tokens < 1.0 || !is_possible {
            self.refused += 1;
            return None;
        }
        self.tokens -= 1.0;
        Some(std::mem::take(&mut self.refused))
    }
}
