//! A block of the exact model that has many more antennas than the network has users.
//!
//! With the estimates of all M users as the columns of G, A + Λ = D + GCGᴴ for a diagonal D and the prices C. By
//! Woodbury, all follows from the M × M matrix K = C⁻¹ + GᴴD⁻¹G:
//!
//! y = D⁻¹Gx and s = xᵢ, where x = K⁻¹eᵢ/cᵢ; and (A + Λ)⁻¹ = D⁻¹ − D⁻¹GK⁻¹GᴴD⁻¹.
//!
//! GᴴD⁻¹G is a weighted sum of the sites' own Gram matrices, which λ does not change. s does not cancel, and the block's part of the Hessian is a diagonal less terms of rank one.

use super::{Frame, Piece, Prices, Rows, floor, sum_energies};
use crate::Watcher;
use crate::beamforming::qcqp::basis::Basis;
use crate::beamforming::qcqp::hermitian::is_cut_short;
use crate::beamforming::qcqp::hessian::{Hessian, LowRank};
use crate::beamforming::qcqp::tiles::{self, Factor, Tile, place};
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::{LANES, Lanes, Simd, vectorised};
use crate::beamforming::{Moments, energy};

/// A price of 0 has no inverse. This one is nothing beside any other, in 1/W.
const LEAST_PRICE: f64 = 1e-150;

/// GₖᴴGₖ of one site, which all wide blocks that have the site share. It is empty if there is none.
#[derive(Default)]
pub(in crate::beamforming::qcqp) struct Gram {
    tiles: Vec<Tile>,
    pub is_current: bool,
}

pub(super) struct Wide {
    pieces: Vec<Piece>,
    users: usize,
    /// Gᴴ as `[band of users][band of rows]`.
    adjoint: Vec<Tile>,
    /// ‖ĝₖₘ‖² as `[site][user]`.
    strengths: Vec<f64>,
    /// D without Λ per site, and D⁻¹ per row.
    isotropic: Vec<f64>,
    inverses: Vec<Lanes>,
    /// GᴴD⁻¹G, and the factor of K.
    matrix: Vec<Tile>,
    factor: Factor,
    /// Scratch space: a vector over the users.
    x: Vec<Quad>,
    /// Of its terms in the Hessian.
    index: usize,
}

impl Wide {
    pub fn new(frame: &Frame, users: usize) -> Self {
        let (bands, user_bands) = (frame.bands(), users.div_ceil(LANES));
        Self {
            pieces: frame.pieces(),
            users,
            adjoint: vec![Tile::default(); user_bands * bands],
            strengths: vec![0.0; frame.rows.len() * users],
            isotropic: vec![0.0; frame.rows.len()],
            inverses: vec![[0.0; LANES]; bands],
            matrix: vec![Tile::default(); place(user_bands, 0)],
            factor: Factor::new(user_bands),
            x: vec![Quad::default(); user_bands],
            index: 0,
        }
    }

    pub fn users(&self) -> usize {
        self.users
    }

    /// Each member has the real and the imaginary parts of a vector over the users, and its correction.
    pub fn low_rank_terms(&mut self, frame: &Frame, index: usize) -> LowRank {
        self.index = index;
        let rank = frame.members.len() * 2 * self.x.len() + frame.members.len().div_ceil(LANES);
        LowRank::new(frame.rows.len(), rank)
    }

    pub fn load_estimates(&mut self, frame: &Frame, moments: &Moments, bases: &[Basis], grams: &mut [Gram]) {
        let Some(by_pilot) = &moments.by_pilot else { return };
        for (rows, strengths) in frame.rows.iter().zip(self.strengths.chunks_exact_mut(self.users)) {
            for (m, strength) in strengths.iter_mut().enumerate() {
                let (scale, direction) =
                    (moments.scale(rows.node_site, m), bases[rows.node_site].direction(by_pilot.pilot_of(m)));
                let tiles = &mut self.adjoint[m / LANES * frame.bands()..];
                rows.span
                    .clone()
                    .zip(direction)
                    .for_each(|(i, z)| tiles[i / LANES][i % LANES].set(m, z.conj() * scale));
                *strength = scale * scale * energy(direction);
            }
        }
        for rows in &frame.rows {
            if !std::mem::replace(&mut grams[rows.site].is_current, true) {
                self.form_gram(rows, &mut grams[rows.site].tiles);
            }
        }
    }

