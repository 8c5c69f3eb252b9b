//! A guarded model on nodes behind proxies, with what the liars hold.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use pruw_client::{Committed, Conductor, CreateOptions, UpdateId, Weights};
use pruw_core::{
    api::Problem,
    guarded::{
        Dimensions,
        decision::{Certificate, Decided, Proven},
        keys::{Member, Signed},
        messages::{RoundStep, VoteRequest},
    },
    round::Ballot,
};
use pruw_tests::{Lab, Model, guarded_options, quick, random_weights};

use super::{
    LIAR,
    keys::Holder,
    wire::{self, Answer, Call, Frame, Log, Route, withheld},
};
use crate::guarded::{LEN, assert_sound};

pub struct Scene {
    pub lab: Lab,
    pub model: Model,
    pub conductor: Holder,
    pub liar: Arc<Member>,
    /// The open round.
    pub round: u64,
    /// What each honest update adds to the model.
    pub sent: BTreeMap<UpdateId, Vec<(usize, i32)>>,
}

/// One above all that the product's conductor gets to in a test, if `number` is at least 100.
pub fn ballot(number: u32) -> Ballot {
    Ballot { number, proposer: 0 }
}

#[track_caller]
pub fn assert_refused(answer: Result<impl Debug, Problem>, why: &str) {
    let problem = answer.expect_err(why);
    assert!(problem.status < 500 && problem.detail.contains(why), "{why:?} in {problem:?}");
}

/// A conductor that is heard no more from its first call that `is_last` on.
pub fn dying_at(is_last: fn(&Call) -> bool) -> impl Fn(&Call) -> bool {
    let is_dead = AtomicBool::new(false);
    move |call| is_dead.fetch_or(is_last(call), Ordering::SeqCst) || is_last(call)
}

impl Scene {
    /// A model for T = 1 on so many nodes, whose rounds take `min_updates`.
    pub async fn new(nodes: u32, write_rate: f64, min_updates: u32) -> Self {
        let mut options = guarded_options(write_rate, 1, 0);
        options.plan.settings.min_updates = min_updates;
        Self::with(nodes, &random_weights(LEN, 7), options).await
    }

    pub async fn with(nodes: u32, weights: &Weights, options: CreateOptions) -> Self {
        let lab = Lab::proxied(nodes).await;
        let model = lab.create("m", weights, options).await;
        let conductor = Holder::of(&model.owner.conductor_key());
        let liar = Arc::new(Holder::of(model.owner.key()).member(LIAR));
        Self { lab, model, conductor, liar, round: 1, sent: BTreeMap::new() }
    }

    pub fn dimensions(&self) -> Dimensions {
        *self.liar.dimensions()
    }

    /// Gives `nodes` an update of each of the first `count` trainers.
    pub async fn stage_at(&mut self, count: u64, nodes: &[u32]) -> Vec<UpdateId> {
        let published = self.model.conductor().publish(None).await.unwrap();
        let mut ids = Vec::new();
        for number in 0..count {
            let mut trainer = self.model.writer(number);
            trainer.receive(&published).unwrap();
            let sealed = trainer.seal(&random_weights(LEN, 8 * self.round + number), 0.1).unwrap();
            let receipt = sealed.submitted.receipt;
            for &node in nodes {
                self.ask(node, Route::Upload, Frame::new(&(), &sealed.bytes)).await.unwrap();
            }
            self.sent.insert(receipt.id, trainer.sent(&receipt).unwrap());
            ids.push(receipt.id);
        }
        ids
    }

    pub async fn stage(&mut self, count: u64) -> Vec<UpdateId> {
        self.stage_at(count, &self.dimensions().everyone()).await
    }

    /// Any request, with the conductor's key.
    pub async fn ask(&self, node: u32, route: impl Into<Route>, request: Frame) -> Answer {
        wire::ask(&self.conductor, node, route.into(), self.round, &request).await
    }

    /// The product's conductor, which here gives up at once and heals nobody.
    pub fn hasty_conductor(&self) -> Conductor {
        let mut options = quick();
        (options.patience, options.heal) = (Duration::ZERO, false);
        Conductor::with_options(&self.conductor.key, options).unwrap()
    }

