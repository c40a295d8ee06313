//! The values of a varied key, as they are typed.

use hcran_common::Invalid;
use hcran_files::text::excerpt;

pub(crate) const MOST_POINTS: usize = 10_000;

/// Reads `A,B,…`, where each is a number, `FIRST:LAST` or `FIRST:STEP:LAST`. `number` reads one number.
pub fn parse_values(key: &str, text: &str, number: impl Fn(&str) -> Result<f64, Invalid>) -> Result<Vec<f64>, Invalid> {
    let mut values = Vec::new();
    for item in text.split(',') {
        let refuse = || {
            Invalid::field(
                key,
                excerpt(item),
                format_args!("FIRST:STEP:LAST, such as 5:5:20, with 2 to {MOST_POINTS} values"),
            )
        };
        let (first, step, last) = match item.split(':').map(&number).collect::<Result<Vec<_>, _>>()?[..] {
            [value] => (value, 1.0, value),
            [first, last] => (first, 1.0, last),
            [first, step, last] => (first, step, last),
            _ => return Err(refuse()),
        };
        // Decimal steps are not exact, so a last value may fall a rounding short, and each is rounded to 12 digits.
        let steps = if item.contains(':') { ((last - first) / step + 1e-9).floor() } else { 0.0 };
        // One value alone is most likely FIRST:LAST:STEP, as Python has it.
        if item.contains(':') && !(1.0..MOST_POINTS as f64).contains(&steps) || values.len() > MOST_POINTS {
            return Err(refuse());
        }
        let scale = 10_f64.powi(12 - first.abs().max(last.abs()).log10().ceil().clamp(-10.0, 12.0) as i32);
        values.push(first);
        values
            .extend((1..=steps as u32).map(|count| ((first + f64::from(count) * step) * scale).round() / scale + 0.0));
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_has_both_ends_and_the_decimals_that_were_typed() {
        let values = |text: &str| parse_values("key", text, |text| hcran_files::scenario::parse_number("key", text));
        assert_eq!(values("5:5:20,1:3,7"), Ok(vec![5.0, 10.0, 15.0, 20.0, 1.0, 2.0, 3.0, 7.0]));
        assert_eq!(values("0.3:-0.1:0,-100:15:-80"), Ok(vec![0.3, 0.2, 0.1, 0.0, -100.0, -85.0]));
        for bad in ["5:20:5", "5:0:20", "20:5", "1:1e-9:2", "1:2:3:4", "1:nan", "1:", "1:inf"] {
            assert!(values(bad).is_err(), "{bad}");
        }
    }
}
