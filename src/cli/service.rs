//! What every long-lived process needs: a runtime, a way to stop, and for a node its listeners.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use clap::Args;
use hcran_common::Invalid;
use hcran_files::NodeFile;
use hcran_node::Metrics;
use hcran_proto::server::Listener;
use hcran_proto::{Dialer, GrpcDialer, Role};
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::Progress;
use crate::cli::ProcessFlags;
use crate::cli::flags::TlsFlag;
use crate::run::child::News;

/// Runs `work` on one thread, which is the quickest way to pass small messages. Long solves go to other threads, and
/// none of them holds up the exit.
pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ended = runtime.block_on(work);
    runtime.shutdown_background();
    ended
}

/// Starts listening for SIGTERM and Ctrl-C, and gives the future that ends on either.
#[cfg(unix)]
pub fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { tokio::signal::ctrl_c().await.unwrap_or_default() })
}

/// Within this time a second signal is the first one again: `timeout` signals a process and then its group.
const ECHO: std::time::Duration = std::time::Duration::from_millis(250);

/// Makes SIGTERM and Ctrl-C stop work on slots, which then gives those that it has done. A second one ends the process.
pub fn keep_slots_on_a_signal(progress: &Progress) -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (first, progress) = (runtime.block_on(async { shutdown_signal() })?, progress.clone());
    std::thread::spawn(move || {
        runtime.block_on(async {
            first.await;
            progress.stop();
            std::thread::sleep(ECHO);
            // Lets the runtime take in the signals so far, which then find nobody listening.
            tokio::task::yield_now().await;
            if let Ok(second) = shutdown_signal() {
                second.await;
                std::process::exit(130);
            }
        })
    });
    Ok(())
}

/// `HOST:PORT`, or a port alone for loopback.
fn address(text: &str) -> Result<SocketAddr, String> {
    match text.trim_start_matches(':').parse::<u16>() {
        Ok(port) => Ok(([127, 0, 0, 1], port).into()),
        Err(_) => text
            .to_socket_addrs()
            .ok()
            .and_then(|mut all| all.next())
            .ok_or_else(|| "expected HOST:PORT or PORT".to_owned()),
    }
}

#[derive(Args)]
pub struct NodeFlags {
    /// The node's file, from `hcran split`
    file: PathBuf,
    /// HOST:PORT, or PORT for loopback; port 0 takes a free one [default: 127.0.0.1, port 50051 plus the node's number]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Serve Prometheus metrics at http://ADDR/metrics
    #[arg(long, value_name = "ADDR", value_parser = address)]
    metrics: Option<SocketAddr>,
    #[command(flatten)]
    tls: TlsFlag,
}

type MakeRoutes = fn(NodeFile, Arc<dyn Dialer>, Metrics) -> Result<Routes, Invalid>;

impl NodeFlags {
    /// Serves the node until it is told to stop.
    pub fn serve(
        &self,
        process: ProcessFlags,
        role: Role,
        routes: MakeRoutes,
        services: &[&str],
    ) -> anyhow::Result<()> {
        let file = NodeFile::read(&self.file)?;

        let (credentials, metrics) = (self.tls.credentials(role, Some(&file.name()))?, Metrics::default());
        let listen = self.listen.unwrap_or(([127, 0, 0, 1], 50_051_u16.saturating_add(file.node().0 as u16)).into());
        let bind =
            async |address| TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"));
        block_on(async {
            let shutdown = shutdown_signal()?;
            let dialer = Arc::new(GrpcDialer::new(credentials.clone()));
            let routes = routes(file, dialer, metrics.clone()).map_err(|error| error.within(self.file.display()))?;
            let socket = bind(listen).await?;
            let url = format!("{}://{}", if credentials.is_some() { "https" } else { "http" }, socket.local_addr()?);
            let mut banner = format!("listening on {url}");
            let listener = Listener::new(socket, credentials.as_ref())?;
            if let Some(address) = self.metrics {
                let socket = bind(address).await?;
                banner += &format!("\nmetrics on http://{}/metrics", socket.local_addr()?);
                tokio::spawn(metrics.serve(socket));
            }
            if process.child { News::Listening(url).tell() } else { crate::cli::print(banner) }?;
            Ok(listener.serve(routes, services, shutdown).await?)
        })
    }
}
