//! Sites from large-scale gains, in a table or an array. Their fading is drawn from the seed.

use std::collections::HashMap;
use std::str::FromStr;

use hcran_common::Invalid;
use hcran_common::network::{SiteKind, limits};
use hcran_files::text::excerpt;

use super::axes::{Axes, Axis};
use super::doubts::crowded_extreme;
use super::source::{Found, FoundSite, Reading, doubted};
use super::table::{Table, words};
use super::view::View;
use super::{cell_free, positions};
use crate::arrays::{ArrayFile, Taken};

/// What the numbers of a table are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unit {
    /// Gains in dB, such as −95.
    Db,
    /// Power gains, such as 3e-10.
    Linear,
    /// Losses in dB, such as 95.
    LossDb,
}

impl FromStr for Unit {
    type Err = Invalid;

    fn from_str(word: &str) -> Result<Self, Invalid> {
        match word.to_lowercase().as_str() {
            "db" => Ok(Self::Db),
            "linear" => Ok(Self::Linear),
            "loss-db" => Ok(Self::LossDb),
            _ => Err(Invalid::field("unit", format_args!("`{word}`"), "db, linear or loss-db")),
        }
    }
}

impl Unit {
    /// Negative numbers can only be dB, and tiny positive ones only linear.
    pub(super) fn evident(numbers: impl Iterator<Item = f64> + Clone) -> Result<Self, Invalid> {
        let numbers = || numbers.clone();
        let doubtful = match numbers().any(|number| number < 0.0) {
            true => numbers().find(|&number| number >= 0.0).ok_or(Self::Db),
            false => numbers().find(|&number| number > 0.01).ok_or(Self::Linear),
        };
        doubtful.map_or_else(Ok, |number| {
            let settle =
                format_args!("give ‹unit› db, linear or loss-db, or ‹no_path› {number} if that stands for no path");
            Err(Invalid::new(format_args!(
                "with a value of {number}, it is ambiguous whether the gains are in dB or linear; {settle}"
            )))
        })
    }

    pub(super) fn to_db(self, number: f64) -> f64 {
        match self {
            Self::Db => number,
            Self::Linear => 10.0 * number.log10(),
            Self::LossDb => -number,
        }
    }

    fn words(self) -> &'static str {
        match self {
            Self::Db => "gains in dB",
            Self::Linear => "linear gains",
            Self::LossDb => "losses in dB",
        }
    }
}

pub(super) fn from_table(mut table: Table, reading: Reading<'_>) -> Result<Found, Invalid> {
    let mut found = Found::default();
    let asked = reading.request.axes.as_ref().filter(|layout| layout.is_table()).map(|layout| layout.axes[0]);
    let rows = match (asked, table.rows_are()) {
        (_, Some(shown)) if table.is_long => shown,
        (Some(asked), Some(shown)) if asked != shown => {
            found.warnings.push(format!("its labels show a row per {shown}, but ‹layout› says a row per {asked}"));
            asked
        }
        (None, None) if table.is_long => {
            found.warnings.push(
                "its first column is taken for the sites; ‹layout› user,site or site,user says which it is".to_owned(),
            );
            Axis::Site
        }
        _ => asked.or(table.rows_are()).unwrap_or(Axis::Site),
    };
    found
        .used
        .extend((asked == Some(rows) || (asked.is_some() && table.is_long && table.is_named)).then_some("layout"));
    if rows == Axis::User {
        found.notes.extend((!table.is_long).then(|| "a row per user".to_owned()));
        table = table.transposed();
    }
    sites(table, reading.request.unit, reading, found)
}

