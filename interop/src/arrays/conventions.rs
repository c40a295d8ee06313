//! netCDF's conventions for missing and packed values, which plain HDF5 files borrow too.

use hcran_common::C64;

use super::Array;

/// What netCDF writes where a variable of floats was given no value.
const DEFAULT_FILL: f64 = 9.969_209_968_386_869e36;

/// `array` with NaN for what is missing, and the rest scaled. `attribute` gives the numbers under a name, if any.
pub(super) fn unpacked(mut array: Array, attribute: impl Fn(&str) -> Vec<f64>) -> Array {
    let first = |name: &str, usual: f64| attribute(name).first().copied().unwrap_or(usual);
    let marks = [attribute("_FillValue"), attribute("missing_value"), vec![DEFAULT_FILL]].concat();
    // An attribute may have more precision than its variable.
    let marks = Vec::from_iter(marks.into_iter().flat_map(|mark| [mark, (mark as f32).into()]));
    let (least, most) = match attribute("valid_range")[..] {
        [least, most] => (least, most),
        _ => (first("valid_min", f64::NEG_INFINITY), first("valid_max", f64::INFINITY)),
    };
    let (scale, offset) = (first("scale_factor", 1.0), first("add_offset", 0.0));
    let offset = C64::new(offset, if array.is_complex { offset } else { 0.0 });
    for entry in &mut array.values {
        let is_mark = marks.contains(&entry.re) && (entry.im == 0.0 || entry.im == entry.re);
        if is_mark || entry.re < least || entry.re > most {
            (*entry, array.has_gaps) = (f64::NAN.into(), true);
        } else if (scale, offset) != (1.0, C64::ZERO) {
            *entry = *entry * scale + offset;
        }
    }
    array
}
