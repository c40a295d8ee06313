//! Sites that are joined through shared users: an independent QCQP, and its beams at given multipliers.

use std::ops::Range;

use super::basis::Basis;
use super::block::{Block, Rows};
use super::dual::Search;
use super::envelope::Envelope;
use super::{Demand, Scratch};
use crate::beams::Moments;
use crate::beams::simd::vectorised;
use crate::network::limits;
use crate::{C64, Invalid};

pub(super) struct PartUser {
    /// The user, counted within the node.
    index: usize,
    /// Its entries of [`Part::seats`].
    seats: Range<usize>,
    pub demand: Demand,
    /// Q = ĝᴴ(F + Λ − κĝĝᴴ)⁻¹ĝ, so that ĝᴴw = b·Q / (1 + κQ).
    pub reach: f64,
}

pub(super) struct Part {
    /// Per site, in breadth-first order. That keeps the Hessian's envelope narrow.
    pub max_power_w: Vec<f64>,
    /// λ, in 1/W.
    pub multipliers: Vec<f64>,
    /// The power of each site at λ.
    pub power_w: Vec<f64>,
    pub users: Vec<PartUser>,
    pub search: Search,
    blocks: Vec<Block>,
    /// Block and seat, user after user.
    seats: Vec<(usize, usize)>,

    /// λ of the problem before the last one; empty before the first.
    earlier: Vec<f64>,
}

