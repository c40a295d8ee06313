//! What the words in headers and labels mean.

use crate::import::axes::Axis;

const MBS: &[&str] = &["mbs", "macro"];
const SITE: &[&str] = &[
    "site",
    "rrh",
    "ap",
    "bs",
    "tx",
    "ru",
    "rru",
    "trp",
    "wap",
    "cell",
    "gnb",
    "enb",
    "transmitter",
    "base",
    "access",
];
const USER: &[&str] =
    &["user", "ue", "rx", "ms", "ut", "rue", "bue", "mobile", "terminal", "client", "sta", "receiver", "device"];
const IDENTIFIER: &[&str] = &["id", "idx", "index", "no", "nr", "num", "number", "name", "label", "station", "point"];
const GAIN: &[&str] =
    &["gain", "beta", "loss", "pathloss", "pathgain", "pl", "lsf", "alpha", "g", "rssi", "rsrp", "rss"];
const NOTE: &[&str] = &[
    "note",
    "comment",
    "remark",
    "description",
    "x",
    "y",
    "z",
    "lat",
    "latitude",
    "lon",
    "lng",
    "longitude",
    "height",
    "altitude",
    "floor",
    "building",
    "time",
    "timestamp",
    "date",
    "distance",
    "antennas",
    "power",
];
const TOTAL: &[&str] = &["total", "subtotal", "sum", "mean", "average", "avg", "median", "overall", "std"];
const PART: &[&str] = &["re", "im", "real", "imag", "imaginary", "phase"];

/// The runs of letters in `label`, in lower case.
fn words(label: &str) -> impl Iterator<Item = String> {
    label.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).map(str::to_lowercase)
}

/// Whether `word` is one of `names`, alone, in the plural or with a word such as `id` joined on.
fn is_among(word: &str, names: &[&str]) -> bool {
    let endings = names.iter().filter_map(|name| word.strip_prefix(name));
    endings.into_iter().any(|ending| ["", "s"].contains(&ending) || IDENTIFIER.contains(&ending))
}

fn begins_with(label: &str, names: &[&str]) -> bool {
    words(label).next().is_some_and(|word| is_among(&word, names))
}

pub fn has_word(label: &str, names: &[&str]) -> bool {
    words(label).any(|word| is_among(&word, names))
}

/// Whether `label` stands over a figure of all the other rows or columns. A name may have `all` or `max` in it.
pub fn is_total(label: &str) -> bool {
    let is_of_all =
        |word: String| ["all", "max", "min", "count"].contains(&&*word) || begins_with_axis(&word) || is_gain(&word);
    has_word(label, TOTAL)
        || begins_with(label, &["all", "max", "min", "count"])
            && words(label).all(is_of_all)
            && !label.contains(|c: char| c.is_ascii_digit())
}

/// `label` as it is compared with others: `rrh 0`, `RRH0` and `Rrh_00` are all `rrh0`.
pub fn plain(label: &str) -> String {
    let mut plain = String::new();
    for piece in label.to_lowercase().split(|c: char| c.is_whitespace() || "_-.#".contains(c)) {
        for run in Vec::from_iter(piece.chars()).chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
            // Two numbers stay two.
            plain.extend((run[0].is_ascii_digit() && plain.ends_with(|c: char| c.is_ascii_digit())).then_some('-'));
            plain.extend(&run[run[..run.len() - 1].iter().take_while(|&&c| c == '0').count()..]);
        }
    }
    plain
}

pub fn begins_with_axis(label: &str) -> bool {
    [USER, SITE, MBS].iter().any(|names| begins_with(label, names))
}

pub fn is_mbs(label: &str) -> bool {
    begins_with(label, MBS)
}

/// Whether `label` names a site or a user. Of `gain_ue3` and `AP\UE`, the first such word counts.
pub fn axis_of(label: &str) -> Option<Axis> {
    words(label).find_map(|word| match () {
        () if is_among(&word, USER) => Some(Axis::User),
        () if is_among(&word, SITE) || is_among(&word, MBS) => Some(Axis::Site),
        () => None,
    })
}

/// Whether `header` stands over the sites' or the users' own names, as `ap`, `UE id` or `tx_index` do.
pub fn key_of(header: &str) -> Option<Axis> {
    let is_bare = !header.contains(|c: char| c.is_ascii_digit())
        && words(header).skip(1).all(|word| IDENTIFIER.contains(&&*word));
    axis_of(header).filter(|_| is_bare && words(header).next().is_some_and(|first| axis_of(&first).is_some()))
}

/// Whether `header` stands over row labels.
pub fn is_corner(header: &str) -> bool {
    let is_pair = words(header).count() == 2
        && words(header).all(|word| axis_of(&word).is_some())
        && !header.contains(|c: char| c.is_ascii_digit());
    let is_identifier =
        words(header).count() == 1 && begins_with(header, IDENTIFIER) && !header.contains(|c: char| c.is_ascii_digit());
    header.is_empty()
        || header == "#"
        || header.starts_with("Unnamed: 0")
        || is_identifier
        || is_pair
        || key_of(header).is_some() && !is_mbs(header)
}

/// Whether `header` stands over something that is known to be no gain.
pub fn is_note(header: &str) -> bool {
    words(header).any(|word| is_among(&word, NOTE))
        && !header.contains(|c: char| c.is_ascii_digit())
        && !is_gain(header)
}

pub fn is_gain(header: &str) -> bool {
    words(header).any(|word| GAIN.iter().any(|name| word == *name || word.strip_suffix("db") == Some(name)))
}

pub fn is_part(header: &str) -> bool {
    words(header).any(|word| PART.contains(&&*word))
}

pub fn is_received_power(text: &str) -> bool {
    words(text).any(|word| ["rssi", "rsrp", "rss", "dbm"].contains(&&*word)) && !text.to_lowercase().contains("gain")
}

/// Whether `text` can stand in a row of units.
pub fn is_unit(text: &str) -> bool {
    let unit = text.trim_matches(['(', ')', '[', ']']).to_lowercase();
    ["", "-", "db", "dbm", "linear", "m", "unit", "units"].contains(&unit.as_str())
}

/// A label without its last digits, and their number.
pub fn numbered(label: &str) -> (&str, Option<u64>) {
    let (stem, digits) = label.split_at(label.trim_end_matches(|c: char| c.is_ascii_digit()).len());
    (stem, digits.parse().ok())
}
