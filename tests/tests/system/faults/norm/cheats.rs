//! Trainers that write their own messages, and try to get a long update past the proof.

use pruw_client::{Scheme, Warning};
use pruw_core::{
    field::{Gf, Q, fresh_rng},
    ids::{Digest, UpdateId},
    norm,
    round::DropReason,
    wire::{self, BINARY, PermutedIndex},
};
use pruw_tests::{Lab, Model};

use super::{
    super::{LEN, Raw, spike},
    ONE, bounded, options,
};

const STEPS: u32 = ONE as u32;
type Messages = (UpdateId, Vec<Vec<u8>>);

/// A trainer that makes its own messages for one round.
struct Cheat {
    raw: Raw,
    round: u64,
    indices: Vec<PermutedIndex>,
}

impl Cheat {
    fn new(key: &pruw_client::Key, round: u64) -> Self {
        let indices = (0..key.params().written).map(PermutedIndex).collect();
        Self { raw: Raw::new(key), round, indices }
    }

    /// The rows of an update that starts with `values`.
    fn rows(&self, values: &[u32]) -> Vec<Vec<u32>> {
        let mut values = values.to_vec();
        values.resize(self.capacity(), 0);
        values.chunks(self.indices.len()).map(<[u32]>::to_vec).collect()
    }

    fn capacity(&self) -> usize {
        self.indices.len() * self.raw.key.params().subpacket_size as usize
    }

    /// With the proof that an honest trainer's code makes of it.
    fn proven(&self, values: &[u32]) -> Messages {
        let destination = self.raw.destination(self.round);
        let rules = self.raw.key.rules();
        destination.share_under(rules, &self.indices, &self.rows(values), &mut fresh_rng())
    }

    fn bare(&self, values: &[u32]) -> Messages {
        let form = self.raw.key.rules().form(self.raw.key.params());
        let destination = self.raw.destination(self.round);
        destination.share_as(form, &self.indices, &self.rows(values), &mut fresh_rng())
    }

    /// The wires that `values` would have under the matrix of the update `bare`.
    fn wires(&self, bare: UpdateId, values: &[u32]) -> Vec<Vec<u32>> {
        let rows = self.rows(values);
        let slots: Vec<_> = rows.iter().map(Vec::as_slice).collect();
        norm::wires(&norm::project(bare, &slots), STEPS, &mut fresh_rng())
    }

    /// With the right products of any wires.
    fn with_wires(&self, (bare, mut messages): Messages, wires: &[Vec<u32>]) -> Messages {
        let products = |seed: &norm::Seed| norm::products(wires, seed);
        let destination = self.raw.destination(self.round);
        (destination.prove(bare, &mut messages, wires, products, &mut fresh_rng()), messages)
    }

    async fn post(&self, node: u32, message: Vec<u8>) -> Option<String> {
        self.raw.post(node, &format!("/rounds/{}/updates", self.round), BINARY, message).await
    }

    async fn send(&self, (id, messages): Messages) -> UpdateId {
        for (node, message) in (1..).zip(messages) {
            assert_eq!(self.post(node, message).await, None);
        }
        id
    }
}

/// Closes a round with two honest updates, and asserts that it drops just these.
async fn expect_dropped(model: &mut Model, mut expected: Vec<(UpdateId, DropReason)>) {
    let committed = model.round(1).await;
    expected.sort_unstable();
    let dropped: Vec<_> = committed.dropped.iter().map(|one| (one.id, one.reason)).collect();
    assert_eq!(dropped, expected);
    model.check().await;
}

