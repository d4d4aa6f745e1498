//! What is made of the rounds.

/// A mean, and its 95% confidence interval by Student's t.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub low: f64,
    pub mean: f64,
    pub high: f64,
}

impl Estimate {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let values = Vec::from_iter(values);
        let (count, freedom) = (values.len() as f64, values.len() as f64 - 1.0);
        let mean = values.iter().sum::<f64>() / count;
        let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom;
        // The first terms of the quantile's series. From five rounds on they are within 2% of it.
        let margin = (1.96 + 2.37 / freedom + 2.82 / freedom.powi(2)) * (variance / count).sqrt();
        Self { low: mean - margin, mean, high: mean + margin }
    }

    /// The geometric mean.
    pub fn of_ratios(ratios: impl IntoIterator<Item = f64>) -> Self {
        let Self { low, mean, high } = Self::of(ratios.into_iter().map(f64::ln));
        Self { low: low.exp(), mean: mean.exp(), high: high.exp() }
    }
}

impl std::fmt::Display for Estimate {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let (digits, Self { low, mean, high }) = (f.precision().unwrap_or(2), self);
        write!(f, "{mean:.digits$} ({low:.digits$} to {high:.digits$})")
    }
}