    fn form_gram(&self, rows: &Rows, gram: &mut Vec<Tile>) {
        let column = |users: usize, row: usize| &self.adjoint[users * self.inverses.len() + row / LANES][row % LANES];
        gram.clear();
        gram.resize(self.matrix.len(), Tile::default());
        vectorised!(|simd| for i in 0..self.x.len() {
            for j in 0..=i {
                for row in rows.span.clone() {
                    for (lane, sum) in gram[place(i, j)].iter_mut().enumerate() {
                        *sum = sum.plus_fused(simd, column(j, row).get(lane).conj(), column(i, row));
                    }
                }
            }
        });
    }

    pub fn assemble(&mut self, frame: &mut Frame, moments: &Moments, prices: Prices<'_>) {
        let price = |m: usize| prices.of_user.get(m).map_or(1.0, |price| price.max(LEAST_PRICE));
        frame.members.iter_mut().for_each(|member| member.own_price = price(member.place));
        for (index, band) in self.factor.bands.iter_mut().enumerate() {
            band.shift = std::array::from_fn(|lane| price(index * LANES + lane).recip());
        }
        for ((isotropic, rows), strengths) in
            self.isotropic.iter_mut().zip(&frame.rows).zip(self.strengths.chunks_exact(self.users))
        {
            let trace = strengths.iter().zip(prices.of_user).map(|(strength, price)| strength * price).sum();
            *isotropic = floor(trace, moments.sites[rows.node_site].max_power_w).max(prices.isotropic[rows.node_site]);
        }
    }

    pub fn solve(&mut self, frame: &mut Frame, multipliers: &[f64], grams: &[Gram], watcher: &dyn Watcher) {
        for (rows, isotropic) in frame.rows.iter().zip(&self.isotropic) {
            self.inverses.as_flattened_mut()[rows.span.clone()].fill((isotropic + multipliers[rows.site]).recip());
        }
        vectorised!(|simd| {
            self.form_matrix(simd, frame, grams, watcher);
            self.factor.compute(simd, self.x.len(), &self.matrix, watcher);
            self.solve_members(simd, frame, watcher);
        });
    }

    #[inline(always)]
    fn form_matrix(&mut self, simd: impl Simd, frame: &Frame, grams: &[Gram], watcher: &dyn Watcher) {
        /// Sites that are summed in one pass.
        const STREAMS: usize = 4;
        let length = self.matrix.len() * LANES;
        let matrix = &mut self.matrix.as_flattened_mut()[..length];
        matrix.fill(Quad::default());
        for sites in frame.rows.chunks(STREAMS).take_while(|_| !is_cut_short(self.users, watcher)) {
            // A last, short group reads its last site again, with no weight.
            let grams = [0, 1, 2, 3].map(|i| &grams[sites[i.min(sites.len() - 1)].site].tiles.as_flattened()[..length]);
            let weights =
                [0, 1, 2, 3].map(|i| sites.get(i).map_or(0.0, |rows| self.inverses.as_flattened()[rows.span.start]));
            for entry in 0..length {
                let Quad { mut re, mut im } = matrix[entry];
                for i in 0..STREAMS {
                    re = simd.plus_product(re, simd.splat(weights[i]), grams[i][entry].re);
                    im = simd.plus_product(im, simd.splat(weights[i]), grams[i][entry].im);
                }
                matrix[entry] = Quad { re, im };
            }
        }
    }

