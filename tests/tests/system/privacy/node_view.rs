//! Everything that node 1 receives, stores and logs while two very different models are trained.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use pruw_client::{Conductor, Key, Options, Owner, Params, Scheme, Tensor, Trainer, Weights};
use pruw_core::{
    code::Code,
    field::{Q, from_signed},
    ids::{InstanceId, Secret},
    matrix,
    permutation::{Permutation, RealIndex},
    wire::{self, Destination, Update},
};
use pruw_tests::{Exchange, Lab, scheme_options};
use serde_json::Value;

use super::{bytes_under, contains, folders, key_json, talkative, token};

const LEN: usize = 1024;
/// An update writes one place in this many.
const STRIDE: usize = 16;
const ROUNDS: usize = 6;
/// The first byte of a key in a node's database.
const SHARES_TABLE: u8 = 5;
const MATRICES_TABLE: u8 = 7;

/// A model and its updates. Two trainers never write one place in a round, since a node does see
/// how many hidden positions a round has written.
struct Workload {
    tensor: &'static str,
    weight: fn(usize) -> f32,
    /// From round, trainer and place.
    change: fn(usize, usize, usize) -> f32,
}

/// A model of zeros, and the same small step at the same places, spread over all segments.
const STILL: Workload = Workload {
    tensor: "still.weight",
    weight: |_| 0.0,
    change: |_, trainer, place| if place % STRIDE == trainer { 0.001 } else { 0.0 },
};

/// Large weights, and large steps of either sign in a block that moves from segment to segment.
const WILD: Workload = Workload {
    tensor: "a.much.longer.name.for.the.wild.weight",
    weight: |place| 15.0 * (place as f32).sin(),
    change: |round, trainer, place| {
        let inside = place / (LEN / STRIDE) == 2 * round + trainer;
        if inside { (9.0 + (place as f32).cos()) * [1.0, -1.0][place % 2] } else { 0.0 }
    },
};

impl Workload {
    fn weights(&self, value: impl Fn(usize) -> f32) -> Weights {
        let values: Vec<f32> = (0..LEN).map(value).collect();
        Weights::from_iter([(self.tensor, Tensor::new(&[LEN], &values).unwrap())])
    }

    /// Creates the model and trains it. Returns the places and steps of each update.
    async fn train(&self, lab: &Lab, scheme: Scheme) -> Vec<Vec<(usize, i32)>> {
        // Waiting for every node makes the requests that node 1 gets the same in every run.
        let mut patient = Options::default();
        patient.grace = Duration::from_secs(60);
        let mut options = scheme_options(scheme, 0);
        options.plan.segments = options.plan.segments.map(|_| 8);
        (options.plan.settings.write_rate, options.client) = (1.0 / STRIDE as f64, patient.clone());
        let owner: Owner = lab.create("m", &self.weights(self.weight), options).await.owner;
        let conductor = Conductor::with_options(&owner.conductor_key(), patient.clone()).unwrap();
        let mut trainers =
            [0; 2].map(|_| Trainer::with_options(&owner.trainer_key(), patient.clone()).unwrap());
        let mut sent = Vec::new();
        for round in 0..ROUNDS {
            let mut receipts = Vec::new();
            for (at, trainer) in trainers.iter_mut().enumerate() {
                trainer.sync_top().await.unwrap();
                let delta = self.weights(|place| (self.change)(round, at, place));
                receipts.push(trainer.submit(&delta, 1.0).await.unwrap().receipt);
                sent.push(trainer.sent(&receipts[at]).unwrap());
            }
            conductor.commit().await.unwrap();
            for (trainer, receipt) in trainers.iter_mut().zip(&receipts) {
                trainer.outcome(receipt).await.unwrap();
            }
        }
        // An update with nothing in it must look like any other.
        let mut idle = Trainer::with_options(&owner.trainer_key(), patient).unwrap();
        idle.submit(&self.weights(|_| 0.0), 1.0).await.unwrap();
        sent
    }
}

/// One training run, as the nodes saw it.
struct Run {
    params: Params,
    key: Value,
    /// To all nodes, in the order of arrival.
    requests: Vec<Exchange>,
    /// The pages in node 1's database.
    stored: Vec<(Vec<u8>, Vec<u8>)>,
    /// Node 1's files, its log among them.
    files: Vec<u8>,
    /// For each key, its token at each node.
    tokens: Vec<Vec<String>>,
    sent: Vec<Vec<(usize, i32)>>,
}

impl Run {
    async fn record(scheme: Scheme, workload: &Workload) -> Self {
        let mut lab = talkative(scheme.quorum(1, 1) as u32).behind_proxies().await;
        let requests = Arc::new(Mutex::new(Vec::new()));
        let recorder = requests.clone();
        lab.intercept(move |exchange| {
            recorder.lock().push(exchange.clone());
            async move { exchange.forward().await }
        });
        let sent = workload.train(&lab, scheme).await;
        lab.nodes().for_each(|node| lab.kill(node));
        let files = bytes_under(&lab.node_dir(1));
        let pages = sled::open(folders(&lab, 1)[0].join("sled")).unwrap();
        let tokens = |role| lab.nodes().map(|n| token(&lab, &format!("m/{role}.key"), n)).collect();
        Self {
            params: *Key::load(lab.path("m/owner.key")).unwrap().params(),
            key: key_json(&lab, "m/owner.key"),
            requests: std::mem::take(&mut requests.lock()),
            stored: pages
                .iter()
                .flatten()
                .map(|(key, page)| (key.to_vec(), page.to_vec()))
                .collect(),
            files,
            tokens: ["owner", "trainer", "conductor"].map(tokens).into(),
            sent,
        }
    }

