//! A real node under wrong requests and wrong certificates, and its standard services.

use std::time::Duration;

use hcran_common::{Key, Settings, pilots};
use hcran_files::NetworkFile;
use hcran_proto::v1::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::v1::control_service_client::ControlServiceClient;
use hcran_proto::{Credentials, Dialer, GrpcDialer, LARGEST_REQUEST, PROTOCOL_VERSION, Role, convert, v1};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};
use tonic::{Code, Status};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_request::MessageRequest};

use crate::checks::{assert_failed, assert_same_numbers};
use crate::support::processes::{Desk, Server};

fn code<T>(answer: Result<T, Status>) -> Code {
    answer.map_or_else(|status| status.code(), |_| Code::Ok)
}

pub fn cluster(desk: &Desk, flags: &str) -> ([Server; 2], String) {
    desk.ok("split --out parts");
    let nodes = ["bbu-pool", "mbs-0"].map(|name| desk.serve(name, flags));
    let coordinator = format!("coordinator parts/network.json --bbu-pool {} --mbs {}", nodes[0].url, nodes[1].url);
    (nodes, coordinator)
}

/// What a coordinator would send to the BBU pool to open run 1, and the number of BUEs.
pub fn start_request(desk: &Desk, nodes: &[Server; 2]) -> (v1::StartRequest, usize) {
    let NetworkFile { network, fingerprint, .. } = NetworkFile::read(&desk.path("parts/network.json")).unwrap();
    let plan = pilots::schedule(&network, &Settings::default(), Key(0)).unwrap();
    let request = v1::StartRequest {
        run_id: 1,
        protocol_version: PROTOCOL_VERSION,
        identity: Some(v1::Identity { node: 0, drop_id: fingerprint.drop_id, network_hash: fingerprint.network_hash }),
        urls: nodes.iter().map(|node| node.url.clone()).collect(),
        method: Some(v1::Method::new(&Settings::default(), Key(0))),
        pilots: plan.pilots() as u32,
        pilot_of_user: convert::pack_plan(&plan),
        timeout_us: 60_000_000,
        ..Default::default()
    };
    (request, network.served_by(25).len())
}

#[tokio::test]
async fn wrong_requests_get_the_right_status_and_the_node_keeps_serving() {
    let desk = Desk::new();
    let (nodes, coordinator) = cluster(&desk, "");
    let wire = GrpcDialer::new(None).dial(&nodes[0].url, Role::BbuPool).unwrap();
    let (mut control, mut backhaul) = (ControlServiceClient::new(wire.clone()), BackhaulServiceClient::new(wire));
    let (start, bues) = start_request(&desk, &nodes);

    type Change<T> = (fn(&mut T), Code);
    let starts: [Change<v1::StartRequest>; 9] = [
        (|start| start.protocol_version += 1, Code::FailedPrecondition),
        (|start| start.identity = None, Code::FailedPrecondition),
        (|start| start.pilot_of_user.push(0), Code::InvalidArgument),
        (|start| start.pilot_of_user.fill(0), Code::InvalidArgument),
        (|start| start.pilots = u32::MAX, Code::InvalidArgument),
        (|start| start.urls[1] = "ftp://x".into(), Code::InvalidArgument),
        (|start| start.timeout_us = u64::MAX, Code::InvalidArgument),
        (|start| start.method.as_mut().unwrap().first_equaliser = f64::NAN, Code::InvalidArgument),
        (|_| (), Code::Ok),
    ];
    for (number, (change, expected)) in starts.into_iter().enumerate() {
        let mut request = start.clone();
        change(&mut request);
        assert_eq!(code(control.start(request).await), expected, "start {number}");
    }

    let header = Some(v1::Header { run_id: 1, round: 1, sender: Some(1) });
    let signals: [Change<v1::EqualisersRequest>; 11] = [
        (|signal| signal.f.push(0.0), Code::InvalidArgument),
        (|signal| (signal.f, signal.u) = (vec![0.0; 200], vec![0.0; 100]), Code::InvalidArgument),
        (|signal| signal.f[0] = f64::NAN, Code::InvalidArgument),
        (|signal| signal.u[0] = 900.0, Code::InvalidArgument),
        (|signal| signal.header = None, Code::InvalidArgument),
        (|signal| signal.header.as_mut().unwrap().sender = Some(7), Code::InvalidArgument),
        (|signal| signal.header.as_mut().unwrap().run_id = 2, Code::NotFound),
        (|signal| signal.header.as_mut().unwrap().round = 5, Code::FailedPrecondition),
        (|signal| signal.f = vec![1.0; LARGEST_REQUEST / 8], Code::ResourceExhausted),
        (|_| (), Code::Ok),
        (|_| (), Code::Ok),
    ];
    for (number, (change, expected)) in signals.into_iter().enumerate() {
        let mut request = v1::EqualisersRequest { header, f: vec![1.0; 2 * bues], u: vec![1.0; bues] };
        change(&mut request);
        assert_eq!(code(backhaul.equalisers(request).await), expected, "signal {number}");
    }
    let too_loud = v1::BeamsRequest { header, w: vec![1.0; 20 * bues], leaks: vec![] };
    assert_eq!(code(backhaul.beams(too_loud).await), Code::InvalidArgument);
    assert_eq!(
        code(backhaul.prices(v1::PricesRequest { header, prices: vec![1.0; bues] }).await),
        Code::InvalidArgument
    );
    let outcome = control.finish(v1::FinishRequest { run_id: 1, round: Some(0) }).await.unwrap().into_inner();
    assert_eq!(outcome.ledger.iter().find(|row| row.kind == "equalisers").unwrap().received, 1, "a repeat counts once");
    assert_eq!(code(control.start(start.clone()).await), Code::FailedPrecondition, "a stale start opens nothing");

    let limit = hcran_node::MOST_OPEN_RUNS as u64;
    for run_id in 2..=limit + 2 {
        let expected = if run_id < limit + 2 { Code::Ok } else { Code::ResourceExhausted };
        assert_eq!(code(control.start(v1::StartRequest { run_id, ..start.clone() }).await), expected);
    }
    control.abandon(v1::AbandonRequest { run_id: 2 }).await.unwrap();
    assert_same_numbers(&desk.json(&coordinator), &desk.json("solve"));
}

