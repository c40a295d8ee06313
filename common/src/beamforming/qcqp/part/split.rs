//! Finds a node's parts and their blocks.

use std::ops::Range;

use super::{Part, PartUser};
use crate::Invalid;
use crate::beamforming::qcqp::basis::Basis;
use crate::beamforming::qcqp::block::{Block, Gram, Rows};
use crate::beamforming::qcqp::dual::Search;
use crate::beamforming::qcqp::envelope::Envelope;
use crate::beamforming::qcqp::hessian::Hessian;
use crate::beamforming::{Moments, SignalTerms};
use crate::network::limits;
use crate::spans::consecutive;

/// The connected parts of a node, by breadth-first search over sites that share a user.
pub fn split(moments: &Moments, bases: &[Basis]) -> Result<Vec<Part>, Invalid> {
    let (mut place_of, mut user_seen) = (vec![usize::MAX; moments.sites.len()], vec![false; moments.own.len()]);
    let (mut parts, mut entries) = (Vec::with_capacity(moments.own.len()), 0);
    let (mut sites, mut users) = (Vec::new(), Vec::new());
    for root in 0..moments.sites.len() {
        if place_of[root] != usize::MAX {
            continue;
        }
        place_of[root] = 0;
        sites.clear();
        users.clear();
        sites.push(root);
        let mut visited = 0;
        while let Some(&site) = sites.get(visited) {
            visited += 1;
            for user in moments.sites[site].links.iter().map(|&link| moments.links[link].user) {
                if std::mem::replace(&mut user_seen[user], true) {
                    continue;
                }
                users.push(user);
                for link in &moments.links[moments.links_of[user].clone()] {
                    if place_of[link.site] == usize::MAX {
                        place_of[link.site] = sites.len();
                        sites.push(link.site);
                    }
                }
            }
        }
        parts.push(Part::new(moments, bases, &sites, &users, &place_of, &mut entries)?);
    }
    Ok(parts)
}

impl Part {
    /// `entries` counts the node's matrix entries so far, so that too many are refused before they are allocated.
    fn new(
        moments: &Moments,
        bases: &[Basis],
        sites: &[usize],
        users: &[usize],
        place_of: &[usize],
        entries: &mut usize,
    ) -> Result<Self, Invalid> {
        let mut reserve = |more: usize| {
            *entries += more;
            Invalid::unless_within("matrix entries that the clusters need", *entries, 0..=limits::MATRIX_ENTRIES)
        };
        let sites_of = |links: &Range<usize>| moments.links[links.clone()].iter().map(|link| link.site);
        // Each block as its first member's links and its number of members; each member as its block and first link.
        let mut groups: Vec<(Range<usize>, usize)> = Vec::with_capacity(sites.len());
        let mut member_links = Vec::with_capacity(2 * sites.len());
        let (mut memberships, mut part_users) = (Vec::with_capacity(2 * sites.len()), Vec::with_capacity(users.len()));
        for &index in users {
            let (links, first) = (moments.links_of[index].clone(), memberships.len());
            let width = if moments.is_coherent() { links.len() } else { 1 };
            for member in links.clone().step_by(width).map(|link| link..link + width) {
                let known = groups.iter().rposition(|group| sites_of(&group.0).eq(sites_of(&member)));
                let block = known.unwrap_or_else(|| {
                    groups.push((member.clone(), 0));
                    groups.len() - 1
                });
                memberships.push((block, groups[block].1));
                member_links.push((block, member.start));
                groups[block].1 += 1;
            }
            let memberships = first..memberships.len();
            part_users.push(PartUser {
                index,
                memberships,
                terms: SignalTerms::default(),
                gain: 0.0,
                gain_before: 0.0,
            });
        }

        let mut blocks = Vec::with_capacity(groups.len());
        for (block, (links, _)) in groups.iter().enumerate() {
            let spans = sites_of(links).zip(consecutive(sites_of(links).map(|site| bases[site].rank)));
            let rows = spans.map(|(node_site, span)| Rows { site: place_of[node_site], node_site, span });
            let first_links = member_links.iter().filter(|member| member.0 == block).map(|member| member.1);
            blocks.push(Block::new(moments, rows.collect(), first_links, &mut reserve)?);
        }
        let (mut low_ranks, mut is_kept_apart) = (Vec::new(), vec![false; blocks.len()]);
        for (block, is_kept_apart) in blocks.iter_mut().zip(&mut is_kept_apart) {
            let terms = block.low_rank_terms(low_ranks.len());
            low_ranks.extend(terms.inspect(|terms| *is_kept_apart = terms.is_kept_apart()));
        }
        let mut first_column: Vec<usize> = (0..sites.len()).collect();
        for user in part_users.iter().filter(|user| !is_kept_apart[memberships[user.memberships.start].0]) {
            let places = || sites_of(&moments.links_of[user.index]).map(|site| place_of[site]);
            let lowest = places().min().unwrap_or(0);
            places().for_each(|place| first_column[place] = first_column[place].min(lowest));
        }
        reserve(Envelope::size(&first_column))?;
        let grams = if low_ranks.is_empty() { 0 } else { sites.len() };
        reserve(grams * moments.users.pow(2) / 2)?;
        let mut part = Self {
            grams: std::iter::repeat_with(Gram::default).take(grams).collect(),
            sites: sites.to_vec(),
            max_power_w: sites.iter().map(|&site| moments.sites[site].max_power_w).collect(),
            multipliers: vec![0.0; sites.len()],
            power_w: vec![0.0; sites.len()],
            search: Search::new(Hessian::new(&first_column, low_ranks), sites.len()),
            users: part_users,
            earlier: vec![0.0; sites.len()],
            is_warm: false,
            work: 0,
            evaluation_work: blocks.iter().map(Block::work).sum(),
            has_joint_blocks: memberships.len() > users.len(),
            blocks,
            memberships,
        };
        part.load_estimates(moments, bases);
        Ok(part)
    }
}