#[tokio::test]
async fn a_long_update_is_dropped_whatever_proof_comes_with_it() {
    let lab = Lab::new(6);
    for (scheme, mix) in [(Scheme::Direct, false), (Scheme::Direct, true), (Scheme::Case1, false)] {
        let mut model = bounded(&lab, &format!("{scheme}-{mix}"), options(scheme, 0, mix)).await;
        let cheat = Cheat::new(&model.owner.trainer_key(), 1);
        let each = (2.5 * f64::from(STEPS) / (cheat.capacity() as f64).sqrt()).ceil() as u32;
        // In the field 2^30 is a half, so this would pass for a length of one step.
        let wrapping = vec![1 << 30; 4];
        assert_eq!(wrapping.iter().fold(0, |sum, &x| Gf::add(sum, Gf::mul(x, x))), 1);
        let mut last = vec![0; cheat.capacity()];
        last[cheat.capacity() - 1] = Q - 5 * STEPS / 2;
        let mut ids = Vec::new();
        for values in [vec![200 * STEPS], vec![each; cheat.capacity()], wrapping, last] {
            ids.push(cheat.send(cheat.proven(&values)).await);
            // A flawless proof for a short update, under this update's own matrix.
            let bare = cheat.bare(&values);
            let wires = cheat.wires(bare.0, &[STEPS / 2]);
            ids.push(cheat.send(cheat.with_wires(bare, &wires)).await);
        }
        let expected = ids.into_iter().map(|id| (id, DropReason::TooLong));
        expect_dropped(&mut model, expected.collect()).await;
    }
}

#[tokio::test]
async fn a_proof_holds_for_one_update_in_one_round_and_must_be_the_same_at_all_nodes() {
    let lab = Lab::new(4);
    let mut model = bounded(&lab, "model", options(Scheme::Case1, 0, false)).await;
    let cheat = Cheat::new(&model.owner.trainer_key(), 1);
    let (short, long) = (&[STEPS][..], &[3 * STEPS][..]);
    let proof_len = wire::proof_len(cheat.raw.key.params()) as usize;
    let proof_of = |message: &[u8]| message[message.len() - proof_len..].to_vec();

    let other_round = Cheat::new(&model.owner.trainer_key(), 2).proven(short).1.remove(0);
    let other_update = cheat.proven(short).1.remove(0);
    let bare = cheat.bare(long).1.remove(0);
    for message in [
        [bare.clone(), proof_of(&other_update)].concat(),
        [bare.clone(), proof_of(&other_round)].concat(),
        other_round,
        bare,
    ] {
        assert_eq!(cheat.post(1, message).await.as_deref(), Some("bad_request"));
    }

    // The wires of another update, committed to anew.
    let borrowed = cheat.wires(cheat.bare(short).0, short);
    let borrowed = cheat.send(cheat.with_wires(cheat.bare(long), &borrowed)).await;

    // Two proofs for the same shares, each sent to half of the nodes, are two updates.
    let bare = cheat.bare(short);
    let wires = cheat.wires(bare.0, short);
    let [(first, mut messages), (second, others)] =
        [bare.clone(), bare].map(|bare| cheat.with_wires(bare, &wires));
    messages[2..].clone_from_slice(&others[2..]);
    cheat.send((first, messages)).await;

    let expected = vec![
        (borrowed, DropReason::TooLong),
        (first, DropReason::Incomplete),
        (second, DropReason::Incomplete),
        (cheat.send(with_one_odd_node(&cheat)).await, DropReason::Inconsistent),
    ];
    expect_dropped(&mut model, expected).await;
}

/// A sound update and proof, but for one symbol of node 1's products, committed to as
/// docs/develop/wire-proof.md says.
fn with_one_odd_node(cheat: &Cheat) -> Messages {
    let (bare, messages) = cheat.bare(&[STEPS]);
    let start = messages[0].len() + 4;
    let (_, mut messages) = cheat.with_wires((bare, messages), &cheat.wires(bare, &[STEPS]));
    let list = 32 * messages.len();
    let [wires, products] = [start, start + list].map(|start| start..start + list);
    let odd = &mut messages[0];
    let len = odd.len();
    odd[len - 4..].fill(0);
    let digest = Digest::of("pruw/2/wires", [&bare.0[..], &odd[wires]]);
    let salt = &odd[products.end..][..32];
    let parts = [&digest.0[..], &1u32.to_le_bytes(), salt, &odd[len - 4 * norm::PRODUCTS_LEN..]];
    let commitment = Digest::of("pruw/2/product-shares", parts);
    messages.iter_mut().for_each(|own| own[products.start..][..32].copy_from_slice(&commitment.0));
    let id = Digest::of("pruw/2/update", [&digest.0[..], &messages[0][products]]);
    (UpdateId(id.0), messages)
}

