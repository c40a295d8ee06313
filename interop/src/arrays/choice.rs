//! Which of a file's variables is meant, and how its pieces fit together.

use std::collections::{BTreeMap, BTreeSet};

use hcran_common::{Invalid, nearest};

use super::names::{is_same, is_within, numbers_in, pattern, places, splittings, words_before_numbers};
use super::{Array, ArrayFile, Content, Variable};

/// A variable with such a name is not passed over for another without asking.
const CHANNEL_NAMES: [&str; 7] = ["h", "channel", "channels", "csi", "cfr", "gain", "gains"];
/// These are complex in the cell-free book's files, and never a channel.
const POSITION_NAMES: [&str; 2] = ["APpositions", "UEpositions"];

/// An array, with what it was made of.
pub(crate) struct Taken {
    pub array: Array,
    /// Its variable.
    pub name: String,
    /// The same in words, for a note.
    pub origin: String,
}

/// A variable, or a real and an imaginary one under the name that they share.
struct Candidate {
    whole: Variable,
    parts: Option<[String; 2]>,
}

impl ArrayFile {
    /// Reads the array that `name` stands for: a variable, either of its two parts, a struct or a group with an obvious
    /// array in it, or a pattern in which each `*` is a number. Without a name, the obvious array of the file.
    pub(crate) fn take(&self, name: Option<&str>, wants_gains: bool) -> Result<Taken, Invalid> {
        let scope = name.unwrap_or_default();
        if let Some(variable) = name.and_then(|name| self.variable(name)) {
            let partners = splittings(&variable.name).into_iter().flat_map(|[real, imaginary, _]| [real, imaginary]);
            let partners = BTreeSet::from_iter(partners.filter(|_| variable.content == Content::Real));
            let related = partners.iter().filter(|name| **name != variable.name).filter_map(|name| self.variable(name));
            return self.one(&candidates([variable.clone()].into_iter().chain(related).collect())[0]);
        }
        let mut all = candidates(self.variables(scope)?);
        let is_unknown = all.is_empty();
        if is_unknown {
            all = candidates(self.variables("")?);
        }
        if let Some(pattern) = name.filter(|name| name.contains('*')) {
            return self.family(pattern, &all.iter().collect::<Vec<_>>());
        }
        if let Some(name) = name.filter(|_| is_unknown) {
            return all
                .iter()
                .find(|one| is_same(&one.whole.name, name))
                .map_or_else(|| Err(unknown(name, &all)), |one| self.one(one));
        }
        let likely = likely(&all, wants_gains);
        if let [only] = likely[..] {
            return self.one(only);
        }
        let names = likely.iter().map(|one| one.whole.name.as_str());
        let family = likely.first().map(|first| (pattern(&first.whole.name, names), &first.whole.shape));
        match family {
            Some((pattern, shape))
                if likely
                    .iter()
                    .all(|one| one.whole.shape == *shape && numbers_in(&one.whole.name, &pattern).is_some()) =>
            {
                self.family(&pattern, &likely)
            }
            _ => Err(ambiguous(name, &all)),
        }
    }

    fn one(&self, Candidate { whole, parts }: &Candidate) -> Result<Taken, Invalid> {
        let Some([real, imaginary]) = parts else {
            let (array, name) = (self.numeric(whole)?, whole.name.clone());
            return Ok(Taken { array, origin: format!("variable `{name}`"), name });
        };
        let (mut array, mut other) = (self.array(real)?, self.array(imaginary)?);
        if array.shape() != other.shape() {
            return Err(Invalid::new(format_args!("`{real}` and `{imaginary}` differ in shape")));
        }
        other.check_named_as(&array).map_err(|error| error.within(format_args!("variable `{imaginary}`")))?;
        // NumPy may have saved the two in different orders.
        if !array.axes().eq(other.axes()) {
            array.put_in_c_order();
            other.put_in_c_order();
        }
        array.has_gaps |= other.has_gaps;
        array.values.iter_mut().zip(other.values).for_each(|(entry, part)| entry.im = part.re);
        array.is_complex = true;
        Ok(Taken { array, name: whole.name.clone(), origin: format!("variables `{real}` + i·`{imaginary}`") })
    }

    /// The numbers in the names, ascending, become the first axes.
    fn family(&self, pattern: &str, all: &[&Candidate]) -> Result<Taken, Invalid> {
        let members: Vec<_> = all.iter().filter_map(|one| Some((numbers_in(&one.whole.name, pattern)?, one))).collect();
        if members.is_empty() {
            return Err(Invalid::new(format_args!("no variable is named `{pattern}`, with a number for each `*`")));
        }
        let (lengths, indices) = places(&Vec::from_iter(members.iter().map(|member| &member.0[..])));
        let mut pieces = BTreeMap::new();
        for ((own, one), index) in members.iter().zip(indices).filter(|((_, one), _)| one.whole.entries() > 0) {
            super::entries(&[&lengths[..], &one.whole.shape].concat())?;
            if pieces.insert(index, self.one(one)?.array).is_some() {
                return Err(Invalid::new(format_args!("two variables named `{pattern}` have the numbers {own:?}")));
            }
        }
        let origin = format!("the {} variables `{pattern}`, stacked by their numbers", pieces.len());
        let array = Array::stack(&lengths, pieces.into_iter().collect()).map_err(|error| error.within(&origin))?;
        Ok(Taken { array: array.named(words_before_numbers(pattern)), name: pattern.to_owned(), origin })
    }
}

