//! Accepting connections: TLS, the connection limit and graceful shutdown.

use std::{io, net::SocketAddr, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use axum::{Router, http::header};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use pruw_core::api::ErrorCode;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpSocket, TcpStream},
    signal::unix::{SignalKind, signal},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use crate::Failure;

/// How long a connection may be idle, or take over its handshake or its headers.
const IDLE: Duration = Duration::from_secs(30);
/// How long requests in progress get to finish at shutdown.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);
/// Connections past the limit that are told so at one time; any more are just closed.
const REFUSALS: usize = 128;
/// How long a connection past the limit gets to ask, and a refused upload to stop.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 64 << 20;
/// The most that a connection buffers, which also bounds a request's headers.
const BUFFER_BYTES: usize = 128 << 10;
const BACKLOG: u32 = 4096;

/// A certificate chain and its private key, in PEM files.
#[derive(Clone, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    /// The chain, the service's own certificate first.
    pub certificate: PathBuf,
    /// The private key.
    pub private_key: PathBuf,
}

/// Where and how to listen.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ListenOptions {
    /// The address; port 0 takes a free one.
    pub address: SocketAddr,
    /// What to serve TLS with.
    pub tls: Option<TlsFiles>,
    /// Whether plain HTTP is allowed off loopback.
    pub allow_plain_http: bool,
    /// The most connections open at once.
    pub max_connections: usize,
}

impl ListenOptions {
    /// The default for [`Self::max_connections`].
    pub const MAX_CONNECTIONS: usize = 8192;

    /// Plain HTTP at `address`, with the default limit.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, tls: None, allow_plain_http: false, max_connections: Self::MAX_CONNECTIONS }
    }
}

/// Why a service cannot listen.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum ListenError {
    #[error(
        "refusing plain HTTP on {0}, which is not loopback: whoever hears the links learns \
         everything. Set up TLS, or allow plain HTTP if something else encrypts the traffic"
    )]
    PlainHttp(SocketAddr),
    #[error("cannot listen on {address}: {cause}")]
    Bind { address: SocketAddr, cause: io::Error },
    #[error("cannot use {} for TLS: {cause}", path.display())]
    Tls { path: PathBuf, cause: String },
    #[error("another address, or turning TLS on or off, takes a restart")]
    NeedsRestart,
}

/// How new connections are taken.
#[derive(Clone)]
struct Admission {
    tls: Option<TlsAcceptor>,
    max_connections: usize,
}

impl Admission {
    fn load(options: &ListenOptions) -> Result<Self, ListenError> {
        let tls = options.tls.as_ref().map(acceptor).transpose()?;
        Ok(Self { tls, max_connections: options.max_connections })
    }
}

/// Changes the certificate and the connection limit of a listener while it serves.
#[doc(hidden)]
#[derive(Clone)]
pub struct Reloader {
    /// As it was asked for, so with port 0 if the system chose the port.
    address: SocketAddr,
    admission: watch::Sender<Admission>,
}

impl Reloader {
    /// Reads the TLS files again. Open connections stay, and after an error nothing has changed.
    pub fn reload(&self, options: &ListenOptions) -> Result<(), ListenError> {
        if options.address != self.address || options.tls.is_some() != self.has_tls() {
            return Err(ListenError::NeedsRestart);
        }
        self.admission.send_replace(Admission::load(options)?);
        Ok(())
    }

    fn has_tls(&self) -> bool {
        self.admission.borrow().tls.is_some()
    }
}

/// Counts open connections against a limit that may change. Each holds a clone of the `Arc`.
#[derive(Default)]
struct Slots(Arc<()>);

impl Slots {
    fn take(&self, limit: usize) -> Option<Arc<()>> {
        let taken = Arc::strong_count(&self.0) - 1;
        (taken < limit).then(|| self.0.clone())
    }
}

/// A bound socket that is not serving yet.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    reloader: Reloader,
}

