//! The variables that the cell-free book's code keeps beside its channels. Powers are in mW, and indices start at 1.

use hcran_common::Invalid;

use super::Covariance;
use super::axes::Axis;
use super::covariances::{LARGEST_MISMATCH_DB, mismatch_db};
use super::source::{Found, Reading};
use super::view::View;
use crate::arrays::{Array, ArrayFile};

/// How many sites the variables beside `of` are for.
pub(super) fn sites(file: &ArrayFile, of: &str, users: usize) -> Option<usize> {
    let rows = |name: &str, axis: usize| {
        let shape = file.beside(of, &[name])?.1.ok()?.shape().to_vec();
        (shape.len() <= axis + 2 && shape.get(axis + 1).unwrap_or(&1) == &users).then(|| shape.get(axis).copied())?
    };
    rows("gainOverNoisedB", 0).or_else(|| rows("D", 0)).or_else(|| rows("R", 2))
}

struct Book<'a> {
    file: &'a ArrayFile,
    of: &'a str,
    used: Vec<&'static str>,
    warnings: Vec<String>,
}

impl Book<'_> {
    /// The variable `name` as `read` takes it. One that is there and is not what is `expected` gets a warning.
    fn take<T>(&mut self, name: &'static str, expected: &str, read: impl FnOnce(Array) -> Option<T>) -> Option<T> {
        let (_, array) = self.file.beside(self.of, &[name])?;
        let reason = array
            .as_ref()
            .map_or_else(Invalid::to_string, |array| format!("found {:?}, expected {expected}", array.shape()));
        let value = array.ok().and_then(read);
        match value {
            Some(_) => self.used.push(name),
            None => self.warnings.push(format!("left out `{name}`: {reason}")),
        }
        value
    }

    fn number(&mut self, name: &'static str, is_whole: bool) -> Option<f64> {
        self.take(name, if is_whole { "one whole number above 0" } else { "one number above 0" }, |array| {
            let first = array.values[0].re;
            (array.values.iter().all(|&other| other == first.into())
                && first > 0.0
                && (!is_whole || first.fract() == 0.0))
                .then_some(first)
        })
    }

    /// `[site][chosen user]` of a variable of `sites` × all `users`.
    fn table(
        &mut self,
        name: &'static str,
        [sites, users]: [usize; 2],
        chosen: &[usize],
        is_valid: fn(f64) -> bool,
    ) -> Option<Vec<Vec<f64>>> {
        self.take(name, &format!("real numbers as [site {sites}, user {users}]"), |array| {
            let view = View::matching(&[Axis::Site, Axis::User], &array, true, |axis| {
                if axis == Axis::Site { sites } else { users }
            })?;
            let row = |k: usize| {
                chosen.iter().map(|&m| array.values[view.offset(&[(Axis::Site, k), (Axis::User, m)])].re).collect()
            };
            array
                .values
                .iter()
                .all(|entry| entry.im == 0.0 && is_valid(entry.re))
                .then(|| (0..sites).map(row).collect())
        })
    }
}

/// Gives the sites in `found` the file's own gains, clusters, pilots, frame and powers, unless an option sets them.
pub(super) fn apply(
    file: &ArrayFile,
    of: &str,
    users: &[usize],
    reading: Reading<'_>,
    found: &mut Found,
) -> Result<(), Invalid> {
    let (mut book, request) = (Book { file, of, used: Vec::new(), warnings: Vec::new() }, reading.request);
    let size = [found.sites.len(), found.users];
    let wants_gains = of != "gainOverNoisedB" && request.covariance != Some(Covariance::Estimate);
    if let Some(gains) =
        wants_gains.then(|| book.table("gainOverNoisedB", size, users, |db| db < f64::INFINITY)).flatten()
    {
        let mismatch_db = mismatch_db(gains.iter().flatten().copied(), &found.sites);
        if mismatch_db > LARGEST_MISMATCH_DB {
            return Err(Invalid::new(format_args!(
                "its power is typically {mismatch_db:.0} dB away from `gainOverNoisedB`, so it is normalised or of another \
                 set-up; save the channels with their gains in them"
            )));
        }
        found.sites.iter_mut().zip(gains).for_each(|(site, gain_db)| site.gain_db = gain_db);
    }
    if request.cluster_db.is_none() && !request.all_clusters {
        for (site, row) in
            found.sites.iter_mut().zip(book.table("D", size, users, |x| x == 0.0 || x == 1.0).into_iter().flatten())
        {
            site.serves = Some(row.into_iter().map(|serves| serves == 1.0).collect());
        }
    }
    if book.used.contains(&"D") {
        found.pilots = book.take("pilotIndex", &format!("{} whole numbers from 1", found.users), |array| {
            let is_plan = array.values.len() == size[1]
                && array.values.iter().all(|pilot| pilot.re >= 1.0 && pilot.re.fract() == 0.0);
            is_plan.then(|| users.iter().map(|&m| array.values[m].re as usize - 1).collect())
        });
    } else if file.beside(of, &["pilotIndex"]).is_some() {
        found.notes.push("left out `pilotIndex`, which is a plan for the clusters `D`".to_owned());
    }

    let is_free = |key: &str| !request.overrides.has(key);
    let tau_p = is_free("pilots").then(|| book.number("tau_p", true)).flatten();
    let (power_key, pilot_key) = if reading.antennas().0 == "rrh_antennas" {
        ("rrh_power_dbm", "rue_pilot_dbm")
    } else {
        ("mbs_power_dbm", "bue_pilot_dbm")
    };
    // The book's pilot has the power p in each of its τ symbols, and ours is its whole energy.
    let symbols = tau_p.unwrap_or(reading.scenario.pilots as f64);
    let keys = [
        ("pilots", tau_p),
        ("coherence", is_free("coherence").then(|| book.number("tau_c", true)).flatten()),
        (
            pilot_key,
            is_free(pilot_key).then(|| book.number("p", false)).flatten().map(|mw| 10.0 * (mw * symbols).log10()),
        ),
        (power_key, is_free(power_key).then(|| book.number("rho_tot", false)).flatten().map(|mw| 10.0 * mw.log10())),
    ];
    found.keys.extend(keys.into_iter().filter_map(|(key, value)| Some((key, value?))));
    if !book.used.is_empty() {
        let keys = Vec::from_iter(
            found.keys.iter().map(|(key, value)| format!("{key} = {}", (value * 100.0).round() / 100.0)),
        );
        let keys = if keys.is_empty() { String::new() } else { format!(", so {}", keys.join(", ")) };
        found.notes.push(format!("used its own `{}`{keys}", book.used.join("`, `")));
    }
    found.warnings.append(&mut book.warnings);
    Ok(())
}
