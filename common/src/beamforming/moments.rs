//! What one node knows of its own sites' channels.

use std::ops::Range;

use super::by_pilot::ByPilot;
use super::explicit::Explicit;
use super::matrix::Matrix;
use super::sparse::{Hearer, Sparse};
use super::{energy, inner};
use crate::network::{Network, NodeId};
use crate::pilots::Plan;
use crate::spans::consecutive;
use crate::training::{self, Doubt, Heard};
use crate::{C64, Csi, Invalid, Settings, dense};

/// The channel from site k to user m has the mean ĥₖₘ = sₖₘ·zₖ,πₘ and the covariance vₖₘ·I, or [Vₖₘ](super::explicit).
#[derive(Clone)]
pub(crate) struct SiteMoments {
    pub antennas: usize,
    pub max_power_w: f64,
    /// z as `[pilot][antenna]`.
    pub observed: Vec<C64>,
    /// The links that start here.
    pub links: Vec<usize>,
    /// Its rows of the node's variances.
    pub variance_rows: Range<usize>,
}

impl SiteMoments {
    pub fn direction(&self, pilot: usize) -> &[C64] {
        &self.observed[pilot * self.antennas..][..self.antennas]
    }
}

/// A user and one site that serves it, both counted within the node.
#[derive(Clone)]
pub(crate) struct Link {
    pub site: usize,
    pub user: usize,
    pub pilot: usize,
    /// sₖₘ.
    pub scale: f64,
    /// Where wₖₘ lies in the node's beams, which run user after user and site after site.
    pub span: Range<usize>,
}

/// The second moments of one node. There is no place here for another node's channels.
#[derive(Clone)]
pub(crate) struct Moments {
    /// Under the exact model, where the means reach every user and add in amplitude across sites. Under the paper's,
    /// s is 0 except on a site's own links. Streams always add in amplitude, or no receiver could part them.
    pub by_pilot: Option<ByPilot>,
    /// v as `[site][served user]`: δ where the channel is estimated, α where it is not.
    pub(super) variances: Matrix,
    /// In a sparse network without covariances it holds s and v, and those two have no site.
    pub sparse: Option<Sparse>,
    explicit: Option<Explicit>,
    is_correlated: bool,
    pub pilots: usize,
    /// The number of served users.
    pub users: usize,
    /// The places of the node's own users.
    pub own: Range<usize>,
    pub sites: Vec<SiteMoments>,
    pub links: Vec<Link>,
    /// The links of each own user.
    pub links_of: Vec<Range<usize>>,
    /// What the errors follow from, with the doubts of each site.
    settings: Settings,
    node: NodeId,
    doubts: Vec<Vec<Doubt>>,
}

impl Moments {
    /// `known` is what each of the node's active sites knows.
    pub fn new(
        network: &Network,
        plan: &Plan,
        settings: &Settings,
        node: NodeId,
        known: &[Heard],
    ) -> Result<Self, Invalid> {
        plan.check_model(settings)?;
        let roster = network.roster();
        let (own_sites, own_users) = (roster.sites_of(node), roster.users_of(node));
        Invalid::unless_length("received pilots", known.len(), own_sites.len(), "active site")?;
        for (&k, known) in own_sites.iter().zip(known) {
            let entries = plan.pilots() * network.sites()[k].antennas;
            Invalid::unless_length("received pilots", known.rows.len(), entries, "pilot and antenna")?;
        }
        let is_correlated = settings.csi == Csi::Estimated && own_sites.iter().any(|&k| network.has_covariances(k));
        let is_explicit = is_correlated || network.has_streams();
        is_explicit.then(|| Explicit::check_size(network, node, is_correlated)).transpose()?;
        let (own, users) = (roster.user_places(node), roster.users().len());
        let (pilots, pilot_of): (usize, Vec<usize>) = match is_explicit {
            true => (users, (0..users).collect()),
            false => (plan.pilots(), roster.users().iter().filter_map(|&m| plan.of_user()[m]).collect()),
        };

        let rows =
            consecutive(own_sites.iter().map(|&k| if is_correlated { network.sites()[k].antennas.pow(2) } else { 1 }));
        let site = |(&k, variance_rows): (&usize, _)| {
            let (antennas, max_power_w) = (network.sites()[k].antennas, network.max_power_w(k));
            SiteMoments {
                antennas,
                max_power_w,
                observed: vec![C64::ZERO; pilots * antennas],
                links: Vec::new(),
                variance_rows,
            }
        };
        let mut sites: Vec<SiteMoments> = own_sites.iter().zip(rows).map(site).collect();
        let (mut links, mut links_of) = (Vec::<Link>::new(), Vec::with_capacity(own_users.len()));
        for (user, &m) in own_users.iter().enumerate() {
            let (first, offset) = (links.len(), links.last().map_or(0, |link| link.span.end));
            for (k, span) in network.beam_spans(m) {
                let site = own_sites.partition_point(|&other| other < k);
                sites[site].links.push(links.len());
                let span = offset + span.start..offset + span.end;
                links.push(Link { site, user, pilot: pilot_of[own.start + user], scale: 1.0, span });
            }
            links_of.push(first..links.len());
        }

        let sparse = (network.is_sparse() && !is_explicit).then(Sparse::default);
        let dense_sites = if sparse.is_some() { &[] } else { &sites[..] };
        let is_coherent = settings.knows_every_user() || network.has_streams();
        let by_pilot = is_coherent.then(|| ByPilot::new(pilots, &pilot_of, dense_sites));
        let variances = Matrix::zeros(if is_explicit { 0 } else { dense_sites.len() }, users);
        let (explicit, settings, doubts) = (is_explicit.then(Explicit::default), *settings, Vec::new());
        let mut moments = Self {
            by_pilot,
            variances,
            sparse,
            explicit,
            is_correlated,
            pilots,
            users,
            own,
            sites,
            links,
            links_of,
            settings,
            node,
            doubts,
        };
        moments.find_errors(network, plan, known);
        moments.load(known);
        Ok(moments)
    }

