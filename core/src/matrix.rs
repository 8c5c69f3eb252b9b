//! The owner's side of the noisy permutation-reversing matrices: making and checking chunks.
//!
//! Node `a` holds `Π + a^l * (a polynomial in a with T random matrices as coefficients)`.

use crate::{
    code::{Code, CodeError, Share},
    field::{Field, Gf},
    params::Params,
    permutation::Permutation,
};

/// One chunk of `node`'s matrices, from the T rows of noise that all nodes' chunks share.
pub fn encode<const P: u32>(
    params: &Params,
    permutation: &Permutation,
    chunk: u32,
    node: u32,
    noise: &[Vec<u32>],
) -> Vec<u32> {
    assert_eq!(noise.len(), params.collusion as usize);
    let factors = (i64::from(params.subpacket_size)..).map(|power| Field::<P>::pow(node, power));
    let terms: Vec<_> = factors.zip(noise.iter().map(Vec::as_slice)).collect();
    let mut symbols = vec![0; noise[0].len()];
    Field::<P>::combine(&mut symbols, &terms);
    for one in permutation.ones(params, chunk) {
        symbols[one] = Field::<P>::add(symbols[one], 1);
    }
    symbols
}

/// What [`rebuild`] found.
pub struct Rebuilt {
    /// The nodes whose chunk was wrong.
    pub wrong: Vec<u32>,
    /// The right chunk for each target.
    pub chunks: Vec<Vec<u32>>,
}

/// Checks one chunk from at least T nodes, and computes it for `targets`.
pub fn rebuild(
    params: &Params,
    permutation: &Permutation,
    chunk: u32,
    held: &[Share<'_>],
    targets: &[u32],
) -> Result<Rebuilt, CodeError> {
    let shift = i64::from(params.subpacket_size);
    let scaled = |symbols: &[u32], factor| {
        let mut out = vec![0; symbols.len()];
        Gf::combine(&mut out, &[(factor, symbols)]);
        out
    };
    let noise_of = |&(node, symbols): &Share<'_>| {
        let factor = Gf::pow(node, -shift);
        let mut noise = scaled(symbols, factor);
        permutation.ones(params, chunk).for_each(|one| noise[one] = Gf::sub(noise[one], factor));
        (node, noise)
    };
    let noise: Vec<_> = held.iter().map(noise_of).collect();
    let shares: Vec<_> = noise.iter().map(|(node, noise)| (*node, noise.as_slice())).collect();
    let words = Code::new(0, params.collusion).reconcile(&shares)?;
    let chunk_of = |&node: &u32| {
        let mut symbols = scaled(&words.share(node), Gf::pow(node, shift));
        permutation.ones(params, chunk).for_each(|one| symbols[one] = Gf::add(symbols[one], 1));
        symbols
    };
    Ok(Rebuilt { chunks: targets.iter().map(chunk_of).collect(), wrong: words.wrong().to_vec() })
}
