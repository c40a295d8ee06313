//! The calls of `hcran.v2`, made to a node that speaks only `hcran.v1`.

use std::time::Duration;

use hcran_common::network::NodeId;
use hcran_common::{Estimator, Invalid, Objective, Settings};
use hcran_proto::convert::{invalid, pack_plan, recode};
use hcran_proto::v1::control_service_client::ControlServiceClient;
use hcran_proto::v1::tracking_service_client::TrackingServiceClient;
use hcran_proto::v2::control_request::Call;
use hcran_proto::v2::control_response::Reply;
use hcran_proto::{LARGEST_REPLY, PROTOCOL_VERSION, Party, Wire, metadata, v1, v2};
use prost::Message;
use tonic::{Code, Request, Status};

use crate::link::Description;
use crate::view::View;

fn client(wire: &Wire) -> ControlServiceClient<Wire> {
    ControlServiceClient::new(wire.clone()).max_decoding_message_size(LARGEST_REPLY)
}

pub(crate) async fn describe(wire: &Wire) -> Result<Result<Description, Invalid>, Status> {
    let description = client(wire).describe(v1::DescribeRequest {}).await?.into_inner();
    if description.protocol_version != PROTOCOL_VERSION {
        return Ok(Err(Invalid::field("protocol version", description.protocol_version, PROTOCOL_VERSION)));
    }
    let (bytes, identity) = (description.encoded_len(), description.identity.unwrap_or_default());
    let node = NodeId(identity.node as usize);
    Ok(Ok(Description { node, drop_id: identity.drop_id, network: identity.network_hash, features: None, bytes }))
}

/// The first of the `settings` that only the metadata can carry.
pub(crate) fn beyond_method(settings: &Settings) -> Option<&'static str> {
    let usual = Settings::default();
    let beyond = [
        ("‹beams›", settings.beams != usual.beams),
        ("‹protocol› tracking", settings.protocol == hcran_common::Protocol::Tracking),
        ("‹objective›", [Objective::AlphaFair, Objective::MaxMin].contains(&settings.objective)),
        ("‹bundle›", settings.bundle != usual.bundle),
        ("‹streams›", settings.streams != usual.streams),
    ];
    beyond.into_iter().find_map(|(name, is_beyond)| is_beyond.then_some(name))
}

/// Whether the node reads the metadata, and nothing on the way drops it. It finds unreadable settings before it finds
/// that the version is wrong, and either way opens no run.
pub(crate) async fn hears_metadata(wire: &Wire) -> Result<bool, Status> {
    let mut request = Request::new(v1::StartRequest::default());
    metadata::put_unreadable_settings(request.metadata_mut());
    match client(wire).start(request).await {
        Err(status) if status.code() == Code::InvalidArgument => Ok(true),
        Err(status) if status.code() != Code::FailedPrecondition => Err(status),
        _ => Ok(false),
    }
}

fn start_request(view: &View<'_>, start: v2::Start) -> Result<Request<v1::StartRequest>, Invalid> {
    let (mut settings, key) = start.settings.unwrap_or_default().read(&view.network)?;
    // It is the default there, and a node may not know the key.
    settings.estimator.take_if(|estimator| *estimator == Estimator::Latest);
    let (plan, fingerprint) = (start.plan.unwrap_or_default().read(&view.network)?, view.fingerprint.clone());
    let (node, drop_id, network_hash) = (view.node.0 as u32, fingerprint.drop_id, fingerprint.network_hash);
    let mut request = Request::new(v1::StartRequest {
        run_id: start.run_id,
        protocol_version: PROTOCOL_VERSION,
        identity: Some(v1::Identity { node, drop_id, network_hash }),
        urls: start.nodes.into_iter().map(|node| node.url).collect(),
        method: Some(v1::Method::new(&settings, key)),
        pilots: plan.sent() as u32,
        pilot_of_user: pack_plan(&plan),
        timeout_us: start.timeout_us,
        delay_us: start.delay_us,
        trace: start.trace,
        weight_bits: start.weight_bits,
    });
    metadata::put_settings(request.metadata_mut(), &settings);
    Ok(request)
}

fn counted<T: Message>(request: impl tonic::IntoRequest<T>, count: impl FnOnce(usize)) -> Request<T> {
    let request = request.into_request();
    count(request.get_ref().encoded_len());
    request
}

/// Makes one attempt, and tells `count` its length. Returns that of the reply, and the reply.
pub(crate) async fn call(
    wire: &Wire,
    view: &View<'_>,
    call: Call,
    count: impl FnOnce(usize),
) -> Result<(usize, Reply), Status> {
    let mut client = client(wire);
    Ok(match call {
        Call::Start(start) => {
            client.start(counted::<v1::StartRequest>(start_request(view, start).map_err(invalid)?, count)).await?;
            (0, v2::Started {}.into())
        }
        Call::Round(round) => {
            let mut request = counted(v1::RoundRequest::new(round.run_id, round.order().map_err(invalid)?), count);
            round
                .time_left_us
                .iter()
                .for_each(|&left| metadata::put_time_left(request.metadata_mut(), Duration::from_micros(left)));
            let report = client.round(request).await?.into_inner();
            (report.encoded_len(), Reply::Report(recode(&report)))
        }
        Call::Collect(collect) => {
            let mut client = TrackingServiceClient::new(wire.clone()).max_decoding_message_size(LARGEST_REPLY);
            let response = client.collect(counted(recode::<v1::CollectRequest>(&collect), count)).await?;
            let silent = metadata::silent_rrhs(response.metadata()).map_err(invalid)?;
            let mut reports: v2::SlotReports = recode(response.get_ref());
            for report in &mut reports.slots {
                silent.range(..=report.slot).next_back().iter().for_each(|(_, rrhs)| report.set_silent_rrhs(rrhs));
            }
            (response.get_ref().encoded_len(), reports.into())
        }
        Call::Probe(probe) => {
            let (headers, reply, _) =
                client.probe(counted(recode::<v1::ProbeRequest>(&probe), count)).await?.into_parts();
            let awaited = reply.awaited.iter().filter_map(|name| Party::named(name)).map(Into::into).collect();
            let (bytes, work) = (reply.encoded_len(), metadata::work(&headers));
            (bytes, v2::Standing { computing: reply.computing, awaited, trouble: reply.trouble, work }.into())
        }
        Call::Finish(finish) => {
            let outcome = client.finish(counted(recode::<v1::FinishRequest>(&finish), count)).await?.into_inner();
            (outcome.encoded_len(), Reply::Outcome(recode(&outcome)))
        }
        Call::Measure(_) | Call::Replan(_) => return Err(Status::unimplemented("hcran.v1 has one plan")),
        Call::Abandon(abandon) => {
            client.abandon(counted(recode::<v1::AbandonRequest>(&abandon), count)).await?;
            (0, v2::Abandoned {}.into())
        }
    })
}
