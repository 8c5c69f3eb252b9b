//! Checking that the nodes' storage is sound and fits together.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use pruw_core::{
    api::{ErrorCode, ModelStatus, Part, Pause, Scrubbed},
    code::{CodeError, Share},
    matrix, wire,
};
use serde::Serialize;

use super::{OutOfRange, Owner, rotate::pause_request};
use crate::{
    Cause, Error, NodeFailure, NodeState, Result, guarded,
    net::{Answers, Request},
    rounds::Level,
};

const ACTION: &str = "verify the model";
/// Well within the 30 s after which a node ends a pause for a repair.
const RENEW: Duration = Duration::from_secs(5);

/// What is wrong at one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The node's number, from 1.
    pub node: u32,
    /// Its address.
    pub url: String,
    /// How it stands. A node whose data contradict the others' counts as damaged.
    pub state: NodeState,
    /// What is wrong.
    pub detail: String,
}

impl std::fmt::Display for Finding {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "node {} ({}) is {}: {}", self.node, self.url, self.state, self.detail)
    }
}

/// The result of [`Owner::verify`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// The version that was checked.
    pub version: u64,
    /// What is wrong, by node. Empty if all is well.
    pub findings: Vec<Finding>,
    /// Whether the shares were checked against each other. With no redundancy, as in `direct`
    /// with no spare node, only their checksums can be.
    pub shares_compared: bool,
    /// The tensors that trainers cannot read. Empty, too, if the nodes cannot give a read.
    pub out_of_range: Vec<OutOfRange>,
}

/// What an examination found.
#[derive(Default)]
pub(super) struct Diagnosis {
    pub findings: BTreeMap<u32, Finding>,
    /// Chunks of the matrices that a node holds damaged or wrong.
    pub bad_matrices: BTreeMap<u32, BTreeSet<u32>>,
    /// Nodes whose shares or counts are wrong, or of another history.
    pub bad_shares: BTreeSet<u32>,
    /// Nodes that have the model loaded.
    pub loaded: Vec<u32>,
    pub version: u64,
    shares_compared: bool,
}

pub(super) fn shares_of(symbols: &[(u32, Vec<u32>)]) -> Vec<Share<'_>> {
    symbols.iter().map(|(node, symbols)| (*node, &symbols[..])).collect()
}

pub(super) fn contradiction(part: Part) -> impl Fn(CodeError) -> Error {
    move |error| Error::Inconsistent(format!("cannot use the nodes' {part}: {error}"))
}

/// The value that more than half of `answers` share.
pub(super) fn majority(answers: &[(u32, Bytes)]) -> Result<&Bytes> {
    let mut values = answers.iter().map(|(_, value)| value);
    let found = values.find(|&value| {
        2 * answers.iter().filter(|(_, other)| other == value).count() > answers.len()
    });
    found.ok_or_else(|| contradiction(Part::Counts)(CodeError::Inconsistent))
}

impl Owner {
    /// Has every node read its disk back, then checks matrices, shares and counts against each
    /// other, and the values against their ranges. Training waits while the shares are compared.
    ///
    /// Data that contradict each other, with too few nodes to tell which are wrong, give
    /// [`Error::Inconsistent`].
    pub async fn verify(&self) -> Result<Verified> {
        let Diagnosis { findings, version, shares_compared, .. } = self.examine().await?;
        let out_of_range = match self.find_out_of_range().await {
            // The findings say why there is no read.
            Err(_) if !findings.is_empty() => Vec::new(),
            found => found?,
        };
        let findings = findings.into_values().collect();
        Ok(Verified { version, findings, shares_compared, out_of_range })
    }

    pub(super) async fn fetch(
        &self,
        nodes: &[u32],
        part: Part,
        chunk: u32,
        version: u64,
    ) -> Answers<Bytes> {
        let len = part.chunk_bytes(self.key().params(), chunk).unwrap_or(0);
        let request = Request::get(format!("/storage/{part}/{chunk}?version={version}")).limit(len);
        self.nodes.each(nodes, |link| link.bytes(request.clone())).await
    }

