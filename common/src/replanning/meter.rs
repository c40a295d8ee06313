//! The gains of some sites' links, as the users' measurement reports would give them.

use crate::C64;
use crate::beamforming::energy;
use crate::network::{Air, Network};

/// A report has tenths of a dB, or this.
pub const NO_PATH: i16 = i16::MIN;

/// A report averages over so many fades, and reaches back into earlier windows for them.
const FADES: f64 = 20.0;
/// Where a site's new means differ from the old by more than this multiple of what fading explains, the gains drift.
const DRIFT: f64 = 2.0;
/// That multiple is a mean over so many fades, or one deep fade would pass for drift.
const DRIFT_FADES: f64 = 3.0;

/// Takes every slot's channels of the sites of one [`Air`].
pub struct Meter {
    sites: Vec<SiteMeter>,
    /// Of the present window.
    slots: f64,
    samples: f64,
}

struct SiteMeter {
    antennas: usize,
    /// In the last slot, on subcarrier 0.
    previous: Vec<C64>,
    /// Per user.
    links: Vec<Link>,
    /// The mean of that multiple.
    surprise: f64,
}

#[derive(Clone, Copy, Default)]
struct Link {
    /// Sums over the window: ‖h‖², and from slot to slot ‖h − h′‖² and ‖h‖² + ‖h′‖².
    power: f64,
    change: f64,
    level: f64,
    /// The last report, and the fades that it rests on.
    gain: f64,
    fades: f64,
}

impl Meter {
    /// For `sites` of a network with every link.
    pub fn new(network: &Network, sites: &[usize]) -> Self {
        let site = |&k: &usize| SiteMeter {
            antennas: network.sites()[k].antennas,
            previous: Vec::new(),
            surprise: 1.0,
            links: vec![Link::default(); network.layout().users.len()],
        };
        Self { sites: sites.iter().map(site).collect(), slots: 0.0, samples: 0.0 }
    }

    /// Takes the channels of the `subcarrier` that the `air` is tuned to. If they are estimates, `error_variance` gives
    /// that of a site's place and a user antenna.
    pub fn add(
        &mut self,
        network: &Network,
        air: &Air,
        subcarrier: usize,
        error_variance: impl Fn(usize, usize) -> f64,
    ) {
        for (place, (site, channel)) in self.sites.iter_mut().zip(air.channels()).enumerate() {
            let mut previous = site.previous.chunks_exact(site.antennas).filter(|_| subcarrier == 0);
            for (entry, h) in channel.chunks_exact(site.antennas).enumerate() {
                let (link, power) = (&mut site.links[network.owner_of(entry).0], energy(h));
                link.power += power + site.antennas as f64 * error_variance(place, entry);
                if let Some(before) = previous.next() {
                    link.change += h.iter().zip(before).map(|(h, before)| (h - before).norm_sqr()).sum::<f64>();
                    link.level += power + energy(before);
                }
            }
            if subcarrier == 0 {
                channel.clone_into(&mut site.previous);
            }
        }
        (self.slots, self.samples) = (self.slots + f64::from(subcarrier == 0), self.samples + 1.0);
    }

    /// Ends a window. Gives each site's report on every user, or nothing if the window had no channel.
    ///
    /// A slot counts as √(‖h − h′‖²/(‖h‖² + ‖h′‖²)) fades, and at most one, so the speed need not be known. The window's
    /// mean gets the weight of its fades among the last [`FADES`], or more if the site's gains drift.
    pub fn report(&mut self, network: &Network) -> Vec<Vec<i16>> {
        let (slots, samples) = (std::mem::take(&mut self.slots), std::mem::take(&mut self.samples));
        let of_site = |SiteMeter { antennas, links, surprise: usual, .. }: &mut SiteMeter| {
            let window = |(link, user): (&Link, &crate::network::User)| {
                let (antennas, change) = ((*antennas * user.antennas) as f64, link.change / link.level);
                let fades = slots * if change < 1.0 { change.sqrt() } else { 1.0 };
                (link.power / (samples * antennas), fades, antennas * (1.0 + 0.64 * fades))
            };
            let windows = Vec::from_iter(links.iter().zip(&network.layout().users).map(window));
            // The logarithm of a mean of n exponentials has a variance of about 1/n + 1/(2n²).
            let surprise = |(link, &(mean, _, n)): (&Link, &(f64, f64, f64))| {
                (mean / link.gain).ln().powi(2) * n / (1.0 + 0.5 / n)
            };
            let surprises =
                Vec::from_iter(links.iter().zip(&windows).map(surprise).filter(|surprise| surprise.is_finite()));
            if !surprises.is_empty() {
                let fades = windows.iter().map(|window| window.1).sum::<f64>() / windows.len() as f64;
                let mean = surprises.iter().sum::<f64>() / surprises.len() as f64;
                // A jump far beyond any fade counts at once.
                let weight = (fades / DRIFT_FADES).max(1.0 - 2.0 * DRIFT / mean).min(1.0);
                *usual += weight * (mean - *usual);
            }
            let least_weight = 1.0 - DRIFT / *usual;
            let report = |(link, (mean, fades, _)): (&mut Link, (f64, f64, f64))| {
                let earlier = link.fades.min(FADES - fades);
                let weight = if earlier > 0.0 { (fades / (fades + earlier)).max(least_weight) } else { 1.0 };
                let (gain, fades) =
                    (link.gain + weight * (mean - link.gain), if weight > 0.0 { fades / weight } else { earlier });
                *link = Link { gain, fades, ..Link::default() };
                (100.0 * gain.log10()).round() as i16
            };
            links.iter_mut().zip(windows).map(report).collect()
        };
        self.sites.iter_mut().filter(|_| samples > 0.0).map(of_site).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::Scenario;

    /// The root mean square in dB by which each window's reports miss the gains at its middle.
    fn errors_db(scenario: &Scenario, every: usize) -> Vec<f64> {
        let (drop, sites) = (scenario.draw(1).unwrap(), Vec::from_iter(0..26));
        let network = drop.network();
        let mut air = Air::new(network, &sites, sites.iter().map(|&k| drop.source(k, 0))).unwrap();
        let (mut meter, mut gain_db) = (Meter::new(network, &sites), Vec::new());
        let window = |first: usize| {
            for slot in first..first + every {
                air.tune(network, slot, 0);
                meter.add(network, &air, 0, |_, _| 0.0);
                if slot == first + every / 2 {
                    gain_db = (0..260)
                        .map(|link| network.sites()[link / 10].gain_db[link % 10] + air.drift_db(link / 10, link % 10))
                        .collect();
                }
            }
            let reports = meter.report(network).concat();
            (reports.iter().zip(&gain_db).map(|(&tenths, db)| (f64::from(tenths) / 10.0 - db).powi(2)).sum::<f64>()
                / 260.0)
                .sqrt()
        };
        (0..scenario.slots).step_by(every).map(window).collect()
    }

    #[test]
    fn slow_fading_is_averaged_over_many_windows_and_fast_travel_is_followed() {
        let mut scenario = Scenario { slots: 2_000, ..Scenario::default() };
        let still = errors_db(&scenario, 20);
        // Sixteen paths leave a link's own mean 0.5 dB from its gain.
        assert!(still[0] > 2.0 && still[99] < 0.9, "{still:?}");
        (scenario.moving, scenario.speed_kmh) = (1, 120.0);
        assert!(errors_db(&scenario, 200).iter().all(|&db| db < 1.2));
    }
}
