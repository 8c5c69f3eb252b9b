//! The requests of a guarded model, and their answers.

use std::{fmt::Debug, sync::Arc};

use bytes::Bytes;
use pruw_core::{
    api::MAX_JSON_BYTES,
    guarded::messages::{HandoverStep, Inventory, ReadStep, RoundStep},
    wire,
};
use pruw_spool::Blob;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Cause,
    net::{Link, Request, spooling},
};

/// The most bytes in the head of an answer. An inventory has the evidence for every update.
const MAX_HEAD_BYTES: usize = 32 * MAX_JSON_BYTES;

/// A request whose answer is a frame.
#[derive(Clone)]
pub(super) struct Ask(Request);

/// The last part of a step's path.
fn name(step: impl Debug) -> String {
    format!("{step:?}").to_lowercase()
}

impl Ask {
    fn post(path: String, head: &impl Serialize, content: Blob) -> Self {
        Self(Request::post(path).content(content.framed(head)).slow()).expecting(0)
    }

    pub fn round(round: u64, step: RoundStep, head: &impl Serialize) -> Self {
        Self::round_with(round, step, head, Blob::default())
    }

    pub fn round_with(round: u64, step: RoundStep, head: &impl Serialize, content: Blob) -> Self {
        Self::post(format!("/guarded/rounds/{round}/{}", name(step)), head, content)
    }

    pub fn handover(step: HandoverStep, head: &impl Serialize, content: Blob) -> Self {
        Self::post(format!("/guarded/handovers/{}", name(step)), head, content)
    }

    pub fn read(step: ReadStep, head: &impl Serialize) -> Self {
        Self::post(format!("/guarded/reads/{}", name(step)), head, Blob::default())
    }

    pub fn get(path: String) -> Self {
        Self(Request::get(path)).expecting(0)
    }

    /// Allows so many bytes of content in the answer.
    pub fn expecting(self, content_bytes: usize) -> Self {
        Self(self.0.limit(MAX_HEAD_BYTES + content_bytes))
    }

    /// The head and the content of the answer of `link`.
    pub async fn frame<T: DeserializeOwned>(self, link: Arc<Link>) -> Result<(T, Blob), Cause> {
        link.content(self.0).await?.unframe(MAX_HEAD_BYTES).map_err(spooling::cause_of_fault)
    }

    pub async fn head<T: DeserializeOwned>(self, link: Arc<Link>) -> Result<T, Cause> {
        Ok(self.frame(link).await?.0)
    }

    pub async fn content(self, link: Arc<Link>) -> Result<Blob, Cause> {
        Ok(self.frame::<()>(link).await?.1)
    }

    /// The content, in memory. A trainer reads in this way, and so needs no temporary folder.
    pub async fn bytes(self, link: Arc<Link>) -> Result<Bytes, Cause> {
        let answer = link.bytes(self.0).await?;
        let ((), content) = wire::unframe(&answer).map_err(bad_answer)?;
        Ok(answer.slice_ref(content))
    }

    pub async fn inventory(self, link: Arc<Link>) -> Result<Inventory, Cause> {
        let inventory: Inventory = self.head(link).await?;
        let disorderly = || bad_answer("it lists an update twice, or out of order");
        inventory.is_orderly().then_some(inventory).ok_or_else(disorderly)
    }
}

pub(super) fn bad_answer(why: impl ToString) -> Cause {
    Cause::BadAnswer(why.to_string())
}
