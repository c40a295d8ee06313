//! Sites from a table of large-scale gains. Their fading is drawn from the seed.

use std::path::Path;
use std::str::FromStr;

use hcran_common::Invalid;
use hcran_common::network::{Scenario, SiteKind, limits};
use hcran_files::text;

use super::axes::Axis;
use super::table::{Table, begins_with};
use super::{Found, FoundSite, Request};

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
    fn evident(table: &Table) -> Result<Self, Invalid> {
        let numbers = || table.cells.iter().flatten().flatten().copied();
        let doubtful = match numbers().any(|number| number < 0.0) {
            true => numbers().find(|&number| number >= 0.0).ok_or(Self::Db),
            false => numbers().find(|&number| number > 0.01).ok_or(Self::Linear),
        };
        doubtful.map_or_else(Ok, |number| {
            let settle = "give ‹unit› db, linear or loss-db, and leave a cell empty for no path";
            Err(Invalid::new(format_args!(
                "with a value of {number}, it is ambiguous whether the gains are in dB or linear; {settle}"
            )))
        })
    }

    fn to_db(self, number: f64) -> f64 {
        match self {
            Self::Db => number,
            Self::Linear => 10.0 * number.log10(),
            Self::LossDb => -number,
        }
    }
}

const MBS_NAMES: &[&str] = &["mbs", "macro"];

/// A row is a site of the `kind` given, unless its label begins with `mbs` or `macro`.
pub(super) fn read(path: &Path, kind: SiteKind, request: &Request, scenario: &Scenario) -> Result<Found, Invalid> {
    text::parse_file(path, |text| {
        if request
            .subcarrier
            .or(request.realisation)
            .or(request.batch)
            .or(request.user_antenna)
            .is_some_and(|index| index > 0)
        {
            return Err(Invalid::new(
                "a table of gains has no subcarrier, realisation, batch or user antenna to choose",
            ));
        }
        let table = oriented(Table::parse(text)?, request)?;
        let unit = request.unit.map_or_else(|| Unit::evident(&table), Ok)?;
        let all_users = table.column_labels.len();
        let users = request.chosen_users(all_users)?;
        let site = |(label, row): (&String, &Vec<Option<f64>>)| {
            let gain = |&m: &usize| match row[m].map_or(f64::NEG_INFINITY, |number| unit.to_db(number)) {
                db if db <= *limits::GAIN_DB.end() => Ok(db),
                _ => Err(Invalid::field(
                    format_args!("site `{label}`, user {m}"),
                    row[m].unwrap_or(0.0),
                    "a gain in the unit of ‹unit›",
                )),
            };
            let kind = if begins_with(label, MBS_NAMES) { SiteKind::Mbs } else { kind };
            let antennas = if kind == SiteKind::Rrh { scenario.rrh_antennas } else { scenario.mbs_antennas };
            Ok(FoundSite {
                kind,
                antennas,
                gain_db: users.iter().map(gain).collect::<Result<_, _>>()?,
                channel: None,
                position_m: None,
            })
        };
        let sites: Vec<FoundSite> =
            table.row_labels.iter().zip(&table.cells).map(site).collect::<Result<_, Invalid>>()?;
        let unit = match unit {
            Unit::Db => "gains in dB",
            Unit::Linear => "linear gains",
            Unit::LossDb => "losses in dB",
        };
        let note =
            format!("{} sites by {all_users} users, {unit}; fading drawn from seed {}", sites.len(), request.seed);
        Ok(Found {
            sites,
            users: all_users,
            user_positions_m: None,
            extent: None,
            notes: vec![note],
            warnings: table.warnings,
        })
    })
}

/// The table with a row per site.
fn oriented(table: Table, request: &Request) -> Result<Table, Invalid> {
    let any = |labels: &[String], names: &[&str]| labels.iter().any(|label| begins_with(label, names));
    match request.axes.as_ref().map(|layout| &layout.axes[..]) {
        Some([Axis::User, Axis::Site]) => Ok(table.transposed()),
        Some([Axis::Site, Axis::User]) => Ok(table),
        _ if any(&table.row_labels, &["user", "ue"]) || any(&table.column_labels, &["rrh", "site", "mbs", "macro"]) => {
            Err(Invalid::new(
                "its labels suggest a row per user, so it is ambiguous which axis is which; give ‹layout› user,site or ‹layout› site,user",
            ))
        }
        _ => Ok(table),
    }
}
