//! A TLS identity for each process.

use std::time::Duration;

use hcran_proto::v1::backhaul_service_client::BackhaulServiceClient;
use hcran_proto::{Credentials, Dialer, GrpcDialer, Role, v1};
use tonic::Code;

use crate::checks::{assert_failed, assert_same_numbers};
use crate::support::processes::{Desk, Server};

const CITY: &str = "--set cells=2 --set cells_per_pool=1 --neighbour-db 0";
const NODES: [&str; 4] = ["bbu-pool-1", "bbu-pool", "mbs-1", "mbs-0"];

fn coordinator(nodes: &[Server], flags: &str) -> String {
    let [a, b, c, d] = [0, 1, 2, 3].map(|node| &nodes[node].url);
    format!("coordinator parts/network.json --bbu-pool {a} --bbu-pool {b} --mbs {c} {d} --tls certs {flags}")
}

#[test]
fn a_city_runs_on_certificates_per_process_and_on_those_per_role() {
    for network in ["parts/network.json", ""] {
        let desk = Desk::new();
        desk.ok(&format!("split {CITY} --fronthaul --out parts"));
        desk.ok(&format!("certs {network} --out certs"));
        let nodes = NODES.map(|name| desk.serve(name, "--tls certs"));
        let rrhs = [("rrhs-1", &nodes[0].url), ("rrhs", &nodes[1].url)].map(|(name, url)| {
            desk.command(&format!("rrh parts/{name}.json --bbu-pool {url} --tls certs --once")).spawn().unwrap()
        });
        let result = desk.json(&coordinator(&nodes, "--best --timeout 60s"));
        assert_same_numbers(&result, &desk.json(&format!("solve {CITY} --best")));
        for rrhs in rrhs {
            let links: serde_json::Value = serde_json::from_slice(&rrhs.wait_with_output().unwrap().stdout).unwrap();
            let (link, user) = (&links[0], &result["users"][links[0]["user"].as_u64().unwrap() as usize]);
            let place = user["serving"].as_array().unwrap().iter().position(|site| *site == link["site"]).unwrap();
            assert_eq!(user["beam"][4 * place], link["w"][0]);
        }
        assert_eq!(desk.ok(&format!("health {} --tls certs --node mbs-1", nodes[2].url)).trim(), "serving");
    }
}

#[tokio::test]
async fn one_mbs_cannot_speak_for_another() {
    let desk = Desk::new();
    desk.ok(&format!("split {CITY} --out parts"));
    desk.ok("certs parts/network.json --out certs");
    let mut nodes = NODES.map(|name| desk.serve(name, "--tls certs"));
    let dialer = GrpcDialer::new(Some(Credentials::read_own(&desk.path("certs"), Role::Mbs, "mbs-1").unwrap()));
    let mut pool = BackhaulServiceClient::new(dialer.dial(&nodes[1].url, Role::BbuPool).unwrap());
    for (sender, code) in [(2, Code::NotFound), (1, Code::PermissionDenied), (10_001, Code::PermissionDenied)] {
        let header = Some(v1::Header { run_id: 1, round: 1, sender: Some(sender) });
        assert_eq!(pool.prices(v1::PricesRequest { header, prices: vec![] }).await.unwrap_err().code(), code);
    }

    let mixed_up = desk.command(&format!("health {} --tls certs --node mbs-1", nodes[3].url)).output().unwrap();
    assert_failed(&mixed_up, 1, &["does not serve as mbs-1"]);

    // The command refuses another node's certificate, so a server of the test's own presents it.
    std::fs::create_dir(desk.path("mixed")).unwrap();
    for (from, to) in [("ca.pem", "ca.pem"), ("mbs-1.pem", "mbs.pem"), ("mbs-1.key", "mbs.key")] {
        desk.write(&format!("mixed/{to}"), desk.read(&format!("certs/{from}")));
    }
    desk.refuses("mbs-node parts/mbs-0.json --listen 0 --tls mixed", &["the certificate of mbs-1"]);
    let credentials = Credentials::read(&desk.path("mixed"), Role::Mbs).unwrap();
    let file = hcran_files::NodeFile::read(&desk.path("parts/mbs-0.json")).unwrap();
    let routes = hcran_mbs_node::routes(file, std::sync::Arc::new(dialer), Default::default()).unwrap();
    let socket = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    nodes[3].url = socket.local_addr().unwrap().to_string();
    let listener = hcran_proto::server::Listener::new(socket, Some(&credentials)).unwrap();
    tokio::spawn(listener.serve(routes, &[], std::future::pending()));
    let mut command = desk.command(&coordinator(&nodes, "--timeout 3s"));
    let output = tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap();
    assert_failed(&output, 3, &["mbs-0", "not valid for name"]);
}

#[test]
fn certificates_expire() {
    let desk = Desk::new();
    desk.ok("split --out parts");
    desk.refuses("certs --valid-for 0s", &["--valid-for"]);
    desk.ok("certs parts/network.json --out certs --valid-for 1s");
    let pool = desk.serve("bbu-pool", "--tls certs");
    std::thread::sleep(Duration::from_millis(2_100));
    assert_failed(&desk.command(&format!("health {} --tls certs", pool.url)).output().unwrap(), 1, &["expired"]);
}