    /// Sets every s and v, for the doubts that the sites have.
    fn find_errors(&mut self, network: &Network, plan: &Plan, known: &[Heard]) {
        self.doubts.resize(known.len(), Vec::new());
        self.doubts.iter_mut().zip(known).for_each(|(doubts, known)| doubts.clone_from(&known.doubts));
        if let Some(explicit) = &mut self.explicit {
            (*explicit, self.variances) =
                Explicit::new(network, plan, &self.settings, (self.node, self.is_correlated), known);
            if let Some(by_pilot) = &mut self.by_pilot {
                (0..known.len()).for_each(|site| by_pilot.set_scales(site, std::iter::repeat(1.0)));
            }
            return;
        }
        self.sparse.iter_mut().for_each(|sparse| *sparse = Sparse::default());
        for (site, (&k, known)) in network.roster().sites_of(self.node).iter().zip(known).enumerate() {
            let errors = training::errors_under(self.settings.csi, network, plan, k, &known.doubts);
            match self.sparse {
                Some(_) => self.push_links(network, plan, site, k, &errors),
                None => self.set_errors(network, site, k, &errors),
            }
        }
    }

    /// Sets s and v of an own `site`, which is site `k` of the network.
    fn set_errors(&mut self, network: &Network, site: usize, k: usize, errors: &training::Errors) {
        let (users, variance) = (network.roster().users(), self.variances.row_mut(site));
        let known = if self.by_pilot.is_some() { &errors.variance } else { network.gains(k) };
        variance.iter_mut().zip(users).for_each(|(variance, &m)| *variance = known[m]);
        for &link in &self.sites[site].links {
            let place = self.own.start + self.links[link].user;
            (self.links[link].scale, variance[place]) = (errors.scale[users[place]], errors.variance[users[place]]);
        }
        if let Some(by_pilot) = &mut self.by_pilot {
            by_pilot.set_scales(site, users.iter().map(|&m| errors.scale[m]));
        }
    }

    /// The same in a sparse network.
    fn push_links(&mut self, network: &Network, plan: &Plan, site: usize, k: usize, errors: &training::Errors) {
        let (roster, by_pilot) = (network.roster(), self.by_pilot.as_ref());
        let hearer = |(link, m): (usize, usize)| {
            let (place, is_served) = (roster.place_of(m), || network.serves(k, m));
            let known = if by_pilot.is_some() || is_served() { &errors.variance } else { network.gains(k) };
            let lane = by_pilot.map_or(0, |by_pilot| by_pilot.pilot_lane(place)) as u16;
            let (scale, variance) = (errors.scale[link], known[link]);
            Hearer { place: place as u32, pilot: plan.of_user()[m].unwrap_or(0) as u16, lane, scale, variance }
        };
        let Some(sparse) = &mut self.sparse else { return };
        sparse.push_site(network.linked(k).enumerate().map(hearer));
        for &link in &self.sites[site].links {
            let own = sparse.find(site, self.own.start + self.links[link].user);
            self.links[link].scale = own.map_or(0.0, |own| own.scale);
        }
    }

    /// Takes in what each site knows in a new slot, in the `network` and under the `plan` that it was made for.
    pub fn observe(&mut self, network: &Network, plan: &Plan, known: &[Heard]) {
        if !self.doubts.iter().eq(known.iter().map(|known| &known.doubts)) {
            self.find_errors(network, plan, known);
        }
        self.load(known);
    }

    fn load(&mut self, known: &[Heard]) {
        match &self.explicit {
            Some(explicit) => explicit.observe(&mut self.sites, known),
            None => {
                self.sites.iter_mut().zip(known).for_each(|(site, known)| site.observed.copy_from_slice(&known.rows))
            }
        }
        self.by_pilot.iter_mut().for_each(|by_pilot| by_pilot.load(&self.sites));
    }

    pub fn is_coherent(&self) -> bool {
        self.by_pilot.is_some()
    }

    /// [`by_pilot`](Self::by_pilot), if it holds the scales.
    pub fn dense_by_pilot(&self) -> Option<&ByPilot> {
        self.by_pilot.as_ref().filter(|_| self.sparse.is_none())
    }

    pub fn is_correlated(&self) -> bool {
        self.is_correlated
    }

