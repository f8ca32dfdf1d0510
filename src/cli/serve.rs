//! `serve`

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use tokio::net::{TcpListener, TcpSocket};

use super::{Context, Ended, Exit};
use crate::base::env::on_cloud_run;
use crate::http::{self, Endpoint};
use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Serve {
    /// The address to listen on [default: 127.0.0.1, and 0.0.0.0 on Cloud Run]
    #[arg(long, value_parser = host)]
    host: Option<IpAddr>,
    /// The port to listen on
    #[arg(long, env = "PORT", default_value_t = 8080)]
    port: u16,
}

fn host(text: &str) -> Result<IpAddr, std::net::AddrParseError> {
    if text == "localhost" { Ok(Ipv4Addr::LOCALHOST.into()) } else { text.parse() }
}

impl Serve {
    pub(super) async fn run(self, context: Context) -> Ended {
        let (rules, connection) = context.connect().await?;
        let engine = connection.serving(rules).map_err(Exit::Usage)?;
        let usual = if on_cloud_run() { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        let stop = http::stop_signal()?;
        let listener = listen((self.host.unwrap_or(usual.into()), self.port).into(), "--port")?;
        let (address, count) =
            (listener.local_addr()?, super::output::counted(engine.rules.routes.len(), "rule"));
        tracing::info!(
            "listening on {address} with {count}, for the project {}",
            connection.project
        );
        let endpoint = Endpoint::start(engine, connection);
        http::serve(listener, endpoint.router(), stop).await;
        Ok(())
    }
}

/// `flag` is the option that picks another port.
pub(super) fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        // The usual backlog is shorter than the burst that one instance may get.
        socket.listen(4096)
    };
    bind().map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => Error::retry(format!(
            "port {} is in use; stop the program that has it, or choose another with {flag}",
            address.port()
        )),
        _ => Error::retry(format!("cannot listen on {address}: {error}")),
    })
}
