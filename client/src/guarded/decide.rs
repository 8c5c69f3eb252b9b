//! Taking a proven attempt through the lock, and having its round opened and applied.

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Report, RoundRecord},
    guarded::{
        attempt::Change,
        decision::{Certificate, Decided, Proven, Statement},
        keys::{Committee, Signed},
        lock::Choice,
        messages::{RoundStep, VoteRequest},
        opening::{self, Written},
        paged::{Fault, Source},
        sharing::choices,
    },
    ids::Digest,
    mix::Skipped,
    round::{self, Ballot},
};
use pruw_spool::Blob;

use super::{
    copy,
    survey::Survey,
    wire::{Ask, bad_answer},
};
use crate::{
    Error, NodeFailure, NodesError, Result, Warning,
    net::{Answers, Link, Nodes, spooling},
};

const DECIDE: &str = "decide the round";
const FINISH: &str = "finish the round (it is decided: commit again)";

/// A round that has just been applied.
pub(crate) struct Applied {
    pub record: RoundRecord,
    /// The nodes that were asked to apply it, and have not.
    pub failed: Vec<NodeFailure>,
    pub skipped_rows: Skipped,
    /// What else needs attention.
    pub warnings: Vec<Warning>,
}

/// The last steps of one round.
pub(super) struct Decider<'a> {
    nodes: &'a Nodes,
    survey: &'a Survey,
    committee: &'a Arc<Committee>,
    round: u64,
}

impl<'a> Decider<'a> {
    pub fn new(nodes: &'a Nodes, survey: &'a Survey, round: u64) -> Self {
        Self { nodes, survey, committee: &survey.committee, round }
    }

    /// Asks `signers` for their signatures of `statement`, of which `needed` will do.
    async fn signatures(
        &self,
        signers: &[u32],
        needed: usize,
        request: Ask,
        statement: Statement,
    ) -> Result<Vec<Signed>, NodesError> {
        let ask = |link: Arc<Link>| {
            let (committee, node) = (self.committee.clone(), link.node());
            let answer = request.clone().head::<Signed>(link);
            async move {
                let signed = Signed { node, ..answer.await? };
                statement.verify(&committee, &signed).map(|()| signed).map_err(bad_answer)
            }
        };
        let answers = self.nodes.gather(signers, needed, ask).await.require(DECIDE, needed)?;
        Ok(answers.ok.into_iter().map(|(_, signed)| signed).collect())
    }

    /// Has `voters` vote for `proven` under `ballot`, and accept the certificate. `votes` are those
    /// that came with the endorsements, and `certified` is any earlier certificate for it.
    pub async fn decide(
        &self,
        voters: &[u32],
        ballot: Ballot,
        proven: Proven,
        mut votes: Vec<Signed>,
        certified: Option<(Ballot, Vec<Signed>)>,
    ) -> Result<Decided, NodesError> {
        let quorum = self.committee.dimensions.quorum();
        let choice = Choice { ballot, attempt: proven.attempt.id(&self.committee.scope) };
        votes.retain(|vote| Statement::Vote(choice).verify(self.committee, vote).is_ok());
        if votes.len() < quorum {
            let mut silent = voters.to_vec();
            silent.retain(|&node| votes.iter().all(|vote| vote.node != node));
            let request = VoteRequest { ballot, proven: proven.clone(), certified };
            let request = Ask::round(self.round, RoundStep::Vote, &request);
            let needed = quorum - votes.len();
            votes.extend(self.signatures(&silent, needed, request, Statement::Vote(choice)).await?);
            votes.sort_by_key(|vote| vote.node);
        }
        let certificate = Certificate { proven, ballot, votes };
        let request = Ask::round(self.round, RoundStep::Accept, &certificate);
        let acceptances =
            self.signatures(voters, quorum, request, Statement::Accept(choice)).await?;
        Ok(Decided { attempt: certificate.proven.attempt, ballot, acceptances })
    }

