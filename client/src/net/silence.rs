//! Telling an upload that is slow from one that is stuck.
//!
//! That the connection takes more of the body shows that bytes flow, but not the other way round:
//! the buffers on the way can hold megabytes. So a quiet upload asks the node how much it has.

use std::{
    convert::Infallible,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use pruw_core::guarded::paged::Source;
use pruw_spool::Blob;
use tokio::time::{Instant, sleep};

/// A body up to this size travels as fast as a question about it.
pub(super) const SMALL: usize = 4 << 10;
const PIECE: usize = 64 << 10;
/// The most that the buffers of one connection are taken to hold.
const BUFFERED: u64 = 8 << 20;
/// The rate granted to bytes that nobody can count: 1 Mbit/s, shared by 30 uploads.
const UNSEEN_BYTES_PER_SECOND: u64 = 4_000;

/// What came of asking a node about an upload.
pub(super) enum UploadCount {
    /// It has this many bytes.
    Counted(u64),
    /// Something answered, but knows no count: a node of release 1, or one behind a proxy that
    /// collects a whole body before it passes it on.
    Unseen,
    /// Nothing answered.
    Unanswered,
}

/// When something last happened.
#[derive(Clone)]
struct Sign(Arc<Mutex<Instant>>);

impl Sign {
    fn now() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }

    fn renew(&self) {
        *self.0.lock() = Instant::now();
    }

    fn age(&self) -> Duration {
        self.0.lock().elapsed()
    }
}

/// A body that notes when the connection takes more of it.
struct Pieces {
    rest: Blob,
    taken: Sign,
}

impl Body for Pieces {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        self.taken.renew();
        Poll::Ready(self.rest.take(PIECE).map(|piece| piece.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.size() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.rest.size() as u64)
    }
}

/// The signs that one upload is moving.
pub(super) struct Watch {
    len: u64,
    taken: Sign,
    arrived: Sign,
}

impl Watch {
    /// A watch on `bytes`, and the body to send them as.
    pub fn new(bytes: Blob) -> (Self, reqwest::Body) {
        let watch = Self { len: bytes.size() as u64, taken: Sign::now(), arrived: Sign::now() };
        let pieces = Pieces { rest: bytes, taken: watch.taken.clone() };
        (watch, reqwest::Body::wrap(pieces))
    }

    fn quiet(&self) -> Duration {
        self.taken.age().min(self.arrived.age())
    }

    /// Returns once nothing has moved for `allowed`.
    pub async fn silence<F: Future<Output = UploadCount>>(
        &self,
        allowed: Duration,
        ask: impl Fn() -> F,
    ) {
        let expiry = async {
            while let Some(left) = allowed.checked_sub(self.quiet()) {
                sleep(left).await;
            }
        };
        tokio::select! {
            () = expiry => {}
            never = self.keep_asking(allowed / 4, ask) => match never {},
        }
    }

    async fn keep_asking<F: Future<Output = UploadCount>>(
        &self,
        interval: Duration,
        ask: impl Fn() -> F,
    ) -> Infallible {
        let unseen = Duration::from_secs(self.len.min(BUFFERED) / UNSEEN_BYTES_PER_SECOND);
        let mut counted = 0;
        while counted < self.len {
            sleep(interval).await;
            if self.quiet() < interval / 2 {
                continue;
            }
            match ask().await {
                UploadCount::Counted(bytes) if bytes > counted => {
                    counted = bytes;
                    self.arrived.renew();
                }
                UploadCount::Unseen if self.taken.age() < unseen => self.arrived.renew(),
                _ => {}
            }
        }
        std::future::pending().await
    }
}
