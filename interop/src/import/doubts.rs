//! Where the data contradict their reading. What cannot be right is refused, and what is only unlikely gets a warning.

use hcran_common::{C64, Invalid};

use super::axes::{Axes, Axis, Tool};
use super::channels::{Channels, TOTAL_SUBCARRIERS};
use super::samples::Samples;
use super::source::Found;
use crate::arrays::Array;

/// Neighbouring subcarriers or time steps are far more alike than this, and paths are not.
pub(super) const LEAST_LIKENESS: f64 = 0.75;

/// A warning if the file has names for the axes of `array`, and `layout` puts one of them elsewhere.
pub(super) fn of_names(array: &Array, layout: &Axes) -> Option<String> {
    let (names, mut axes) = (&array.axis_names, layout.axes.clone());
    // Stacked vectors run over the antennas, wherever the layout names them.
    if array.stacked > 0 && array.stacked + 1 == axes.len() {
        axes.sort_by_key(|axis| [Axis::Antenna, Axis::SiteAntenna].contains(axis));
    }
    let is_elsewhere = |(name, asked): (&String, &Axis)| {
        let asked = if *asked == Axis::OtherAntenna { Axis::Antenna } else { *asked };
        Axis::called(name).is_some_and(|own| own != asked && layout.has(own))
    };
    // With a spare axis, or one that was dropped, only their order can be compared.
    let place = |name: &String| axes.iter().position(|&axis| Axis::called(name) == Some(axis));
    let differs = match names.len() == axes.len() {
        true => names.iter().zip(&axes).any(is_elsewhere),
        false => array.stacked == 0 && !names.iter().filter_map(place).is_sorted(),
    };
    differs.then(|| {
        let own = Vec::from_iter(names.iter().map(|name| if name.is_empty() { "?" } else { name }));
        let asked = Vec::from_iter(axes.iter().map(Axis::to_string));
        format!("it names its axes [{}], but is read as ‹layout› says: [{}]", own.join(", "), asked.join(", "))
    })
}

pub(super) fn of_shape(channels: &Channels<'_>, found: &mut Found) -> Result<(), Invalid> {
    /// Fewer subcarriers than this are a choice among more, and no whole band.
    const NARROWEST_BAND: usize = 16;
    let (Channels { view, layout, reading, .. }, array) = (channels, &channels.taken.array);
    let (request, tones) = (reading.request, view.length(Axis::Subcarrier));
    if !view.has(Axis::User) && !(layout.tool == Some(Tool::Quadriga)) {
        found.warnings.push("it has no user axis, so it is read as one user; if its last axis is the users, name the axes with ‹layout›".to_owned());
    }
    if view.length(Axis::UserAntenna) > view.length(Axis::Antenna).max(view.length(Axis::SiteAntenna))
        && layout.tool.is_some()
    {
        let uplink = view.renamed(|axis| match axis {
            Axis::User => Axis::Site,
            Axis::Site => Axis::User,
            Axis::Antenna => Axis::UserAntenna,
            Axis::UserAntenna => Axis::Antenna,
            other => other,
        });
        let uplink = if uplink.has(Axis::User) {
            uplink.as_options(layout)
        } else {
            "‹layout› with its axes' names".to_owned()
        };
        let doubt = format!(
            "in [{view}] each user has more antennas than a site, as if it were an uplink. If so, give {uplink}"
        );
        if request.user_antenna.is_none() && !request.all_user_antennas {
            return Err(Invalid::new(format_args!(
                "{doubt}; only for a true downlink, choose with ‹user_antenna› N or all"
            )));
        }
        found.warnings.push(doubt);
    }
    if layout.tool == Some(Tool::DeepMimo) {
        let settle =
            "give the count by which DeepMIMO divided the power, its ofdm.subcarriers, as ‹total_subcarriers› N";
        match request.total_subcarriers {
            None if tones > TOTAL_SUBCARRIERS => {
                return Err(Invalid::new(format_args!("it has {tones} subcarriers, more than the default of {TOTAL_SUBCARRIERS}; {settle}")));
            }
            None if (NARROWEST_BAND..TOTAL_SUBCARRIERS).contains(&tones) => found.warnings.push(format!(
                "its {tones} subcarriers are taken for some of {TOTAL_SUBCARRIERS}. If they are all, the gains are {:.1} dB too high; {settle}",
                10.0 * (TOTAL_SUBCARRIERS as f64 / tones as f64).log10()
            )),
            Some(2..) if view.has(Axis::Path) => {
                found.warnings.push("DeepMIMO does not divide the power of paths; leave ‹total_subcarriers› out".to_owned());
            }
            Some(total) if (2..tones).contains(&total) => found.warnings.push(format!("it has {tones} subcarriers, more than {total}; {settle}")),
            _ => {}
        }
    }
    let numbers = || array.values.iter().filter(|entry| entry.re.is_finite() && !request.is_no_path(entry.re));
    if !view.has(Axis::Part) && numbers().count() > 1 && numbers().all(|entry| entry.im == 0.0) {
        let as_gains = "give them as [site, user], with ‹layout› site,user and ‹unit› db, linear or loss-db";
        found.warnings.push(match (numbers().any(|entry| entry.re > 0.0), numbers().any(|entry| entry.re < 0.0)) {
            (true, true) => "every entry is real, which no radio channel is. If the imaginary part is elsewhere, save the two as one \
                complex array; if it is along an axis, call that `part` in ‹layout›"
                .to_owned(),
            (false, true) => format!("every entry is real and negative, like gains in dB, but is read as an amplitude. If they are gains, {as_gains}"),
            (_, false) => format!("every entry is real and positive, like gains, but is read as an amplitude. If they are gains, {as_gains}"),
        });
    }
    Ok(())
}

