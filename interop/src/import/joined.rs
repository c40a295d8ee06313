//! The chosen sites of all files together.

use hcran_common::Invalid;
use hcran_common::network::{Scenario, SiteKind};

use super::axes::Axis;
use super::source::{Found, Reading, doubted};
use super::{Request, radio_map};
use crate::arrays::names::{pattern, words_before_numbers};

/// Reads the RRHs' files and then the MBSs'.
pub(super) fn read(request: &Request, scenario: &Scenario) -> Result<Found, Invalid> {
    let mut all = Found::default();
    all.warnings.extend([&request.rrhs, &request.mbss].into_iter().find_map(|sources| unquoted(sources)));
    let mut files = each(request, scenario, None).map_err(|error| doubted(error, all.warnings.first()))?;
    let maps = Vec::from_iter(files.iter_mut().filter_map(|(source, found)| Some((*source, found.coverage.take()?))));
    if let Some(sites) = &request.sites {
        let labels = files.iter().flat_map(|(_, found)| &found.sites).map(|site| site.label.clone());
        sites.check(&Vec::from_iter(labels))?;
    }
    if !maps.is_empty() {
        let count = radio_map::count_in(request);
        let (cells, note) = radio_map::draw(&maps, count.unwrap_or(scenario.users), request.seed)?;
        let drawn = Request { users: request.users.clone().filter(|_| count.is_none()), ..request.clone() };
        files = files.into_iter().zip(each(&drawn, scenario, Some(&cells))?).map(|(old, new)| (old.0, new.1)).collect();
        all.notes.push(note);
    } else if request.overrides.has("users") {
        return Err(Invalid::new(
            "‹set› users: found one number, which counts the users to draw on a radio map; to choose among a file's, give ‹users› a list of indices",
        ));
    }
    let mut first_site = 0;
    for (source, mut found) in files {
        let count = found.sites.len();
        if let Some(sites) = &request.sites {
            let numbered = found.sites.drain(..).zip(first_site..);
            let mut taken = Vec::from_iter(numbered.filter_map(|(site, k)| Some((sites.rank(k, &site.label)?, site))));
            taken.sort_by_key(|(rank, _)| *rank);
            found.sites = taken.into_iter().map(|(_, site)| site).collect();
            if found.sites.is_empty() {
                let last = (first_site + count).saturating_sub(1);
                found.warnings.push(format!("‹sites› takes none of its sites, whose numbers are {first_site}-{last}"));
            } else if found.sites.len() < count {
                found.notes.push(format!("took {} of its {count} sites", found.sites.len()));
            }
        }
        add(&mut all, source, found, first_site == 0)?;
        first_site += count;
    }
    if all.sites.is_empty() {
        Err(Invalid::new("nothing to import: give ‹rrh› FILE, ‹mbs› FILE or both"))
    } else {
        Ok(all)
    }
}

fn each<'a>(
    request: &'a Request,
    scenario: &Scenario,
    cells: Option<&[usize]>,
) -> Result<Vec<(&'a str, Found)>, Invalid> {
    let (rrhs, mut first_site) = (request.rrhs.iter().map(|source| (source, SiteKind::Rrh)), 0);
    let read = |(source, kind): (&'a String, SiteKind)| {
        let found = Reading { request, scenario, kind, first_site, cells }.source(source)?;
        first_site += found.sites.len();
        Ok((source.as_str(), found))
    };
    rrhs.chain(request.mbss.iter().map(|source| (source, SiteKind::Mbs))).map(read).collect()
}

/// A warning if the `sources` are a file per user, as a shell makes them of a pattern with no quotes.
fn unquoted(sources: &[String]) -> Option<String> {
    let pattern = pattern(sources.get(1)?, sources.iter().map(String::as_str));
    words_before_numbers(&pattern).iter().any(|word| Axis::called(word) == Some(Axis::User)).then(|| {
        format!("each file is read as sites of its own; for a file per user, give the pattern in quotes: '{pattern}'")
    })
}

fn add(all: &mut Found, source: &str, found: Found, is_first: bool) -> Result<(), Invalid> {
    if !is_first && found.users != all.users {
        let expected = format_args!("{}, as in the files before it", all.users);
        return Err(Invalid::field(source, format_args!("{} users", found.users), expected));
    }
    if let Some((before, now)) = all.extent.zip(found.extent).filter(|(before, now)| before != now) {
        let describe =
            |[slots, subcarriers]: [usize; 2]| format!("{slots} × {subcarriers} realisations and subcarriers");
        return Err(Invalid::field(source, describe(now), describe(before) + ", as in the files before it"));
    }
    if let Some((before, now)) = all.user_antennas.zip(found.user_antennas).filter(|(before, now)| before != now) {
        let expected = format_args!("{before}, as in the files before it");
        return Err(Invalid::field(source, format_args!("{now} antennas per user"), expected));
    }
    all.user_antennas = all.user_antennas.or(found.user_antennas);
    if let Some((key, value)) =
        found.keys.iter().find(|own| all.keys.iter().any(|other| other.0 == own.0 && other.1 != own.1))
    {
        let expected = format_args!("the same as in the files before it, or ‹set› {key}=…");
        return Err(Invalid::field(source, format_args!("{key} = {value}"), expected));
    }
    (all.users, all.extent) = (found.users, all.extent.or(found.extent));
    all.sites.extend(found.sites);
    all.user_positions_m = all.user_positions_m.take().or(found.user_positions_m);
    all.pilots = all.pilots.take().or(found.pilots);
    all.keys.extend(found.keys);
    all.used.extend(found.used);
    all.warnings.extend(found.warnings.iter().map(|warning| format!("{source}: {warning}")));
    all.notes.extend(found.notes.iter().map(|note| format!("{source}: {note}")));
    Ok(())
}
