//! A block of the exact model, as an n × n matrix.

use super::{Frame, Piece, Prices, floor};
use crate::beamforming::Moments;
use crate::beamforming::qcqp::Scratch;
use crate::beamforming::qcqp::basis::Basis;
use crate::beamforming::qcqp::hermitian::is_cut_short;
use crate::beamforming::qcqp::hessian::Hessian;
use crate::beamforming::qcqp::tiles::{Factor, Tile, place};
use crate::beamforming::quad::Quad;
use crate::beamforming::simd::{LANES, Simd, total};
use crate::{Watcher, dense};

pub(super) struct Cluster {
    pieces: Vec<Piece>,
    /// Whether each site is one whole band, as an RRH of four antennas is.
    is_aligned: bool,
    /// The part of A that has a direction, and the factor of A + Λ.
    matrix: Vec<Tile>,
    factor: Factor,
    /// Per site: the rest of A's diagonal.
    isotropic: Vec<f64>,
    /// ĝ as `[member][band]`, and z as `[piece][pilot in use]`.
    estimates: Vec<Quad>,
    directions: Vec<Quad>,
    /// `[site][band]`.
    scratch: Vec<Quad>,
}

/// Runs `$body` with the number of `$bands` and `$is_aligned` as constants, for the commonest clusters.
macro_rules! by_shape {
    ($cluster:ident, $frame:ident, |$bands:ident, $is_aligned:ident| $body:expr) => {
        match ($frame.bands(), $cluster.is_aligned) {
            (1, true) => {
                let ($bands, $is_aligned) = (1, true);
                $body
            }
            (2, true) => {
                let ($bands, $is_aligned) = (2, true);
                $body
            }
            (3, true) => {
                let ($bands, $is_aligned) = (3, true);
                $body
            }
            ($bands, _) => {
                let $is_aligned = false;
                $body
            }
        }
    };
}

impl Cluster {
    pub fn new(frame: &Frame, pilots: usize) -> Self {
        let (pieces, bands, quads) = (frame.pieces(), frame.bands(), |count: usize| vec![Quad::default(); count]);
        Self {
            is_aligned: frame.rows.iter().all(|rows| rows.span.len() == LANES),
            matrix: vec![Tile::default(); place(bands, 0)],
            factor: Factor::new(bands),
            isotropic: vec![0.0; frame.rows.len()],
            estimates: quads(frame.solutions.len()),
            directions: quads(pieces.len() * pilots),
            scratch: quads(frame.rows.len() * bands),
            pieces,
        }
    }

    pub fn load_estimates(&mut self, frame: &Frame, moments: &Moments, bases: &[Basis]) {
        for (member, estimate) in self.estimates.chunks_exact_mut(frame.bands()).enumerate() {
            frame.estimate(member, moments, bases).for_each(|(i, entry)| estimate[i / LANES].set(i, entry));
        }
        let pilots = moments.by_pilot.as_ref().map_or(&[][..], |by_pilot| by_pilot.pilots_in_use());
        for (piece, directions) in self.pieces.iter().zip(self.directions.chunks_exact_mut(pilots.len())) {
            let rows = &frame.rows[piece.place];
            let own = rows.span.start.max(piece.band * LANES)..rows.span.end.min((piece.band + 1) * LANES);
            for (quad, &pilot) in directions.iter_mut().zip(pilots) {
                let direction = &bases[rows.node_site].direction(pilot)[own.start - rows.span.start..];
                own.clone().zip(direction).for_each(|(i, &z)| quad.set(i, z));
            }
        }
    }

