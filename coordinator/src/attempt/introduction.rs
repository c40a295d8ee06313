//! Who the nodes are, and whether they can do the run.

use hcran_common::{Estimator, Invalid, Protocol};
use hcran_files::Outcome;
use hcran_proto::v2::Feature;
use hcran_proto::{Kind, Party};

use super::Attempt;
use crate::failure::Fault;
use crate::link::{Description, Link};
use crate::v1;
use crate::view::View;

const STEP: (Kind, u32) = (Kind::Describe, 0);

impl Attempt<'_> {
    /// Checks that the nodes are the right ones, and puts the links in node order.
    pub(super) async fn introduce(&mut self, outcome: &mut Outcome) -> Result<(), Fault> {
        let describe = async |link: &Link| {
            let description = link.describe(&self.ledger, self.dialer.carries_streams()).await?;
            let index = self.identify(link, &description);
            let index = index.map_err(|error| error.within(format_args!("the node at {}", link.url)))?;
            self.ledger.arrived(Kind::Description, Party::Node(description.node), description.bytes, false);
            Ok((index, description.features))
        };
        let (mut described, pace) = (self.gather(STEP, describe).await?, self.job.pace.of_calls(&self.settings));
        for (link, (index, features)) in self.links.iter_mut().zip(&described) {
            link.pin(self.dialer, (*index, &self.views[*index]), features.is_none(), pace)?;
        }
        self.links.sort_by_key(|link| link.index);
        described.sort_by_key(|(index, _)| *index);
        if let Some([a, b]) = self.links.windows(2).find(|pair| pair[0].node == pair[1].node) {
            let (option, each) = if a.node.pool().is_some() {
                ("‹bbu_pool›", "each pool once")
            } else {
                ("‹mbs›", "each MBS once")
            };
            return Err(Invalid::field(option, format_args!("{} and {}", a.name(), b.name()), each).into());
        }
        self.choose_estimator(&described, outcome);
        self.gather(STEP, async |link: &Link| self.check_able(link, &described[link.index].1).await).await.map(drop)
    }

    /// Its place in node order.
    fn identify(&self, link: &Link<'_>, description: &Description) -> Result<usize, Invalid> {
        let (node, own) = (description.node, &self.file.fingerprint);
        if description.drop_id != own.drop_id {
            let expected = format_args!(
                "{}: its file comes from another drop than the coordinator's, or from a split with other options",
                own.drop_id
            );
            return Err(Invalid::field("drop_id", &description.drop_id, expected));
        }
        let wants_pool = link.node.pool().is_some();
        let index = self.file.network.roster().index_of(node).filter(|_| wants_pool == node.pool().is_some());
        let expected = if wants_pool { "the BBU pool" } else { "an MBS of this network" };
        let index = index.ok_or_else(|| Invalid::field("node", node, expected))?;
        let View { digest, fingerprint, .. } = &self.views[index];
        if description.network != *if description.features.is_some() { digest } else { &fingerprint.network_hash } {
            return Err(Invalid::new(
                "its file and the coordinator's state different networks: one was edited; split the drop again",
            ));
        }
        Ok(index)
    }

    /// The best method predicts unless it is told which estimator to take, or a node cannot.
    fn choose_estimator(&mut self, described: &[(usize, Option<Vec<i32>>)], outcome: &mut Outcome) {
        let is_unable = |(_, features): &&(usize, Option<Vec<i32>>)| match features {
            Some(features) => !features.contains(&Feature::Prediction.into()),
            None => self.dialer.carries_streams(),
        };
        let (asked, usual) = (self.job.settings.estimator, self.job.settings.estimator_in_force());
        let predicts = self.settings.protocol == Protocol::Tracking && usual == Estimator::Predictive;
        let unable = described.iter().find(is_unable).filter(|_| predicts && asked.is_none());
        self.settings.estimator = Some(if predicts && unable.is_none() { usual } else { Estimator::Latest });
        if let Some((index, _)) = unable {
            let warning =
                format!("{} cannot predict, so every node takes the estimator latest", self.links[*index].node);
            outcome.settings.iter_mut().for_each(|recorded| recorded.method.estimator = self.settings.estimator);
            outcome.warnings.extend((!outcome.warnings.contains(&warning)).then_some(warning));
        }
    }

    /// What the node of `view` must be able to do.
    pub(super) fn features(&self, view: &View<'_>) -> Vec<i32> {
        let needed = Feature::needed(&view.network, &self.settings, self.job.realtime, self.job.unscored);
        needed.into_iter().map(Into::into).collect()
    }

    /// A node of `hcran.v1` lists no `features`, and itself refuses a setting that reaches it and that it does not know.
    async fn check_able(&self, link: &Link<'_>, features: &Option<Vec<i32>>) -> Result<(), Fault> {
        let refuse = |cause: &str| Fault::from(Invalid::new(cause).within(link.name()));
        if let Some(features) = features {
            return Feature::require(&self.features(link.view), features).map_err(|status| refuse(status.message()));
        }
        if let Some(option) =
            self.job.unscored.then_some("‹unscored›").or(self.settings.replan_every.map(|_| "‹replan_every›"))
        {
            return Err(refuse(&format!("it speaks only hcran.v1, which cannot carry {option}; upgrade it")));
        }
        let Some(setting) = v1::beyond_method(&self.settings) else { return Ok(()) };
        if link.persist(STEP, 0, |_| v1::hears_metadata(&link.wire)).await? {
            return Ok(());
        }
        Err(refuse(&format!(
            "it speaks only hcran.v1, where {setting} needs the metadata hcran-settings, and it does not get or read \
             that; let it through, or upgrade the node"
        )))
    }
}
