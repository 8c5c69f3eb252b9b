//! Applying a decided round, which under mixing begins with opening its indices.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, ModelStatus},
    ids::Digest,
    mix::{self, Census, Opening, Skipped, Vote},
    params::CHUNK_SYMBOLS,
    round::{Decision, Kind},
    wire,
};

use super::mix::{Mixer, path};
use crate::{
    Cause, Error, NodesError, Result,
    history::History,
    net::{Answers, Link, Nodes, Request},
};

const OPEN: &str = "open the round's indices (it is decided: commit again)";

/// A decided attempt at mixing a round, with what shows the nodes that it is decided.
pub(super) struct Decided<'a> {
    pub round: u64,
    pub attempt: Digest,
    pub decision: &'a Decision,
    pub votes: Vec<(u32, Vote)>,
}

pub(super) fn step(round: u64, name: &str) -> Request {
    Request::post(format!("/rounds/{round}/{name}"))
}

/// A step that carries `decision`. For a rollback, a node first adds up many rounds.
pub(super) fn paced(request: Request, decision: &Decision) -> Request {
    if decision.rolls_back_to().is_some() { request.slow() } else { request }
}

/// What a decision means in the model that `nodes` hold.
pub(crate) fn kind_of<'a>(nodes: &Nodes, decision: &'a Decision) -> Result<Kind<'a>> {
    let kind = decision.kind(nodes.key.rules().form(nodes.params()));
    kind.map_err(|_| Error::Inconsistent("a mixed round's decision names no attempt".into()))
}

/// Has the nodes apply decided rounds.
pub(super) struct Applier<'a> {
    nodes: &'a Nodes,
}

impl<'a> Applier<'a> {
    pub fn new(nodes: &'a Nodes) -> Self {
        Self { nodes }
    }

    pub(super) async fn apply(
        &self,
        nodes: &[u32],
        needed: usize,
        round: u64,
        decision: &Decision,
    ) -> Answers<ModelStatus> {
        let request = paced(step(round, "apply").json(decision), decision);
        self.nodes.gather(nodes, needed, |link| link.status_after(request.clone())).await
    }

    /// Opens a mixed round's indices and applies it at `targets`. Also counts the skipped rows.
    pub(super) async fn apply_mixed(
        &self,
        decided: &Decided<'_>,
        keepers: &[u32],
        targets: &[u32],
        needed: usize,
    ) -> Result<(Answers<ModelStatus>, Skipped)> {
        let (told, skipped) = self.open_indices(decided, keepers, targets, needed).await?;
        let mut applied = self.apply(&told.nodes(), needed, decided.round, decided.decision).await;
        applied.failed.extend(told.failed);
        Ok((applied, skipped))
    }

    /// Has `lagging` apply the round that `ahead` have applied.
    pub async fn follow(
        &self,
        round: u64,
        ahead: &[u32],
        lagging: &[u32],
        needed: usize,
    ) -> Result<(Answers<ModelStatus>, Skipped)> {
        let decision = &History::new(self.nodes).record(ahead, round).await?.decision;
        let attempt = match kind_of(self.nodes, decision)? {
            Kind::Mixed { attempt } => attempt,
            Kind::Staged(_) | Kind::Rollback { .. } => {
                return Ok((
                    self.apply(lagging, needed, round, decision).await,
                    Skipped::default(),
                ));
            }
        };
        let mut keepers =
            Mixer::new(self.nodes).keepers(round, &attempt, &[ahead, lagging].concat()).await;
        let targets: Vec<u32> =
            keepers.nodes().into_iter().filter(|node| lagging.contains(node)).collect();
        let mut applied = Answers { ok: Vec::new(), failed: Vec::new() };
        let mut skipped = Skipped::default();
        if keepers.ok.len() < self.nodes.params().update_code().dimension() {
            // Too few have the rows to open them. Whether that lasts shows in why the others failed.
            let lacking = Cause::Refused(
                ErrorCode::CannotApply.because("too few nodes hold the round's rows"),
            );
            let passing = keepers
                .failed
                .iter()
                .find(|failure| failure.code() != Some(ErrorCode::CannotApply));
            let cause = passing.map_or(lacking, |failure| failure.cause.clone());
            applied
                .failed
                .extend(targets.iter().map(|&node| self.nodes.link(node).failure(cause.clone())));
        } else if !targets.is_empty() {
            let votes = vec![self.applied_vote(round, &attempt, ahead).await?];
            let decided = Decided { round, attempt, decision, votes };
            (applied, skipped) =
                self.apply_mixed(&decided, &keepers.nodes(), &targets, needed).await?;
        }
        applied
            .failed
            .extend(keepers.failed.extract_if(.., |failure| lagging.contains(&failure.node)));
        Ok((applied, skipped))
    }

