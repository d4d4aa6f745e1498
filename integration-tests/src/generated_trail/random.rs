//! The distributions that the simulation draws from.

use fastrand::Rng;
use uuid::Uuid;

pub(super) trait Draw {
    fn chance(&mut self, probability: f64) -> bool;
    /// Every order of magnitude between the bounds is equally likely.
    fn log_uniform(&mut self, low: f64, high: f64) -> f64;
    fn exponential(&mut self, mean: f64) -> f64;
    /// `value`, give or take the fraction `spread` of it.
    fn around(&mut self, value: f64, spread: f64) -> f64;
    /// Rounds up or down at random, so that the mean stays the same.
    fn rounded(&mut self, value: f64) -> u64;
    fn uuid(&mut self) -> Uuid;
}

impl Draw for Rng {
    fn chance(&mut self, probability: f64) -> bool {
        self.f64() < probability
    }

    fn log_uniform(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.f64())
    }

    fn exponential(&mut self, mean: f64) -> f64 {
        -mean * (1.0 - self.f64()).ln()
    }

    fn around(&mut self, value: f64, spread: f64) -> f64 {
        value * (1.0 + spread * (self.f64() - self.f64()))
    }

    fn rounded(&mut self, value: f64) -> u64 {
        (value + self.f64()) as u64
    }

    fn uuid(&mut self) -> Uuid {
        uuid::Builder::from_random_bytes(self.u128(..).to_be_bytes()).into_uuid()
    }
}