#[tokio::test]
async fn rows_that_pile_up_on_one_hidden_index_are_skipped_and_reported() {
    let lab = Lab::new(3);
    let mut model = bounded(&lab, "model", options(Scheme::Direct, 0, true)).await;
    let mut cheat = Cheat::new(&model.owner.trainer_key(), 1);
    assert_eq!((cheat.indices.len(), cheat.capacity()), (16, 16));
    // Its length is 1, and it would add 3.5 to one value and 0.5 to another.
    cheat.indices = [vec![PermutedIndex(0); 14], vec![PermutedIndex(1); 2]].concat();
    cheat.send(cheat.proven(&[STEPS / 4; 16])).await;
    // Another update of zeros, at other positions.
    let mut other = Cheat::new(&model.owner.trainer_key(), 1);
    other.indices.iter_mut().for_each(|index| index.0 += 2);
    other.send(other.proven(&[])).await;

    let committed = model.conductor().commit().await.unwrap();
    assert!(matches!(committed.warnings[..], [Warning::RepeatedRows { count: 14, .. }]));
    model.add(&[(cheat.raw.permutation().real(PermutedIndex(1)).0 as usize, ONE / 2)]);
    model.check().await;
}

#[tokio::test]
async fn a_position_that_one_update_has_erased_shows_in_the_list_of_rounds() {
    let lab = Lab::new(3);
    let mut model = bounded(&lab, "model", options(Scheme::Direct, 0, true)).await;
    let honest = Cheat::new(&model.owner.trainer_key(), 1);
    honest.send(honest.proven(&[STEPS])).await;
    // Two rows of zeros, where the honest update has its one value.
    let mut cheat = Cheat::new(&model.owner.trainer_key(), 1);
    cheat.indices[1] = PermutedIndex(0);
    cheat.send(cheat.proven(&[])).await;
    model.conductor().commit().await.unwrap();
    model.check().await;
    model.trainer().submit(&spike(LEN, 0, 0.5), 1.0).await.unwrap();
    model.trainer().submit(&spike(LEN, 0, -0.5), 1.0).await.unwrap();
    model.conductor().commit().await.unwrap();

    model.owner = model.owner.rotate(lab.path("new"), Default::default()).await.unwrap().owner;
    let rounds = model.trainer().rounds(None, 2).await.unwrap();
    assert_eq!([rounds[0].skipped_rows, rounds[1].skipped_rows], [0, 3]);
    assert!(lab.run("rounds --key new/trainer.key").ok().stdout.contains("3 rows skipped"));
}

#[tokio::test]
async fn the_plan_states_what_an_update_gains_by_repeating_a_position() {
    let lab = Lab::new(3);
    let model = bounded(&lab, "model", options(Scheme::Direct, 0, true)).await;
    let mut cheat = Cheat::new(&model.owner.trainer_key(), 1);
    cheat.indices = vec![PermutedIndex(0); 16];
    cheat.send(cheat.proven(&[STEPS / 4; 16])).await;
    let mut other = Cheat::new(&model.owner.trainer_key(), 1);
    other.indices.iter_mut().for_each(|index| index.0 += 1);
    for _ in 0..15 {
        other.send(other.proven(&[])).await;
    }
    model.conductor().commit().await.unwrap();
    let mut reader = model.trainer();
    reader.sync().await.unwrap();
    let changes = reader.fixed_point().unwrap().iter().zip(&model.clear);
    assert_eq!(changes.map(|(after, before)| after - before).sum::<i32>(), 4 * ONE);

    let plan = model.owner.key().plan();
    assert_eq!((plan.largest_effect(1), plan.largest_effect(16)), (Some(2.5), Some(10.0)));
    assert!(plan.to_string().contains("√n times that in a round of n, and at most 10"), "{plan}");
}