#[tokio::test]
async fn mutual_tls_admits_the_right_roles_and_nobody_else() {
    let desk = Desk::new();
    desk.ok("certs --out ours");
    desk.ok("certs --out theirs");
    desk.refuses("certs --out ours", &["never overwritten"]);
    let (nodes, coordinator) = cluster(&desk, "--tls ours");
    let url = &nodes[0].url;
    assert_same_numbers(
        &desk.json(&format!("{} --tls ours", coordinator.replace("https", "http"))),
        &desk.json("solve"),
    );
    assert_eq!(desk.ok(&format!("health {} --tls ours --role mbs", nodes[1].url)).trim(), "serving");
    desk.refuses(&coordinator, &["--tls"]);
    let plain = desk.command(&format!("{} --timeout 500ms", coordinator.replace("https", "http"))).output().unwrap();
    assert_failed(&plain, 3, &["bbu-pool"]);

    // A stranger who trusts our CA, with no certificate or with another CA's.
    let trusting =
        ClientTlsConfig::new().ca_certificate(Certificate::from_pem(desk.read("ours/ca.pem"))).domain_name("localhost");
    let identity = |folder: &str| {
        tonic::transport::Identity::from_pem(
            desk.read(&format!("{folder}/coordinator.pem")),
            desk.read(&format!("{folder}/coordinator.key")),
        )
    };
    for (config, admitted) in [
        (trusting.clone(), false),
        (trusting.clone().identity(identity("theirs")), false),
        (trusting.identity(identity("ours")), true),
    ] {
        let endpoint = Endpoint::from_shared(url.clone()).unwrap().timeout(Duration::from_secs(20));
        let answer = ControlServiceClient::new(endpoint.tls_config(config).unwrap().connect_lazy())
            .describe(v1::DescribeRequest {})
            .await;
        assert_eq!(answer.is_ok(), admitted, "{answer:?}");
    }

    let dial = |own: Role, expected: Role| {
        GrpcDialer::new(Some(Credentials::read(&desk.path("ours"), own).unwrap())).dial(url, expected).unwrap()
    };
    let describe = async |own, expected| {
        code(ControlServiceClient::new(dial(own, expected)).describe(v1::DescribeRequest {}).await)
    };
    assert_eq!(describe(Role::Mbs, Role::BbuPool).await, Code::PermissionDenied);
    assert_ne!(describe(Role::Coordinator, Role::Mbs).await, Code::Ok, "a server must have the role that is dialled");
    for (role, expected) in
        [(Role::Rrh, Code::PermissionDenied), (Role::Coordinator, Code::PermissionDenied), (Role::Mbs, Code::NotFound)]
    {
        let leaks =
            v1::LeaksRequest { header: Some(v1::Header { run_id: 1, round: 1, sender: Some(1) }), leaks: vec![] };
        assert_eq!(code(BackhaulServiceClient::new(dial(role, Role::BbuPool)).leaks(leaks).await), expected);
    }
    let mut fronthaul = v1::fronthaul_service_client::FronthaulServiceClient::new(dial(Role::Mbs, Role::BbuPool));
    assert_eq!(code(fronthaul.get_pilot_plan(v1::GetPilotPlanRequest { site: Some(0) }).await), Code::PermissionDenied);
}

#[tokio::test]
async fn a_node_has_health_reflection_metrics_and_json_logs() {
    let desk = Desk::new();
    let (nodes, coordinator) = cluster(&desk, "--log-format json --log-level debug");
    assert!(nodes[0].url.starts_with("http://127.0.0.1:"));
    assert_eq!(desk.ok(&format!("health {}", nodes[0].url)).trim(), "serving");

    let wire = GrpcDialer::new(None).dial(&nodes[0].url, Role::BbuPool).unwrap();
    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut answers = ServerReflectionClient::new(wire)
        .server_reflection_info(tonic::codegen::tokio_stream::once(list))
        .await
        .unwrap();
    let services = format!("{:?}", answers.get_mut().message().await.unwrap());
    assert!(
        ["Control", "Backhaul", "Fronthaul"].iter().all(|name| ["v1", "v2"]
            .iter()
            .all(|package| services.contains(&format!("hcran.{package}.{name}Service"))))
            && services.contains("Health")
    );

    for kind in ["equalisers", "beams", "prices", "leaks", "news"] {
        for count in ["messages", "bytes", "retries"] {
            assert_eq!(nodes[1].metric(&format!("hcran_backhaul_{count}_total{{kind=\"{kind}\"}}")), 0);
        }
    }
    let rounds = desk.json(&coordinator)["iterations"].as_u64();
    assert_eq!(Some(nodes[1].metric("hcran_backhaul_messages_total{kind=\"beams\"}")), rounds);
    let log: Vec<serde_json::Value> =
        desk.read("mbs-0.log").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(log.iter().any(|line| line["span"]["round"] == 2), "{log:?}");
    assert!(log.iter().any(|line| line["span"]["id"].as_str().is_some_and(|id| id.len() == 16)));
    assert!(log.iter().all(|line| line["level"] != "WARN"));

    drop(desk.serve("mbs-0", "--listen 0.0.0.0:0"));
    assert!(desk.read("mbs-0.log").contains("without TLS"));
}