    fn to(&self, node: u32) -> impl Iterator<Item = &Exchange> {
        self.requests.iter().filter(move |request| request.node == node)
    }

    fn secret(&self, pointer: &str) -> Secret {
        serde_json::from_value(self.key.pointer(pointer).unwrap().clone()).unwrap()
    }

    fn permutation(&self) -> Permutation {
        Permutation::derive(&self.params, &self.secret("/seed"))
    }

    /// Opening a message also checks that it has exactly k indices, in increasing order.
    fn updates(&self, node: u32) -> Vec<Update> {
        let instance: InstanceId = self.key["instance"].as_str().unwrap().parse().unwrap();
        let open = |request: &Exchange| {
            let round = request.path.strip_suffix("/updates")?.rsplit_once('/')?.1.parse().ok()?;
            Some(Destination { params: &self.params, instance, round }.open(node, &request.body))
        };
        self.to(node).filter_map(open).map(Result::unwrap).collect()
    }

    /// The symbols that `node` was sent as `updates`, `shares` or `matrices`.
    fn symbols(&self, node: u32, kind: &str) -> Vec<u32> {
        if kind == "updates" {
            return self.updates(node).into_iter().flat_map(|update| update.symbols).collect();
        }
        let chunks = self.to(node).filter(|request| request.path.contains(&format!("/{kind}/")));
        chunks.flat_map(|chunk| wire::symbols(&chunk.body, chunk.body.len() / 4).unwrap()).collect()
    }

    /// What node 1 would have been sent if the noise were 0.
    fn without_noise(&self, kind: &str) -> Vec<u32> {
        let params = &self.params;
        let zeros = |rows, len| vec![vec![0; len]; rows];
        if kind == "matrices" {
            let noise = zeros(1, params.within().chunk_len(0));
            return matrix::encode::<Q>(params, &self.permutation(), 0, 1, &noise);
        }
        let code: Code =
            if kind == "updates" { params.update_code() } else { params.storage_code() };
        let symbols: Vec<_> = (1..=params.nodes).map(|node| self.symbols(node, kind)).collect();
        let shares: Vec<_> = (1..).zip(symbols.iter().map(Vec::as_slice)).collect();
        let values = code.reconcile(&shares).unwrap().data();
        code.encode(1, &values, &zeros(code.noise_terms(), values[0].len()))
    }

    /// The symbols in one table of the database. A page ends in a flag and a checksum.
    fn stored_symbols(&self, table: u8) -> Vec<u32> {
        let pages = self.stored.iter().filter(|(key, _)| key[0] == table);
        let bytes: Vec<u8> = pages.flat_map(|(_, page)| &page[..page.len() - 5]).copied().collect();
        wire::symbols(&bytes, bytes.len() / 4).unwrap()
    }

    /// Each request to node 1 with its sizes, but for what is drawn at random whatever the
    /// workload: hashes, the conductor's number, and whether this node is to list a read's indices.
    fn received_sizes(&self) -> Vec<(String, usize, usize)> {
        let size = |request: &Exchange| {
            let path = request.path.split("&indices=").next().unwrap();
            let path =
                path.split(['/', '=', '&']).map(|part| if part.len() == 64 { "ID" } else { part });
            let json: Value = serde_json::from_slice(&request.body).unwrap_or_default();
            let proposer = json.get("ballot").unwrap_or(&json)["proposer"].to_string();
            let headers = request.headers.iter().filter(|(name, _)| *name != "content-length");
            (
                format!("{} {}", request.method, path.collect::<Vec<_>>().join("/")),
                headers.map(|(name, value)| name.as_str().len() + value.len()).sum(),
                request.body.len() + "null".len() - proposer.len(),
            )
        };
        // A trainer asks a node that it picks at random what has become of its update.
        let is_for_all = |request: &&Exchange| !request.path.contains("/updates/");
        let mut sizes: Vec<_> = self.to(1).filter(is_for_all).map(size).collect();
        sizes.sort();
        sizes
    }

    /// The pages and bytes in each table of the database.
    fn stored_sizes(&self) -> BTreeMap<u8, (usize, usize)> {
        let mut sizes = BTreeMap::<_, (usize, usize)>::new();
        for (key, page) in &self.stored {
            let (pages, bytes) = sizes.entry(key[0]).or_default();
            (*pages, *bytes) = (*pages + 1, *bytes + page.len());
        }
        sizes
    }