pub(super) fn from_array(file: &ArrayFile, taken: &Taken, reading: Reading<'_>) -> Result<Found, Invalid> {
    let (request, mut found) = (reading.request, Found::default());
    let is_its_own = |layout: &&Axes| !layout.has(Axis::Antenna) && !layout.has(Axis::SiteAntenna);
    let usual: Axes = if taken.array.shape().len() == 1 { "user" } else { "site,user" }.parse()?;
    let layout = request.axes.as_ref().filter(is_its_own).inspect(|_| found.used.push("layout"));
    let view = View::fit(layout.unwrap_or(&usual), &taken.array, file.is_matlab())?;
    let mut origin = Vec::new();
    for (axis, option, chosen) in [
        (Axis::Subcarrier, "subcarrier", request.subcarrier.or(Some(0))),
        (Axis::Realisation, "realisation", request.realisation.or(Some(0))),
        (Axis::Batch, "batch", request.batch),
        (Axis::UserAntenna, "user_antenna", request.user_antenna),
    ] {
        if view.has(axis) {
            origin.push((axis, view.choose(axis, chosen)?));
            found.used.push(option);
        }
    }
    if [Axis::Part, Axis::Path, Axis::Tap].iter().any(|&axis| view.has(axis)) {
        return Err(Invalid::new(format_args!(
            "[{view}] is no table of gains; for a channel, give ‹conjugate› yes or no, and no ‹unit›"
        )));
    }
    let [sites_count, users] = [Axis::Site, Axis::User].map(|axis| view.length(axis));
    Invalid::unless_within("sites × users", sites_count * users, 0..=limits::GAINS)?;
    let cell = |k: usize, m: usize| {
        let number = taken.array.values[view.offset(&origin) + view.offset(&[(Axis::Site, k), (Axis::User, m)])].re;
        Some(number).filter(|&number| number > f64::NEG_INFINITY)
    };
    let cells = (0..sites_count).map(|k| (0..users).map(|m| cell(k, m)).collect()).collect();
    let taken_at = String::from_iter(origin.iter().map(|(axis, index)| format!("; took {axis} {index}")));
    found.notes.push(format!("[{view}]{taken_at}"));
    let is_the_books = request.axes.as_ref().is_some_and(Axes::is_over_noise);
    let unit = request.unit.or((is_the_books && taken.name.ends_with("dB")).then_some(Unit::Db));
    let mut found = sites(Table::of_numbers(cells, &taken.name), unit, reading, found)?;
    let chosen = request.chosen_users(users)?;
    if is_the_books {
        cell_free::apply(file, &taken.name, &chosen, reading, &mut found)?;
    }
    positions::apply(file, &taken.name, &chosen, &mut found);
    Ok(found)
}

/// A row is a site of the kind that is being read, unless its label begins with `mbs` or `macro`.
pub(super) fn sites(
    mut table: Table,
    unit: Option<Unit>,
    reading: Reading<'_>,
    mut found: Found,
) -> Result<Found, Invalid> {
    let request = reading.request;
    // What is not taken may be no gains at all, so it has no say in the unit.
    let is_taken =
        Vec::from_iter(table.row_labels.iter().enumerate().map(|(k, label)| reading.rank(k, label).is_some()));
    table.cells.iter_mut().zip(&is_taken).filter(|(_, is_taken)| !**is_taken).for_each(|(row, _)| row.fill(None));
    let is_left =
        |label: &String| table.row_labels.iter().zip(&is_taken).any(|(own, is_taken)| own == label && !is_taken);
    found.warnings.extend(table.odd_columns.iter().find(|(_, label)| !is_left(label)).map(|(number, label)| {
        format!(
            "column {number}, {}, is not named like the others, but is read as gains; if it has none, remove it or choose \
             with ‹{}›",
            excerpt(label),
            if table.row_labels.contains(label) { "sites" } else { "users" }
        )
    }));
    for cell in table.cells.iter_mut().flatten().filter(|cell| cell.is_some_and(|number| request.is_no_path(number))) {
        *cell = None;
        found.used.extend((found.used.last() != Some(&"no_path")).then_some("no_path"));
    }
    found.used.extend(
        ["unit"]
            .into_iter()
            .chain(request.no_path.filter(|mark| mark.is_nan() || *mark == f64::NEG_INFINITY).map(|_| "no_path")),
    );
    found.warnings.append(&mut table.warnings);
    let unit = unit.map_or_else(|| Unit::evident(table.numbers()), Ok);
    let unit = unit.map_err(|error| doubted(error, found.warnings.first()))?;
    found.warnings.extend(doubts(&table, unit));
    found.notes.append(&mut table.notes);
    found.users = table.column_labels.len();
    let users = request.chosen_users(found.users)?;
    for (k, (label, row)) in table.row_labels.iter().zip(&table.cells).enumerate() {
        let gain = |&m: &usize| match row[m].map_or(f64::NEG_INFINITY, |number| unit.to_db(number)) {
            db if db <= *limits::GAIN_DB.end() => Ok(db),
            _ => Err(Invalid::field(
                format_args!("site `{}`, user {m}", if label.is_empty() { k.to_string() } else { label.clone() }),
                row[m].unwrap_or(0.0),
                "a gain in the unit of ‹unit›, or the value of ‹no_path›",
            )),
        };
        let kind = if words::is_mbs(label) { SiteKind::Mbs } else { reading.kind };
        let gain_db = users.iter().map(gain).collect::<Result<_, _>>()?;
        let site = FoundSite::new(kind, Reading { kind, ..reading }.antennas().1, gain_db);
        found.sites.push(FoundSite { label: label.clone(), ..site });
    }
    let (sites, users, unit) = (is_taken.iter().filter(|&&is_taken| is_taken).count(), found.users, unit.words());
    found.notes.push(format!("{sites} sites by {users} users, {unit}; fading drawn from seed {}", request.seed));
    Ok(found)
}