    /// Between sites k and l, Σₘ cₘĝₘĝₘᴴ is Σ_π (Σ_{m on π} cₘsₖₘsₗₘ)·zₖ,π·zₗ,πᴴ.
    #[inline(always)]
    pub fn assemble(
        &mut self,
        simd: impl Simd,
        frame: &Frame,
        moments: &Moments,
        prices: Prices<'_>,
        scratch: &mut Scratch,
        watcher: &dyn Watcher,
    ) {
        let Some(by_pilot) = &moments.by_pilot else { return };
        let (first, pilots) = (&frame.members[0], by_pilot.pilots_in_use().len());
        let (lane, hidden_price) = (by_pilot.lane(first.place), prices.of_user[first.place] - first.own_price);
        scratch.prices.as_flattened_mut()[lane] = first.own_price;
        if !self.is_aligned {
            self.matrix.fill(Tile::default());
        }
        let mut weighed = [usize::MAX; 2];
        for (p, of_k) in self.pieces.iter().enumerate().take_while(|_| !is_cut_short(frame.dimension, watcher)) {
            for (q, of_l) in self.pieces[..=p].iter().enumerate() {
                let sites = [frame.rows[of_k.place].node_site, frame.rows[of_l.place].node_site];
                if std::mem::replace(&mut weighed, sites) != sites {
                    by_pilot.sum_weights(simd, &scratch.prices, sites, &mut scratch.weights);
                }
                let (z_k, z_l) = (&self.directions[p * pilots..][..pilots], &self.directions[q * pilots..][..pilots]);
                let (weights, tile) =
                    (&scratch.weights.as_flattened()[..pilots], &mut self.matrix[place(of_k.band, of_l.band)]);
                if self.is_aligned {
                    *tile = sum_columns(simd, Tile::default(), 0, weights, z_k, z_l);
                } else if of_l.mask == [1.0; LANES] {
                    *tile = sum_columns(simd, *tile, 0, weights, z_k, z_l);
                } else {
                    for column in (0..LANES).filter(|&column| of_l.mask[column] > 0.0) {
                        [tile[column]] = sum_columns(simd, [tile[column]], column, weights, z_k, z_l);
                    }
                }
            }
        }
        scratch.prices.as_flattened_mut()[lane] = prices.of_user[first.place];
        if moments.is_correlated() {
            self.add_covariances(frame, moments, prices);
        }
        self.isotropic.fill(0.0);
        for Piece { place: site, band, mask } in &self.pieces {
            let ([a, b, c, d], own) = (&self.matrix[place(*band, *band)], &self.estimates[*band]);
            let diagonal = simd.plus_product(
                [a.re[0], b.re[1], c.re[2], d.re[3]],
                simd.splat(hidden_price),
                own.real_inner(simd, own),
            );
            self.isotropic[*site] += total(simd.mul(diagonal, *mask));
        }
        for (trace, rows) in self.isotropic.iter_mut().zip(&frame.rows) {
            let isotropic = if moments.is_correlated() { 0.0 } else { prices.isotropic[rows.node_site] };
            *trace = floor(*trace, moments.sites[rows.node_site].max_power_w).max(isotropic);
        }
    }

    fn add_covariances(&mut self, frame: &Frame, moments: &Moments, prices: Prices<'_>) {
        for rows in &frame.rows {
            let (sum, first) =
                (&prices.isotropic[moments.sites[rows.node_site].variance_rows.clone()], rows.span.start);
            for i in rows.span.clone() {
                for j in first..=i {
                    let quad = &mut self.matrix[place(i / LANES, j / LANES)][j % LANES];
                    quad.set(i, quad.get(i) + dense::unpacked(|at| sum[at], rows.span.len(), i - first, j - first));
                }
            }
        }
    }

