//! Sending a model to nodes, one chunk at a time, so that no one ever holds all the matrices.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use pruw_core::{
    Scheme,
    api::{ErrorCode, Manifest, NodeInfo, Part, Purpose, Report, UploadStatus},
    field::{self, Q, from_signed},
    matrix,
    plan::{self, Plan},
    round::Ballot,
    wire::{self, PermutedIndex},
};

use super::{Owner, access::Roster};
use crate::{
    Cause, Error, Key, NodeFailure, Result,
    guarded::Membership,
    history::History,
    net::{Link, Nodes, Request},
    read::Point,
    status::spent_rounds,
};

const ACTION: &str = "upload the model";
/// Chunks under way at once: one is computed while the others travel.
const IN_FLIGHT: usize = 3;

/// What an upload starts a node with.
pub(super) struct Start<'a> {
    pub purpose: Purpose,
    pub point: Point,
    pub promised: Option<Ballot>,
    pub roster: &'a Roster,
    pub carried: Carried,
}

/// What a node must know of rounds that it does not hold. Neither number ever falls at a node.
#[derive(Clone, Default)]
pub(super) struct Carried {
    /// The rounds that are spent of the privacy budget, if there is one.
    pub spent_rounds: u32,
    /// The last round that is lost, or 0.
    pub lost_until: u64,
    /// Only a guarded model has more than the default.
    pub membership: Membership,
}

impl Carried {
    /// The most that any of these nodes knows, or T + 1 of a guarded model.
    pub fn of(key: &Key, reports: &[(u32, Report)]) -> Self {
        let lost = reports.iter().filter_map(|(_, report)| Some(report.recovery?.lost_until));
        let mut lost = Vec::from_iter(lost);
        lost.sort_unstable_by(|a, b| b.cmp(a));
        Self {
            spent_rounds: spent_rounds(key, reports).unwrap_or(0),
            lost_until: lost.get(key.agreeing_nodes() - 1).copied().unwrap_or(0),
            membership: Membership::default(),
        }
    }
}

/// What releases 1 and 2 both call themselves.
const BEFORE_GUARDS: &str = "0.1.0";

impl Owner {
    /// Runs `step` for each chunk, a few at a time, and reports progress.
    pub(super) async fn for_chunks<T, F: Future<Output = Result<T>>>(
        &self,
        task: &'static str,
        chunks: Vec<u32>,
        step: impl Fn(u32) -> F,
    ) -> Result<Vec<T>> {
        let total = chunks.len();
        let mut done = Vec::new();
        let mut steps = stream::iter(chunks).map(step).buffered(IN_FLIGHT);
        while let Some(result) = steps.try_next().await? {
            done.push(result);
            self.nodes.options.report(task, done.len(), total);
        }
        Ok(done)
    }

    /// Asks every node who it is, which also tests its admin token, and refuses two that are one.
    pub(super) async fn node_infos(&self, action: &'static str) -> Result<Vec<(u32, NodeInfo)>> {
        let infos = self
            .nodes
            .every(action, &self.nodes.all(), |link| link.json::<NodeInfo>(Request::node_info()))
            .await?;
        for (node, info) in &infos {
            if let Some((other, _)) =
                infos.iter().find(|(other, twin)| other < node && twin.id == info.id)
            {
                return Err(Error::Input(format!(
                    "nodes {other} and {node} are the same node: one party would hold two shares"
                )));
            }
        }
        Ok(infos)
    }

    /// Refuses a model that some node has no room for.
    pub(super) fn check_room(&self, infos: &[(u32, NodeInfo)]) -> Result<()> {
        let needed = self.key().params().node_bytes();
        for (node, info) in infos {
            for (what, room) in [
                ("its max_model_mib allows", info.max_model_bytes),
                ("its disk has room for", info.free_bytes),
            ] {
                if needed > room {
                    return Err(Error::Input(format!(
                        "the model needs {} MiB on node {node}, and {what} {} MiB; {}",
                        needed.div_ceil(1 << 20),
                        room >> 20,
                        self.what_fits(infos)
                    )));
                }
            }
        }
        Ok(())
    }

    /// The plans that every node has room for, as advice.
    fn what_fits(&self, infos: &[(u32, NodeInfo)]) -> String {
        let room = infos.iter().map(|(_, info)| info.max_model_bytes.min(info.free_bytes)).min();
        let mut options = self.plan_options();
        let file = self.key().file();
        options.scheme = None;
        options.segments = None;
        options.leakage_bits = None;
        options.node_bytes = room;
        let flags = |plan: Plan| match plan.scheme {
            Scheme::Direct => "--scheme direct".to_owned(),
            scheme => format!(
                "--scheme {scheme} --segments {} (leaks {} bits)",
                plan.segments,
                plan.leakage_text()
            ),
        };
        let plans = plan::compare(file.parameters, file.params.nodes, &options);
        let fits: Vec<_> = plans.into_iter().filter_map(|(_, plan)| plan.ok()).map(flags).collect();
        if fits.is_empty() {
            return "no scheme fits: the node's operator must make room".into();
        }
        format!("what would fit: {}", fits.join(", or "))
    }

