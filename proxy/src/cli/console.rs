//! `kwitness console`: checks the flags and the sources, and serves the pages.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper::header::HeaderName;
use kwitness_config::{Address, FilePath, HttpTls, Interval, Network};
use kwitness_console::{Console, Guard, ReverseProxy, Token, Trail};
use kwitness_trail::source::Source;
use kwitness_trail::source::follow::Follower;

use super::output::print_stdout;
use super::runtime::{StopSignals, block_on};
use super::trail_args::TrailArgs;
use super::usage::Usage;
use super::verify::public_keys;
use crate::plan::pseudonym_key;
use crate::{gateway, http, login, renewal, tls};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kwitness console --key audit.key.pub /var/lib/kwitness/archive
  kwitness console --listen 0.0.0.0:9191 --host audit.example.com --token-file token \\
    --tls-cert console.pem --tls-key console.key s3://audit/kafka")]
pub(super) struct Args {
    /// The address and port to bind
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9191")]
    listen: Address,
    /// A public key that the trail is signed with. Without one, nothing is shown as verified
    #[arg(long = "key", value_name = "PUB")]
    keys: Vec<PathBuf>,
    /// The key file from audit.pseudonyms.keyFile. With it, real names find their pseudonyms
    #[arg(long, value_name = "FILE")]
    pseudonym_key: Option<PathBuf>,
    /// A file with the token that users sign in with [default: a new token, which is printed]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A name by which browsers reach the console, besides localhost and its own address
    #[arg(long = "host", value_name = "NAME", value_parser = host)]
    hosts: Vec<String>,
    /// The certificate chain for HTTPS
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key [default: the one in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The header in which a reverse proxy names the user, such as X-Forwarded-User
    #[arg(long, value_name = "HEADER", requires = "trusted_proxies")]
    user_header: Option<HeaderName>,
    /// The address or network of that reverse proxy. Requests from elsewhere are refused
    #[arg(long = "trusted-proxy", value_name = "NETWORK", requires = "user_header")]
    trusted_proxies: Vec<Network>,
    /// How long a page may read the trail
    #[arg(long, value_name = "TIME", default_value = "60s")]
    time_limit: Interval,
    #[command(flatten)]
    trail: TrailArgs,
}

pub(super) fn console(args: Args) -> anyhow::Result<()> {
    let flags = |flag: &str, paths: &[PathBuf]| {
        paths.iter().flat_map(|path| [flag.into(), path.display().to_string()]).collect()
    };
    let trail = Trail {
        sources: args.trail.sources()?,
        keys: public_keys(&args.keys)?,
        pseudonym_key: args
            .pseudonym_key
            .as_deref()
            .map(pseudonym_key)
            .transpose()
            .map_err(Usage)?,
        source_arguments: args.trail.shown(),
        key_arguments: flags("--key", &args.keys),
        pseudonym_arguments: flags("--pseudonym-key", args.pseudonym_key.as_slice()),
    };
    let tls = args.tls_cert.map(|cert| HttpTls {
        cert: Some(FilePath(cert)),
        key: args.tls_key.map(FilePath),
        ..HttpTls::default()
    });
    let tls = tls.map(|config| tls::for_gateway(&config.into(), "", "console".into())).transpose();
    let site = Site {
        tls: tls.map_err(|fault| Usage(format!("--tls-{}: {}", fault.key, fault.cause)))?,
        token: args.token_file.as_deref().map(read_token).transpose()?,
        hosts: args.hosts,
        reverse_proxy: args
            .user_header
            .map(|user_header| ReverseProxy { user_header, networks: args.trusted_proxies }),
        time_limit: args.time_limit.0,
        listen: args.listen,
    };
    trail.sources.iter().try_for_each(check_source)?;
    block_on(async {
        let mut stop = StopSignals::listen()?;
        print_stdout(format_args!("{}", site.serve(trail)?))?;
        stop.received().await;
        Ok(())
    })
}

fn host(text: &str) -> Result<String, &'static str> {
    let is_name =
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let address =
        text.trim_matches(['[', ']']).parse().map(|address: Ipv6Addr| address.to_string());
    if is_name {
        Ok(text.into())
    } else {
        address.map_err(|_| "expected a host name, without a scheme or a port")
    }
}

fn read_token(path: &Path) -> Result<Token, Usage> {
    let text = std::fs::read_to_string(path)
        .map_err(|error| Usage(format!("cannot read {}: {error}", path.display())))?;
    Token::new(&text).map_err(|cause| Usage(format!("{}: {cause}", path.display())))
}

fn check_source(source: &Source) -> anyhow::Result<()> {
    let is_pipe = match source {
        Source::Path(path) => path.exists() && !path.is_file() && !path.is_dir(),
        other => matches!(other, Source::Stdin),
    };
    anyhow::ensure!(
        !is_pipe,
        Usage(format!(
            "the console reads its sources for every page, so {source} must be saved to a file first"
        ))
    );
    Follower::open(source).map(drop)
}

pub(super) struct Site {
    listen: Address,
    tls: http::Tls,
    token: Option<Token>,
    hosts: Vec<String>,
    reverse_proxy: Option<ReverseProxy>,
    time_limit: Duration,
}

impl Site {
    pub fn on_loopback(port: u16) -> Self {
        let listen = Address { host: Ipv4Addr::LOCALHOST.to_string(), port };
        Self {
            listen,
            tls: None,
            token: None,
            hosts: Vec::new(),
            reverse_proxy: None,
            time_limit: Duration::from_secs(60),
        }
    }

    /// Serves on the current runtime. Returns the address to open, with the token if that is new.
    pub fn serve(self, trail: Trail) -> anyhow::Result<String> {
        let Self { listen, tls, token, mut hosts, reverse_proxy, time_limit } = self;
        let listener = gateway::bind(&listen).context("--listen")?;
        let bound = listener.local_addr()?;
        if !bound.ip().is_loopback() && tls.is_none() && reverse_proxy.is_none() {
            tracing::warn!(
                "the token and the trail cross the network in the clear; add --tls-cert"
            );
        }
        let authority = match hosts.first().filter(|_| reverse_proxy.is_none()) {
            Some(host) => Address { host: host.clone(), port: bound.port() }.to_string(),
            None if bound.ip().is_unspecified() => {
                SocketAddr::from((Ipv4Addr::LOCALHOST, bound.port())).to_string()
            }
            None => Address { host: listen.host.clone(), port: bound.port() }.to_string(),
        };
        let mut address = format!("{}://{authority}/", http::scheme(&tls));
        let token = match token {
            Some(token) => token,
            None => {
                let text = hex::encode(login::random::<16>());
                address += &format!("?token={text}");
                Token::new(&text).map_err(anyhow::Error::msg)?
            }
        };
        hosts.push(listen.host);
        renewal::watch(tls.iter().map(|tls| tls.clone() as _).collect())?;
        let console = Arc::new(Console::new(
            trail,
            Guard { token, hosts, reverse_proxy, has_tls: tls.is_some() },
            time_limit,
        ));
        tokio::spawn(http::serve(listener, tls, move |request, local, peer| {
            let console = console.clone();
            async move { console.answer(request, local, peer).await }
        }));
        Ok(address)
    }
}
