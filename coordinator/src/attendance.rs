//! How the nodes of a tracking run kept up: the result's `nodes`, and a warning for each kind of loss.

use std::collections::BTreeMap;
use std::time::Duration;

use hcran_common::network::Network;
use hcran_common::rounds::tracking::Cadence;
use hcran_files::{NewsAge, NodeOutcome, Outcome, SlotOutcome};
use hcran_proto::Party;
use hcran_proto::metadata::SilentRrhs;
use serde::{Deserialize, Serialize};

use crate::Job;
use crate::view::View;

/// News is overdue when the next should have come so long ago.
const NEWS_PATIENCE: Duration = Duration::from_millis(250);
/// The RRHs that one warning names.
const MOST_NAMED: usize = 8;

/// How one node fared in a slot that it designed.
#[doc(hidden)]
#[derive(Serialize, Deserialize)]
pub struct NodeSlot {
    pub(crate) late: bool,
    pub(crate) work_us: f32,
    /// As in its report.
    pub(crate) news_age: Vec<i32>,
    pub(crate) silent_rrhs: SilentRrhs,
}

/// The counts over the slots so far.
#[doc(hidden)]
#[derive(Clone, Serialize, Deserialize)]
pub struct Attendance {
    /// Until they are written, each node is among its own peers.
    nodes: Vec<NodeOutcome>,
    realtime: bool,
    /// In slots: older news is overdue.
    oldest_news: usize,
}

impl Attendance {
    pub(crate) fn new(network: &Network, views: &[View<'_>], job: &Job) -> Self {
        let of_view = |view: &View<'_>| {
            let (mut node, peers) = (NodeOutcome::default(), view.network.roster().nodes());
            (node.node, node.news) = (view.node.to_string(), vec![NewsAge::default(); peers.len()]);
            node.news.iter_mut().zip(peers).for_each(|(news, peer)| news.peer = peer.to_string());
            node
        };
        let usual_age = Cadence::new(network, &job.settings, job.pace.delay()).longest_lead();
        let oldest_news = usual_age.saturating_add(network.timeline().slots_in(NEWS_PATIENCE));
        Self { nodes: views.iter().map(of_view).collect(), realtime: job.realtime, oldest_news }
    }

    /// Counts the next slot, which the nodes with `None` missed. Returns its row, as yet with no SE.
    pub fn add(&mut self, slot: &[Option<NodeSlot>]) -> SlotOutcome {
        let mut row = SlotOutcome::default();
        row.late = self.realtime.then(|| slot.iter().any(|node| node.as_ref().is_none_or(|node| node.late)));
        for (node, fared) in self.nodes.iter_mut().zip(slot) {
            let Some(NodeSlot { late, work_us, news_age, silent_rrhs }) = fared else {
                node.missed_slots += 1;
                continue;
            };
            node.slots += 1;
            node.late_slots += usize::from(*late);
            node.slot_us.add((*work_us).into());
            for (news, &age) in
                node.news.iter_mut().zip(news_age).filter(|(news, age)| news.peer != node.node && **age >= -1)
            {
                let age = usize::try_from(age).ok();
                age.iter().for_each(|&age| news.age_slots.add(age as f64));
                news.overdue_slots += usize::from(age.unwrap_or(node.slots + node.missed_slots) > self.oldest_news);
            }
            silent_rrhs.no_pilots.iter().for_each(|&site| *node.missed_pilots.entry(site).or_default() += 1);
            silent_rrhs.no_weights.iter().for_each(|&site| *node.undelivered_weights.entry(site).or_default() += 1);
            row.silent_rrhs += silent_rrhs.sites().count();
        }
        row
    }

    pub(crate) fn has_missed_slots(&self) -> bool {
        self.nodes.iter().any(|node| node.missed_slots > 0)
    }

    pub fn write(mut self, outcome: &mut Outcome) {
        for node in &mut self.nodes {
            node.news.retain(|news| news.age_slots.count + news.overdue_slots > 0);
            outcome.warnings.extend(losses(node).map(|loss| format!("{} {loss}", node.node)));
        }
        outcome.nodes = self.nodes;
    }
}

fn losses(node: &NodeOutcome) -> impl Iterator<Item = String> {
    let NodeOutcome { missed_slots, late_slots, .. } = *node;
    let own = [
        (missed_slots > 0).then(|| format!("missed {missed_slots} slots, and was silent in them")),
        (late_slots > 0).then(|| format!("was late in {late_slots} slots, which kept its earlier weights")),
        listed(&node.missed_pilots).map(|rrhs| format!("got no pilots from RRHs, which were then silent: {rrhs}")),
        listed(&node.undelivered_weights).map(|rrhs| format!("had weights that never reached their RRHs: {rrhs}")),
    ];
    let overdue = node.news.iter().filter(|news| news.overdue_slots > 0);
    let overdue = overdue
        .map(|news| format!("designed {} slots while the news of {} was overdue", news.overdue_slots, news.peer));
    own.into_iter().flatten().chain(overdue)
}

/// Such as `rrh-3 in 40 slots, rrh-7 in 12`, if there is any.
fn listed(slots_of_site: &BTreeMap<usize, usize>) -> Option<String> {
    let mut rrhs = slots_of_site.iter().map(|(&site, slots)| format!("{} in {slots}", Party::Rrh(site)));
    let first = rrhs.next()? + " slots";
    let more = (slots_of_site.len() > MOST_NAMED).then(|| format!("and {} more", slots_of_site.len() - MOST_NAMED));
    Some(Vec::from_iter([first].into_iter().chain(rrhs.take(MOST_NAMED - 1)).chain(more)).join(", "))
}
