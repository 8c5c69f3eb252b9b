//! All that these tests know of a guarded model's routes and bytes, beyond the types in `core`.

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header::CONTENT_TYPE};
use parking_lot::Mutex;
use pruw_client::UpdateId;
use pruw_core::{
    api::{ErrorCode, Problem},
    field::Gf,
    guarded::{
        Dimensions, ROW,
        keys::Member,
        messages::{HandoverStep, ReadStep, RoundStep},
        opening,
        sharing::sets,
        update::Header,
    },
    ids::Digest,
    wire::{self, BINARY},
};
use pruw_tests::{Exchange, Lab, Reply};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::keys::Holder;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Report,
    Upload,
    Round(RoundStep),
    Handover(HandoverStep),
    Read(ReadStep),
}

impl From<RoundStep> for Route {
    fn from(step: RoundStep) -> Self {
        Self::Round(step)
    }
}

impl From<HandoverStep> for Route {
    fn from(step: HandoverStep) -> Self {
        Self::Handover(step)
    }
}

impl From<ReadStep> for Route {
    fn from(step: ReadStep) -> Self {
        Self::Read(step)
    }
}

impl Route {
    fn of(exchange: &Exchange) -> Option<Self> {
        fn step<T: DeserializeOwned>(name: &str) -> Option<T> {
            serde_json::from_value(name.into()).ok()
        }
        match exchange.path.strip_prefix("/v1/models/")?.split('/').collect::<Vec<_>>()[1..] {
            [] if exchange.method == Method::GET => Some(Self::Report),
            ["guarded", "updates"] if exchange.method == Method::POST => Some(Self::Upload),
            ["guarded", "rounds", _, name] => step(name).map(Self::Round),
            ["guarded", "handovers", name] => step(name).map(Self::Handover),
            ["guarded", "reads", name] => step(name).map(Self::Read),
            _ => None,
        }
    }

    fn path(self, round: u64) -> String {
        fn name(step: impl Serialize) -> String {
            serde_json::to_value(step).unwrap().as_str().unwrap().into()
        }
        match self {
            Self::Report => String::new(),
            Self::Upload => "/guarded/updates".into(),
            Self::Round(step) => format!("/guarded/rounds/{round}/{}", name(step)),
            Self::Handover(step) => format!("/guarded/handovers/{}", name(step)),
            Self::Read(step) => format!("/guarded/reads/{}", name(step)),
        }
    }

    /// The other routes take plain bytes, and answer in JSON.
    fn has_frames(self) -> bool {
        !matches!(self, Self::Report | Self::Upload)
    }

    fn read_request(self, body: &[u8]) -> Frame {
        if self.has_frames() { Frame::parse(body) } else { Frame::new(&(), body) }
    }

    fn write_request(self, frame: &Frame) -> Vec<u8> {
        if self.has_frames() { frame.bytes() } else { frame.content.clone() }
    }

    fn read_answer(self, body: &[u8]) -> Frame {
        let json = || Frame::of(&serde_json::from_slice::<Value>(body).unwrap());
        if self.has_frames() { Frame::parse(body) } else { json() }
    }

    fn write_answer(self, answer: &Answer) -> Reply {
        let (status, media, body) = match answer {
            Ok(frame) if self.has_frames() => (200, BINARY, frame.bytes()),
            Ok(frame) => (200, "application/json", frame.head.to_string().into_bytes()),
            Err(problem) => {
                (problem.status, "application/problem+json", serde_json::to_vec(problem).unwrap())
            }
        };
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(media))]);
        Reply::Answer(StatusCode::from_u16(status).unwrap(), headers, body.into())
    }
}

/// A request or an answer.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub head: Value,
    pub content: Vec<u8>,
}

pub type Answer = Result<Frame, Problem>;

/// Adds `offset` to the symbol that ends `bytes`, if there is one.
pub fn shift_last(bytes: &mut [u8], offset: u32) {
    if let Some(last) = bytes.last_chunk_mut() {
        *last = Gf::add(u32::from_le_bytes(*last), offset).to_le_bytes();
    }
}

/// Changes every signature in `json`.
pub fn spoil_signatures(json: &mut Value) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(spoil_signatures),
        Value::Object(fields) => match fields.get_mut("signature") {
            Some(signature) => *signature = "5e".repeat(64).into(),
            None => fields.values_mut().for_each(spoil_signatures),
        },
        _ => {}
    }
}

impl Frame {
    pub fn new(head: &impl Serialize, content: &[u8]) -> Self {
        Self { head: serde_json::to_value(head).unwrap(), content: content.into() }
    }

    pub fn of(head: &impl Serialize) -> Self {
        Self::new(head, &[])
    }

    pub fn parse(bytes: &[u8]) -> Self {
        let (head, content) = wire::unframe(bytes).unwrap();
        Self { head, content: content.into() }
    }

    pub fn bytes(&self) -> Vec<u8> {
        wire::frame(&self.head, &self.content)
    }

    pub fn head<T: DeserializeOwned>(&self) -> T {
        T::deserialize(&self.head).unwrap()
    }

    /// In a term or a body of a mix, adds `offset(row)` to the share of each row's index.
    pub fn tag_rows(&mut self, offset: impl Fn(usize) -> u32) {
        for (row, bytes) in self.content.chunks_mut(4 * (ROW + 1)).enumerate() {
            shift_last(bytes, offset(row));
        }
    }

