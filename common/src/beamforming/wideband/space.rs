//! Beams as combinations of the users' estimates, on N subcarriers at once.
//!
//! Let Hₖ have the estimates of the M users at site k as its columns, and Gₖ = HₖᴴHₖ. For a price cₘ per user and a
//! number dₖ per site, both in 1/W, the best direction of user i is (D + HCHᴴ)⁻¹ĥᵢ on the sites of its cluster. By Woodbury:
//!
//! | Symbol | Meaning |
//! |---|---|
//! | X = (C⁻¹ + Σₖ Gₖ/dₖ)⁻¹ | One inverse serves the whole cluster |
//! | xᵢ = Xeᵢ/Xᵢᵢ | The direction is Hₖxᵢ/dₖ at site k |
//! | Qᵢ = 1/Xᵢᵢ − 1/cᵢ | The amplitude that user i receives of it |
//! | −xᵢₘ/cₘ | The amplitude that another user m receives |
//! | xᵢᴴGₖxᵢ/dₖ² | Its power at site k |
//!
//! A Hermitian matrix is its lower triangle, row after row.

use super::reals::Reals;
use super::{Cluster, Wideband};
use crate::C64;
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::Simd;
use crate::training::Heard;

/// Antennas whose rows of H stay in the nearest cache while a Gram matrix is summed.
const CACHED_ROWS: usize = 16;
/// The weights whose lanes are parted there before they are written out.
const RUN: usize = 64;
/// Beyond this Xᵢᵢ·(X⁻¹)ᵢᵢ, an explicit inverse has lost half its digits.
const WORST_CONDITION: f64 = 1e8;

pub(super) struct Space<const N: usize> {
    /// M, and M made even with a user of no channel.
    users: usize,
    width: usize,
    /// H as `[antenna][user]`, and G per site.
    estimates: Vec<Quad<N>>,
    grams: Vec<Quad<N>>,
    /// Scratch space: a matrix, one of its columns, and its diagonal.
    matrix: Vec<Quad<N>>,
    column: Vec<Quad<N>>,
    diagonal: Vec<Reals<N>>,
    /// x as `[own user][user]`, and Q per own user in W.
    combinations: Vec<Quad<N>>,
    pub gains_w: Vec<Reals<N>>,
    /// Above 0 in the lanes that have gone wrong since they were loaded.
    pub doubt: Reals<N>,
    /// The directions, laid out as the node's beams, and their power on each link.
    directions: Vec<Quad<N>>,
    pub energies: Vec<Reals<N>>,
}

/// Where row i of a Hermitian matrix begins.
#[inline(always)]
fn row(i: usize) -> usize {
    i * (i + 1) / 2
}

/// A ← A + weight·xxᴴ.
#[inline(always)]
fn add_outer_product<const N: usize>(simd: impl Simd<N>, mut matrix: &mut [Quad<N>], weight: Reals<N>, x: &[Quad<N>]) {
    for (i, x_i) in x.iter().enumerate() {
        let (scaled, entries) = (x_i.times(simd, weight.0), matrix.split_off_mut(..=i).unwrap_or_default());
        for (entry, x_j) in entries.iter_mut().zip(x) {
            *entry = entry.plus_inner(simd, x_j, &scaled);
        }
    }
}

/// Column k of a Hermitian matrix.
#[inline(always)]
fn read_column<const N: usize>(simd: impl Simd<N>, matrix: &[Quad<N>], k: usize, column: &mut [Quad<N>]) {
    for (to, entry) in column.iter_mut().zip(&matrix[row(k)..][..k]) {
        *to = entry.conjugate(simd);
    }
    for i in k..column.len() {
        column[i] = matrix[row(i) + k];
    }
}

impl<const N: usize> Space<N> {
    pub fn new(node: &Wideband<'_>) -> Self {
        let (users, width, own) = (node.users, node.users.next_multiple_of(2), node.own.len());
        let quads = |count: usize| vec![Quad::default(); count];
        Self {
            estimates: quads(node.rows.last().map_or(0, |last| last.end) * width),
            grams: quads(node.rows.len() * row(width)),
            matrix: quads(row(width)),
            column: quads(users),
            diagonal: vec![Reals::ZERO; users],
            combinations: quads(own * users),
            gains_w: vec![Reals::ZERO; own],
            doubt: Reals::ZERO,
            directions: quads(node.moments.beam_length()),
            energies: vec![Reals::ZERO; node.moments.links.len()],
            users,
            width,
        }
    }

