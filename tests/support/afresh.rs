//! What moving users would get if everything were planned afresh from their true gains in every slot.

use hcran::{Input, Options, Outcome};
use hcran_common::network::{Air, GivenChannels, Network, NetworkDrop};

/// The share of the realised SE of that which each of `outcomes` has, over every `stride`-th slot. Afresh is the best
/// method with the strongest clusters, on that slot's channels and with no delay.
pub fn shares<const N: usize>(input: &Input, outcomes: [&Outcome; N], stride: usize) -> [f64; N] {
    let (drop, network) = (&input.drop, input.drop.network());
    let sites = Vec::from_iter(0..network.sites().len());
    let mut air = Air::new(network, &sites, sites.iter().map(|&k| drop.source(k, 0))).unwrap();
    let mut options = Options::best();
    (options.settings.clusters, options.draws) = ("strongest".parse().unwrap(), 0);
    let slots = || (stride / 2..network.timeline().slots).step_by(stride);
    let afresh = |slot: usize| {
        air.tune(network, slot, 0);
        let mut layout = network.layout().clone();
        (layout.timeline.slots, layout.motion) = (1, None);
        for (k, site) in layout.sites.iter_mut().enumerate() {
            site.gain_db.iter_mut().enumerate().for_each(|(m, db)| *db += air.drift_db(k, m));
        }
        let given = air.channels().map(|channel| GivenChannels { channel: Some(channel.to_vec()), pilot_noise: None });
        let now = NetworkDrop::new(Network::new(layout).unwrap(), given.collect(), slot as u64).unwrap();
        hcran::solve(&now.into(), &options).unwrap().sum_se_realised.unwrap()
    };
    let afresh: f64 = slots().map(afresh).sum();
    outcomes.map(|outcome| slots().map(|slot| outcome.slots[slot].sum_se_realised.unwrap()).sum::<f64>() / afresh)
}
