//! Every intermediate value of five small systems. Two have the paper's permutations and writes.

use pruw_core::{
    Params, Scheme,
    field::Q,
    permutation::{Permutation, RealIndex},
    wire::PermutedIndex,
};
use serde::Deserialize;

use crate::{system::System, transpose, vector_file};

type Matrix = Vec<Vec<u32>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Write {
    real: u32,
    permuted: u32,
    delta: Vec<u32>,
    noise: Vec<u32>,
    symbol_per_node: Vec<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Vectors {
    scheme: Scheme,
    q: u32,
    subpacket_size: u32,
    collusion: u32,
    quorum: u32,
    alphas: Vec<u32>,
    within: Matrix,
    across: Option<Vec<u32>>,
    /// By segment, then by power.
    within_noise: Vec<Vec<Matrix>>,
    across_noise: Vec<Matrix>,
    model: Matrix,
    storage_noise: Matrix,
    storage_per_node: Matrix,
    within_matrices_per_node: Vec<Vec<Matrix>>,
    across_matrix_per_node: Vec<Option<Matrix>>,
    writes: Vec<Write>,
    storage_after_per_node: Matrix,
    model_after: Matrix,
    answers_after_per_node: Matrix,
}

fn by_column<'a>(matrices: impl IntoIterator<Item = &'a Matrix>) -> Vec<u32> {
    matrices.into_iter().flat_map(|matrix| transpose(matrix).concat()).collect()
}

fn params(v: &Vectors) -> Params {
    let params = Params {
        scheme: v.scheme,
        nodes: v.alphas.len() as u32,
        collusion: v.collusion,
        subpacket_size: v.subpacket_size,
        segments: v.within.len() as u32,
        segment_size: v.within[0].len() as u32,
        written: v.writes.len() as u32,
        read: 1,
        min_updates: 1,
        balanced: false,
    };
    params.validate().unwrap();
    assert_eq!((v.q, v.quorum), (Q, params.quorum()));
    assert!(v.alphas.iter().copied().eq(1..=params.nodes));
    params
}

fn reproduce(name: &str) {
    let v: Vectors = vector_file(name);
    let params = params(&v);
    let across = v.across.clone().unwrap_or_default();
    let permutation = Permutation::from_tables(params.segment_size, v.within.concat(), across);
    let within_noise = (0..v.collusion as usize)
        .map(|power| by_column(v.within_noise.iter().map(|segment| &segment[power])));
    let noise = [within_noise.collect(), v.across_noise.iter().map(|z| by_column([z])).collect()];
    let noise = &noise[..params.matrix_chunks() as usize];
    let mut system = System::new(params, &permutation, [&v.model, &v.storage_noise], noise);
    let storage = |system: &System| -> Matrix {
        system.nodes.iter().map(|node| node.shares.clone()).collect()
    };
    assert_eq!(storage(&system), v.storage_per_node);
    for (at, node) in system.nodes.iter().enumerate() {
        let expected = v.within_matrices_per_node[at].iter().chain(&v.across_matrix_per_node[at]);
        let held: Vec<u32> = node.chunks.iter().flat_map(|chunk| chunk.to_vec()).collect();
        assert_eq!(held, by_column(expected));
    }

    let encode = |write: &Write| {
        assert_eq!(permutation.permuted(RealIndex(write.real)).0, write.permuted);
        let [delta, noise] =
            [&write.delta, &write.noise].map(|list| transpose(std::slice::from_ref(list)));
        let symbols: Matrix = v
            .alphas
            .iter()
            .map(|&node| params.update_code().encode(node, &delta, &noise))
            .collect();
        assert_eq!(symbols.concat(), write.symbol_per_node);
        (vec![PermutedIndex(write.permuted)], symbols)
    };
    system.write(&v.writes.iter().map(encode).collect::<Vec<_>>());
    assert_eq!(storage(&system), v.storage_after_per_node);

    let every: Vec<_> = (0..params.subpackets()).map(PermutedIndex).collect();
    assert_eq!(system.answers(&every), v.answers_after_per_node);
    for (&index, values) in every.iter().zip(system.read(&every)) {
        assert_eq!(values, v.model_after[permutation.real(index).0 as usize]);
    }
}

#[test]
fn case1() {
    reproduce("case1_paper");
    reproduce("case1_two_colluding");
}

#[test]
fn case2() {
    reproduce("case2_paper");
    reproduce("case2_two_colluding");
}

#[test]
fn direct() {
    reproduce("direct");
}
