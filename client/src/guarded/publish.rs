//! Making a published read from the nodes' padded shares and their checks.

use std::collections::BTreeMap;

use bytes::Bytes;
use pruw_core::{
    api::{ErrorCode, via::Newest},
    guarded::{
        Epoch,
        check::Check,
        messages::{ReadRequest, ReadStep},
        outline::Extent,
        read::Unsigned,
        sharing::choices,
    },
};

use super::{survey::Survey, wire::Ask};
use crate::{
    Error, NodeFailure, NodesError, Result,
    net::{Backoff, Nodes},
};

const ACTION: &str = "read the model";

/// A published read, and how it came about.
pub(crate) struct Publication {
    pub file: Vec<u8>,
    /// Its epoch and version.
    pub point: (Epoch, u64),
    /// The nodes that are at its version.
    pub holders: Vec<u32>,
    /// Those that are not, or that failed.
    pub absent: Vec<NodeFailure>,
}

/// Reads the latest version that 2T + 1 nodes hold, for a reader who has the version `since`.
/// [`Extent::Changes`] give way to the whole model if they are not kept, or are no smaller.
pub(crate) async fn publish(
    nodes: &Nodes,
    since: Option<u64>,
    extent: Extent,
) -> Result<Publication> {
    let mut backoff = Backoff::new(nodes.options.patience);
    loop {
        let survey = Survey::of(nodes, nodes.key.dimensions().checkers()).await?;
        match read_at(nodes, &survey, since, extent).await {
            // Rounds have closed since the survey.
            Err(Error::Nodes(error)) if is_overtaken(&error, &survey) && backoff.wait().await => {}
            result => return result,
        }
    }
}

fn is_overtaken(error: &NodesError, survey: &Survey) -> bool {
    let codes = error.failures.iter().map(NodeFailure::code);
    codes.filter(|&code| code == Some(ErrorCode::VersionUnavailable)).count()
        > survey.dimensions().collusion()
}

/// The nodes that hold `version`. Each keeps the one before its own.
fn keepers(survey: &Survey, version: u64) -> Vec<u32> {
    [survey.nodes_at(version), survey.nodes_at(version + 1)].concat()
}

/// The latest version that 2T + 1 nodes hold. While a round is applied, it is the one before.
fn readable_version(nodes: &Nodes, survey: &Survey) -> Result<u64, NodesError> {
    let needed = survey.dimensions().checkers();
    let mut versions = (survey.version.saturating_sub(1)..=survey.version).rev();
    let version = versions.find(|&version| keepers(survey, version).len() >= needed);
    version.ok_or_else(|| survey.current(nodes).error(ACTION, needed))
}

/// The version that [`publish`] would read now.
pub(crate) async fn newest(nodes: &Nodes) -> Result<Newest> {
    let survey = Survey::of(nodes, nodes.key.dimensions().checkers()).await?;
    Ok(Newest::new(survey.committee.scope, readable_version(nodes, &survey)?))
}

async fn read_at(
    nodes: &Nodes,
    survey: &Survey,
    since: Option<u64>,
    extent: Extent,
) -> Result<Publication> {
    let version = readable_version(nodes, survey)?;
    // A reader that is ahead has seen an earlier epoch, and nothing that it holds is of use.
    let since = since.filter(|&since| since <= version);
    let has_changes = since.is_some_and(|since| survey.dimensions().is_mixed() || since == version);
    let extent = if extent == Extent::Changes && !has_changes { Extent::Whole } else { extent };
    let request = ReadRequest { version, since, extent };
    let mut reader = Reader::new(nodes, survey, keepers(survey, version), request);
    let mut file = reader.run().await;
    if extent == Extent::Changes && file.is_err() && reader.has_met(ErrorCode::HistoryPruned) {
        let request = ReadRequest { extent: Extent::Whole, ..request };
        reader = Reader::new(nodes, survey, keepers(survey, version), request);
        file = reader.run().await;
    }
    let file = file.map_err(|error| match error {
        Error::Nodes(mut error) => {
            error.failures.extend(survey.reports.failed.iter().cloned());
            error.into()
        }
        error => error,
    })?;
    // A node that only lacks the changes, or the last round, is no cause for a warning.
    let mut absent = [survey.reports.failed.clone(), reader.failed].concat();
    absent.retain(|failure| failure.code() != Some(ErrorCode::HistoryPruned));
    Ok(Publication {
        file,
        point: (survey.committee.scope.epoch, version),
        holders: survey.nodes_at(version),
        absent,
    })
}

