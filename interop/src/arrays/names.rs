//! The names of variables: their paths, and which of them are pieces of one array.

use std::collections::BTreeSet;

/// How people name a real and an imaginary part.
const PARTS: [(&str, &str); 5] = [("real", "imaginary"), ("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")];

/// A path's bytes, with `/` and `.` alike.
fn plain(path: &str) -> impl Iterator<Item = u8> {
    path.trim_matches('/').bytes().map(|byte| if byte == b'/' { b'.' } else { byte })
}

pub(super) fn is_same(a: &str, b: &str) -> bool {
    plain(a).eq(plain(b))
}

/// Whether `path` is `outer` or lies under it. Everything lies under the empty path.
pub(super) fn is_within(path: &str, outer: &str) -> bool {
    let mut rest = plain(path);
    plain(outer).next().is_none()
        || (plain(outer).all(|byte| rest.next() == Some(byte)) && rest.next().is_none_or(|next| next == b'.'))
}

/// The names that `name` would have with one word of [`PARTS`] in the place of the other: each as the names of the
/// real part, of the imaginary part, and of the whole.
pub(super) fn splittings(name: &str) -> Vec<[String; 3]> {
    let capital = |word: &str| word[..1].to_uppercase() + &word[1..];
    let mut all = Vec::new();
    for (real, imaginary) in PARTS {
        for spell in [str::to_owned, capital, str::to_uppercase] {
            let words = [spell(real), spell(imaginary)];
            for (at, word) in words.iter().flat_map(|word| name.match_indices(word.as_str())) {
                let (before, after) = (&name[..at], &name[at + word.len()..]);
                let whole = format!("{}{after}", before.trim_end_matches(['_', '.', '/']));
                let [real, imaginary] = words.each_ref().map(|word| format!("{before}{word}{after}"));
                all.push([real, imaginary, whole.trim_start_matches('_').to_owned()]);
            }
        }
    }
    all
}

pub(super) fn are_parts(real: &str, imaginary: &str) -> bool {
    splittings(real).iter().any(|names| names[0] == real && names[1] == imaginary)
}

/// `name` with a `*` for each number in it that differs from the one in some of the `others`.
pub(crate) fn pattern<'a>(name: &str, others: impl Iterator<Item = &'a str> + Clone) -> String {
    let runs = |name: &'a str| name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let own = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    let of_run = |(place, run): (usize, &[u8])| {
        let varies = run[0].is_ascii_digit() && others.clone().any(|other| runs(other).nth(place) != Some(run));
        if varies { "*".to_owned() } else { String::from_utf8_lossy(run).into_owned() }
    };
    own.enumerate().map(of_run).collect()
}

/// The number that each `*` of `pattern` stands for in `name`, if it matches.
pub(crate) fn numbers_in(name: &str, pattern: &str) -> Option<Vec<usize>> {
    let [name, pattern] = [name, pattern].map(|path| path.trim_matches('/').replace('/', "."));
    let mut literals = pattern.split('*');
    let (mut rest, mut numbers) = (name.strip_prefix(literals.next()?)?, Vec::new());
    for literal in literals {
        let (digits, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len()));
        numbers.push(digits.parse().ok()?);
        rest = after.strip_prefix(literal)?;
    }
    rest.is_empty().then_some(numbers)
}

/// The lengths of the axes along which the `numbers` of some pieces ascend, and the index of each piece.
pub(super) fn places(numbers: &[&[usize]]) -> (Vec<usize>, Vec<Vec<usize>>) {
    let distinct = |axis: usize| Vec::from_iter(BTreeSet::from_iter(numbers.iter().map(|own| own[axis])));
    let axes = Vec::from_iter((0..numbers.first().map_or(0, |first| first.len())).map(distinct));
    let index = |own: &&[usize]| own.iter().zip(&axes).map(|(own, all)| all.partition_point(|n| n < own)).collect();
    (axes.iter().map(Vec::len).collect(), numbers.iter().map(index).collect())
}

/// What each `*` of `pattern` counts, as far as its name tells: `ap` and `ue` in `h_ap*_ue_*.npy`.
pub(crate) fn words_before_numbers(pattern: &str) -> Vec<String> {
    let word = |before: &str| {
        before.trim_end_matches(['_', '-', ' ']).rsplit(|c: char| !c.is_alphabetic()).next().map(str::to_owned)
    };
    pattern.split('*').take(pattern.matches('*').count()).filter_map(word).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_and_numbered_pieces_are_known_by_their_names() {
        let parts = [("H_real", "H_imag"), ("Re", "Im"), ("reH", "imH"), ("Hr", "Hi"), ("I", "Q"), ("h.re", "h.im")];
        assert!(parts.iter().all(|(real, imaginary)| are_parts(real, imaginary) && !are_parts(imaginary, real)));
        assert!(!are_parts("H_real", "G_imag"));
        assert_eq!(pattern("v2/H_1_7", ["v2/H_2_7", "v2/H_1_10"].into_iter()), "v2/H_*_*");
        assert_eq!(numbers_in("v2/H_01_10", "v2.H_*_*"), Some(vec![1, 10]));
        assert_eq!(words_before_numbers("run/h_ap*_ue_*_*.npy"), ["ap", "ue", ""]);
        assert_eq!(numbers_in("H_1_x", "H_*"), None);
        assert!(is_within("sim/H", "/sim") && is_within("a", "") && !is_within("simple", "sim"));
    }
}
