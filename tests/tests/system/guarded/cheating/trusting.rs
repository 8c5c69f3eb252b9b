//! The first five [`attacks`](super::attacks) succeed on a `--mix` model, which trusts its conductor
//! and its nodes to follow the protocol. So they are real, and the tests of them can fail.

mod round;

use std::{collections::BTreeSet, sync::Arc};

use parking_lot::Mutex;
use pruw_client::{CreateOptions, Scheme, Trainer, UpdateId, WriteRate};
use pruw_core::{
    field::{self, Gf},
    handover::{Audit, Delivery, Subject, Transfer},
    ids::Secret,
    mix::{self, Mix, MixPlan, NO_INDEX},
    pairs::Pairs,
};
use pruw_tests::{Exchange, Lab, Model, Reply, quick, random_weights};

use self::round::{NODES, Round, nonce};
use super::{LIAR, keys::Holder, wire::shift_last};
use crate::guarded::assert_sound;

const LEN: usize = 128;
/// The rows of an update. Each has one value.
const ROWS: usize = 8;
/// Above every index.
const TAG: u32 = 1 << 20;

/// Enrolled trainers' updates, staged in the first round of a model that takes four.
struct Setting {
    lab: Lab,
    model: Model,
    round: Round,
    /// Only to score an attack, unless it says otherwise.
    trainer: Holder,
    ids: Vec<UpdateId>,
    sent: Vec<Vec<(usize, i32)>>,
}

impl Setting {
    async fn new(trainers: u64) -> Self {
        let lab = Lab::proxied(3).await;
        let mut options = CreateOptions::default();
        options.plan.scheme = Some(Scheme::Direct);
        options.plan.set_write_rate(WriteRate::Fraction(ROWS as f64 / LEN as f64));
        (options.plan.settings.mix, options.plan.settings.min_updates) = (true, 4);
        let model = lab.create("m", &random_weights(LEN, 7), options).await;
        let (mut ids, mut sent) = (Vec::new(), Vec::new());
        for number in 0..trainers {
            let key = model.owner.enroll(&format!("t{number}")).await.unwrap();
            let mut trainer = Trainer::with_options(&key, quick()).unwrap();
            let receipt = trainer.submit(&random_weights(LEN, number), 0.5).await.unwrap().receipt;
            ids.push(receipt.id);
            sent.push(trainer.sent(&receipt).unwrap());
            assert_eq!(sent[number as usize].len(), ROWS);
        }
        let round = Round(Holder::of(&model.owner.conductor_key()));
        Self { trainer: Holder::of(&model.owner.trainer_key()), lab, model, round, ids, sent }
    }

    /// Adds a multiple of [`TAG`] to every index, which names its update.
    async fn tag_updates(&self) {
        // Nodes 1 and 2 take the first turn, so their shares say what the rows are.
        let code = self.round.0.key.params().update_code();
        let worth = code.reconcile(&[(1, &[1]), (2, &[0])]).unwrap().data()[0][0];
        for (sender, &id) in (1..).zip(&self.ids) {
            let offset = Gf::mul(sender * TAG, Gf::pow(worth, -1));
            let tag = |shares: &mut [u8]| {
                let indices = &mut shares[4 * ROWS..8 * ROWS];
                indices.chunks_mut(4).for_each(|index| shift_last(index, offset));
            };
            self.round.replace(id, tag).await;
        }
    }

    /// Each row's sender, place and value, as they really are.
    fn rows(&self) -> BTreeSet<(usize, usize, i32)> {
        let of_each = self.sent.iter().enumerate();
        of_each
            .flat_map(|(sender, own)| own.iter().map(move |row| (sender, row.0, row.1)))
            .collect()
    }

    /// Asserts that a trainer's read shows the first update alone, in a round that says it has four.
    async fn assert_model_shows_the_victim(&mut self) {
        self.model.add(&self.sent[0]);
        assert_eq!(self.model.check().await, 1);
        assert_eq!(self.model.owner.rounds(None, 1).await.unwrap()[0].included, 4);
    }
}

