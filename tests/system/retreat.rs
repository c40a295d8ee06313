//! The priced protocol's guard. A round loses too seldom to wait for, so these tests tell the referee that it did.

use std::sync::Arc;

use hcran_common::rounds::{Action, Ensemble, Node, Order, Referee, Report, Session, Status};
use hcran_common::{Key, pilots, training};
use hcran_proto::v1::RoundRequest;

use crate::checks::{method, scenario};

/// One round on sessions, with the order taken through its wire form.
fn round_by_messages(sessions: &mut [Session], order: Order) -> Vec<Report> {
    for session in sessions.iter_mut() {
        session.order(RoundRequest::new(1, order).try_into().unwrap()).unwrap();
    }
    while let Some(from) = sessions.iter().position(Session::is_ready) {
        for (to, message) in sessions[from].advance() {
            sessions[to.0].deliver(hcran_common::network::NodeId(from), order.round, message).unwrap();
        }
    }
    sessions.iter().map(|session| session.report().unwrap()).collect()
}

#[test]
fn a_losing_round_is_undone_in_memory_and_by_messages_alike() {
    for (seed, losing) in (0..10).flat_map(|seed| [(seed, 2..=2), (seed, 2..=4), (seed, 3..=100)]) {
        let (drop, settings) = (scenario("cells=2").draw(seed).unwrap(), method("best+rho=1e-5"));
        let (network, plan) =
            (Arc::new(drop.network().clone()), pilots::schedule(drop.network(), &settings, Key(0)).unwrap());
        let session = |id| {
            let observed = training::observe_sites(&drop, &plan, settings.csi, network.roster().sites_of(id)).unwrap();
            Session::new(
                network.clone(),
                settings,
                id,
                Node::new(&network, &plan, &settings, Key(0), id, observed).unwrap(),
            )
        };
        let mut sessions: Vec<Session> = network.roster().nodes().map(session).collect();
        let (mut ensemble, mut referee) =
            (Ensemble::new(&drop, &plan, &settings, Key(0)).unwrap(), Referee::new(&network, &plan, &settings));

        let mut last_prices = Vec::new();
        while let Some(order) = referee.order() {
            let is_audit = matches!(order.action, Action::Start(start) if start > 0);
            assert_eq!(order.action == Action::Retreat, !is_audit && losing.contains(&(order.round - 1)));
            ensemble.open(&order);
            let prices: Vec<f64> = ensemble.nodes().iter().flat_map(Node::prices).copied().collect();
            assert_eq!(
                !is_audit && prices == last_prices,
                order.action == Action::Retreat,
                "only a retreat sets out from the same point"
            );
            last_prices = prices;
            ensemble.design();
            let mut reports = round_by_messages(&mut sessions, order);
            assert_eq!(reports, ensemble.assess());
            reports.iter_mut().filter(|_| losing.contains(&order.round)).for_each(|report| report.utility /= 2.0);
            referee.judge(&reports);
        }

        let best_round = referee.best_round();
        let design =
            referee.conclude(&network, sessions.iter().map(|session| session.share(best_round).unwrap())).unwrap();
        assert_eq!(design.status == Status::Converged, *losing.end() < 100, "exhausted retreats are no convergence");
        assert!(
            (design.sum_se_bound() - design.se_bound.iter().sum::<f64>()).abs() < 1e-9,
            "the beams are those of the trace"
        );
        if *losing.end() == 100 {
            assert_eq!((best_round, design.trace.len()), (2, 7), "it gives up after the most cautious step");
        }
    }
}
