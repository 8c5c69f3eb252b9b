//! Following a request's body as it arrives, so that neither side gives up while bytes flow.
//!
//! A sender cannot see this for itself: the buffers on the way take megabytes at once, and a slow
//! link then needs minutes to empty them.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use axum::{
    Extension,
    body::HttpBody,
    extract::{Request, State},
    http::header,
    middleware::Next,
    response::{IntoResponse, Response},
};
use pruw_core::api::ErrorCode;
use serde::Serialize;
use tokio::{sync::watch, time::timeout};
use utoipa::ToSchema;

use crate::{Failure, Json, Path, extract::Arrival};

/// The longest `X-Request-Id` under which a body can be asked about.
const MAX_ID: usize = 64;

/// The requests in progress that have a body, by their ids.
#[derive(Clone, Default)]
pub(crate) struct Arrivals(Arc<Mutex<HashMap<String, Arrival>>>);

impl Arrivals {
    fn lock(&self) -> MutexGuard<'_, HashMap<String, Arrival>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn list(&self, request: &Request, arrival: &Arrival) -> Option<Listed> {
        let id = request.headers().get("x-request-id")?.to_str().ok()?;
        (id.len() <= MAX_ID && !request.body().is_end_stream()).then(|| {
            self.lock().insert(id.to_owned(), arrival.clone());
            Listed { arrivals: self.clone(), id: id.to_owned() }
        })
    }
}

/// Takes a request off the list when it ends, also if its caller goes away.
struct Listed {
    arrivals: Arrivals,
    id: String,
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.arrivals.lock().remove(&self.id);
    }
}

/// Lists a request while it runs, and ends it once `limit` has passed since its last byte.
pub(crate) async fn follow(
    State((arrivals, limit)): State<(Arrivals, Duration)>,
    mut request: Request,
    next: Next,
) -> Response {
    let (arrival, mut bytes) = watch::channel(0);
    let _listed = arrivals.list(&request, &arrival);
    request.extensions_mut().insert(arrival.clone());
    request.extensions_mut().insert(arrivals);
    let overdue = async { while timeout(limit, bytes.changed()).await.is_ok() {} };
    tokio::select! {
        biased;
        response = next.run(request) => response,
        // A body that stalls is refused sooner, where it is read. So this delay is the service's.
        () = overdue => {
            let detail = format!("the service has not finished this request in {limit:?}");
            Failure(ErrorCode::Busy.because(detail)).into_response()
        }
    }
}

/// How far a request's body has come.
#[derive(Serialize, ToSchema)]
pub(crate) struct Arrived {
    /// The bytes that have been read. Null if no such request is in progress here.
    pub bytes: Option<u64>,
}

/// How much of a request's body has arrived
///
/// A sender on a slow link asks this beside its upload, to tell a slow one from one that is stuck.
#[utoipa::path(get, path = "/v1/arrivals/{id}", tag = "operations",
    params(("id" = String, Path, description = "The `X-Request-Id` that the sender gave the request, of up to 64 characters.", example = "5f0c1b7e")),
    responses((status = 200, description = "The count so far.", body = Arrived)))]
pub(crate) async fn get_arrival(
    Extension(arrivals): Extension<Arrivals>,
    Path(id): Path<String>,
) -> impl IntoResponse {
    let bytes = arrivals.lock().get(&id).map(|arrival| *arrival.borrow());
    ([(header::CACHE_CONTROL, "no-store")], Json(Arrived { bytes }))
}

#[cfg(test)]
mod tests {
    use axum::{Router, middleware, routing::post};
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpStream,
        time::{Instant, sleep},
    };

    use super::*;
    use crate::{ListenOptions, Listener, extract::read_body_within};

    const SHORT: Duration = Duration::from_millis(600);
    const NEVER: Duration = Duration::from_secs(3600);
    const LEN: usize = 20;

    /// Sends the first `sent` bytes of a body, in twice the short limit, and returns the status.
    /// The handler takes the time `work` once it has the body.
    async fn trickle(request_limit: Duration, sent: usize, work: Duration) -> String {
        for _ in 0..20 {
            if let Some(status) = try_trickle(request_limit, sent, work).await {
                return status;
            }
        }
        panic!("the machine is too busy to send at an even pace");
    }

    /// `None` if a busy machine has held the sender up, so that it really was silent.
    async fn try_trickle(request_limit: Duration, sent: usize, work: Duration) -> Option<String> {
        let read = async move |request| {
            read_body_within(request, LEN, SHORT).await?;
            sleep(work).await;
            Ok::<_, Failure>(())
        };
        let arrivals = Arrivals::default();
        let following = middleware::from_fn_with_state((arrivals.clone(), request_limit), follow);
        let router = Router::new().route("/", post(read)).layer(following);
        let listener = Listener::bind(&ListenOptions::new(([127, 0, 0, 1], 0).into())).unwrap();
        let address = listener.url().replace("http://", "");
        tokio::spawn(listener.serve(router, std::future::pending()));

        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let head = format!("POST / HTTP/1.1\r\nx-request-id: a\r\ncontent-length: {LEN}\r\n\r\n");
        stream.write_all(head.as_bytes()).await.unwrap();
        let mut last = Instant::now();
        for _ in 0..sent {
            sleep(SHORT / 10).await;
            if std::mem::replace(&mut last, Instant::now()).elapsed() > SHORT / 2 {
                return None;
            }
            stream.write_all(b"x").await.unwrap();
        }
        let mut line = [0; 12];
        stream.read_exact(&mut line).await.unwrap();
        assert!(arrivals.lock().is_empty(), "an answered request is still listed");
        Some(String::from_utf8_lossy(&line[9..]).into())
    }

    #[tokio::test]
    async fn only_silence_ends_a_request_and_the_status_says_whose_it_was() {
        let statuses = tokio::join!(
            trickle(SHORT, LEN, Duration::ZERO),
            trickle(NEVER, LEN - 1, Duration::ZERO),
            trickle(SHORT, LEN, NEVER),
        );
        assert_eq!(<[String; 3]>::from(statuses), ["200", "408", "503"]);
    }
}
