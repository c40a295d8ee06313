//! Which of the files' sites are taken.

use std::str::FromStr;

use hcran_common::Invalid;
use hcran_files::text::excerpt;
use wildmatch::WildMatch;

/// A list of sites: numbers from 0 that run on through all files, ranges of them, and patterns on their labels.
#[derive(Clone, Debug)]
pub struct Sites(Vec<(String, Choice)>);

#[derive(Clone, Debug)]
enum Choice {
    Numbers { first: usize, step: usize, last: usize },
    Labels(WildMatch),
}

impl FromStr for Sites {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let choice = |word: &str| {
            if word.contains(|c: char| !c.is_ascii_digit() && !"-: ".contains(c)) {
                return Some(Choice::Labels(WildMatch::new_case_insensitive(word)));
            }
            let numbers = word.split(['-', ':']).map(|number| number.trim().parse().ok());
            let [first, step, last] = match numbers.collect::<Option<Vec<usize>>>()?[..] {
                [only] => [only, 1, only],
                [first, last] => [first, 1, last],
                [first, step, last] => [first, step, last],
                _ => return None,
            };
            (step > 0 && first <= last).then(|| Choice::Numbers { first, step, last: last - (last - first) % step })
        };
        let expected = "numbers from 0, ranges and patterns on the labels, such as 0,3,7-9 or 'WAP*'";
        let item = |word: &str| {
            Ok((word.to_owned(), choice(word).ok_or_else(|| Invalid::field("‹sites›", excerpt(text), expected))?))
        };
        text.split(',').map(str::trim).map(item).collect::<Result<_, _>>().map(Self)
    }
}

impl Choice {
    fn takes(&self, number: usize, label: &str) -> bool {
        match *self {
            Self::Numbers { first, step, last } => {
                (first..=last).contains(&number) && (number - first).is_multiple_of(step)
            }
            Self::Labels(ref pattern) => pattern.matches(label),
        }
    }
}

impl Sites {
    /// The place in the list of the first item that takes this site.
    pub(super) fn rank(&self, number: usize, label: &str) -> Option<usize> {
        self.0.iter().position(|(_, choice)| choice.takes(number, label))
    }

    /// Whether a site with this `label` is taken, unless that depends on its number.
    pub(super) fn takes_label(&self, label: &str) -> Option<bool> {
        let by_label = self.0.iter().all(|(_, choice)| matches!(choice, Choice::Labels(_)));
        by_label.then(|| self.rank(0, label).is_some())
    }

    /// Refuses an item that names no site among those with these `labels`.
    pub(super) fn check(&self, labels: &[String]) -> Result<(), Invalid> {
        const MOST_SHOWN: usize = 8;
        let is_idle = |choice: &Choice| match *choice {
            Choice::Numbers { last, .. } => last >= labels.len(),
            Choice::Labels(ref pattern) => !labels.iter().any(|label| pattern.matches(label)),
        };
        let Some((word, _)) = self.0.iter().find(|(_, choice)| is_idle(choice)) else { return Ok(()) };
        let known = labels.iter().filter(|label| !label.is_empty()).take(MOST_SHOWN);
        let known = match Vec::from_iter(known.map(|label| excerpt(label))).join(", ") {
            none if none.is_empty() => "since no site has a label".to_owned(),
            some => format!("or a pattern on labels such as {some}"),
        };
        let expected = format_args!("numbers from 0 to {}, {known}", labels.len().saturating_sub(1));
        Err(Invalid::field("‹sites›", excerpt(word), expected))
    }
}
