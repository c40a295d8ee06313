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
    /// H as `[antenna][user]`, G per site, and the diagonals of those.
    estimates: Vec<Quad<N>>,
    grams: Vec<Quad<N>>,
    strengths: Vec<Reals<N>>,
    /// Scratch space: a matrix, two of its columns, and its diagonal.
    matrix: Vec<Quad<N>>,
    columns: Vec<Quad<N>>,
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

/// A ← A + Σ weight·xxᴴ. With two terms at a time, each entry is read and written half as often.
#[inline(always)]
fn add_outer_products<const N: usize>(
    simd: impl Simd<N>,
    mut matrix: &mut [Quad<N>],
    weights: [Reals<N>; 2],
    [x, y]: [&[Quad<N>]; 2],
) {
    for (i, (x_i, y_i)) in x.iter().zip(y).enumerate() {
        let (x_i, y_i) = (x_i.times(simd, weights[0].0), y_i.times(simd, weights[1].0));
        for (entry, (x_j, y_j)) in matrix.split_off_mut(..=i).unwrap_or_default().iter_mut().zip(x.iter().zip(y)) {
            *entry = entry.plus_inner(simd, x_j, &x_i).plus_inner(simd, y_j, &y_i);
        }
    }
}

/// Writes column k of a Hermitian matrix, as `read` gives each of its entries.
#[inline(always)]
fn read_column<const N: usize>(
    simd: impl Simd<N>,
    matrix: &mut [Quad<N>],
    k: usize,
    column: &mut [Quad<N>],
    read: impl Fn(&mut Quad<N>) -> Quad<N>,
) {
    let ((above, below), mut at) = (column.split_at_mut(k), row(k) + k);
    for (to, entry) in above.iter_mut().zip(&mut matrix[row(k)..]) {
        *to = read(entry).conjugate(simd);
    }
    for (i, to) in (k..).zip(below) {
        *to = read(&mut matrix[at]);
        at += i + 1;
    }
}

/// A ← −A⁻¹ for an even size, by Gauss–Jordan sweeps. `columns` is room for two.
///
/// Sweep k clears row and column k, and subtracts xxᴴ/pivot, where x is that column with −1 in the pivot's place.
#[inline(always)]
fn invert<const N: usize>(simd: impl Simd<N>, matrix: &mut [Quad<N>], columns: &mut [Quad<N>]) {
    let (x, y) = columns.split_at_mut(columns.len() / 2);
    let weight = |pivot: &mut Quad<N>| {
        Reals::from(-1.0) / Reals(std::mem::replace(pivot, Quad { re: [-1.0; N], im: [0.0; N] }).re)
    };
    for k in (0..x.len()).step_by(2) {
        read_column(simd, matrix, k, x, std::mem::take);
        read_column(simd, matrix, k + 1, y, std::mem::take);
        // The first sweep's part in the second column comes at once, and the rest together with the second sweep.
        let first = weight(&mut x[k]);
        let share = x[k + 1].times(simd, first.0);
        for (y, x) in y.iter_mut().zip(&*x) {
            *y = y.plus_inner(simd, &share, x);
        }
        x[k + 1] = Quad::default();
        let second = weight(&mut y[k + 1]);
        add_outer_products(simd, matrix, [first, second], [x, y]);
    }
}

impl<const N: usize> Space<N> {
    pub fn new(node: &Wideband<'_>) -> Self {
        let (users, width, own) = (node.users, node.users.next_multiple_of(2), node.own.len());
        let quads = |count: usize| vec![Quad::default(); count];
        Self {
            estimates: quads(node.rows.last().map_or(0, |last| last.end) * width),
            grams: quads(node.rows.len() * row(width)),
            strengths: vec![Reals::ZERO; node.rows.len() * users],
            matrix: quads(row(width)),
            columns: quads(2 * width),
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
            let heard = known.map(|known| &known[site].rows[..node.moments.pilots * rows.len()]);
            for (m, (pilot, &scale)) in node.pilots.iter().zip(&node.scales[site * self.users..]).enumerate() {
                let (mut z, own) = (heard, pilot * rows.len()..(pilot + 1) * rows.len());
                for z in &mut z {
                    *z = &z[own.clone()];
                }
                for n in 0..own.len() {
                    estimates[n * width + m] = Quad::from_fn(|lane| z[lane][n]).scaled(simd, scale);
                }
            }
            gram.fill(Quad::default());
            for batch in estimates.chunks(CACHED_ROWS * width) {
                add_gram(simd, batch.as_chunks().0, width / 2, gram);
            }
            for (m, strength) in self.strengths[site * self.users..][..self.users].iter_mut().enumerate() {
                *strength = Reals(gram[row(m) + m].re);
            }
        }
    }

    /// ‖ĥₖₘ‖² per user.
    #[inline(always)]
    pub fn strengths(&self, site: usize) -> &[Reals<N>] {
        &self.strengths[site * self.users..][..self.users]
    }

    /// x of an own user.
    #[inline(always)]
    pub fn combination(&self, user: usize) -> &[Quad<N>] {
        &self.combinations[user * self.users..][..self.users]
    }

    /// Finds x and Q of the members of a `cluster`, from 1/d per site and 1/c per user.
    #[inline(always)]
    pub fn solve(&mut self, simd: impl Simd<N>, node: &Wideband<'_>, cluster: &Cluster, inverses_w: [&[Reals<N>]; 2]) {
        let ([of_site, of_user], matrix) = (inverses_w, &mut self.matrix[..]);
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
        for padding in self.users..self.width {
            matrix[row(padding) + padding].re = [1.0; N];
        }
        invert(simd, matrix, &mut self.columns);
        for (m, diagonal) in self.diagonal.iter().enumerate() {
            let condition = Reals(matrix[row(m) + m].re) * *diagonal * -1.0;
            self.doubt += Reals::from(1.0) - condition.exceeds(0.5) + condition.exceeds(WORST_CONDITION);
        }
        for &member in &cluster.members {
            let (i, x) = (node.own.start + member, &mut self.combinations[member * self.users..][..self.users]);
            read_column(simd, matrix, i, x, |entry| *entry);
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
        for pair in cluster.members.chunks(2) {
            // A last, single member comes twice.
            let (a, b, share) = (pair[0], pair[pair.len() - 1], pair.len() as f64);
            let [x, y] = [a, b].map(|member| &self.combinations[member * self.users..][..self.users]);
            add_outer_products(simd, &mut self.matrix, [p[a] * share, p[b] * share], [x, y]);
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
        let (mut x, mut links, mut firsts) = ([&self.combinations[..users]; MEMBERS], [0; MEMBERS], [0; MEMBERS]);
        for i in 0..MEMBERS {
            x[i] = &self.combinations[members[i] * users..][..users];
            links[i] = node.moments.links_of[members[i]].start + place;
            firsts[i] = node.moments.links[links[i]].span.start;
        }
        let directions = &mut self.directions[..];
        for (n, h) in
            self.estimates[rows.start * self.width..rows.end * self.width].chunks_exact(self.width).enumerate()
        {
            let (mut sums, h) = ([Quad::default(); MEMBERS], &h[..users]);
            for m in 0..users {
                for i in 0..MEMBERS {
                    sums[i] = sums[i].plus_product(simd, &h[m], &x[i][m]);
                }
            }
            for i in 0..MEMBERS {
                let weight = sums[i].times(simd, inverse_w.0);
                energies[i] += Reals(weight.real_inner(simd, &weight));
                directions[firsts[i] + n] = weight;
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
