//! Real nodes, called in `hcran.v2` as another's coordinator or peer would call them.

use futures_util::{StreamExt, stream};
use hcran_common::network::NodeId;
use hcran_common::{Key, Settings, pilots};
use hcran_files::NetworkFile;
use hcran_proto::v2::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::v2::control_service_client::ControlServiceClient;
use hcran_proto::v2::error::Detail;
use hcran_proto::v2::exchange_request::Kind;
use hcran_proto::v2::fronthaul_service_client::FronthaulServiceClient;
use hcran_proto::v2::{Feature, Mismatch, signal};
use hcran_proto::{Credentials, Dialer, GrpcDialer, LARGEST_REQUEST, Line, Role, Wire, v1, v2};
use tonic::{Code, Status};

use crate::checks::assert_same_numbers;
use crate::ledger::total;
use crate::requests::{cluster, start_request};
use crate::support::processes::{Desk, Server};

type Change<T> = fn(&mut T);

fn control(wire: &Wire) -> Line<v2::ControlRequest, v2::ControlResponse> {
    let client = ControlServiceClient::new(wire.clone());
    Line::new(move |calls| {
        let mut client = client.clone();
        async move { client.control(calls).await }
    })
}

/// What a coordinator would send to the MBS to open run 1, and the number of RUEs.
fn start(desk: &Desk, nodes: &[Server; 2]) -> (v2::Start, usize) {
    let NetworkFile { network, fingerprint, .. } = NetworkFile::read(&desk.path("parts/network.json")).unwrap();
    let (node, network_digest) = (Some(NodeId(1).into()), fingerprint.digest(&network));
    let entry = |id: usize| v2::Node { node: Some(NodeId(id).into()), url: nodes[id].url.clone(), only_v1: false };
    let start = v2::Start {
        run_id: 1,
        identity: Some(v2::Identity { node, drop_id: fingerprint.drop_id, network_digest }),
        nodes: vec![entry(0), entry(1)],
        settings: Some(v2::Settings::new(&Settings::default(), Key(0))),
        plan: Some(v2::Plan::new(&network, &pilots::schedule(&network, &Settings::default(), Key(0)).unwrap())),
        timeout_us: 60_000_000,
        ..Default::default()
    };
    (start, network.roster().users_of(NodeId::BBU_POOL).len())
}

fn refusal<T: std::fmt::Debug>(answer: Result<T, Status>) -> (Code, Option<Detail>) {
    let status = answer.unwrap_err();
    (status.code(), v2::Error::from(&status).detail)
}

/// The status with which a stream of these `messages` ends.
async fn exchange(wire: &Wire, messages: Vec<Kind>) -> Code {
    let requests = stream::iter(messages).map(|kind| v2::ExchangeRequest { kind: Some(kind) });
    let ended =
        async { BackhaulServiceClient::new(wire.clone()).exchange(requests).await?.into_inner().message().await };
    ended.await.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test]