    /// The word of one of `appliers` that it has applied an attempt.
    async fn applied_vote(
        &self,
        round: u64,
        attempt: &Digest,
        appliers: &[u32],
    ) -> Result<(u32, Vote), NodesError> {
        let ask = |link: Arc<Link>| {
            let node = link.node();
            let vote = link.json::<Vote>(Request::get(path(round, attempt, "/vote")));
            async move { Ok((node, vote.await?)) }
        };
        self.nodes.any(OPEN, appliers, ask).await
    }

    /// Opens the indices from the shares of `keepers`, and sends them to `targets`. Returns the
    /// targets that have them all, and how many rows are skipped.
    async fn open_indices(
        &self,
        decided: &Decided<'_>,
        keepers: &[u32],
        targets: &[u32],
        needed: usize,
    ) -> Result<(Answers<()>, Skipped)> {
        let rows = decided.decision.included.len() * self.nodes.params().written as usize;
        let mut told =
            Answers { ok: targets.iter().map(|&node| (node, ())).collect(), failed: Vec::new() };
        let mut census = Census::new(self.nodes.params(), self.nodes.key.rules());
        for page in 0..rows.div_ceil(CHUNK_SYMBOLS) as u32 {
            let indices =
                self.open_page(decided, keepers, page, mix::opened_rows(rows, page).len()).await?;
            census.add(&indices);
            let bytes = wire::symbol_bytes(&indices);
            let tell = |link: Arc<Link>| {
                let frame = wire::frame(&Opening::new(&decided.votes, link.node(), page), &bytes);
                let request = Request::post(path(decided.round, &decided.attempt, "/indices"));
                let answer = link.bytes(request.binary(frame));
                async move {
                    match answer.await {
                        // Another conductor has had it applied there.
                        Err(Cause::Refused(problem)) if problem.code == ErrorCode::RoundClosed => {
                            Ok(())
                        }
                        answer => answer.map(drop),
                    }
                }
            };
            let answers = self.nodes.gather(&told.nodes(), needed, tell).await;
            told.ok = answers.ok;
            told.failed.extend(answers.failed);
        }
        Ok((told, census.skipped(decided.decision.included.len())))
    }

    async fn open_page(
        &self,
        decided: &Decided<'_>,
        keepers: &[u32],
        page: u32,
        len: usize,
    ) -> Result<Vec<u32>> {
        let needed = self.nodes.params().update_code().dimension();
        let ask = |link: Arc<Link>| {
            let opening = Opening::new(&decided.votes, link.node(), page);
            let request = Request::post(path(decided.round, &decided.attempt, "/open"));
            let answer = link.bytes(request.json(&opening).limit(4 * len));
            async move {
                wire::symbols(&answer.await?, len)
                    .map_err(|error| Cause::BadAnswer(error.to_string()))
            }
        };
        let answers = self.nodes.gather(keepers, needed, ask).await.require(OPEN, needed)?;
        let shares: Vec<_> =
            answers.ok.iter().map(|(node, symbols)| (*node, &symbols[..])).collect();
        mix::open(self.nodes.params(), &shares)
            .map_err(|error| Error::Inconsistent(format!("cannot {OPEN}: {error}")))
    }
}
