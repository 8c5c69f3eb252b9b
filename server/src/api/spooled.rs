//! Bodies that are as long as a round, and so pass through a temporary file.

use axum::{
    body::Body,
    http::header::{CONTENT_LENGTH, CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use futures_util::stream;
use pruw_core::{
    guarded::paged::{Source, Tape},
    wire::BINARY,
};
use pruw_http::{Failure, Incoming};
use pruw_spool::{Blob, Spool};

use crate::store::io_problem;

/// The bytes that one blocking task writes or reads.
const PIECE_BYTES: usize = 1 << 20;

/// All that is left of `incoming`, by way of `spool`.
pub(super) async fn receive(incoming: &mut Incoming, mut spool: Spool) -> Result<Blob, Failure> {
    spool.reserve(incoming.announced());
    let mut pending = Vec::new();
    while let Some(piece) = incoming.next().await? {
        if pending.is_empty() && !spool.needs_disk_for(piece.len()) {
            spool.append(&piece).map_err(io_problem)?;
            continue;
        }
        pending.extend_from_slice(&piece);
        if pending.len() >= PIECE_BYTES {
            spool = append(spool, std::mem::take(&mut pending)).await?;
        }
    }
    Ok(append(spool, pending).await?.finish())
}

async fn append(mut spool: Spool, bytes: Vec<u8>) -> Result<Spool, Failure> {
    let needs_disk = spool.needs_disk_for(bytes.len());
    let append = move || spool.append(&bytes).map(|()| spool).map_err(io_problem);
    if needs_disk { super::blocking(append).await } else { Ok(append()?) }
}

/// An answer with this content.
pub(super) struct Spooled(pub Blob);

impl IntoResponse for Spooled {
    fn into_response(self) -> Response {
        let headers =
            [(CONTENT_TYPE, BINARY.to_owned()), (CONTENT_LENGTH, self.0.size().to_string())];
        let mut rest = self.0;
        if !rest.is_on_disk() {
            let pieces = stream::iter(std::iter::from_fn(move || rest.take(usize::MAX)));
            return (headers, Body::from_stream(pieces)).into_response();
        }
        let pieces = stream::unfold(rest, |mut rest| async move {
            let taken = tokio::task::spawn_blocking(move || Some((rest.take(PIECE_BYTES)?, rest)));
            taken.await.ok().flatten()
        });
        (headers, Body::from_stream(pieces)).into_response()
    }
}