async fn wrong_calls_get_a_code_and_a_detail_and_the_stream_goes_on() {
    let desk = Desk::new();
    let (nodes, coordinator) = cluster(&desk, "");
    let (line, (start, _)) =
        (control(&GrpcDialer::new(None).dial(&nodes[1].url, Role::Mbs).unwrap()), start(&desk, &nodes));
    let mismatch = |part: Mismatch| (Code::FailedPrecondition, Some(Detail::Mismatch(part.into())));
    let invalid = (Code::InvalidArgument, None);
    let changes: [(Change<v2::Start>, _); 13] = [
        (|start| start.identity.as_mut().unwrap().drop_id.clear(), mismatch(Mismatch::Drop)),
        (|start| start.identity.as_mut().unwrap().node = None, mismatch(Mismatch::Node)),
        (|start| start.identity.as_mut().unwrap().network_digest.clear(), mismatch(Mismatch::Network)),
        (
            |start| start.features = vec![Feature::Tracking.into(), 999],
            (Code::Unimplemented, Some(Detail::Missing(999))),
        ),
        (|start| start.run_id = 0, invalid),
        (|start| start.settings = None, invalid),
        (|start| start.nodes.reverse(), invalid),
        (|start| start.nodes[0].node = Some(v2::Party { kind: Some(v2::party::Kind::Mbs(u32::MAX)) }), invalid),
        (|start| start.plan.as_mut().unwrap().users.reverse(), invalid),
        (|start| start.plan.as_mut().unwrap().pilots.truncate(1), invalid),
        (|start| start.plan.as_mut().unwrap().first_slot = 1, invalid),
        (|start| start.timeout_us = 0, invalid),
        (|start| start.unscored = true, invalid),
    ];
    for (change, expected) in changes {
        let mut start = start.clone();
        change(&mut start);
        assert_eq!(refusal(line.call(Some(start.clone().into())).await), expected, "{start:?}");
    }
    assert_eq!(refusal(line.call(None).await), (Code::Unimplemented, None));
    assert_eq!(refusal(line.call(Some(v2::Probe { run_id: 1 }.into())).await), (Code::NotFound, None));
    for run_id in 1..=64 {
        line.call(Some(v2::Start { run_id, ..start.clone() }.into())).await.unwrap();
    }
    let full = line.call(Some(v2::Start { run_id: 65, ..start.clone() }.into())).await;
    assert_eq!(refusal(full), (Code::ResourceExhausted, Some(Detail::OpenRuns(64))));
    let late = v2::Round { run_id: 1, round: 5, action: v2::Action::Continue.into(), ..Default::default() };
    assert_eq!(refusal(line.call(Some(late.into())).await), (Code::FailedPrecondition, Some(Detail::CurrentRound(0))));

    let mut large = start.clone();
    large.nodes[0].url = "x".repeat(LARGEST_REQUEST);
    assert_eq!(refusal(line.call(Some(large.into())).await).0, Code::ResourceExhausted);
    line.call(Some(v2::Abandon { run_id: 1 }.into())).await.unwrap();
    assert_same_numbers(&desk.json(&coordinator), &desk.json("solve"));
}

#[tokio::test]
async fn a_wrong_signal_ends_its_stream_and_fails_its_run_alone() {
    let desk = Desk::new();
    let (nodes, coordinator) = cluster(&desk, "");
    let wire = GrpcDialer::new(None).dial(&nodes[1].url, Role::Mbs).unwrap();
    let (line, (start, rues)) = (control(&wire), start(&desk, &nodes));
    let changes: [(Change<v2::Equalisers>, Code); 7] = [
        (|_| (), Code::Ok),
        (|signal| signal.header.as_mut().unwrap().round = 9, Code::Ok),
        (|signal| signal.header.as_mut().unwrap().run_id = 99, Code::InvalidArgument),
        (|signal| signal.header = None, Code::InvalidArgument),
        (|signal| signal.u.truncate(1), Code::InvalidArgument),
        (|signal| signal.f_per_sqrt_w[0] = f64::NAN, Code::InvalidArgument),
        (|signal| signal.u = vec![1.0; LARGEST_REQUEST / 8], Code::ResourceExhausted),
    ];
    assert_eq!(exchange(&wire, vec![Kind::Signal(v2::Signal::default())]).await, Code::InvalidArgument, "no hello");
    for (run_id, (change, expected)) in (1..).zip(changes) {
        let [hello, header] = [0, 1].map(|round| v2::Header::new(run_id, round, NodeId::BBU_POOL));
        assert_eq!(exchange(&wire, vec![Kind::Hello(hello)]).await, Code::NotFound);
        line.call(Some(v2::Start { run_id, ..start.clone() }.into())).await.unwrap();
        let mut signal = v2::Equalisers { header: Some(header), f_per_sqrt_w: vec![1.0; 2 * rues], u: vec![1.0; rues] };
        change(&mut signal);
        let signal = Kind::Signal(v2::Signal { kind: Some(signal::Kind::Equalisers(signal)) });
        assert_eq!(exchange(&wire, vec![Kind::Hello(hello), signal]).await, expected, "run {run_id}");
        let finished = line.call(Some(v2::Finish { run_id, round: Some(0) }.into())).await;
        assert_eq!(finished.err().map(|status| status.code()), (expected != Code::Ok).then_some(Code::Aborted));
    }
    assert_same_numbers(&desk.json(&coordinator), &desk.json("solve"));
}