    pub(super) async fn fetch_symbols(
        &self,
        nodes: &[u32],
        part: Part,
        chunk: u32,
        version: u64,
    ) -> Answers<Vec<u32>> {
        let Answers { ok, mut failed } = self.fetch(nodes, part, chunk, version).await;
        let len = part.chunk_bytes(self.key().params(), chunk).unwrap_or(0) / 4;
        let decode = |(node, bytes): (u32, Bytes)| {
            let bad = |error: wire::WireError| {
                failed.push(self.nodes.link(node).failure(Cause::BadAnswer(error.to_string())))
            };
            Some((node, wire::symbols(&bytes, len).map_err(bad).ok()?))
        };
        let ok = ok.into_iter().filter_map(decode).collect();
        Answers { ok, failed }
    }

    /// Runs `work` while `nodes` take no updates and close no rounds.
    pub(super) async fn while_paused<T>(
        &self,
        nodes: &[u32],
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let set = |paused| {
            self.nodes.each(nodes, move |link| link.bytes(pause_request(Pause::Repair, paused)))
        };
        set(true).await;
        let renew = async {
            loop {
                tokio::time::sleep(RENEW).await;
                set(true).await;
            }
        };
        let result = tokio::select! {
            result = work => result,
            never = renew => never,
        };
        set(false).await;
        result
    }

    fn note(&self, diagnosis: &mut Diagnosis, node: u32, state: NodeState, detail: String) {
        let finding = || Finding { node, url: self.nodes.link(node).url.clone(), state, detail };
        diagnosis.findings.entry(node).or_insert_with(finding);
    }

    fn note_failures(&self, diagnosis: &mut Diagnosis, failures: &[NodeFailure]) {
        for status in failures.iter().map(crate::NodeStatus::of_failure) {
            self.note(diagnosis, status.node, status.state, status.detail.unwrap_or_default());
        }
    }

    pub(super) async fn examine(&self) -> Result<Diagnosis> {
        let mut diagnosis = Diagnosis::default();
        let statuses =
            self.nodes.each(&self.nodes.all(), |link| link.status()).await.require(ACTION, 1)?;
        self.note_failures(&mut diagnosis, &statuses.failed);
        // A node that is still on the instance before a rotation refuses the key as another model's.
        for failure in
            statuses.failed.iter().filter(|failure| failure.code() == Some(ErrorCode::WrongModel))
        {
            diagnosis
                .findings
                .entry(failure.node)
                .and_modify(|finding| finding.state = NodeState::Behind);
        }
        let rotated =
            statuses.failed.iter().filter(|own| own.code() == Some(ErrorCode::KeyRotated));
        if rotated.count() >= self.key().agreeing_nodes() {
            return Err(statuses.error(ACTION, self.nodes.all().len()).into());
        }
        let scrubbed = self
            .nodes
            .each(&statuses.nodes(), |link| link.json::<Scrubbed>(Request::post("/scrub").slow()))
            .await;
        self.note_failures(&mut diagnosis, &scrubbed.failed);
        diagnosis.loaded = scrubbed.nodes();
        for (node, found) in
            scrubbed.ok.into_iter().filter(|(_, found)| *found != Scrubbed::default())
        {
            self.note(
                &mut diagnosis,
                node,
                NodeState::Damaged,
                "pages on its disk fail their checks".into(),
            );
            diagnosis.bad_matrices.insert(node, found.matrices);
        }
        self.compare_matrices(&mut diagnosis).await?;
        let loaded = diagnosis.loaded.clone();
        self.while_paused(&loaded, self.compare_shares(&mut diagnosis)).await?;
        Ok(diagnosis)
    }

    async fn compare_matrices(&self, diagnosis: &mut Diagnosis) -> Result<()> {
        let key = self.key();
        let known = &*diagnosis;
        let compare = |chunk| async move {
            let held =
                self.fetch_symbols(&known.matrix_holders(chunk), Part::Matrices, chunk, 0).await;
            let held = held.require(ACTION, key.params().collusion as usize)?;
            let checked =
                matrix::rebuild(key.params(), key.permutation(), chunk, &shares_of(&held.ok), &[]);
            Ok((checked.map_err(contradiction(Part::Matrices))?.wrong, held.failed))
        };
        let results = self
            .for_chunks("checking matrices", (0..key.params().matrix_chunks()).collect(), compare)
            .await?;
        for (chunk, (wrong, failed)) in (0..).zip(results) {
            self.note_failures(diagnosis, &failed);
            for node in wrong {
                self.note(
                    diagnosis,
                    node,
                    NodeState::Damaged,
                    "its matrices contradict the others'".into(),
                );
                diagnosis.bad_matrices.entry(node).or_default().insert(chunk);
            }
        }
        Ok(())
    }