impl Listener {
    /// Checks the options and binds the socket. Call it inside a Tokio runtime.
    pub fn bind(options: &ListenOptions) -> Result<Self, ListenError> {
        let address = options.address;
        let admission = Admission::load(options)?;
        let is_loopback = address.ip().to_canonical().is_loopback();
        if admission.tls.is_none() && !is_loopback && !options.allow_plain_http {
            return Err(ListenError::PlainHttp(address));
        }
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.set_keepalive(true)?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            Ok((socket.local_addr()?, socket))
        };
        let (address, socket) = bind().map_err(|cause| ListenError::Bind { address, cause })?;
        let admission = watch::Sender::new(admission);
        Ok(Self { socket, address, reloader: Reloader { address: options.address, admission } })
    }

    #[doc(hidden)]
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// The URL of the socket, with its real port.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.reloader.has_tls() { "https" } else { "http" }, self.address)
    }

    /// Serves until `shutdown` is ready, then lets requests in progress finish.
    pub async fn serve(self, router: Router, shutdown: impl Future<Output = ()>) {
        let (served, refused) = (Slots::default(), Slots::default());
        let (stop, _) = watch::channel(());
        let mut shutdown = pin!(shutdown);
        loop {
            let stream = tokio::select! {
                () = &mut shutdown => break,
                stream = self.accept() => stream,
            };
            let Admission { tls, max_connections } = self.reloader.admission.borrow().clone();
            let (slot, router, idle) = if let Some(slot) = served.take(max_connections) {
                (slot, router.clone(), IDLE)
            } else if let Some(slot) = refused.take(REFUSALS) {
                (slot, refuser(max_connections), LINGER)
            } else {
                continue;
            };
            let stop = stop.subscribe();
            tokio::spawn(async move {
                match tls {
                    None => converse(stream, router, idle, stop).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) = timeout(idle, tls.accept(stream)).await {
                            converse(stream, router, idle, stop).await;
                        }
                    }
                }
                drop(slot);
            });
        }
        drop(self.socket);
        stop.send_replace(());
        let _ = timeout(SHUTDOWN_GRACE, stop.closed()).await;
    }

    async fn accept(&self) -> TcpStream {
        loop {
            match self.socket.accept().await {
                Ok((stream, _)) => {
                    let _ = stream.set_nodelay(true);
                    return stream;
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }
}

/// Tells every request that there are too many connections.
fn refuser(limit: usize) -> Router {
    Router::new().fallback(async move || {
        let detail = format!("the limit of {limit} connections is reached: try again shortly");
        ([(header::CONNECTION, "close")], Failure(ErrorCode::Busy.because(detail)))
    })
}

async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    idle: Duration,
    mut stop: watch::Receiver<()>,
) {
    {
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(idle).max_buf_size(BUFFER_BYTES);
        let service = TowerToHyperService::new(router);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
        tokio::select! {
            _ = &mut connection => {}
            _ = stop.changed() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
                return;
            }
        }
    }
    // Closing a socket with unread bytes resets it, and the caller would lose the refusal.
    // Ending our half first tells a caller whose answer broke off not to wait for the rest.
    let linger = async {
        let _ = stream.shutdown().await;
        tokio::io::copy(&mut stream.take(LINGER_BYTES), &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, linger).await;
}

fn acceptor(files: &TlsFiles) -> Result<TlsAcceptor, ListenError> {
    let unusable =
        |path: &PathBuf, cause: &str| ListenError::Tls { path: path.clone(), cause: cause.into() };
    let read = |path| {
        let bytes = std::fs::read(path).map_err(|error| unusable(path, &error.to_string()))?;
        pruw_core::text::decode(&bytes).map_err(|_| unusable(path, "it is not a PEM file"))
    };
    let chain = CertificateDer::pem_slice_iter(read(&files.certificate)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| unusable(&files.certificate, "it holds no PEM certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(read(&files.private_key)?.as_bytes())
        .map_err(|_| unusable(&files.private_key, "it holds no PEM private key"))?;
    #[allow(
        deprecated,
        reason = "the other provider adds post-quantum key exchange, and a large C build"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| unusable(&files.private_key, &error.to_string()))?;
    Ok(TlsAcceptor::from(Arc::new(config)))
}

/// A future that is ready at the first SIGINT or SIGTERM after this call.
pub fn shutdown_signal() -> io::Result<impl Future<Output = ()> + Send + 'static> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