fn doubts(table: &Table, unit: Unit) -> Vec<String> {
    /// No link is this much stronger than the next, unless it is a mark.
    const WIDEST_GAP_DB: f64 = 50.0;
    let mut live = Vec::from_iter(table.numbers().filter(|&number| unit.to_db(number) >= *limits::GAIN_DB.start()));
    live.sort_by(|a, b| unit.to_db(*b).total_cmp(&unit.to_db(*a)));
    let apart = live.first().map(|&first| (first, live.iter().take_while(|&&number| number == first).count())).filter(
        |&(first, count)| {
            live.get(count)
                .is_some_and(|&next| unit.to_db(first) - unit.to_db(next) > WIDEST_GAP_DB && unit.to_db(first) >= -1.0)
        },
    );
    let mark = apart.or_else(|| crowded_extreme(live.clone())).map(|(number, count)| {
        format!(
            "{count} of its cells have the extreme value {number}; if that stands for no path, give ‹no_path› {number}"
        )
    });
    let evident = Unit::evident(table.numbers())
        .ok()
        .filter(|&evident| evident != unit && live.iter().any(|&number| number != 0.0));
    let evident =
        evident.map(|evident| format!("its numbers look like {}, but ‹unit› says {}", evident.words(), unit.words()));
    let power = words::is_received_power(&table.quantity).then(|| {
        "its header speaks of received power, which is the gain plus the sender's power in dBm; subtract that first"
            .to_owned()
    });
    let falls = |pair: &&[String]| {
        let [(stem, number), (next_stem, next)] = [words::numbered(&pair[0]), words::numbered(&pair[1])];
        stem == next_stem && words::begins_with_axis(stem) && next.is_some() && next < number
    };
    let order = table.column_labels.windows(2).chain(table.row_labels.windows(2)).find(falls).map(|pair| {
        format!(
            "`{}` stands before `{}`; the drop numbers its sites and users in the order of the file",
            pair[0], pair[1]
        )
    });
    let repeated = [&table.row_labels, &table.column_labels].into_iter().find_map(|labels| {
        let mut seen = HashMap::new();
        let mut names =
            labels.iter().filter(|label| words::begins_with_axis(label) && words::numbered(label).1.is_some());
        names.find_map(|label| {
            let earlier = seen.insert(words::plain(label), label)?;
            Some(format!("`{earlier}` and `{label}` have one name, but are read as two; keep one, or rename it"))
        })
    });
    [mark, evident, power, order, repeated].into_iter().flatten().collect()
}