    /// Runs a commit whose requests `hook` answers, and which must fail.
    pub async fn fail_to_commit<F: Future<Output = Answer> + Send + 'static>(
        &self,
        hook: impl Fn(Call) -> F + Send + Sync + 'static,
    ) -> Log {
        let log = Log::default();
        log.intercept(&self.lab, hook);
        self.hasty_conductor().commit().await.unwrap_err();
        self.lab.stop_intercepting();
        log
    }

    /// The same for one that sees no certificate and none of `hidden`, and stops before `step`.
    pub async fn commit_until(&self, step: RoundStep, hidden: &[UpdateId]) -> Log {
        let hidden = Arc::<[UpdateId]>::from(hidden);
        self.fail_to_commit(move |call| {
            let hidden = hidden.clone();
            async move {
                let mut answer = if call.is(step) { withheld()? } else { call.send().await? };
                if call.is_for_inventory() {
                    answer.censor(&hidden);
                }
                Ok(answer)
            }
        })
        .await
    }

    /// A certificate for all updates but `hidden`, which no node has been shown.
    pub async fn certificate(&self, hidden: &[UpdateId]) -> Certificate {
        let log = self.commit_until(RoundStep::Accept, hidden).await;
        log.first(LIAR, |call| call.is(RoundStep::Accept)).request.head()
    }

    /// The vote of `node`, which is shown the ballot and the votes of `certified`.
    pub async fn vote(
        &self,
        node: u32,
        ballot: Ballot,
        proven: &Proven,
        certified: Option<&Certificate>,
    ) -> Result<Signed, Problem> {
        let certified = certified.map(|earlier| (earlier.ballot, earlier.votes.clone()));
        let request = VoteRequest { ballot, proven: proven.clone(), certified };
        Ok(self.ask(node, RoundStep::Vote, Frame::of(&request)).await?.head())
    }

    pub async fn accept(&self, node: u32, certificate: &Certificate) -> Result<Signed, Problem> {
        Ok(self.ask(node, RoundStep::Accept, Frame::of(certificate)).await?.head())
    }

    /// Has `nodes` vote for `proven` and accept it.
    pub async fn decide(&self, nodes: &[u32], ballot: Ballot, proven: &Proven) -> Decided {
        let mut certificate = Certificate { proven: proven.clone(), ballot, votes: Vec::new() };
        for &node in nodes {
            certificate.votes.push(self.vote(node, ballot, proven, None).await.unwrap());
        }
        let mut acceptances = Vec::new();
        for &node in nodes {
            acceptances.push(self.accept(node, &certificate).await.unwrap());
        }
        Decided { attempt: proven.attempt.clone(), ballot, acceptances }
    }

    /// Adds the updates that have closed the open round to the clear model.
    pub fn note_closed(&mut self, included: &[UpdateId]) {
        included.iter().for_each(|id| self.model.add(&self.sent[id]));
        self.round += 1;
    }

    /// Has an honest conductor close the round with exactly these updates, all of each.
    pub async fn assert_closes_with(&mut self, expected: &[UpdateId]) -> Committed {
        let committed = self.model.conductor().commit_round(self.round).await.unwrap();
        let mut expected = expected.to_vec();
        expected.sort_unstable();
        assert_eq!(committed.included, expected);
        self.note_closed(&expected);
        self.model.conductor().heal().await.unwrap();
        assert_sound(&self.model).await;
        committed
    }

    /// Asserts that the last lie that `node` has caught is this, in its status and in its log.
    pub async fn assert_caught(&self, node: u32, what: &str) {
        let status = self.model.conductor().status().await.unwrap();
        let caught = &status.nodes[node as usize - 1].caught;
        assert!(caught.first().is_some_and(|last| last.what.contains(what)), "{node}: {caught:?}");
        let log = fs::read_to_string(self.lab.log_file(node)).unwrap();
        let mut lies = log.lines().filter(|line| line.contains("caught a lie"));
        assert!(lies.next_back().is_some_and(|line| line.contains(what)), "{log}");
    }
}
