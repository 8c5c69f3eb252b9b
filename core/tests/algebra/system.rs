//! All the nodes of a model, in memory.

use std::{convert::Infallible, sync::Arc};

use pruw_core::{
    Params, Scheme,
    field::Q,
    matrix,
    permutation::Permutation,
    sum::Sum,
    transform::{self, Matrices},
    wire::PermutedIndex,
};

use crate::transpose;

pub struct Node {
    pub shares: Vec<u32>,
    pub chunks: Vec<Arc<Vec<u32>>>,
}

impl Matrices for Node {
    type Error = Infallible;

    fn chunk(&self, chunk: u32) -> Result<Arc<Vec<u32>>, Infallible> {
        Ok(self.chunks[chunk as usize].clone())
    }
}

pub struct System {
    pub params: Params,
    pub nodes: Vec<Node>,
}

impl System {
    /// `model` and `noise` have a list for each real subpacket; `matrix_noise` has T for each chunk.
    pub fn new(
        params: Params,
        permutation: &Permutation,
        [model, noise]: [&[Vec<u32>]; 2],
        matrix_noise: &[Vec<Vec<u32>>],
    ) -> Self {
        let stored = |real: &[Vec<u32>]| {
            let place = |index| match params.scheme {
                Scheme::Direct => permutation.real(PermutedIndex(index)).0,
                _ => index,
            };
            let lists = (0..params.subpackets()).map(|index| real[place(index) as usize].clone());
            transpose(&lists.collect::<Vec<_>>())
        };
        let (model, noise) = (stored(model), stored(noise));
        let node = |node| {
            let chunk = |(chunk, noise): (u32, &Vec<_>)| {
                Arc::new(matrix::encode::<Q>(&params, permutation, chunk, node, noise))
            };
            let shares = params.storage_code().encode(node, &model, &noise);
            Node { shares, chunks: (0..).zip(matrix_noise).map(chunk).collect() }
        };
        Self { params, nodes: (1..=params.nodes).map(node).collect() }
    }

    /// Applies a round. Each update is its indices, and its symbols for each node.
    pub fn write(&mut self, updates: &[(Vec<PermutedIndex>, Vec<Vec<u32>>)]) {
        for (at, node) in self.nodes.iter_mut().enumerate() {
            let parts = updates.iter().map(|(indices, symbols)| (&indices[..], &symbols[at][..]));
            let mut shares = std::mem::take(&mut node.shares);
            transform::write(&self.params, node, &Sum::of(parts), &mut shares).unwrap();
            node.shares = shares;
        }
    }

    pub fn answers(&self, indices: &[PermutedIndex]) -> Vec<Vec<u32>> {
        let answer = |node: &Node| {
            let prepared = transform::prepare(&self.params, node, &Arc::new(node.shares.clone()));
            transform::answer(&self.params, node, &prepared.unwrap(), indices).unwrap()
        };
        self.nodes.iter().map(answer).collect()
    }

    /// The values of each subpacket, from answers that must all agree.
    pub fn read(&self, indices: &[PermutedIndex]) -> Vec<Vec<u32>> {
        let answers = self.answers(indices);
        let shares: Vec<_> = (1..).zip(answers.iter().map(Vec::as_slice)).collect();
        let words = self.params.answer_code().reconcile(&shares).unwrap();
        assert!(words.wrong().is_empty());
        transpose(&words.data())
    }
}