/// The slices are those that are `taken`, and those that are `live`.
pub(super) fn of_samples(
    channels: &Channels<'_>,
    samples: &Samples,
    [taken, live]: [&[usize]; 2],
    found: &mut Found,
) -> Result<(), Invalid> {
    let (key, stated) = channels.reading.antennas();
    if channels.reading.request.overrides.has(key) && stated != samples.antennas {
        found
            .warnings
            .push(format!("{key} = {stated} is ignored: the array has {} antennas per site", samples.antennas));
    }
    let Some(first_live) = live.first() else {
        found.warnings.push("every entry is 0, so no link has a path".to_owned());
        return Ok(());
    };
    of_paths(channels, samples, live, found)?;
    found.warnings.extend(of_taps(channels, samples, live));
    let dead = Vec::from_iter(taken.iter().filter(|slice| live.binary_search(slice).is_err()));
    let [time, tone] = [|slice: usize, tones: usize| slice / tones, |slice, tones| slice % tones];
    if let Some(&&slice) = dead.first() {
        let (tones, first_live) = (samples.subcarriers, *first_live);
        let zeros = format!(
            "every link is 0 on subcarrier {} of realisation {}, as on a guard band",
            tone(slice, tones),
            time(slice, tones)
        );
        let axes = [(samples.subcarriers, "subcarrier", tone), (samples.realisations, "realisation", time)];
        let choice = axes
            .iter()
            .filter(|axis| axis.0 > 1)
            .map(|(_, option, index)| format!("‹{option}› {}", index(first_live, tones)));
        if dead.len() == taken.len() {
            return Err(Invalid::new(format_args!(
                "{zeros}; the first with a channel is {}",
                Vec::from_iter(choice).join(" ")
            )));
        }
        found.warnings.push(format!(
            "{zeros}. {} such slices count in the means with an SE of 0; leave them out of the array",
            dead.len()
        ));
    }
    let is_idle = |&n: &usize| {
        samples.links().all(|link| link[n..].iter().step_by(samples.antennas).all(|&entry| entry == C64::ZERO))
    };
    if let Some(antenna) = (0..samples.antennas).find(is_idle) {
        found.warnings.push(format!(
            "antenna {antenna} is 0 on every link, which lowers the gains; if it is padding, leave it out of the array"
        ));
    }
    let constant =
        |link: &[C64]| Some(link[0]).filter(|first| *first != C64::ZERO && link.iter().all(|entry| entry == first));
    // A link that is one number throughout stands for itself, and any other for its strongest entry.
    let strongest = |link: &[C64]| link.iter().map(|entry| entry.norm()).fold(0.0, f64::max);
    let sizes = Vec::from_iter(samples.links().map(strongest).filter(|&size| size > 0.0));
    if let Some((size, count)) = crowded_extreme(sizes) {
        let mut marks = samples.links().filter(|link| strongest(link) == size).map(constant);
        found.warnings.push(match marks.next().flatten().filter(|&mark| marks.all(|other| other == Some(mark))) {
            Some(mark) => format!("{count} links are {:e} throughout; if that stands for no path, give ‹no_path› {:e}", mark.re, mark.re),
            None => format!("{count} links reach exactly {size:e}, as if they were clipped or filled in; ‹no_path› VALUE takes out a filler"),
        });
    }
    Ok(())
}