    #[inline(always)]
    fn solve_members(&mut self, simd: impl Simd, frame: &mut Frame, watcher: &dyn Watcher) {
        let (bands, sites, x) = (self.inverses.len(), frame.rows.len(), &mut self.x[..]);
        for (index, member) in frame.members.iter_mut().enumerate() {
            if !member.active || is_cut_short(self.users, watcher) {
                continue;
            }
            let (own, y) = (member.place, &mut frame.solutions[index * bands..][..bands]);
            x.fill(Quad::default());
            x[own / LANES].set(own, member.own_price.recip().into());
            self.factor.forward(simd, own / LANES, x);
            self.factor.backward(simd, x);
            let mut signal = Quad::default();
            for (band, y) in y.iter_mut().enumerate() {
                let column = self.adjoint[band..].iter().step_by(bands);
                *y = tiles::sum_adjoints(simd, column.zip(&*x)).times(simd, self.inverses[band]);
                signal = tiles::minus_times(simd, signal, &self.adjoint[own / LANES * bands + band], y);
            }
            (member.gain, member.deflation) =
                ((-signal.get(own).re).max(0.0), x[own / LANES].get(own).re.max(super::LEAST_DEFLATION));
            sum_energies(simd, &self.pieces, y, &mut frame.energies[index * sites..][..sites]);
        }
    }

    /// With LD′Lᴴ = K and vₖ = L⁻¹Gₖᴴyₖ/dₖ, yₖᴴ[(A + Λ)⁻¹]ₖₗyₗ is −vₖᴴD′⁻¹vₗ, and ‖yₖ‖²/dₖ more if l = k.
    pub fn add_hessian(&mut self, frame: &Frame, fixed: &[bool], hessian: &mut Hessian, watcher: &dyn Watcher) {
        let (bands, length) = (self.inverses.len(), 2 * self.x.len());
        hessian.low_rank(self.index).reset(frame.rows.iter().map(|rows| rows.site).filter(|&site| !fixed[site]));
        vectorised!(
            |simd| for (index, member) in frame.members.iter().enumerate().filter(|(_, member)| member.active) {
                let (weight, y) = (2.0 * member.scale.norm_sqr(), &frame.solutions[index * bands..][..bands]);
                let (weights, correction) =
                    (&mut hessian.low_rank(self.index).weights, frame.members.len() * length * LANES + index);
                weights.as_flattened_mut()[correction] = weight * member.correction;
                for (weights, band) in weights[index * length..].chunks_exact_mut(2).zip(&self.factor.bands) {
                    weights.fill(simd.mul(band.inverse, simd.splat(-weight)));
                }
                let of_sites = self.pieces.chunk_by(|a, b| a.place == b.place);
                for (row, pieces) in of_sites.filter(|pieces| !fixed[frame.rows[pieces[0].place].site]).enumerate() {
                    let (place, rows) = (pieces[0].place, &frame.rows[pieces[0].place]);
                    if is_cut_short(self.users, watcher) {
                        continue;
                    }
                    let (inverse, energy) =
                        (self.inverses.as_flattened()[rows.span.start], frame.energies(index)[place]);
                    self.x.fill(Quad::default());
                    for piece in pieces {
                        let own = y[piece.band].times(simd, piece.mask).scaled(simd, inverse);
                        for (x, tile) in self.x.iter_mut().zip(self.adjoint[piece.band..].iter().step_by(bands)) {
                            *x = tiles::minus_times(simd, *x, tile, &own);
                        }
                    }
                    self.factor.forward(simd, 0, &mut self.x);
                    hessian.add(rows.site, rows.site, weight * energy * inverse);
                    let row = hessian.low_rank(self.index).row_mut(row);
                    row.as_flattened_mut()[correction] = energy;
                    for (parts, x) in row[index * length..].chunks_exact_mut(2).zip(&self.x) {
                        (parts[0], parts[1]) = (x.re, x.im);
                    }
                }
            }
        );
        hessian.take_in(self.index);
    }
}