/// The connected parts of a node.
pub(super) fn split(moments: &Moments, bases: &[Basis]) -> Result<Vec<Part>, Invalid> {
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
        // Each block as the links of its first seat and its number of seats; each seat as its block and first link.
        let mut groups: Vec<(Range<usize>, usize)> = Vec::with_capacity(sites.len());
        let mut seat_links = Vec::with_capacity(2 * sites.len());
        let mut first_column: Vec<usize> = (0..sites.len()).collect();
        let (mut seats, mut part_users) = (Vec::with_capacity(2 * sites.len()), Vec::with_capacity(users.len()));
        for &index in users {
            let (links, first_seat) = (moments.links_of[index].clone(), seats.len());
            let width = if moments.is_coherent() { links.len() } else { 1 };
            for seat in links.clone().step_by(width).map(|first| first..first + width) {
                let known = groups.iter().rposition(|group| sites_of(&group.0).eq(sites_of(&seat)));
                let block = known.unwrap_or_else(|| {
                    groups.push((seat.clone(), 0));
                    groups.len() - 1
                });
                seats.push((block, groups[block].1));
                seat_links.push((block, seat.start));
                groups[block].1 += 1;
            }
            let lowest = sites_of(&links).map(|site| place_of[site]).min().unwrap_or(0);
            sites_of(&links).for_each(|site| first_column[place_of[site]] = first_column[place_of[site]].min(lowest));
            part_users.push(PartUser { index, seats: first_seat..seats.len(), demand: Demand::default(), reach: 0.0 });
        }

        let mut blocks = Vec::with_capacity(groups.len());
        for (block, (links, _)) in groups.iter().enumerate() {
            let rows = sites_of(links).scan(0, |end, node_site| {
                let start = std::mem::replace(end, *end + bases[node_site].rank);
                Some(Rows { site: place_of[node_site], node_site, span: start..*end })
            });
            let first_links = seat_links.iter().filter(|seat| seat.0 == block).map(|seat| seat.1);
            blocks.push(Block::new(moments, bases, rows.collect(), first_links, &mut reserve)?);
        }
        reserve(Envelope::size(&first_column))?;
        Ok(Self {
            max_power_w: sites.iter().map(|&site| moments.sites[site].max_power_w).collect(),
            multipliers: vec![0.0; sites.len()],
            power_w: vec![0.0; sites.len()],

            search: Search::new(first_column, part_users.len()),
            users: part_users,
            earlier: Vec::new(),
            blocks,
            seats,
        })
    }

    /// Takes in a new problem.
    pub fn assemble(
        &mut self,
        moments: &Moments,
        prices: &[f64],
        diffuse: &[f64],
        demands: &[Demand],
        scratch: &mut Scratch,
    ) {
        for user in &mut self.users {
            user.demand = demands[user.index];
            for &(block, seat) in &self.seats[user.seats.clone()] {
                self.blocks[block].seats[seat].live = user.demand.drive != C64::ZERO;
            }
        }
        vectorised!(|simd| for block in &mut self.blocks {
            block.assemble(simd, moments, prices, diffuse, scratch);
        });
        if self.earlier.is_empty() {
            self.guess_multipliers();
            self.earlier.resize(self.multipliers.len(), 0.0);
        } else {
            self.extrapolate_multipliers();
        }
    }

    /// Once Algorithm 2 has settled, each λ drifts by a steady factor. Following it saves a Newton step.
    fn extrapolate_multipliers(&mut self) {
        for (multiplier, earlier) in self.multipliers.iter_mut().zip(&mut self.earlier) {
            let drift = *multiplier / std::mem::replace(earlier, *multiplier);
            if (0.7..1.3).contains(&drift) {
                *multiplier *= drift;
            }
        }
    }

    /// λₖ = √(Σᵢ |bᵢ|²‖ĝₖᵢ‖² / Pₖ), the answer for F = 0. Algorithm 2 starts very near that.
    fn guess_multipliers(&mut self) {
        for user in &self.users {
            for &(block, seat) in &self.seats[user.seats.clone()] {
                for rows in &self.blocks[block].rows {
                    self.multipliers[rows.site] +=
                        user.demand.drive.norm_sqr() * self.blocks[block].estimate_energy(seat, rows);
                }
            }
        }
        self.multipliers.iter_mut().zip(&self.max_power_w).for_each(|(sum, limit)| *sum = (*sum / limit).sqrt());
    }

    /// Finds the beams and powers at the present multipliers. With `changed`, only that site's has moved.
    pub fn evaluate(&mut self, changed: Option<usize>) {
        vectorised!(|simd| for block in &mut self.blocks {
            if changed.is_none_or(|site| block.rows.iter().any(|rows| rows.site == site)) {
                block.solve(simd, &self.multipliers);
            }
        });
        self.power_w.fill(0.0);
        for user in self.users.iter_mut().filter(|user| user.demand.drive != C64::ZERO) {
            let seats = &self.seats[user.seats.clone()];
            let reach_in = |block: &Block, seat: usize| block.seats[seat].response / block.seats[seat].slack;
            user.reach = seats.iter().fold(0.0, |sum, &(block, seat)| sum + reach_in(&self.blocks[block], seat));
            for &(block, place) in seats {
                // Sherman–Morrison: to this block, the user's other blocks only scale κ and b.
                let block = &mut self.blocks[block];
                let share = match seats.len() {
                    1 => 1.0,
                    _ => (1.0 + user.demand.curvature * (user.reach - reach_in(block, place))).recip(),
                };
                let (seat, curvature) = (&mut block.seats[place], user.demand.curvature * share);
                let scale = (seat.slack + curvature * seat.response).recip();
                (seat.gain, seat.bend) = (user.demand.drive * (share * scale), (seat.included - curvature) * scale);
                let gain = seat.gain.norm_sqr();
                for (rows, energy) in block.rows.iter().zip(block.energies(place)) {
                    self.power_w[rows.site] += gain * energy;
                }
            }
        }
    }

    /// Forms −∂power/∂λ between the sites that are not held.
    pub fn form_hessian(&mut self) {
        let Search { hessian, held, .. } = &mut self.search;
        hessian.clear();
        vectorised!(|simd| for block in &mut self.blocks {
            block.add_curvature(simd, held, hessian);
        });
        // Between two blocks of one user only its own κĝĝᴴ couples. Such blocks have one site each.
        for user in self.users.iter().filter(|user| user.seats.len() > 1 && user.demand.drive != C64::ZERO) {
            let Demand { curvature, drive } = user.demand;
            let damping = (1.0 + curvature * user.reach).recip();
            let weight = -2.0 * (curvature * damping) * (drive * damping).norm_sqr();
            let slope = |&(block, seat): &(usize, usize)| {
                let block: &Block = &self.blocks[block];
                (block.rows[0].site, block.energies(seat)[0] / block.seats[seat].slack.powi(2))
            };
            let seats = &self.seats[user.seats.clone()];
            for (place, (k, slope_k)) in seats.iter().map(slope).enumerate() {
                for (l, slope_l) in seats[..place].iter().map(slope).filter(|&(l, _)| !held[k] && !held[l]) {
                    hessian.add(k, l, weight * slope_k * slope_l);
                }
            }
        }
    }

    /// Writes the part's beams, scaled down at any site that is over its limit.
    #[inline(always)]
    pub fn write_beams(&self, moments: &Moments, bases: &[Basis], beams: &mut [C64]) {
        for block in &self.blocks {
            for (offset, rows) in block.rows.iter().enumerate() {
                let (power_w, limit_w) = (self.power_w[rows.site], self.max_power_w[rows.site]);
                let back_off = if power_w > limit_w { (limit_w / power_w).sqrt() } else { 1.0 };
                for (place, seat) in block.seats.iter().enumerate() {
                    let gain = if seat.live { seat.gain * back_off } else { C64::ZERO };
                    let weights = &mut beams[moments.links[seat.link + offset].span.clone()];
                    bases[rows.node_site].expand(gain, block.solution(place, rows), weights);
                }
            }
        }
    }
}