    pub(super) async fn begin(
        &self,
        nodes: &[u32],
        start: &Start<'_>,
    ) -> Result<Vec<(u32, UploadStatus)>> {
        let begin = |link: std::sync::Arc<crate::net::Link>| {
            let manifest = Manifest {
                purpose: start.purpose,
                spec: link.spec,
                earlier: self.key().file().earlier.clone(),
                version: start.point.version,
                history: start.point.history,
                promised: start.promised,
                grants: self.grants(start.roster, link.node()),
            };
            link.json(Request::put("/upload").json(&manifest).slow())
        };
        let uploads = self.nodes.every(ACTION, nodes, begin).await?;
        self.set_up("/upload/setup", nodes, &start.carried).await?;
        Ok(uploads)
    }

    /// Names a node whose release is why it has `failed` to take a guarded model's setup.
    async fn expect_guards(&self, failed: &[NodeFailure]) -> Result<()> {
        let refusing = failed.iter().filter(|failure| failure.code().is_some());
        let refusing = Vec::from_iter(refusing.map(|failure| failure.node));
        let ask = |link: Arc<Link>| link.json::<NodeInfo>(Request::node_info());
        let infos = self.nodes.each(&refusing, ask).await.ok;
        let Some((node, _)) = infos.iter().find(|(_, info)| info.release == BEFORE_GUARDS) else {
            return Ok(());
        };
        Err(Error::Input(format!(
            "node {node} ({}) runs a release of pruw from before guarded models: its operator must \
             upgrade it",
            self.nodes.link(*node).url
        )))
    }

    /// Sends `nodes` the model's rules, their pair secrets and what is `carried` over.
    /// Returns those that took them.
    pub(super) async fn set_up(
        &self,
        path: &str,
        nodes: &[u32],
        carried: &Carried,
    ) -> Result<Vec<u32>> {
        let request = |node| {
            let mut setup = self.key().setup(node);
            setup.spent_rounds = carried.spent_rounds;
            setup.lost_until = carried.lost_until;
            if self.key().is_guarded() {
                let Membership { epoch, cohorts } = carried.membership.clone();
                setup.guard = Some(self.key().dealer().node_setup(node, epoch, cohorts));
            }
            Request::put(path).json(&setup)
        };
        let mut answers =
            self.nodes.each(nodes, |link| link.clone().bytes(request(link.node()))).await;
        if self.key().is_guarded() {
            self.expect_guards(&answers.failed).await?;
        }
        // A node of release 1 has no such route, and can do without it unless an option is on.
        let is_old = |failure: &mut NodeFailure| failure.code() == Some(ErrorCode::NotFound);
        let old: Vec<u32> =
            answers.failed.extract_if(.., is_old).map(|failure| failure.node).collect();
        if let Some(node) = old.first().filter(|_| !self.key().rules().is_plain()) {
            return Err(Error::Input(format!(
                "node {node} runs a release of pruw that cannot mix: upgrade it"
            )));
        }
        Ok(answers.require(ACTION, nodes.len() - old.len())?.nodes())
    }

    pub(super) async fn put_chunk(
        &self,
        nodes: &[u32],
        part: Part,
        chunk: u32,
        bytes_of: impl Fn(u32) -> Vec<u8>,
    ) -> Result<()> {
        self.put_bytes(nodes, format!("/upload/{part}/{chunk}"), bytes_of).await
    }

    pub(super) async fn put_bytes(
        &self,
        nodes: &[u32],
        path: String,
        bytes_of: impl Fn(u32) -> Vec<u8>,
    ) -> Result<()> {
        let request = Request::put(path);
        self.nodes
            .every(ACTION, nodes, |link| {
                link.clone().bytes(request.clone().binary(bytes_of(link.node())))
            })
            .await?;
        Ok(())
    }

    /// Sends every node its matrices, under fresh noise that is then forgotten.
    pub(super) async fn send_matrices(&self) -> Result<()> {
        let params = self.key().params();
        let all = &self.nodes.all();
        let send = |chunk| {
            let len = Part::Matrices.chunk_bytes(params, chunk).unwrap_or(0) / 4;
            let noise = field::noise(params.collusion as usize, len, &mut field::fresh_rng());
            let encode = move |node| {
                wire::symbol_bytes(&matrix::encode::<Q>(
                    params,
                    self.key().permutation(),
                    chunk,
                    node,
                    &noise,
                ))
            };
            self.put_chunk(all, Part::Matrices, chunk, encode)
        };
        self.for_chunks("uploading matrices", (0..params.matrix_chunks()).collect(), send)
            .await
            .map(drop)
    }

