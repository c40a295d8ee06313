//! Whether the gains of a series drift, as those of users who travel do.

use hcran_common::network::NetworkDrop;

/// Fewer slots are realisations, and no drive.
const FEWEST_SLOTS: usize = 12;
/// The links that count: those within this of their user's best, at the start or at the end.
const STRONG_DB: f64 = 10.0;

/// A warning, if a quarter of the strong links change from the first third of the slots to the last by more than fading would.
pub(super) fn doubt(drop: &NetworkDrop) -> Option<String> {
    let (network, timeline) = (drop.network(), drop.network().timeline());
    let designs = (timeline.slots >= FEWEST_SLOTS).then_some(timeline.slots / 3 * timeline.subcarriers)?;
    let ends_db = |k: usize, m: usize| {
        let (antennas, entries) = (network.sites()[k].antennas, network.antennas_of(m));
        let channels = drop.series(k)?.chunks_exact(network.users().len() * antennas);
        let powers = channels.map(|channel| {
            channel[entries.start * antennas..entries.end * antennas].iter().map(|h| h.norm_sqr()).sum::<f64>()
        });
        let sums: [f64; 2] = [powers.clone().take(designs).sum(), powers.rev().take(designs).sum()];
        // The mean of few antennas that fade slowly is itself far from its gain.
        let fading_db = 4.0 + 8.0 / ((antennas * entries.len()) as f64).sqrt();
        Some((sums.map(|sum| 10.0 * (sum / antennas as f64).log10()), fading_db))
    };
    let mut changes_db = Vec::new();
    for m in 0..network.layout().users.len() {
        let links = Vec::from_iter((0..network.sites().len()).filter_map(|k| ends_db(k, m)));
        let best_db = [0, 1].map(|end| links.iter().map(|(db, _)| db[end]).fold(f64::MIN, f64::max));
        let strong = links.iter().filter(|(db, _)| (0..2).any(|end| db[end] >= best_db[end] - STRONG_DB));
        changes_db.extend(strong.map(|&([first, last], fading_db)| ((last - first).abs(), fading_db)));
    }
    let drifting = changes_db.iter().filter(|(change_db, fading_db)| change_db > fading_db).count();
    (drifting > 0 && 4 * drifting > changes_db.len()).then(|| {
        format!(
            "the gains drift: {drifting} of {} strong links end far from where they began. The drop has their means over all \
             slots, and clusters from those; solve it with ‹replan_every› to follow them",
            changes_db.len()
        )
    })
}
