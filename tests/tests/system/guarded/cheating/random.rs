//! A conductor that changes, repeats, reorders and withholds messages at random, with a node that
//! signs whatever its lock would refuse.
//!
//! The seed fixes each commit's plan and the stream of choices. Which message meets which choice
//! also depends on timing. `PRUW_CHEATING_SEEDS=100..200` runs other seeds.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use parking_lot::Mutex;
use pruw_client::UpdateId;
use pruw_core::{
    guarded::{
        attempt::Attempt,
        decision::{Certificate, Decided, Statement},
        keys::Member,
        lock::Choice,
        messages::{RoundStep, VoteRequest},
    },
    round::Ballot,
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::Value;

use super::{
    DENSE, LIAR, SPARSE,
    scene::Scene,
    wire::{Answer, Call, Frame, Log, Route, withheld},
};

const SEEDS: Range<u64> = 0..3;
const ROUNDS: u64 = 3;
const COMMITS_IN_A_ROUND: usize = 8;

/// What the conductor means to do in one commit.
struct Plan {
    /// It acts as if these updates and all certificates did not exist. `None` if it sees them all.
    hidden: Option<Vec<UpdateId>>,
    /// It keeps this step from these nodes.
    stop: (RoundStep, Vec<u32>),
    /// The chance that it meddles with any one message.
    noise: f64,
}

impl Plan {
    fn draw(rng: &mut StdRng, ids: &[UpdateId], nodes: u32) -> Self {
        let hidden = Vec::from_iter(ids.iter().copied().filter(|_| rng.random_bool(0.25)));
        let steps = [RoundStep::Accept, RoundStep::Accept, RoundStep::Apply, RoundStep::Apply];
        let step = *steps.choose(rng).unwrap();
        let share = if step == RoundStep::Apply { 0.95 } else { 0.5 };
        Self {
            hidden: rng.random_bool(0.8).then_some(hidden),
            stop: (step, (1..=nodes).filter(|_| rng.random_bool(share)).collect()),
            noise: *[0.0, 0.03, 0.15].choose(rng).unwrap(),
        }
    }
}

/// The JSON pointer of every value in `json`.
fn pointers(json: &Value, own: &str, found: &mut Vec<String>) {
    found.push(own.into());
    match json {
        Value::Array(items) => {
            for (place, item) in items.iter().enumerate() {
                pointers(item, &format!("{own}/{place}"), found);
            }
        }
        Value::Object(fields) => {
            for (name, field) in fields {
                pointers(field, &format!("{own}/{name}"), found);
            }
        }
        _ => {}
    }
}

/// Changes one part of `frame`, if it can into what `other` has in that place.
fn change(frame: &mut Frame, other: &Frame, rng: &mut StdRng) {
    if !frame.content.is_empty() && rng.random_bool(0.5) {
        let place = rng.random_range(0..frame.content.len());
        frame.content[place] ^= 1;
        return;
    }
    let mut all = Vec::new();
    pointers(&frame.head, "", &mut all);
    let pointer = all.choose(rng).unwrap();
    let part = frame.head.pointer_mut(pointer).unwrap();
    match (other.head.pointer(pointer).filter(|&spliced| spliced != part), part) {
        (Some(spliced), part) => *part = spliced.clone(),
        (None, Value::Array(items)) => drop(items.pop()),
        (None, part) => *part = part.as_u64().map_or(Value::Null, |number| (number ^ 1).into()),
    }
}

/// The liar's signature for a request that its node has refused.
fn sign_anyway(liar: &Member, call: &Call) -> Option<Frame> {
    let choice =
        |ballot, attempt: &Attempt| Choice { ballot, attempt: attempt.id(&liar.committee.scope) };
    let head = call.request.head.clone();
    let statement = match call.route {
        Route::Round(RoundStep::Vote) => {
            let VoteRequest { ballot, proven, .. } = serde_json::from_value(head).ok()?;
            Statement::Vote(choice(ballot, &proven.attempt))
        }
        Route::Round(RoundStep::Accept) => {
            let Certificate { ballot, proven, .. } = serde_json::from_value(head).ok()?;
            Statement::Accept(choice(ballot, &proven.attempt))
        }
        _ => return None,
    };
    Some(Frame::of(&statement.sign(liar)))
}

struct Meddler {
    plan: Plan,
    rng: Arc<Mutex<StdRng>>,
    log: Log,
    liar: Arc<Member>,
}

impl Meddler {
    /// The requests that go out in place of `call`, in order. The last one is answered.
    fn requests_for(&self, mut call: Call) -> Vec<Call> {
        let rng = &mut *self.rng.lock();
        if !rng.random_bool(self.plan.noise) {
            return vec![call];
        }
        let mut earlier = self.log.asked();
        earlier.retain(|other| other.route != Route::Report);
        let recent = &earlier[earlier.len().saturating_sub(150)..];
        match rng.random_range(0..4) {
            0 => Vec::new(),
            1 => vec![call.clone(), call],
            // Among these are the ones that were withheld, which so arrive late.
            2 => recent.sample(rng, 12).cloned().chain([call]).collect(),
            _ => {
                let alike = Vec::from_iter(recent.iter().filter(|other| other.route == call.route));
                let other = alike.choose(rng).map_or(&call.request, |own| &own.request).clone();
                change(&mut call.request, &other, rng);
                vec![call]
            }
        }
    }

    async fn answer(&self, call: Call) -> Answer {
        if call.is(Route::Report) {
            return call.send().await;
        }
        let (step, nodes) = &self.plan.stop;
        let mut answer = withheld();
        if !(call.is(*step) && nodes.contains(&call.node)) {
            for request in self.requests_for(call.clone()) {
                answer = request.send().await;
            }
        }
        let lie = || (call.node == LIAR).then(|| sign_anyway(&self.liar, &call)).flatten();
        let mut answer = answer.or_else(|problem| lie().ok_or(problem))?;
        if let Some(hidden) = self.plan.hidden.as_ref().filter(|_| call.is_for_inventory()) {
            answer.censor(hidden);
        }
        let rng = &mut *self.rng.lock();
        if rng.random_bool(self.plan.noise / 4.0) {
            let same = answer.clone();
            change(&mut answer, &same, rng);
        }
        Ok(answer)
    }
}

/// Each round's attempt that has enough acceptances for a decision, with the liar's. Asserts that
/// there is only one, and that no node has opened another.
fn decisions(scene: &Scene, log: &Log) -> BTreeMap<u64, Attempt> {
    let mut acceptances: Vec<(Ballot, Attempt, BTreeSet<u32>)> = Vec::new();
    for (node, request, _) in log.granted(RoundStep::Accept) {
        let Certificate { ballot, proven, .. } = request.head();
        match acceptances.iter_mut().find(|own| own.0 == ballot && own.1 == proven.attempt) {
            Some((.., nodes)) => drop(nodes.insert(node)),
            None => acceptances.push((ballot, proven.attempt, [LIAR, node].into())),
        }
    }
    acceptances.retain(|(.., nodes)| nodes.len() >= scene.dimensions().quorum());
    let mut decided = BTreeMap::new();
    for (_, attempt, _) in acceptances {
        let first = decided.entry(attempt.round).or_insert_with(|| attempt.clone());
        assert_eq!(*first, attempt, "two attempts are decided");
    }
    for (node, request, _) in log.granted(RoundStep::Open) {
        let opened = request.head::<Decided>().attempt;
        assert_eq!(decided.get(&opened.round), Some(&opened), "node {node} has opened another");
    }
    decided
}

/// Asserts that a read gives the first model plus whole decided sets. Returns its version.
async fn assert_sum_of_decided_sets(scene: &Scene, log: &Log, first: &[i32]) -> u64 {
    let mut reader = scene.model.trainer();
    let version = reader.sync().await.unwrap().version;
    let decided = decisions(scene, log);
    let mut expected = first.to_vec();
    for id in (1..=version).flat_map(|round| decided[&round].included()) {
        scene.sent[id].iter().for_each(|&(place, steps)| expected[place] += steps);
    }
    assert!(reader.fixed_point().unwrap() == expected, "version {version} is no such sum");
    version
}

/// Returns how often a node's lock has refused a vote.
async fn run(seed: u64) -> usize {
    println!("seed {seed}");
    let (nodes, write_rate) = [(4, SPARSE), (5, SPARSE), (4, DENSE)][seed as usize % 3];
    let mut scene = Scene::new(nodes, write_rate, 2).await;
    let (log, first) = (Log::default(), scene.model.clear.clone());
    let mut plans = StdRng::seed_from_u64(seed);
    let rng = Arc::new(Mutex::new(StdRng::seed_from_u64(!seed)));
    for round in 1..=ROUNDS {
        let holder = plans.random_range(1..=nodes);
        let ids = scene.stage_at(5, &[holder]).await;
        for _ in 0..COMMITS_IN_A_ROUND {
            let plan = Plan::draw(&mut plans, &ids, nodes);
            let (rng, liar) = (rng.clone(), scene.liar.clone());
            let meddler = Arc::new(Meddler { plan, rng, log: log.clone(), liar });
            log.intercept(&scene.lab, move |call| {
                let meddler = meddler.clone();
                async move { meddler.answer(call).await }
            });
            let _ = scene.hasty_conductor().commit_round(round).await;
            log.intercept(&scene.lab, async |call: Call| call.send().await);
            assert_sum_of_decided_sets(&scene, &log, &first).await;
        }
        // Whatever was done to the round, an honest conductor can finish it.
        let committed = scene.model.conductor().commit_round(round).await.unwrap();
        scene.assert_closes_with(&committed.included).await;
        assert_eq!(assert_sum_of_decided_sets(&scene, &log, &first).await, round);
    }
    log.refusals().iter().filter(|(_, own)| own.detail.contains("locked on another")).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_model_is_a_sum_of_whole_decided_sets_and_a_round_opens_one_at_most() {
    let seeds = std::env::var("PRUW_CHEATING_SEEDS").map_or(SEEDS, |range| {
        let (start, end) = range.split_once("..").unwrap();
        start.parse().unwrap()..end.parse().unwrap()
    });
    let mut refusals = 0;
    for seed in seeds {
        refusals += run(seed).await;
    }
    println!("locks have refused {refusals} votes");
    assert!(refusals > 0, "no second set was tried after a lock");
}