    /// Takes in what is `known` on N subcarriers, and forms G.
    #[inline(always)]
    pub fn load(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, known: [&[Heard]; N]) {
        let width = self.width;
        self.doubt = Reals::ZERO;
        for (site, (rows, gram)) in node.rows.iter().zip(self.grams.chunks_exact_mut(row(width))).enumerate() {
            let estimates = &mut self.estimates[rows.start * width..rows.end * width];
            for (m, (pilot, &scale)) in node.pilots.iter().zip(&node.scales[site * self.users..]).enumerate() {
                let mut z = [&known[0][site].rows[pilot * rows.len()..][..rows.len()]; N];
                for lane in 1..N {
                    z[lane] = &known[lane][site].rows[pilot * rows.len()..][..rows.len()];
                }
                for n in 0..rows.len() {
                    estimates[n * width + m] = Quad::from_fn(|lane| z[lane][n]).scaled(simd, scale);
                }
            }
            gram.fill(Quad::default());
            for batch in estimates.chunks(CACHED_ROWS * width) {
                add_gram(simd, batch.as_chunks().0, width / 2, gram);
            }
        }
    }

    /// ‖ĥₖₘ‖².
    #[inline(always)]
    pub fn strength(&self, site: usize, user: usize) -> Reals<N> {
        Reals(self.grams[site * row(self.width) + row(user) + user].re)
    }

    /// x of an own user.
    #[inline(always)]
    pub fn combination(&self, user: usize) -> &[Quad<N>] {
        &self.combinations[user * self.users..][..self.users]
    }

    /// Finds x and Q of the members of a `cluster`, from 1/d per site and 1/c per user.
    #[inline(always)]
    pub fn solve(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, cluster: &Cluster, inverses_w: [&[Reals<N>]; 2]) {
        let ([of_site, of_user], matrix) = (inverses_w, &mut self.matrix[..row(self.users)]);
        matrix.fill(Quad::default());
        for &site in &cluster.sites {
            let weight = of_site[site].0;
            for (Quad { re, im }, gram) in matrix.iter_mut().zip(&self.grams[site * row(self.width)..]) {
                (*re, *im) = (simd.plus_product(*re, weight, gram.re), simd.plus_product(*im, weight, gram.im));
            }
        }
        for (m, diagonal) in self.diagonal.iter_mut().enumerate() {
            *diagonal = Reals(matrix[row(m) + m].re) + of_user[m];
            matrix[row(m) + m].re = diagonal.0;
        }
        // Gauss–Jordan sweeps, which leave −X.
        for k in 0..self.users {
            read_column(simd, matrix, k, &mut self.column);
            let inverse = Reals(self.column[k].re).recip();
            add_outer_product(simd, matrix, inverse * -1.0, &self.column);
            for (entry, x) in matrix[row(k)..][..k].iter_mut().zip(&self.column) {
                *entry = x.times(simd, inverse.0).conjugate(simd);
            }
            for (i, x) in self.column.iter().enumerate().skip(k + 1) {
                matrix[row(i) + k] = x.times(simd, inverse.0);
            }
            matrix[row(k) + k] = Quad { re: (inverse * -1.0).0, im: [0.0; N] };
        }
        for (m, diagonal) in self.diagonal.iter().enumerate() {
            let condition = Reals(matrix[row(m) + m].re) * *diagonal * -1.0;
            self.doubt += Reals::from(1.0) - condition.exceeds(0.5) + condition.exceeds(WORST_CONDITION);
        }
        for &member in &cluster.members {
            let (i, x) = (node.own.start + member, &mut self.combinations[member * self.users..][..self.users]);
            read_column(simd, matrix, i, x);
            let inverse = Reals(x[i].re).recip();
            for x in x.iter_mut() {
                *x = x.times(simd, inverse.0);
            }
            self.gains_w[member] = (inverse * -1.0 - of_user[i]).max(0.0);
        }
    }

    /// Adds Σᵢ pᵢ·xᵢᴴGₖxᵢ over the members of a `cluster` to the `sums` of its sites, as tr(Gₖ·Σᵢ pᵢxᵢxᵢᴴ).
    #[inline(always)]
    pub fn add_energies(&mut self, simd: impl Simd<N>, cluster: &Cluster, p: &[Reals<N>], sums: &mut [Reals<N>]) {
        self.matrix.fill(Quad::default());
        for &member in &cluster.members {
            let x = &self.combinations[member * self.users..][..self.users];
            add_outer_product(simd, &mut self.matrix, p[member] * 2.0, x);
        }
        for m in 0..self.users {
            self.matrix[row(m) + m] = self.matrix[row(m) + m].scaled(simd, 0.5);
        }
        for &site in &cluster.sites {
            let (mut even, mut odd) = (Quad::default(), Quad::default());
            for (a, b) in self.matrix.iter().zip(&self.grams[site * row(self.width)..]) {
                let sum =
                    Quad { re: simd.plus_product(even.re, a.re, b.re), im: simd.plus_product(even.im, a.im, b.im) };
                (even, odd) = (odd, sum);
            }
            sums[site] += Reals(even.re) + Reals(even.im) + Reals(odd.re) + Reals(odd.im);
        }
    }