/// Sionna and DeepMIMO give paths in arrays with as many axes as their channels have.
fn of_paths(channels: &Channels<'_>, samples: &Samples, live: &[usize], found: &mut Found) -> Result<(), Invalid> {
    let request = channels.reading.request;
    let (axis, step, name, is_asked_for) = match channels.layout.of_paths().and_then(|layout| layout.tool) {
        Some(Tool::Sionna) => {
            (Axis::Realisation, samples.subcarriers, "sionna-cir", request.all_realisations || samples.subcarriers > 1)
        }
        Some(_) => (Axis::Subcarrier, 1, "deepmimo-cir", request.total_subcarriers == Some(samples.subcarriers)),
        None => return Ok(()),
    };
    let (last, energy) = (samples.slices() - 1, |slice: &[C64]| slice.iter().map(C64::norm_sqr).sum::<f64>());
    let is_zero = |link: &[C64], slice: usize| energy(samples.slice(link, slice)) == 0.0;
    let is_padded = |link: &[C64]| !is_zero(link, 0) && is_zero(link, last) && is_zero(link, last + 1 - step);
    let settle = format!("If that axis runs over paths, give ‹layout› {name}");
    // A guard band is 0 for every link alike.
    if last >= step && samples.links().any(|link| is_padded(link) && live.iter().any(|&slice| is_zero(link, slice))) {
        let doubt = format!("some links end in zeros along the {axis} axis, as lists of paths do. {settle}");
        if request.total_subcarriers.is_none() && axis == Axis::Subcarrier {
            return Err(Invalid::new(format_args!("{doubt}; if not, give ‹total_subcarriers› N")));
        }
        found.warnings.push(doubt);
        return Ok(());
    }
    if !is_asked_for && samples.likeness(step, |a, b| (a * b).sqrt()).is_some_and(|share| share < LEAST_LIKENESS) {
        found.warnings.push(format!("neighbours along the {axis} axis are as unlike as paths are. {settle}"));
    }
    Ok(())
}

/// Taps come in arrays of the same shape as subcarriers. But a link has its power in few of them, and neighbours are unlike.
fn of_taps(channels: &Channels<'_>, samples: &Samples, live: &[usize]) -> Option<String> {
    /// The geometric mean of the power over the subcarriers is at most this far below its mean: 2.5 dB in Rayleigh
    /// fading, and 3 dB with two equal paths.
    const DEEPEST_FADING_DB: f64 = 3.0;
    /// What chance may add to that in one sample.
    const CHANCE_DB: f64 = 10.0;
    let (layout, tones) = (channels.layout, samples.subcarriers);
    if layout.tool == Some(Tool::DeepMimo) || !(layout.has(Axis::Subcarrier) || layout.has(Axis::Tap)) {
        return None;
    }
    let depth_db = |link: &[C64]| {
        let mut powers = vec![None; tones];
        for &slice in live {
            *powers[slice % tones].get_or_insert(0.0) +=
                samples.slice(link, slice).iter().map(C64::norm_sqr).sum::<f64>();
        }
        let powers = Vec::from_iter(powers.into_iter().flatten());
        let mean = powers.iter().sum::<f64>() / powers.len() as f64;
        let depths = powers.iter().map(|power| -10.0 * (power / mean).max(1e-6).log10());
        (mean > 0.0).then(|| (depths.sum::<f64>(), powers.len() as f64))
    };
    let (sum_db, count) = samples.links().filter_map(depth_db).reduce(|a, b| (a.0 + b.0, a.1 + b.1))?;
    let is_peaked = sum_db / count > DEEPEST_FADING_DB + CHANCE_DB / count.sqrt();
    if !is_peaked || samples.likeness(1, |a, b| (a * b).sqrt())? >= LEAST_LIKENESS {
        return None;
    }
    let settle = |of_sionna: &str, axis: Axis| match layout.tool {
        Some(Tool::Sionna) => format!("give ‹layout› {of_sionna}"),
        _ => format!("call that axis `{axis}` in ‹layout›"),
    };
    Some(if layout.has(Axis::Tap) {
        format!("its taps look like subcarriers; if they are, {}", settle("sionna", Axis::Subcarrier))
    } else {
        format!(
            "each link has its power in few of the {tones} subcarriers, as if they were taps. If they are, the gains are \
             {:.0} dB too low; {}",
            10.0 * (tones as f64).log10(),
            settle("sionna-taps", Axis::Tap)
        )
    })
}

/// The least or the largest of the `numbers` and its count, if it is far commoner than any number between them.
pub(super) fn crowded_extreme(mut numbers: Vec<f64>) -> Option<(f64, usize)> {
    /// Two equal numbers are chance.
    const FEWEST: usize = 3;
    numbers.sort_by(f64::total_cmp);
    let runs = Vec::from_iter(numbers.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())));
    let [least, between @ .., largest] = &runs[..] else { return None };
    let usual = between.iter().map(|run| run.1).max().unwrap_or(least.1.min(largest.1));
    [*least, *largest].into_iter().filter(|run| run.1 >= FEWEST && run.1 > 2 * usual).max_by_key(|run| run.1)
}