    /// With LDLᴴ = A + Λ and x = L⁻¹ĝ: t = xᴴD⁻¹x and y = L⁻ᴴD⁻¹x.
    #[inline(always)]
    pub fn solve(&mut self, simd: impl Simd, frame: &mut Frame, multipliers: &[f64], watcher: &dyn Watcher) {
        by_shape!(self, frame, |bands, is_aligned| {
            let sites = if is_aligned { bands } else { frame.rows.len() };
            let (rows, isotropic, shifts) =
                (&frame.rows[..sites], &self.isotropic[..sites], &mut self.factor.bands[..bands]);
            let shift = |site: usize| isotropic[site] + multipliers[rows[site].site];
            if is_aligned {
                shifts.iter_mut().enumerate().for_each(|(site, band)| band.shift = simd.splat(shift(site)));
            } else {
                shifts[bands - 1].shift = simd.splat(1.0);
                (0..sites).for_each(|site| {
                    rows[site].span.clone().for_each(|i| shifts[i / LANES].shift[i % LANES] = shift(site))
                });
            }
            self.factor.compute(simd, bands, &self.matrix, watcher);
            for (index, member) in frame.members.iter_mut().enumerate() {
                if !member.active || is_cut_short(bands * LANES, watcher) {
                    continue;
                }
                let (y, energies) =
                    (&mut frame.solutions[index * bands..][..bands], &mut frame.energies[index * sites..][..sites]);
                y.copy_from_slice(&self.estimates[index * bands..][..bands]);
                self.factor.forward(simd, 0, y);
                member.set_gain(total(self.factor.backward(simd, y)));
                if is_aligned {
                    energies.iter_mut().zip(&*y).for_each(|(energy, y)| *energy = total(y.real_inner(simd, y)));
                } else {
                    super::sum_energies(simd, &self.pieces, y, energies);
                }
            }
        });
    }

    /// With xₖ = L⁻¹(y on the rows of site k), yₖᴴ[(A + Λ)⁻¹]ₖₗyₗ = xₖᴴD⁻¹xₗ.
    #[inline(always)]
    pub fn add_hessian(
        &mut self,
        simd: impl Simd,
        frame: &Frame,
        fixed: &[bool],
        hessian: &mut Hessian,
        watcher: &dyn Watcher,
    ) {
        by_shape!(self, frame, |bands, is_aligned| {
            let sites = if is_aligned { bands } else { frame.rows.len() };
            let (rows, x, inverses) =
                (&frame.rows[..sites], &mut self.scratch[..sites * bands], &self.factor.bands[..bands]);
            for (index, member) in frame.members.iter().enumerate().filter(|(_, member)| member.active) {
                let (y, energies) =
                    (&frame.solutions[index * bands..][..bands], &frame.energies[index * sites..][..sites]);
                x.fill(Quad::default());
                if is_aligned {
                    (0..sites).for_each(|site| x[site * bands + site] = y[site]);
                } else {
                    for piece in &self.pieces {
                        x[piece.place * bands + piece.band] = y[piece.band].times(simd, piece.mask);
                    }
                }
                for k in 0..sites {
                    if fixed[rows[k].site] || is_cut_short(bands * LANES, watcher) {
                        continue;
                    }
                    let first = if is_aligned { k } else { rows[k].span.start / LANES };
                    self.factor.forward(simd, first, &mut x[k * bands..][..bands]);
                    for l in (0..=k).filter(|&l| !fixed[rows[l].site]) {
                        let mut sum = simd.splat(0.0);
                        for band in first..bands {
                            sum = simd.plus_product(
                                sum,
                                inverses[band].inverse,
                                x[k * bands + band].real_inner(simd, &x[l * bands + band]),
                            );
                        }
                        let of_y = total(sum) + member.correction * energies[k] * energies[l];
                        hessian.add(rows[k].site, rows[l].site, 2.0 * member.scale.norm_sqr() * of_y);
                    }
                }
            }
        });
    }
}

/// Adds the columns from `first` on of Σ weight·z_k·z_lᴴ to `sums`.
#[inline(always)]
fn sum_columns<const COLUMNS: usize>(
    simd: impl Simd,
    mut sums: [Quad; COLUMNS],
    first: usize,
    weights: &[f64],
    z_k: &[Quad],
    z_l: &[Quad],
) -> [Quad; COLUMNS] {
    for ((weight, z_k), z_l) in weights.iter().zip(z_k).zip(z_l) {
        let scaled = z_k.scaled(simd, -weight);
        for (column, sum) in sums.iter_mut().enumerate() {
            *sum = sum.minus_conjugate_fused(simd, z_l.get(first + column), &scaled);
        }
    }
    sums
}