    /// Works out the directions of the members of a `cluster` on its antennas, from 1/d per site.
    #[inline(always)]
    pub fn expand(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, cluster: &Cluster, of_site: &[Reals<N>]) {
        let (fours, rest) = cluster.members.as_chunks::<4>();
        let (twos, ones) = rest.as_chunks::<2>();
        for (place, &site) in cluster.sites.iter().enumerate() {
            for members in fours {
                self.expand_at(simd, node, [place, site], *members, of_site[site]);
            }
            for members in twos {
                self.expand_at(simd, node, [place, site], *members, of_site[site]);
            }
            for member in ones {
                self.expand_at(simd, node, [place, site], [*member], of_site[site]);
            }
        }
    }

    /// The sums of the `members` stay in registers. The `site` has this `place` in their cluster.
    #[inline(always)]
    fn expand_at<const MEMBERS: usize>(
        &mut self,
        simd: impl Simd<N>,
        node: &Wideband<'_>,
        [place, site]: [usize; 2],
        members: [usize; MEMBERS],
        inverse_w: Reals<N>,
    ) {
        let (users, rows, mut energies) = (self.users, &node.rows[site], [Reals::ZERO; MEMBERS]);
        let (mut x, mut links) = ([&self.combinations[..users]; MEMBERS], [0; MEMBERS]);
        for i in 0..MEMBERS {
            x[i] = &self.combinations[members[i] * users..][..users];
            links[i] = node.moments.links_of[members[i]].start + place;
        }
        for (n, h) in
            self.estimates[rows.start * self.width..rows.end * self.width].chunks_exact(self.width).enumerate()
        {
            let mut sums = [Quad::default(); MEMBERS];
            for (m, h) in h[..users].iter().enumerate() {
                for i in 0..MEMBERS {
                    sums[i] = sums[i].plus_product(simd, h, &x[i][m]);
                }
            }
            for i in 0..MEMBERS {
                let weight = sums[i].times(simd, inverse_w.0);
                energies[i] += Reals(weight.real_inner(simd, &weight));
                self.directions[node.moments.links[links[i]].span.start + n] = weight;
            }
        }
        for i in 0..MEMBERS {
            self.energies[links[i]] = energies[i];
        }
    }

    /// The power of each site, if each own user's direction has the power p.
    #[inline(always)]
    pub fn sum_powers(&self, node: &Wideband<'_>, p: &[Reals<N>], power_w: &mut [Reals<N>]) {
        power_w.fill(Reals::ZERO);
        for (link, energy) in node.moments.links.iter().zip(&self.energies) {
            power_w[link.site] += *energy * p[link.user];
        }
    }

    /// The node's beams for those p, on each subcarrier of which there is no doubt.
    #[inline(always)]
    pub fn beams(&self, simd: impl Simd<N>, node: &Wideband<'_>, p: &[Reals<N>]) -> [Option<Vec<C64>>; N] {
        let (mut beams, mut by_lane) =
            ([0; N].map(|_| Vec::with_capacity(self.directions.len())), [[C64::ZERO; RUN]; N]);
        for (user, p) in p.iter().enumerate() {
            let amplitude = p.sqrt().0;
            for weights in self.directions[node.moments.beam_span(user)].chunks(RUN) {
                for (n, weight) in weights.iter().enumerate() {
                    let weight = weight.times(simd, amplitude);
                    for (lane, run) in by_lane.iter_mut().enumerate() {
                        run[n] = weight.get(lane);
                    }
                }
                for (beams, run) in beams.iter_mut().zip(&by_lane) {
                    beams.extend_from_slice(&run[..weights.len()]);
                }
            }
        }
        std::array::from_fn(|lane| (self.doubt.0[lane] == 0.0).then(|| std::mem::take(&mut beams[lane])))
    }
}

/// G ← G + HᴴH, for some rows of H with so many `pairs` of users. Each 2 × 2 block is summed in registers.
#[inline(always)]
fn add_gram<const N: usize>(simd: impl Simd<N>, estimates: &[[Quad<N>; 2]], pairs: usize, gram: &mut [Quad<N>]) {
    for i in 0..pairs {
        let (upper, lower) = gram[row(2 * i)..].split_at_mut(2 * i + 1);
        for j in 0..=i {
            let above = upper.get(2 * j + 1).copied().unwrap_or_default();
            let mut sums = [upper[2 * j], above, lower[2 * j], lower[2 * j + 1]];
            for h in estimates.chunks_exact(pairs) {
                for (at, sum) in sums.iter_mut().enumerate() {
                    *sum = sum.plus_inner(simd, &h[i][at / 2], &h[j][at % 2]);
                }
            }
            (upper[2 * j], lower[2 * j], lower[2 * j + 1]) = (sums[0], sums[2], sums[3]);
            if j < i {
                upper[2 * j + 1] = sums[1];
            }
        }
    }
}
