//! The chart in `docs/performance.md`.

use crate::statistics::Estimate;

const LEFT: f64 = 160.0;
/// The width of a ratio of 1.
const UNIT: f64 = 200.0;

pub fn svg(bars: &[(String, Estimate)]) -> String {
    let (height, one) = (60 + 24 * bars.len(), LEFT + UNIT);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='720' height='{height}' fill='white'/>\n\
         <text x='10' y='20' font-weight='bold'>CPU time of kwitness with default auditing, as a multiple of HAProxy's (95% intervals)</text>\n"
    );
    for (row, (label, ratios)) in bars.iter().enumerate() {
        let (y, [least, median, most]) = (
            34 + 24 * row,
            [ratios.low, ratios.mean, ratios.high].map(|ratio| LEFT + ratio.min(2.55) * UNIT),
        );
        svg += &format!(
            "<text x='10' y='{text}'>{label}</text><rect x='{LEFT}' y='{y}' width='{width:.0}' height='16' fill='#7aa6d6'/>\
             <path d='M{least:.0} {middle}H{most:.0}' stroke='#123'/><text x='{after:.0}' y='{text}'>{ratio:.2}</text>\n",
            text = y + 13,
            middle = y + 8,
            width = median - LEFT,
            after = most.max(one) + 6.0,
            ratio = ratios.mean,
        );
    }
    svg + &format!(
        "<path d='M{one} 28V{}' stroke='#c33'/><text x='{}' y='{}' fill='#c33'>HAProxy</text>\n</svg>\n",
        height - 22,
        one - 26.0,
        height - 8
    )
}