#[tokio::test]
async fn a_stream_needs_the_certificate_of_its_sender() {
    let desk = Desk::new();
    desk.ok("split --set cells=2 --fronthaul --out parts");
    desk.ok("certs parts/network.json --out certs");
    let nodes = ["bbu-pool", "mbs-1"].map(|name| desk.serve(name, "--tls certs"));
    let dialer = GrpcDialer::new(Some(Credentials::read_own(&desk.path("certs"), Role::Mbs, "mbs-0").unwrap()));
    let [pool, mbs] =
        [(0, Role::BbuPool), (1, Role::Mbs)].map(|(node, role)| dialer.dial(&nodes[node].url, role).unwrap());
    for (sender, code) in [(1, Code::NotFound), (2, Code::PermissionDenied), (0, Code::PermissionDenied)] {
        assert_eq!(exchange(&mbs, vec![Kind::Hello(v2::Header::new(1, 0, NodeId(sender)))]).await, code);
    }
    assert_eq!(refusal(control(&mbs).call(Some(v2::Probe { run_id: 1 }.into())).await).0, Code::PermissionDenied);
    assert_eq!(
        refusal(ControlServiceClient::new(mbs).describe(v2::DescribeRequest {}).await).0,
        Code::PermissionDenied
    );
    assert_eq!(refusal(FronthaulServiceClient::new(pool).fronthaul(stream::empty()).await).0, Code::PermissionDenied);
}

/// As a released coordinator's calls arrive through a proxy that drops their metadata.
#[tokio::test]
async fn a_call_of_v1_that_has_lost_its_settings_gives_no_result() {
    let desk = Desk::new();
    let (nodes, _) = cluster(&desk, "");
    let dial = |node: &Server| GrpcDialer::new(None).dial(&node.url, Role::Mbs).unwrap();
    let clients = nodes.each_ref().map(dial).map(v1::control_service_client::ControlServiceClient::new);
    let start = async |node: usize, protocol: &str, objective: &str| {
        let mut request = start_request(&desk, &nodes).0;
        request.identity.as_mut().unwrap().node = node as u32;
        request.method =
            request.method.map(|of| v1::Method { protocol: protocol.into(), objective: objective.into(), ..of });
        clients[node].clone().start(request).await
    };
    for (protocol, objective) in [("tracking", "sum"), ("priced", "alpha-fair"), ("priced", "max-min")] {
        assert!(start(0, protocol, objective).await.unwrap_err().message().contains("hcran-settings"));
    }
    tokio::try_join!(start(0, "priced", "sum"), start(1, "priced", "sum")).unwrap();
    let first = v1::RoundRequest { run_id: 1, round: 1, action: v1::Action::Start.into(), ..Default::default() };
    let order = async |node: usize, request| clients[node].clone().round(request).await;
    let finish = async || clients[0].clone().finish(v1::FinishRequest { run_id: 1, round: Some(1) }).await;
    tokio::try_join!(order(0, first), order(1, first)).unwrap();
    assert!(finish().await.unwrap_err().message().contains("hcran-settings"));
    let second = v1::RoundRequest { round: 2, best_round: Some(1), action: v1::Action::Continue.into(), ..first };
    tokio::try_join!(order(0, second), order(1, second)).unwrap();
    finish().await.unwrap();
}

#[test]
fn without_scoring_the_nodes_do_the_same_and_control_is_below_the_backhaul() {
    let desk = Desk::new();
    for flags in ["--set slots=1000", "--set slots=1000 --set cells=4 --exchange-every 50 --backhaul-delay 3ms"] {
        let run = format!("run --best --protocol tracking {flags} --draws 0 --timeout 60s");
        let (scored, unscored) = (desk.json(&run), desk.json(&format!("{run} --unscored --report live.html")));
        assert!(unscored["sum_se_bound"].is_null() && unscored["users"][0]["beam"].is_null());
        assert_eq!((&unscored["ending"], unscored["slots"].as_array().unwrap().len()), (&"completed".into(), 1000));
        assert_eq!(unscored["nodes"][0]["news"], scored["nodes"][0]["news"]);
        let [control, backhaul] = ["control", "backhaul"].map(|link| total(&unscored, link, "bytes"));
        assert!(control < backhaul && backhaul == total(&scored, "backhaul", "bytes"), "{control}, {backhaul}");
    }
    desk.refuses("run --unscored", &["--unscored", "tracking"]);
    desk.refuses("solve --unscored --protocol tracking", &["--unscored", "`run`"]);
    desk.refuses("run --unscored --protocol tracking --export w.npz", &["--unscored", "export"]);
}
