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

/// Calls `$regular` with the numbers of sites and bands as constants, if the cluster is one small site or a few of one
/// band each. Its loops then unroll, and its vectors stay in registers.
macro_rules! by_shape {
    ($cluster:ident, $frame:ident, $regular:ident($($argument:expr),+), $general:expr) => {
        match ($frame.rows.len(), $frame.bands()) {
            (1, 1) => $cluster.$regular::<1, 1>($($argument),+),
            (1, 2) => $cluster.$regular::<1, 2>($($argument),+),
            (2, 2) if $cluster.is_aligned => $cluster.$regular::<2, 2>($($argument),+),
            (3, 3) if $cluster.is_aligned => $cluster.$regular::<3, 3>($($argument),+),
            _ => $general,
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
        let price = |place: usize| if place == first.place { first.own_price } else { prices.of_user[place] };
        scratch.prices.as_flattened_mut().get_mut(lane).into_iter().for_each(|own| *own = first.own_price);
        if !self.is_aligned {
            self.matrix.fill(Tile::default());
        }
        let mut weighed = [usize::MAX; 2];
        for (p, of_k) in self.pieces.iter().enumerate().take_while(|_| !is_cut_short(frame.dimension, watcher)) {
            for (q, of_l) in self.pieces[..=p].iter().enumerate() {
                let sites = [frame.rows[of_k.place].node_site, frame.rows[of_l.place].node_site];
                if std::mem::replace(&mut weighed, sites) != sites {
                    match &moments.sparse {
                        Some(sparse) => sparse.sum_weights(price, sites, scratch.weights.as_flattened_mut()),
                        None => by_pilot.sum_weights(simd, &scratch.prices, sites, &mut scratch.weights),
                    }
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
        scratch.prices.as_flattened_mut().get_mut(lane).into_iter().for_each(|own| *own = prices.of_user[first.place]);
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
        by_shape!(
            self,
            frame,
            solve_regular(simd, frame, multipliers),
            self.solve_any(simd, frame, multipliers, watcher)
        )
    }

    #[inline(always)]
    fn solve_any(&mut self, simd: impl Simd, frame: &mut Frame, multipliers: &[f64], watcher: &dyn Watcher) {
        let (bands, sites) = (frame.bands(), frame.rows.len());
        self.factor.bands[bands - 1].shift = simd.splat(1.0);
        for Piece { place, band, mask } in &self.pieces {
            let (shift, own) =
                (&mut self.factor.bands[*band].shift, self.isotropic[*place] + multipliers[frame.rows[*place].site]);
            *shift = [0, 1, 2, 3].map(|lane| if mask[lane] > 0.0 { own } else { shift[lane] });
        }
        self.factor.compute(simd, bands, &self.matrix, watcher);
        for (index, member) in frame.members.iter_mut().enumerate() {
            if member.active && !is_cut_short(frame.dimension, watcher) {
                let y = &mut frame.solutions[index * bands..][..bands];
                y.copy_from_slice(&self.estimates[index * bands..][..bands]);
                self.factor.forward(simd, 0, y);
                member.set_gain(total(self.factor.backward(simd, y)));
                super::sum_energies(simd, &self.pieces, y, &mut frame.energies[index * sites..][..sites]);
            }
        }
    }

    #[inline(always)]
    fn solve_regular<const SITES: usize, const BANDS: usize>(
        &mut self,
        simd: impl Simd,
        frame: &mut Frame,
        multipliers: &[f64],
    ) {
        let (rows, isotropic, bands) =
            (&frame.rows[..SITES], &self.isotropic[..SITES], &mut self.factor.bands[..BANDS]);
        for band in 0..BANDS {
            bands[band].shift = simd.splat(isotropic[band % SITES] + multipliers[rows[band % SITES].site]);
        }
        self.factor.compute(simd, BANDS, &self.matrix, &());
        let vectors = self.estimates.as_chunks::<BANDS>().0.iter().zip(frame.solutions.as_chunks_mut::<BANDS>().0);
        for ((member, energies), (estimate, solution)) in
            frame.members.iter_mut().zip(frame.energies.as_chunks_mut::<SITES>().0).zip(vectors)
        {
            let (mut y, mut squares) = (*estimate, [simd.splat(-0.0); SITES]);
            self.factor.forward(simd, 0, &mut y);
            member.set_gain(total(self.factor.backward(simd, &mut y)));
            for band in 0..BANDS {
                squares[band % SITES] = simd.add(squares[band % SITES], y[band].real_inner(simd, &y[band]));
            }
            (*solution, *energies) = (y, squares.map(total));
        }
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
        by_shape!(
            self,
            frame,
            add_regular_hessian(simd, frame, fixed, hessian),
            self.add_any_hessian(simd, frame, fixed, hessian, watcher)
        )
    }

    #[inline(always)]
    fn add_any_hessian(
        &mut self,
        simd: impl Simd,
        frame: &Frame,
        fixed: &[bool],
        hessian: &mut Hessian,
        watcher: &dyn Watcher,
    ) {
        let (bands, x) = (frame.bands(), &mut self.scratch[..]);
        for (index, member) in frame.members.iter().enumerate().filter(|(_, member)| member.active) {
            let (y, energies) = (&frame.solutions[index * bands..][..bands], frame.energies(index));
            x.fill(Quad::default());
            for piece in &self.pieces {
                x[piece.place * bands + piece.band] = y[piece.band].times(simd, piece.mask);
            }
            for (k, rows) in frame.rows.iter().enumerate() {
                if fixed[rows.site] || is_cut_short(frame.dimension, watcher) {
                    continue;
                }
                let first = rows.span.start / LANES;
                self.factor.forward(simd, first, &mut x[k * bands..][..bands]);
                for (l, other) in frame.rows[..=k].iter().enumerate().filter(|(_, other)| !fixed[other.site]) {
                    let product = self.factor.inner(simd, first, &x[k * bands..][..bands], &x[l * bands..][..bands]);
                    hessian.add(rows.site, other.site, member.slope(product, energies[k] * energies[l]));
                }
            }
        }
    }

    #[inline(always)]
    fn add_regular_hessian<const SITES: usize, const BANDS: usize>(
        &self,
        simd: impl Simd,
        frame: &Frame,
        fixed: &[bool],
        hessian: &mut Hessian,
    ) {
        let (rows, mut sums) = (&frame.rows[..SITES], [[0.0; SITES]; SITES]);
        let vectors = frame.solutions.as_chunks::<BANDS>().0.iter().zip(frame.energies.as_chunks::<SITES>().0);
        for (member, (y, energies)) in frame.members.iter().zip(vectors).filter(|(member, _)| member.active) {
            let mut x = [[Quad::default(); BANDS]; SITES];
            for band in 0..BANDS {
                x[band % SITES][band] = y[band];
            }
            for k in 0..SITES {
                self.factor.forward(simd, k, &mut x[k]);
                for l in 0..k + 1 {
                    sums[k][l] += member.slope(self.factor.inner(simd, k, &x[k], &x[l]), energies[k] * energies[l]);
                }
            }
        }
        for k in 0..SITES {
            for l in 0..k + 1 {
                if !fixed[rows[k].site] && !fixed[rows[l].site] {
                    hessian.add(rows[k].site, rows[l].site, sums[k][l]);
                }
            }
        }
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