    /// Sends every node its shares of the flat list `values`, and counts of zero.
    pub(super) async fn send_shares(&self, values: &[i32]) -> Result<()> {
        let params = self.key().params();
        let all = &self.nodes.all();
        let code = params.storage_code();
        let size = params.subpacket_size as usize;
        let permutation = self.key().permutation();
        // The subpackets that the permutation keeps together, which are a guarded model's rows.
        let together = self.key().selection().subpacket_size as usize / size;
        let send = |chunk| {
            // Only `direct` stores its shares in permuted order.
            let real = |stored: usize| match params.scheme {
                Scheme::Direct => {
                    let moved = permutation.real(PermutedIndex((stored / together) as u32));
                    moved.0 as usize * together + stored % together
                }
                _ => stored,
            };
            let starts: Vec<usize> =
                params.shares().columns(chunk).map(|stored| real(stored) * size).collect();
            let row = |within| {
                starts
                    .iter()
                    .map(|start| values.get(start + within).map_or(0, |&value| from_signed(value)))
                    .collect()
            };
            let rows: Vec<Vec<u32>> = (0..size).map(row).collect();
            let noise = field::noise(code.noise_terms(), starts.len(), &mut field::fresh_rng());
            async move {
                self.put_chunk(all, Part::Shares, chunk, |node| {
                    wire::symbol_bytes(&code.encode(node, &rows, &noise))
                })
                .await?;
                self.put_chunk(all, Part::Counts, chunk, |_| vec![0; 2 * rows[0].len()]).await
            }
        };
        self.for_chunks("uploading shares", params.shares().chunks().collect(), send)
            .await
            .map(drop)
    }

    /// Finishes the uploads at `nodes`. Records of rounds up to `version` that they lack are
    /// copied from `holders`, which `source` reaches.
    pub(super) async fn finish(
        &self,
        nodes: &[u32],
        version: u64,
        source: &Nodes,
        holders: &[u32],
    ) -> Result<()> {
        let mut waiting = nodes.to_vec();
        // A node learns that its own records are of another history only once it has the later ones.
        for _ in 0..3 {
            let statuses = self
                .nodes
                .every(ACTION, &waiting, |link| {
                    link.json::<UploadStatus>(Request::post("/upload/finish").slow())
                })
                .await?;
            waiting = statuses
                .iter()
                .filter(|(_, status)| !status.ready)
                .map(|&(node, _)| node)
                .collect();
            let Some(first) =
                statuses.iter().filter_map(|(_, status)| status.missing.rounds_from).min()
            else {
                break;
            };
            let mut wanted = first..=version;
            while let Some(rounds) = History::new(source).next_rounds(holders, &mut wanted).await? {
                let request = Request::post("/upload/rounds").json(&rounds);
                self.nodes.every(ACTION, &waiting, |link| link.bytes(request.clone())).await?;
            }
        }
        let lost = |&node: &u32| {
            self.nodes.link(node).failure(Cause::BadAnswer(
                "it has lost part of the upload: run the command again".into(),
            ))
        };
        let failures: Vec<_> = waiting.iter().map(lost).collect();
        if failures.is_empty() {
            Ok(())
        } else {
            Err(crate::NodesError { action: ACTION, needed: nodes.len(), failures }.into())
        }
    }

    pub(super) async fn activate(&self, action: &'static str, nodes: &[u32]) -> Result<()> {
        let request = Request::post("/upload/activate").slow();
        self.nodes
            .each(nodes, |link| link.status_after(request.clone()))
            .await
            .require(action, nodes.len())?;
        Ok(())
    }

    /// Frees the space of uploads that will not be finished, as far as the nodes answer.
    pub(super) async fn discard_uploads(&self) {
        self.nodes
            .gather(&self.nodes.all(), 1, |link| link.bytes(Request::delete("/upload")))
            .await;
    }

    /// Activates this key's instance wherever an interrupted create or rotation left it ready.
    pub(super) async fn finish_switch(&self) -> Result<()> {
        if let Some(ready) = self.left_to_switch().await {
            self.activate("switch to the new keys", &ready).await?;
        }
        Ok(())
    }

    /// The nodes that are ready to switch to this key's instance, if that switch must be made.
    pub(super) async fn left_to_switch(&self) -> Option<Vec<u32>> {
        let all = self.nodes.all();
        let uploads =
            self.nodes.each(&all, |link| link.json::<UploadStatus>(Request::get("/upload"))).await;
        let ready = uploads
            .ok
            .iter()
            .filter(|(_, upload)| upload.ready && upload.purpose != Purpose::Repair);
        let ready: Vec<u32> = ready.map(|&(node, _)| node).collect();
        // If only some are ready and none has switched, they may be left from an aborted rotation.
        let begun = async || !self.nodes.each(&all, |link| link.status()).await.ok.is_empty();
        (ready == all || begun().await).then_some(ready)
    }
}