    /// The statuses of the nodes that have the model loaded, once the last round is finished.
    pub(super) async fn settled_statuses(&self, nodes: &[u32]) -> Result<Answers<ModelStatus>> {
        Level::reach(&self.nodes, 1).await?;
        let reports =
            guarded::believed(&self.nodes, self.nodes.each(nodes, |link| link.report()).await);
        Ok(reports.map(|report| report.status).require(ACTION, 1)?)
    }

    async fn compare_shares(&self, diagnosis: &mut Diagnosis) -> Result<()> {
        let statuses = self.settled_statuses(&diagnosis.loaded).await?;
        let version = crate::net::latest(&statuses.ok);
        let params = self.key().params();
        for node in self
            .nodes
            .summarise(&statuses)
            .nodes
            .into_iter()
            .filter(|node| node.state != NodeState::Current)
        {
            let behind =
                node.version.filter(|&held| held < version && node.state == NodeState::Behind);
            let detail =
                behind.map(|held| format!("it holds version {held} of {version}")).or(node.detail);
            self.note(diagnosis, node.node, node.state, detail.unwrap_or_default());
        }
        let holders = &holders_of_latest(&statuses.ok);
        let code = params.storage_code();
        diagnosis.version = version;
        diagnosis.shares_compared = holders.len() > code.dimension();
        let compare = |chunk| async move {
            let shares = self.fetch_symbols(holders, Part::Shares, chunk, version).await;
            let counts =
                self.fetch(holders, Part::Counts, chunk, version).await.require(ACTION, 1)?;
            let mut wrong = match code.reconcile(&shares_of(&shares.ok)) {
                Err(CodeError::TooFew { .. }) => Vec::new(),
                words => words.map_err(contradiction(Part::Shares))?.wrong().to_vec(),
            };
            let agreed = majority(&counts.ok)?;
            wrong.extend(
                counts.ok.iter().filter(|(_, counts)| counts != agreed).map(|&(node, _)| node),
            );
            Ok((wrong, [shares.failed, counts.failed].concat()))
        };
        for (wrong, failed) in
            self.for_chunks("checking shares", params.shares().chunks().collect(), compare).await?
        {
            self.note_failures(diagnosis, &failed);
            for node in wrong {
                self.note(
                    diagnosis,
                    node,
                    NodeState::Damaged,
                    "its shares or counts contradict the others'".into(),
                );
                diagnosis.bad_shares.insert(node);
            }
        }
        Ok(())
    }
}

/// The nodes at the latest version, with the history that most of them have. One whose disk is
/// damaged still counts, since what it holds in memory passed its checks.
pub(super) fn holders_of_latest(statuses: &[(u32, ModelStatus)]) -> Vec<u32> {
    let alike = |status: &ModelStatus| -> Vec<u32> {
        statuses
            .iter()
            .filter(|(_, other)| (other.version, other.history) == (status.version, status.history))
            .map(|&(node, _)| node)
            .collect()
    };
    let groups = statuses.iter().map(|(_, status)| (status.version, alike(status)));
    groups
        .max_by_key(|(version, nodes)| (*version, nodes.len()))
        .map(|(_, nodes)| nodes)
        .unwrap_or_default()
}

impl Diagnosis {
    /// The nodes that are not known to hold this chunk of the matrices damaged or wrong.
    pub fn matrix_holders(&self, chunk: u32) -> Vec<u32> {
        let sound =
            |node: &u32| self.bad_matrices.get(node).is_none_or(|bad| !bad.contains(&chunk));
        self.loaded.iter().copied().filter(sound).collect()
    }
}