/// The tries at one read.
struct Reader<'a> {
    nodes: &'a Nodes,
    survey: &'a Survey,
    /// The nodes that hold the version and have not failed, in the order in which they are asked.
    keepers: Vec<u32>,
    request: ReadRequest,
    shares: BTreeMap<u32, Bytes>,
    failed: Vec<NodeFailure>,
}

impl<'a> Reader<'a> {
    fn new(nodes: &'a Nodes, survey: &'a Survey, keepers: Vec<u32>, request: ReadRequest) -> Self {
        let mut in_turn = nodes.pick_many(nodes.all().len());
        in_turn.retain(|node| keepers.contains(node));
        Self {
            nodes,
            survey,
            keepers: in_turn,
            request,
            shares: BTreeMap::new(),
            failed: Vec::new(),
        }
    }

    fn has_met(&self, code: ErrorCode) -> bool {
        self.failed.iter().any(|failure| failure.code() == Some(code))
    }

    fn note_failures(&mut self, failed: Vec<NodeFailure>) {
        self.keepers.retain(|&node| failed.iter().all(|failure| failure.node != node));
        self.failed.extend(failed);
    }

    /// The checks do not show which giver has lied, so each choice of givers gets its turn.
    async fn run(&mut self) -> Result<Vec<u8>> {
        let dimensions = self.survey.dimensions();
        let needed = dimensions.checkers();
        for givers in Vec::from_iter(choices(&self.keepers, dimensions.givers())) {
            if self.keepers.len() < needed {
                break;
            }
            if givers.iter().all(|giver| self.keepers.contains(giver))
                && let Some(unsigned) = self.decode(&givers).await
                && let Some(file) = self.sign(unsigned).await
            {
                return Ok(file);
            }
        }
        if self.keepers.len() < needed {
            return Err(NodesError { action: ACTION, needed, failures: self.failed.clone() }.into());
        }
        Err(Error::Inconsistent(format!(
            "cannot {ACTION}: no {needed} nodes agree on version {}. Run `pruw verify`",
            self.request.version
        )))
    }

    async fn decode(&mut self, givers: &[u32]) -> Option<Unsigned> {
        let dimensions = self.survey.dimensions();
        let request = Ask::read(ReadStep::Shares, &self.request)
            .expecting(dimensions.params.node_bytes() as usize);
        let mut unasked = givers.to_vec();
        unasked.retain(|giver| !self.shares.contains_key(giver));
        let answers = self.nodes.each(&unasked, |link| request.clone().bytes(link)).await;
        self.shares.extend(answers.ok);
        self.note_failures(answers.failed);
        let answers = givers.iter().map(|giver| Some((*giver, &self.shares.get(giver)?[..])));
        Unsigned::decode(dimensions, &answers.collect::<Option<Vec<_>>>()?).ok()
    }

    async fn sign(&mut self, unsigned: Unsigned) -> Option<Vec<u8>> {
        let needed = self.survey.dimensions().checkers();
        let request = Ask::read(ReadStep::Check, &(self.request, unsigned.body_hash));
        let ask = |link| request.clone().head::<Check>(link);
        // A liar can be quick, so the slow nodes are waited for until the checks are good.
        let committee = &self.survey.committee;
        let are_good = |checks: &[(u32, Check)]| unsigned.good_checks(committee, checks).is_some();
        let answers = self.nodes.gather_until(&self.keepers, needed, are_good, ask).await;
        self.note_failures(answers.failed);
        let checks = unsigned.good_checks(committee, &answers.ok)?;
        Some(unsigned.finish(&checks))
    }
}
