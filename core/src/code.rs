//! The Reed-Solomon codes that updates, storage and answers all belong to.
//!
//! Node `a` (from 1) holds `sum(i = 1..=l) data[i-1] * a^-i + sum(j = 0..) noise[j] * a^j`. All
//! functions work on many codewords at once: a row has one symbol for each of them.

use crate::field::{Field, Gf, Q};

/// A code with `data` message symbols and `noise` random ones, over the field of order `P`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code<const P: u32 = Q> {
    data: usize,
    noise: usize,
}

/// One node's number and its symbols.
pub type Share<'a> = (u32, &'a [u32]);

/// Why shares could not be combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum CodeError {
    #[error("{needed} nodes are needed, and {given} took part")]
    TooFew { needed: usize, given: usize },
    #[error(
        "the nodes' symbols contradict each other, and too few are left to tell which are wrong"
    )]
    Inconsistent,
}

impl<const P: u32> Code<P> {
    /// The code with these numbers of message and noise symbols.
    pub fn new(data: u32, noise: u32) -> Self {
        Self { data: data as usize, noise: noise as usize }
    }

    /// Noise symbols in a codeword.
    pub fn noise_terms(&self) -> usize {
        self.noise
    }

    /// Shares that determine a codeword.
    pub fn dimension(&self) -> usize {
        self.data + self.noise
    }

    /// What each coefficient, data first, is multiplied by at `node`.
    fn powers(&self, node: u32) -> Vec<u32> {
        let exponents = (1..=self.data as i64).map(|i| -i).chain(0..self.noise as i64);
        exponents.map(|exponent| Field::<P>::pow(node, exponent)).collect()
    }

    /// The share of `node`, from the rows of data and of noise.
    pub fn encode(&self, node: u32, data: &[Vec<u32>], noise: &[Vec<u32>]) -> Vec<u32> {
        assert_eq!((data.len(), noise.len()), (self.data, self.noise));
        let rows = data.iter().chain(noise).map(Vec::as_slice);
        let terms: Vec<_> = self.powers(node).into_iter().zip(rows).collect();
        let mut share = vec![0; terms[0].1.len()];
        Field::<P>::combine(&mut share, &terms);
        share
    }

    /// What `node` holds of the codeword with 1 in every slot and no noise.
    pub fn share_of_one(&self, node: u32) -> u32 {
        self.powers(node).into_iter().take(self.data).fold(0, Field::<P>::add)
    }

    /// Adds to `share` what `node` holds of codewords with no data and these rows of noise.
    pub fn renew(&self, node: u32, share: &mut [u32], noise: &[Vec<u32>]) {
        assert_eq!(noise.len(), self.noise);
        let powers = self.powers(node).into_iter().skip(self.data);
        let terms: Vec<_> = powers.zip(noise.iter().map(Vec::as_slice)).collect();
        Field::<P>::combine(share, &terms);
    }
}

impl Code {
    /// Checks shares of equal length from distinct nodes against each other. With `e` more than
    /// the dimension, `e / 2` wrong ones are found and left out; with one more, one is detected.
    pub fn reconcile<'a>(&self, shares: &[Share<'a>]) -> Result<Codewords<'a>, CodeError> {
        let needed = self.dimension();
        let extra = (shares.len().checked_sub(needed))
            .ok_or(CodeError::TooFew { needed, given: shares.len() })?;
        let mut trusted = shares.to_vec();
        let mut wrong = Vec::new();
        loop {
            let words = Codewords { code: *self, basis: trusted[..needed].to_vec(), wrong };
            let Some(position) = trusted[needed..].iter().find_map(|&(node, symbols)| {
                words.share(node).iter().zip(symbols).position(|(a, b)| a != b)
            }) else {
                return Ok(words);
            };
            wrong = words.wrong;
            let points: Vec<_> = trusted.iter().map(|&(node, row)| (node, row[position])).collect();
            let found = self.locate_errors(&points, extra / 2 - wrong.len());
            if found.is_empty() {
                return Err(CodeError::Inconsistent);
            }
            trusted.retain(|(node, _)| !found.contains(node));
            wrong.extend(found);
        }
    }

    /// Whether shares from enough distinct nodes all lie on the same codewords.
    pub fn is_codeword(&self, shares: &[Share<'_>]) -> bool {
        self.reconcile(shares).is_ok_and(|words| words.wrong.is_empty())
    }

    /// What the share of `from` counts for in the share of `to`, among a `group` that determines
    /// the codeword.
    pub fn factor(&self, from: u32, to: u32, group: &[u32]) -> u32 {
        let shift = Gf::pow(to, -(self.data as i64));
        Gf::mul(Gf::mul(shift, self.weight(from, group)), product_to(to, from, group))
    }

    /// What the share of `node` counts for in each parity check of `nodes`. Every check adds up to
    /// 0 exactly if their shares are a codeword.
    pub fn parity_factors(&self, node: u32, nodes: &[u32]) -> Vec<u32> {
        let factors = std::iter::successors(Some(self.weight(node, nodes)), |&factor| {
            Some(Gf::mul(factor, node))
        });
        factors.take(nodes.len() - self.dimension()).collect()
    }

    /// The nodes whose symbol is off the one codeword within distance `most`, if there is one.
    ///
    /// The syndromes of an error pattern follow a linear recurrence whose characteristic roots
    /// are the wrong nodes, and Berlekamp-Massey finds the shortest such recurrence.
    fn locate_errors(&self, points: &[(u32, u32)], most: usize) -> Vec<u32> {
        let nodes: Vec<u32> = points.iter().map(|&(node, _)| node).collect();
        let mut syndromes = vec![0; points.len() - self.dimension()];
        for &(node, symbol) in points {
            for (syndrome, factor) in syndromes.iter_mut().zip(self.parity_factors(node, &nodes)) {
                *syndrome = Gf::add(*syndrome, Gf::mul(symbol, factor));
            }
        }
        let locator = shortest_recurrence(&syndromes);
        let is_root =
            |&node: &u32| locator.iter().fold(0, |v, &c| Gf::add(Gf::mul(v, node), c)) == 0;
        let roots: Vec<u32> = nodes.into_iter().filter(is_root).collect();
        if roots.len() == locator.len() - 1 && roots.len() <= most { roots } else { Vec::new() }
    }

    /// `node^l / product(node - other)`: the barycentric weight, after the shift by `node^l` that
    /// turns a share into the value of an ordinary polynomial.
    fn weight(&self, node: u32, nodes: &[u32]) -> u32 {
        Gf::mul(Gf::pow(node, self.data as i64), Gf::pow(product_to(node, node, nodes), -1))
    }
}

