//! The channels of the chosen users in one order, whatever pieces the file had them in.

use std::f64::consts::TAU;
use std::ops::Range;

use hcran_common::network::limits;
use hcran_common::{C64, Invalid};

use super::Request;
use super::axes::Axis;
use super::paths::Delays;
use super::view::View;
use crate::arrays::{Array, entries};

/// Every realisation and subcarrier of every link, in the file's scale and convention. One of each is a *slice*.
pub(super) struct Samples {
    pub sites: usize,
    pub users: usize,
    /// Those taken, of each user. Each has a link of its own.
    pub user_antennas: usize,
    pub realisations: usize,
    pub subcarriers: usize,
    pub antennas: usize,
    /// `[site][user][user antenna][realisation][subcarrier][antenna]`.
    values: Vec<C64>,
    /// How many entries stood for no path.
    pub marked: usize,
}

/// The entries of an array, with their parts joined and the mark of no path taken out.
pub(super) struct Entries<'a> {
    pub array: &'a Array,
    pub view: &'a View,
    pub request: &'a Request,
}

impl Entries<'_> {
    /// `None` is the mark.
    #[inline]
    fn at(&self, offset: usize, to_imaginary: usize) -> Option<C64> {
        let mut entry = self.array.values[offset];
        if to_imaginary > 0 {
            entry.im = self.array.values[offset + to_imaginary].re;
        }
        let is_mark = |number: f64| self.request.is_no_path(number);
        let is_gap = self.array.has_gaps && entry.is_nan();
        (!(is_gap || is_mark(entry.re) && (entry.im == 0.0 || is_mark(entry.im)))).then_some(entry)
    }

    /// With paths, H(f) = Σ a·exp(−2πi·f·τ) at each of the `delays`' frequencies, or their plain sum without any.
    pub fn gather(&self, users: &[usize], delays: Option<&Delays>) -> Result<Samples, Invalid> {
        let (batch, user_antennas) = (self.view.choose(Axis::Batch, self.request.batch)?, self.user_antennas()?);
        let mut samples = self.shaped(
            [users.len(), user_antennas.len()],
            delays.map_or(self.view.length(Axis::Subcarrier), |delays| delays.frequencies_hz.len()),
        )?;
        let (view, realisations, antennas) = (self.view, samples.realisations, samples.antennas);
        let [to_imaginary, per_antenna, per_tone, per_path] =
            [Axis::Part, Axis::Antenna, Axis::Subcarrier, Axis::Path].map(|axis| view.stride(axis));
        let mut spectra = samples.values.chunks_exact_mut(samples.subcarriers * antennas);
        for (k, &m) in (0..samples.sites).flat_map(|k| users.iter().map(move |m| (k, m))) {
            let times = user_antennas.clone().flat_map(|own| (0..realisations).map(move |time| (own, time)));
            for ((own, time), spectrum) in times.zip(&mut spectra) {
                let places = [
                    (Axis::Batch, batch),
                    (Axis::UserAntenna, own),
                    (Axis::Site, k),
                    (Axis::User, m),
                    (Axis::Realisation, time),
                ];
                let (first, first_delay) =
                    (view.offset(&places), delays.map_or(0, |delays| delays.view.offset(&places)));
                for (path, antenna) in
                    (0..view.length(Axis::Path)).flat_map(|path| (0..antennas).map(move |n| (path, n)))
                {
                    let first = first + path * per_path + antenna * per_antenna;
                    let delay_s = delays.map(|delays| delays.of(first_delay, path, antenna));
                    for (tone, sum) in spectrum[antenna..].iter_mut().step_by(antennas).enumerate() {
                        let turns = delays.zip(delay_s).map(|(delays, delay_s)| (delays.frequencies_hz[tone], delay_s));
                        match (self.at(first + tone * per_tone, to_imaginary), turns) {
                            (None, _) => samples.marked += 1,
                            // A path that is not there may have any delay, NaN too.
                            (Some(a), Some((hz, delay_s))) if hz != 0.0 && a != C64::ZERO => {
                                *sum += a * C64::cis(-TAU * hz * delay_s)
                            }
                            (Some(a), _) => *sum += a,
                        }
                    }
                }
                if spectrum.iter().any(|entry| !entry.norm_sqr().is_finite()) {
                    let expected =
                        "finite numbers; if it stands for no path, say so with ‹no_path› nan or ‹no_path› inf";
                    return Err(Invalid::field(format_args!("site {k}, user {m}"), "NaN or infinity", expected));
                }
            }
        }
        Ok(samples)
    }

    fn shaped(&self, [users, user_antennas]: [usize; 2], subcarriers: usize) -> Result<Samples, Invalid> {
        let [sites, realisations, antennas] =
            [Axis::Site, Axis::Realisation, Axis::Antenna].map(|axis| self.view.length(axis));
        Invalid::unless_within("antennas per site", antennas, limits::ANTENNAS)?;
        Invalid::unless_within("antennas per user", user_antennas, limits::USER_ANTENNAS)?;
        limits::check_size(users * user_antennas, 1, sites, sites * antennas)?;
        let values = vec![C64::ZERO; entries(&[sites, users, user_antennas, realisations, subcarriers, antennas])?];
        Ok(Samples { sites, users, user_antennas, realisations, subcarriers, antennas, values, marked: 0 })
    }

    /// Those that are chosen.
    fn user_antennas(&self) -> Result<Range<usize>, Invalid> {
        match (self.request.all_user_antennas, self.request.user_antenna) {
            (true, Some(_)) => Err(Invalid::field("‹user_antenna›", "one and all", "one of the two")),
            (true, None) => Ok(0..self.view.length(Axis::UserAntenna)),
            (false, chosen) => self.view.choose(Axis::UserAntenna, chosen).map(|own| own..own + 1),
        }
    }
}