/// The `variables` in order, with each real and imaginary part of one shape joined.
fn candidates(variables: Vec<Variable>) -> Vec<Candidate> {
    let real = variables.iter().filter(|variable| variable.content == Content::Real);
    let shapes: BTreeMap<&str, &[usize]> = real.map(|variable| (&*variable.name, &*variable.shape)).collect();
    let (mut all, mut joined) = (Vec::new(), BTreeSet::new());
    for variable in &variables {
        let exists = |name: &String| shapes.get(name.as_str()) == Some(&&*variable.shape) && !joined.contains(name);
        let splittings = if variable.content == Content::Real { splittings(&variable.name) } else { Vec::new() };
        if let Some([real, imaginary, name]) = splittings.into_iter().find(|names| names[..2].iter().all(exists)) {
            let name = if name.is_empty() { real.clone() } else { name };
            joined.extend([real.clone(), imaginary.clone()]);
            let whole = Variable { name, shape: variable.shape.clone(), content: Content::Complex };
            all.push(Candidate { whole, parts: Some([real, imaginary]) });
        } else if !joined.contains(&variable.name) {
            all.push(Candidate { whole: variable.clone(), parts: None });
        }
    }
    all
}

/// The complex arrays, or else the real ones, or else whatever there is. None if that would pass over a better name.
fn likely(all: &[Candidate], wants_gains: bool) -> Vec<&Candidate> {
    let is_complex = |one: &Variable| one.content == Content::Complex && !POSITION_NAMES.contains(&one.name.as_str());
    let is_table = |one: &Variable| one.content == Content::Real && one.entries() > 1;
    let is_matrix = |one: &Variable| one.is_numeric() && one.shape.iter().filter(|&&length| length > 1).count() > 1;
    let tests: [&dyn Fn(&Variable) -> bool; 5] = [
        &|one| wants_gains && is_table(one) && is_matrix(one) && !all.iter().any(|other| is_complex(&other.whole)),
        &|one| is_complex(one) && (one.entries() > 1 || !all.iter().any(|other| is_matrix(&other.whole))),
        &is_table,
        &Variable::is_numeric,
        &|_| true,
    ];
    let matching = |test: &&dyn Fn(&Variable) -> bool| Vec::from_iter(all.iter().filter(|one| test(&one.whole)));
    let likely = tests.iter().map(matching).find(|found| !found.is_empty()).unwrap_or_default();
    let is_named = |one: &Candidate| {
        one.whole.name.split(['.', '/']).any(|word| CHANNEL_NAMES.contains(&word.to_lowercase().as_str()))
            && !matches!(one.whole.content, Content::Other("text"))
    };
    let is_rival = |one: &Candidate| is_named(one) && (is_matrix(&one.whole) || !one.whole.is_numeric());
    if all.iter().any(is_rival) && !likely.iter().any(|one| is_named(one)) { Vec::new() } else { likely }
}

fn unknown(name: &str, all: &[Candidate]) -> Invalid {
    let blocked = all.iter().find_map(|one| match &one.whole.content {
        Content::Unreadable(error) if is_within(name, &one.whole.name) => Some(error.clone()),
        _ => None,
    });
    let names: Vec<&str> = all.iter().filter(|one| one.whole.is_numeric()).map(|one| &*one.whole.name).collect();
    let hint = nearest(name, &names).map(|near| format!("; did you mean `{near}`?")).unwrap_or_default();
    blocked.unwrap_or_else(|| Invalid::new(format_args!("no variable `{name}` among {}{hint}", listing(all))))
}

fn ambiguous(name: Option<&str>, all: &[Candidate]) -> Invalid {
    let settle = format!("name one as FILE:VAR. It has {}", listing(all));
    match name {
        Some(name) => {
            Invalid::field(format_args!("variable `{name}`"), "a struct or a group", format_args!("an array; {settle}"))
        }
        None => Invalid::new(format_args!("it is ambiguous which variable is meant; {settle}")),
    }
}

fn listing(all: &[Candidate]) -> String {
    const MOST_SHOWN: usize = 20;
    let entry = |Candidate { whole: Variable { name, shape, content }, .. }: &Candidate| match content {
        Content::Other(what) => format!("`{name}` ({what})"),
        Content::Unreadable(error) => format!("`{name}` ({error})"),
        _ => format!("`{name}` {shape:?}"),
    };
    let more = (all.len() > MOST_SHOWN).then(|| format!("and {} more", all.len() - MOST_SHOWN));
    let entries: Vec<String> = all.iter().take(MOST_SHOWN).map(entry).chain(more).collect();
    if entries.is_empty() { "no variables".to_owned() } else { entries.join(", ") }
}