    fn received_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for request in self.to(1) {
            bytes.extend(format!("{} {:?}", request.path, request.headers).bytes());
            bytes.extend_from_slice(&request.body);
        }
        bytes
    }

    /// What no node may hold, in the forms that it would have if it slipped out.
    fn secrets(&self, workload: &Workload) -> Vec<Vec<u8>> {
        let mut secrets = vec![workload.tensor.as_bytes().to_vec()];
        for pointer in ["/seed", "/authority/token_secret"] {
            secrets.push(self.secret(pointer).expose().to_vec());
            secrets.push(self.key.pointer(pointer).unwrap().as_str().unwrap().into());
        }
        secrets
            .extend(self.tokens.iter().flat_map(|tokens| &tokens[1..]).map(|t| t.clone().into()));
        let permutation = self.permutation();
        let order: Vec<_> = (0..8).map(|real| permutation.permuted(RealIndex(real)).0).collect();
        secrets.push(wire::symbol_bytes(&order));
        for mut sent in self.sent.clone() {
            sent.sort_by_key(|&(place, _)| permutation.permuted(RealIndex(place as u32)));
            let steps: Vec<_> = sent[..4].iter().map(|&(_, steps)| from_signed(steps)).collect();
            secrets.push(wire::symbol_bytes(&steps));
        }
        secrets.push((1..5).flat_map(|place| (WILD.weight)(place).to_le_bytes()).collect());
        secrets
    }

    /// The indices are the permuted ones, which seldom name a place that was really written.
    fn assert_indices_are_permuted(&self) {
        let (updates, permutation, mut unmoved) = (self.updates(1), self.permutation(), 0);
        assert_eq!(updates.len(), 2 * ROUNDS + 1);
        assert!(updates.iter().all(|update| update.indices.is_sorted_by(|a, b| a < b)));
        for (update, sent) in updates.iter().zip(&self.sent) {
            let real: Vec<u32> = sent.iter().map(|&(place, _)| place as u32).collect();
            let mut reversed: Vec<u32> =
                update.indices.iter().map(|&index| permutation.real(index).0).collect();
            reversed.sort_unstable();
            assert_eq!(reversed, real);
            unmoved += update.indices.iter().filter(|index| real.contains(&index.0)).count();
        }
        // In case 1 a block that fills half its segment meets half of itself.
        assert!(unmoved < 2 * ROUNDS * LEN / STRIDE * 3 / 4, "{unmoved} indices are real");
    }
}

/// Whether symbols pass for uniform and independent. Those that are fail once in 10^8 tries.
fn look_uniform(symbols: &[u32]) -> bool {
    let count = symbols.len() as f64;
    let chi_square = |shift: u32| {
        let mut bins = [0.0; 16];
        symbols.iter().for_each(|symbol| bins[(symbol >> shift & 15) as usize] += 1.0);
        bins.iter().map(|found| (found - count / 16.0).powi(2) / (count / 16.0)).sum::<f64>()
    };
    // Noise that is used twice shows as repeats.
    let mut distinct = symbols.to_vec();
    distinct.sort_unstable();
    distinct.dedup();
    let by_chance = count * count / f64::from(Q) / 2.0;
    count >= 512.0
        && [0, 4, 8, 12, 16, 20, 24, 27].into_iter().all(|shift| chi_square(shift) < 80.0)
        && count - distinct.len() as f64 <= 3.0 + 8.0 * by_chance
}

async fn node_1_learns_nothing(scheme: Scheme) {
    let runs =
        [(Run::record(scheme, &STILL).await, STILL), (Run::record(scheme, &WILD).await, WILD)];
    let [(still, _), (wild, _)] = &runs;
    assert_eq!(still.received_sizes(), wild.received_sizes());
    assert_eq!(still.stored_sizes(), wild.stored_sizes());
    let coded = if scheme == Scheme::Direct { 1 } else { 2 };
    for (run, workload) in &runs {
        run.assert_indices_are_permuted();
        for kind in ["updates", "shares", "matrices"].into_iter().take(coded + 1) {
            assert!(look_uniform(&run.symbols(1, kind)), "the {kind} are not uniform");
            assert!(!look_uniform(&run.without_noise(kind)), "{kind} with no noise must fail");
        }
        for table in [SHARES_TABLE, MATRICES_TABLE].into_iter().take(coded) {
            assert!(look_uniform(&run.stored_symbols(table)), "table {table} is not uniform");
        }
        let received = run.received_bytes();
        for (at, secret) in run.secrets(workload).iter().enumerate() {
            assert!(!contains(&received, secret) && !contains(&run.files, secret), "secret {at}");
        }
        // Its own tokens reach it, and it keeps none.
        for own in run.tokens.iter().map(|tokens| &tokens[0]) {
            assert!(contains(&received, own) && !contains(&run.files, own));
        }
        let noiseless = wire::symbol_bytes(&run.without_noise("updates"));
        assert!(run.secrets(workload).iter().any(|secret| contains(&noiseless, secret)));
    }
}

#[tokio::test]
async fn case1() {
    node_1_learns_nothing(Scheme::Case1).await;
}

#[tokio::test]
async fn case2() {
    node_1_learns_nothing(Scheme::Case2).await;
}

#[tokio::test]
async fn direct() {
    node_1_learns_nothing(Scheme::Direct).await;
}
