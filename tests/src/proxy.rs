//! A loopback proxy in front of one node, through which a test watches or disturbs requests.

use std::sync::Arc;

use axum::{
    Router,
    body::Body,
    http::{HeaderMap, Method, StatusCode, Uri, header},
    response::IntoResponse,
};
use bytes::Bytes;
use futures_util::{future::BoxFuture, stream};
use parking_lot::RwLock;

/// Answers a request in the node's place.
pub type Hook = Arc<dyn Fn(Exchange) -> BoxFuture<'static, Reply> + Send + Sync>;

/// A request on its way to a node.
#[derive(Clone)]
pub struct Exchange {
    pub node: u32,
    pub method: Method,
    /// With its query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    target: String,
    client: reqwest::Client,
}

/// What the caller gets.
#[derive(Clone, Debug)]
pub enum Reply {
    Answer(StatusCode, HeaderMap, Bytes),
    /// The connection breaks.
    Lost,
    /// A success whose body comes a byte at a time, and never ends.
    Dripping,
}

impl Reply {
    /// What a broken gateway answers. Unlike [`Reply::Lost`] or a 502 it is not retried, so nothing
    /// reaches the node after the call has failed.
    pub fn bad_gateway() -> Self {
        Self::Answer(StatusCode::INTERNAL_SERVER_ERROR, HeaderMap::new(), Bytes::new())
    }
}

impl Exchange {
    /// Sends the request to the node.
    pub async fn forward(&self) -> Reply {
        let mut headers = self.headers.clone();
        headers.remove(header::CONTENT_LENGTH);
        let request =
            self.client.request(self.method.clone(), format!("{}{}", self.target, self.path));
        let Ok(response) = request.headers(headers).body(self.body.clone()).send().await else {
            return Reply::Lost;
        };
        let (status, mut headers) = (response.status(), response.headers().clone());
        headers.remove(header::CONTENT_LENGTH);
        response.bytes().await.map_or(Reply::Lost, |body| Reply::Answer(status, headers, body))
    }
}

/// A plain HTTP client for loopback.
pub fn http_client() -> reqwest::Client {
    #[allow(deprecated, reason = "this client makes no TLS connection")]
    let tls = rustls::ClientConfig::builder()
        .with_root_certificates(rustls::RootCertStore::empty())
        .with_no_client_auth();
    reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy().build().unwrap()
}

/// Starts a proxy and returns its URL.
pub(crate) async fn start(node: u32, target: &str, hook: Arc<RwLock<Option<Hook>>>) -> String {
    let (target, client) = (target.to_owned(), http_client());
    let handle = async move |method, uri: Uri, headers, body| {
        let exchange =
            Exchange { node, method, path: uri.to_string(), headers, body, target, client };
        let hook = hook.read().clone();
        let reply = match hook {
            Some(hook) => hook(exchange).await,
            None => exchange.forward().await,
        };
        match reply {
            Reply::Answer(status, headers, body) => (status, headers, body).into_response(),
            Reply::Dripping => {
                let bytes = stream::unfold((), async |()| {
                    tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                    Some((Ok::<_, std::io::Error>(Bytes::from_static(b"0")), ()))
                });
                Body::from_stream(bytes).into_response()
            }
            Reply::Lost => {
                Body::from_stream(stream::iter([Err::<Bytes, _>(std::io::Error::other("lost"))]))
                    .into_response()
            }
        }
    };
    let router = Router::new().fallback(handle).layer(axum::extract::DefaultBodyLimit::disable());
    let listener =
        pruw_http::Listener::bind(&pruw_http::ListenOptions::new(([127, 0, 0, 1], 0).into()))
            .unwrap();
    let url = listener.url();
    tokio::spawn(listener.serve(router, std::future::pending()));
    url
}