impl Samples {
    pub fn slices(&self) -> usize {
        self.realisations * self.subcarriers
    }

    /// Each as `[slice][antenna]`, user after user and site after site.
    pub fn links(&self) -> impl Iterator<Item = &[C64]> + Clone {
        self.values.chunks_exact(self.slices() * self.antennas)
    }

    pub fn slice<'a>(&self, link: &'a [C64], slice: usize) -> &'a [C64] {
        &link[slice * self.antennas..][..self.antennas]
    }

    /// The slices in which some link is not 0.
    pub fn live_slices(&self) -> Vec<usize> {
        let is_live = |&slice: &usize| self.links().any(|link| self.slice(link, slice).iter().any(|&x| x != C64::ZERO));
        (0..self.slices()).filter(is_live).collect()
    }

    /// Per site and user, h in these `slices` at each of the user's antennas.
    pub fn vectors(&self, slices: &[usize]) -> impl Iterator<Item = impl Iterator<Item = &[C64]>> {
        let length = self.slices() * self.antennas;
        self.values.chunks_exact(self.user_antennas * length).map(move |links| {
            links.chunks_exact(length).flat_map(move |link| slices.iter().map(move |&slice| self.slice(link, slice)))
        })
    }

    /// α = the mean of |H|² over those.
    pub fn gains(&self, slices: &[usize]) -> impl Iterator<Item = f64> {
        let count = (self.user_antennas * self.antennas * slices.len().max(1)) as f64;
        self.vectors(slices).map(move |vectors| vectors.flatten().map(C64::norm_sqr).sum::<f64>() / count)
    }

    /// How alike the slices are that lie `step` apart, from 0 to 1: the mean over the links of |Σ aᴴb| for all such
    /// pairs, as a share of what `most` makes of the energies of the a and of the b.
    pub fn likeness(&self, step: usize, most: fn(f64, f64) -> f64) -> Option<f64> {
        let (shift, energy) = (step * self.antennas, |slice: &[C64]| slice.iter().map(C64::norm_sqr).sum::<f64>());
        let of_link = |link: &[C64]| {
            let (earlier, later) = (&link[..link.len() - shift], &link[shift..]);
            let product: C64 = earlier.iter().zip(later).map(|(a, b)| a.conj() * b).sum();
            Some(product.norm() / most(energy(earlier), energy(later))).filter(|share| share.is_finite())
        };
        let shares = Vec::from_iter(self.links().filter_map(of_link));
        (!shares.is_empty()).then(|| shares.iter().sum::<f64>() / shares.len() as f64)
    }

    /// These `slices` of one site, as `[slice][user][user antenna][antenna]`.
    pub fn series(&self, site: usize, slices: &[usize]) -> impl Iterator<Item = C64> {
        let of_site = self.links().skip(site * self.users * self.user_antennas).take(self.users * self.user_antennas);
        slices.iter().flat_map(move |&slice| of_site.clone().flat_map(move |link| self.slice(link, slice))).copied()
    }
}