/// The sender and the index in a tagged index.
fn untag(tagged: u32) -> (usize, u32) {
    ((tagged / TAG - 1) as usize, tagged % TAG)
}

/// Solves linear equations, each of which is its coefficients and then its right side.
fn solve(mut equations: Vec<Vec<u32>>) -> Vec<u32> {
    let unknowns = equations[0].len() - 1;
    for column in 0..unknowns {
        let pivot = (column..equations.len()).find(|&row| equations[row][column] != 0).unwrap();
        equations.swap(column, pivot);
        let inverse = Gf::pow(equations[column][column], -1);
        let pivot = Vec::from_iter(equations[column].iter().map(|&own| Gf::mul(own, inverse)));
        for equation in &mut equations {
            let factor = Gf::sub(0, equation[column]);
            Gf::combine(equation, &[(factor, &pivot)]);
        }
        equations[column] = pivot;
    }
    equations[..unknowns].iter().map(|equation| equation[unknowns]).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn different_index_lists_and_audits() {
    const ALL: usize = 4 * ROWS;
    let setting = Setting::new(4).await;
    let Setting { round, ids, .. } = &setting;
    setting.tag_updates().await;
    let accepted = round.decide(2, ids).await;
    let tagged = round.open(&accepted).await;
    // Each share of nodes 1 and 2 lands where no other node adds anything, and so breaks a codeword.
    let lists = [
        Vec::from_iter(0..ALL as u32),
        (ALL as u32..2 * ALL as u32).collect(),
        vec![NO_INDEX; ALL],
    ];
    for (node, indices) in NODES.into_iter().zip(&lists) {
        round.apply(node, &accepted, indices).await;
    }

    let key = &round.0.key;
    let subject = Subject::Storage { version: 1, history: round.0.report(1).await.history };
    let shape = subject.shape(key.params(), key.rules());
    let mut equations = Vec::new();
    while equations.len() < 2 * ALL + 2 {
        let audit = Audit { delivery: Delivery { subject, nonce: nonce() }, nodes: NODES.into() };
        // An audit's coefficients are public, so made-up pair secrets do to work them out.
        let mut pair = [Vec::new(), Vec::new()];
        for place in 0..2 * ALL {
            let node = 1 + (place / ALL) as u32;
            let pairs = Pairs::new(node, vec![Secret::new([0; 32]); NODES.len()]);
            let mut shares = vec![0; shape.len];
            let pads = audit.answer(&shape, &pairs, &shares).unwrap().terms;
            shares[place] = 1;
            let terms = audit.answer(&shape, &pairs, &shares).unwrap().terms;
            (0..2).for_each(|own| pair[own].push(Gf::sub(terms[own], pads[own])));
        }
        let mut sums = [0; 2];
        for node in NODES {
            Gf::combine(&mut sums, &[(1, &round.audit(node, &audit).await.terms)]);
        }
        equations.extend(pair.into_iter().zip(sums).map(|(own, sum)| [own, vec![sum]].concat()));
    }
    let shares = solve(equations);
    let shares = [(1, &shares[..ALL]), (2, &shares[ALL..])];
    let values = key.params().update_code().reconcile(&shares).unwrap().data().swap_remove(0);

    let learned = tagged.into_iter().map(untag).zip(values).map(|((sender, index), value)| {
        (sender, setting.trainer.real(index), field::to_signed(value))
    });
    assert_eq!(BTreeSet::from_iter(learned), setting.rows());
}

#[tokio::test(flavor = "multi_thread")]
async fn tags_in_what_is_handed_over() {
    let mut setting = Setting::new(4).await;
    setting.tag_updates().await;
    let accepted = setting.round.decide(2, &setting.ids).await;
    let rows = Vec::from_iter(setting.round.open(&accepted).await.into_iter().map(untag));
    let linked = rows.iter().map(|&(sender, index)| (sender, setting.trainer.real(index)));
    let truth = setting.rows().into_iter().map(|(sender, place, _)| (sender, place));
    assert_eq!(BTreeSet::from_iter(linked), BTreeSet::from_iter(truth));

    // Nothing is left to show it.
    let indices = Vec::from_iter(rows.iter().map(|&(_, index)| index));
    for node in NODES {
        setting.round.apply(node, &accepted, &indices).await;
    }
    setting.sent.iter().for_each(|sent| setting.model.add(sent));
    assert_sound(&setting.model).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn skipping_all_rows_but_one_trainers() {
    let mut setting = Setting::new(4).await;
    setting.tag_updates().await;
    let accepted = setting.round.decide(2, &setting.ids).await;
    let rows = setting.round.open(&accepted).await.into_iter().map(untag);
    let kept = rows.map(|(sender, index)| if sender == 0 { index } else { NO_INDEX });
    let kept = Vec::from_iter(kept);
    for node in NODES {
        setting.round.apply(node, &accepted, &kept).await;
    }
    setting.assert_model_shows_the_victim().await;
}

/// A node that takes the first turn, and so knows whose each row is after it.
struct LyingNode {
    conductor: Holder,
    pairs: Pairs,
    victim: UpdateId,
    mix: Mutex<Option<Mix>>,
}

impl LyingNode {
    /// Takes the index of every row but the victim's out of the model, half up and half down.
    fn change_term(&self, term: &mut [u8]) {
        let mix = self.mix.lock().clone().unwrap();
        let seed = mix.seed(&self.pairs, 0, None).unwrap();
        let code = self.conductor.key.params().update_code();
        let mut offsets = Vec::new();
        for &id in &mix.plan.included {
            let offset = if id == self.victim { 0 } else { TAG };
            offsets.extend([0, offset, 0, Gf::sub(0, offset)].repeat(ROWS / 2));
        }
        let noise = mix::shuffle(code, LIAR, &seed, &vec![0; offsets.len()]);
        let turned = mix::shuffle(code, LIAR, &seed, &offsets);
        for ((symbol, turned), noise) in term.chunks_mut(4).zip(turned).zip(noise) {
            shift_last(symbol, Gf::sub(turned, noise));
        }
    }

    async fn answer(&self, exchange: Exchange) -> Reply {
        if exchange.node == LIAR && exchange.path.ends_with("/mixes") {
            let plan: MixPlan = serde_json::from_slice(&exchange.body).unwrap();
            let (params, instance) = (self.conductor.key.params(), self.conductor.instance());
            *self.mix.lock() = Some(Mix::new(plan, params, instance, 1).unwrap());
        }
        let transfer = serde_json::from_slice::<Transfer>(&exchange.body).ok();
        let is_first_term = exchange.node == LIAR
            && transfer
                .is_some_and(|own| matches!(own.delivery.subject, Subject::Rows { step: 0, .. }));
        match exchange.forward().await {
            Reply::Answer(status, headers, term) if is_first_term => {
                let mut term = term.to_vec();
                self.change_term(&mut term);
                Reply::Answer(status, headers, term.into())
            }
            reply => reply,
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nodes_offsets_that_add_up_to_zero() {
    let mut setting = Setting::new(4).await;
    let node = Arc::new(LyingNode {
        conductor: Holder::of(&setting.round.0.key),
        pairs: Holder::of(setting.model.owner.key()).pairs_of(LIAR),
        victim: setting.ids[0],
        mix: Mutex::default(),
    });
    setting.lab.intercept(move |exchange| {
        let node = node.clone();
        async move { node.answer(exchange).await }
    });
    setting.model.conductor().commit().await.unwrap();
    setting.assert_model_shows_the_victim().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_sets_in_one_round() {
    let setting = Setting::new(5).await;
    let Setting { round, ids, .. } = &setting;
    let mut indices = round.open(&round.decide(1, ids).await).await;
    for index in round.open(&round.decide(2, &ids[1..]).await).await {
        indices.swap_remove(indices.iter().position(|&own| own == index).unwrap());
    }
    let learned = BTreeSet::from_iter(indices.into_iter().map(|index| setting.trainer.real(index)));
    assert_eq!(learned, setting.sent[0].iter().map(|&(place, _)| place).collect());
}