    /// The height of the variances.
    pub fn variance_rows(&self) -> usize {
        self.sites.last().map_or(0, |last| last.variance_rows.end)
    }

    /// The length of the node's beams.
    pub fn beam_length(&self) -> usize {
        self.links.last().map_or(0, |link| link.span.end)
    }

    /// Where an own user's beam lies in the node's beams.
    pub fn beam_span(&self, user: usize) -> Range<usize> {
        let links = &self.links_of[user];
        self.links[links.start].span.start..self.links[links.end - 1].span.end
    }

    /// sₖₘ of an own site and a served user, under the exact model.
    pub fn scale(&self, site: usize, place: usize) -> f64 {
        match (&self.sparse, &self.by_pilot) {
            (Some(sparse), _) => sparse.find(site, place).map_or(0.0, |hearer| hearer.scale),
            (None, by_pilot) => by_pilot.as_ref().map_or(0.0, |by_pilot| by_pilot.scale(site, place)),
        }
    }

    /// vₖₘ of an own site and a served user, or with covariances one `row` of Vₖₘ.
    pub fn variance(&self, site: usize, row: usize, place: usize) -> f64 {
        match &self.sparse {
            Some(sparse) => sparse.find(site, place).map_or(0.0, |hearer| hearer.variance),
            None => self.variances.row(self.sites[site].variance_rows.start + row)[place],
        }
    }

    /// Σₘ cₘvₖₘ per row of the variances, for the `prices` of all served users.
    pub fn weigh_variances(&self, prices: &[f64], sums: &mut [f64]) {
        match &self.sparse {
            Some(sparse) => sparse.weigh(prices, sums),
            None => self.variances.multiply(prices, sums),
        }
    }

    /// sₖₘ and zₖ,πₘ for an own site and an own user, as far as the model knows them.
    fn mean(&self, site: usize, user: usize) -> (f64, &[C64]) {
        let links = &self.links[self.links_of[user].clone()];
        let scale = match &self.by_pilot {
            Some(_) => self.scale(site, self.own.start + user),
            None => links.iter().find(|own| own.site == site).map_or(0.0, |own| own.scale),
        };
        (scale, self.sites[site].direction(links[0].pilot))
    }

    /// The sites that serve an own `user`.
    pub fn sites_of(&self, user: usize) -> impl Iterator<Item = usize> + Clone {
        self.links[self.links_of[user].clone()].iter().map(|link| link.site)
    }

    /// The own users, in groups that have the same sites.
    pub fn clusters(&self) -> Vec<Vec<usize>> {
        let mut users = Vec::from_iter(0..self.own.len());
        users.sort_by(|&a, &b| self.sites_of(a).cmp(self.sites_of(b)));
        users.chunk_by(|&a, &b| self.sites_of(a).eq(self.sites_of(b))).map(<[usize]>::to_vec).collect()
    }

    /// Under the exact model, ĝ of the served user in `place` at the sites of an own `user`.
    pub fn stacked(&self, user: usize, place: usize) -> impl Iterator<Item = C64> {
        let pilot = self.by_pilot.as_ref().map_or(0, |by_pilot| by_pilot.pilot_of(place));
        self.sites_of(user).flat_map(move |site| {
            let scale = self.scale(site, place);
            self.sites[site].direction(pilot).iter().map(move |z| z * scale)
        })
    }

    /// Σₘ cₘ‖ĥₖₘ‖² at an own site, for the `prices` of all served users.
    pub fn directed_trace(&self, site: usize, prices: &[f64]) -> f64 {
        let term = |place: usize, scale: f64, pilot: usize| {
            prices[place] * scale * scale * energy(self.sites[site].direction(pilot))
        };
        let links = self.sites[site].links.iter().map(|&link| &self.links[link]);
        match &self.by_pilot {
            Some(by_pilot) => (0..self.users).map(|m| term(m, self.scale(site, m), by_pilot.pilot_of(m))).sum(),
            None => links.map(|link| term(self.own.start + link.user, link.scale, link.pilot)).sum(),
        }
    }

    /// Adds `weight` times the covariance of that channel to an N × N `matrix`.
    pub fn add_error(&self, site: usize, user: usize, weight: f64, matrix: &mut [C64]) {
        let (n, number) = (&self.sites[site].antennas, |row| weight * self.variance(site, row, self.own.start + user));
        if self.is_correlated() {
            matrix.iter_mut().enumerate().for_each(|(at, entry)| *entry += dense::unpacked(number, *n, at / n, at % n));
        } else {
            matrix.iter_mut().step_by(n + 1).for_each(|entry| entry.re += number(0));
        }
    }

    /// Σₖ ĥₖₘᴴwₖᵢ in √W: the known part of what own user m, `at`, receives of the beam of own user i, `from`.
    pub fn amplitude(&self, beams: &[C64], from: usize, at: usize) -> C64 {
        let of_link = |link: &Link| {
            let (scale, direction) = self.mean(link.site, at);
            inner(direction, &beams[link.span.clone()]) * scale
        };
        self.links[self.links_of[from].clone()].iter().map(of_link).sum()
    }
}