    /// Takes the updates `hidden` and any certificate out of an inventory.
    pub fn censor(&mut self, hidden: &[UpdateId]) {
        let hidden = Vec::from_iter(hidden.iter().map(|id| Value::from(id.to_string())));
        let updates = self.head["updates"].as_array_mut().unwrap();
        updates.retain(|held| !hidden.contains(&held["label"]["id"]));
        self.head["certificate"] = Value::Null;
    }
}

/// The envelopes in a sealed `file`, which come between its hashes and its body.
pub fn envelopes<'a>(dimensions: &Dimensions, file: &'a mut [u8]) -> &'a mut [u8] {
    let stages = dimensions.stage_lens();
    let start = Header::LEN + 32 * (sets(dimensions).len() + stages.len());
    let end = file.len() - 4 * stages.iter().sum::<usize>();
    &mut file[start..end]
}

/// An `opening` of the node `liar` for `attempt`, signed anew with `offset` added to each share.
pub fn shifted_opening(liar: &Member, attempt: &Digest, opening: &[u8], offset: u32) -> Vec<u8> {
    let shares = &opening[..opening.len() - opening::SIGNED_LEN];
    let shares = wire::symbols(shares, shares.len() / 4).unwrap();
    let rows = shares.iter().flat_map(|&share| [Gf::add(share, offset); ROW + 1]);
    let mut shifted = Vec::<u8>::new();
    opening::open(liar, attempt, &Vec::from_iter(rows), &mut shifted).unwrap();
    shifted
}

/// Sends a request that no honest party has made. Only a round's steps use `round`.
pub async fn ask(from: &Holder, node: u32, route: Route, round: u64, request: &Frame) -> Answer {
    let answer = from.post(node, &route.path(round), route.write_request(request)).await?;
    Ok(route.read_answer(&answer))
}

/// What a sender gets for a request that is kept from its node.
pub fn withheld() -> Answer {
    Err(ErrorCode::Internal.because("withheld"))
}

/// Each request as it has reached a node, with the node's answer.
type Answered = Arc<Mutex<Vec<(Route, u32, Frame, Answer)>>>;

/// A request on its way to a node. It can be changed, kept, and sent any number of times.
#[derive(Clone)]
pub struct Call {
    pub node: u32,
    pub route: Route,
    pub request: Frame,
    exchange: Exchange,
    answered: Answered,
}

impl Call {
    pub fn is(&self, route: impl Into<Route>) -> bool {
        self.route == route.into()
    }

    pub fn is_for_inventory(&self) -> bool {
        self.is(RoundStep::Seal) || self.is(RoundStep::Copy)
    }

    /// Its number among the calls of a mix. The answer to call `n` has the terms of step `n`.
    pub fn mix_number(&self) -> Option<u64> {
        match self.route {
            Route::Round(RoundStep::Propose) => Some(0),
            Route::Round(RoundStep::Mix) => self.request.head["number"].as_u64(),
            _ => None,
        }
    }

    pub async fn send(&self) -> Answer {
        let mut exchange = self.exchange.clone();
        exchange.body = self.route.write_request(&self.request).into();
        let answer = match exchange.forward().await {
            Reply::Answer(status, _, body) if status.is_success() => {
                Ok(self.route.read_answer(&body))
            }
            Reply::Answer(_, _, body) => Err(serde_json::from_slice(&body).unwrap()),
            Reply::Lost | Reply::Dripping => withheld(),
        };
        self.answered.lock().push((self.route, self.node, self.request.clone(), answer.clone()));
        answer
    }
}

/// All that has passed the proxies.
#[derive(Clone, Default)]
pub struct Log {
    asked: Arc<Mutex<Vec<Call>>>,
    answered: Answered,
}

impl Log {
    /// From now on `hook` answers each request to a [`Route`].
    pub fn intercept<F: Future<Output = Answer> + Send + 'static>(
        &self,
        lab: &Lab,
        hook: impl Fn(Call) -> F + Send + Sync + 'static,
    ) {
        let (log, hook) = (self.clone(), Arc::new(hook));
        lab.intercept(move |exchange| {
            let (log, hook) = (log.clone(), hook.clone());
            async move {
                let Some(route) = Route::of(&exchange) else { return exchange.forward().await };
                let (node, request) = (exchange.node, route.read_request(&exchange.body));
                let call = Call { node, route, request, exchange, answered: log.answered };
                log.asked.lock().push(call.clone());
                route.write_answer(&hook(call).await)
            }
        });
    }

    /// The requests as their senders made them, in order.
    pub fn asked(&self) -> Vec<Call> {
        self.asked.lock().clone()
    }

    /// The first request to `node` that is `wanted`.
    pub fn first(&self, node: u32, wanted: impl Fn(&Call) -> bool) -> Call {
        self.asked().into_iter().find(|call| call.node == node && wanted(call)).unwrap()
    }

    /// Each request to `route` that a node has carried out, with the node and its true answer.
    pub fn granted(&self, route: impl Into<Route>) -> Vec<(u32, Frame, Frame)> {
        let (route, all) = (route.into(), self.answered.lock().clone());
        let own = all.into_iter().filter(|(own, ..)| *own == route);
        own.filter_map(|(_, node, request, answer)| Some((node, request, answer.ok()?))).collect()
    }

    /// The nodes' true refusals.
    pub fn refusals(&self) -> Vec<(u32, Problem)> {
        let all = self.answered.lock().clone();
        all.into_iter().filter_map(|(_, node, _, answer)| Some((node, answer.err()?))).collect()
    }
}