    /// Has those of `targets` apply the round that can do so from what they hold. It fails unless
    /// `needed` have. The others get the round's sum when they are healed.
    pub async fn apply(
        &self,
        decided: &Decided,
        targets: &[u32],
        needed: usize,
    ) -> Result<Applied> {
        let attempt = &decided.attempt;
        let mut targets = targets.to_vec();
        let (mut openings, mut skipped_rows) = (Blob::default(), Skipped::default());
        if let Some(mixers) = attempt.mixers() {
            targets.retain(|node| mixers.contains(node));
            if targets.is_empty() {
                return Err(NodesError { action: FINISH, needed, failures: Vec::new() }.into());
            }
            (openings, skipped_rows) = self.open(decided, &mixers).await?;
        }
        let request = Ask::round_with(self.round, RoundStep::Apply, decided, openings);
        let apply = |link: Arc<Link>| request.clone().head::<Report>(link);
        let mut applied = self.nodes.gather(&targets, needed, apply).await;
        // Even if enough say that they have applied it: one of them may lie, and never help to heal.
        if let Change::Add { .. } = &attempt.change {
            let supplied = self.supply(decided, &mut applied).await;
            let again = self.nodes.each(&supplied, apply).await;
            applied.ok.extend(again.ok);
            applied.failed.extend(again.failed);
        }
        let Answers { ok, failed } = applied.require(FINISH, needed)?;
        let changing_since = ok.iter().filter_map(|(_, report)| report.changing_since).min();
        let is_first_changing = changing_since == Some(self.round);
        let warnings = Vec::from_iter(is_first_changing.then_some(Warning::ChangingTrainers));
        let decision = attempt.to_decision(self.committee);
        let record = RoundRecord {
            round: self.round,
            history: round::history(&attempt.before, self.round, &decision.included),
            dropped_count: decision.dropped.len() as u32,
            decision,
        };
        Ok(Applied { record, failed, skipped_rows, warnings })
    }

    /// The openings of 2T + 1 of `mixers` that agree, end to end, and the rows that they show to be
    /// skipped.
    async fn open(&self, decided: &Decided, mixers: &[u32]) -> Result<(Blob, Skipped)> {
        let dimensions = &self.committee.dimensions;
        let needed = dimensions.checkers();
        let id = decided.attempt.id(&self.committee.scope);
        let updates = decided.attempt.included().len();
        let request = Ask::round(self.round, RoundStep::Open, decided)
            .expecting(opening::opening_len(dimensions, updates));
        let mut answers =
            self.nodes.gather(mixers, needed, |link| request.clone().content(link)).await;
        // A liar can be quick, so if these do not agree the slow nodes are needed after all.
        for is_last in [false, true] {
            let openings = answers.require(FINISH, needed)?.ok;
            let openings = Vec::from_iter(openings.into_iter().map(|(_, opening)| opening));
            for chosen in choices(&openings, needed) {
                match self.skipped_by(&id, updates, &chosen) {
                    Ok(skipped) => return Ok((Blob::joined(chosen), skipped)),
                    Err(Fault::Io(error)) => return Err(Error::io(std::env::temp_dir())(error)),
                    Err(Fault::Lie(_)) => {}
                }
            }
            if is_last {
                break;
            }
            answers = self.nodes.each(mixers, |link| request.clone().content(link)).await;
        }
        let problem = format!("cannot {FINISH}: no {needed} nodes agree on its indices");
        Err(Error::Inconsistent(problem))
    }

    /// The rows that are skipped in the attempt `id` with so many `updates`, if the `openings` agree.
    fn skipped_by(&self, id: &Digest, updates: usize, openings: &[Blob]) -> Result<Skipped, Fault> {
        let openings = Vec::from_iter(openings.iter().map(|opening| opening as &dyn Source));
        let mut indices = spooling::spool();
        opening::decode(self.committee, id, updates, &openings, &mut indices)?;
        Ok(Written::of(&self.committee.dimensions, &indices, updates)?.skipped)
    }

    /// Gives the round's updates to the nodes in `applied` that failed for lack of them, and returns
    /// those nodes.
    async fn supply(&self, decided: &Decided, applied: &mut Answers<Report>) -> Vec<u32> {
        let lacks = |failure: &mut NodeFailure| failure.code() == Some(ErrorCode::CannotApply);
        let lacking =
            Vec::from_iter(applied.failed.extract_if(.., lacks).map(|failure| failure.node));
        if !lacking.is_empty() {
            let mut sources = self.survey.reports.nodes();
            sources.retain(|source| !lacking.contains(source));
            copy::supply(self.nodes, decided, &sources, &lacking).await;
        }
        lacking
    }
}