/// The product of `at - other` over the nodes other than `skip`.
fn product_to(at: u32, skip: u32, nodes: &[u32]) -> u32 {
    let others = nodes.iter().filter(|&&other| other != skip);
    others.fold(1, |product, &other| Gf::mul(product, Gf::sub(at, other)))
}

/// Berlekamp-Massey: `c` with `c[0] = 1` and `sum(c[i] * sequence[n - i]) = 0` for every `n`.
fn shortest_recurrence(sequence: &[u32]) -> Vec<u32> {
    let mut current = vec![0; sequence.len() + 1];
    current[0] = 1;
    let mut earlier = current.clone();
    let mut earlier_miss = 1;
    let mut gap = 1;
    let mut order = 0;
    for n in 0..sequence.len() {
        let miss = (0..=order).fold(0, |sum, i| Gf::add(sum, Gf::mul(current[i], sequence[n - i])));
        if miss != 0 {
            let before = current.clone();
            let factor = Gf::mul(miss, Gf::pow(earlier_miss, -1));
            for (target, &source) in current[gap..].iter_mut().zip(&earlier) {
                *target = Gf::sub(*target, Gf::mul(factor, source));
            }
            if 2 * order <= n {
                earlier = before;
                earlier_miss = miss;
                gap = 0;
                order = n + 1 - order;
            }
        }
        gap += 1;
    }
    current.truncate(order + 1);
    current
}

/// Codewords that the given shares agree on.
pub struct Codewords<'a> {
    code: Code,
    basis: Vec<Share<'a>>,
    wrong: Vec<u32>,
}

impl Codewords<'_> {
    /// The nodes whose shares were wrong and left out.
    pub fn wrong(&self) -> &[u32] {
        &self.wrong
    }

    /// What `node` holds, or should hold.
    pub fn share(&self, node: u32) -> Vec<u32> {
        let nodes = self.nodes();
        self.mix(nodes.iter().map(|&from| self.code.factor(from, node, &nodes)))
    }

    /// The rows of data.
    pub fn data(&self) -> Vec<Vec<u32>> {
        let nodes = self.nodes();
        let size = self.code.data;
        // Data symbol i is coefficient l - i of the shifted polynomial, so only the lowest l
        // coefficients of each Lagrange polynomial are needed.
        let lagrange = |&from: &u32| {
            let mut low = vec![0; size];
            low[0] = self.code.weight(from, &nodes);
            for &other in nodes.iter().filter(|&&other| other != from) {
                for power in (0..size).rev() {
                    let below = if power == 0 { 0 } else { low[power - 1] };
                    low[power] = Gf::sub(below, Gf::mul(other, low[power]));
                }
            }
            low
        };
        let polynomials: Vec<Vec<u32>> = nodes.iter().map(lagrange).collect();
        (0..size).rev().map(|power| self.mix(polynomials.iter().map(|low| low[power]))).collect()
    }

    fn nodes(&self) -> Vec<u32> {
        self.basis.iter().map(|&(node, _)| node).collect()
    }

    fn mix(&self, factors: impl Iterator<Item = u32>) -> Vec<u32> {
        let terms: Vec<_> = factors.zip(self.basis.iter().map(|&(_, row)| row)).collect();
        let mut out = vec![0; self.basis[0].1.len()];
        Gf::combine(&mut out, &terms);
        out
    }
}
