//! Reading the model: asking the nodes, combining answers of one version, and decoding.

mod frugal;
mod published;

use std::sync::Arc;

use pruw_core::{
    api::{ErrorCode, Read},
    field::to_signed,
    guarded::ROW,
    ids::Digest,
    sketch,
    wire::{Answer, AnswerHead, PermutedIndex},
};
use serde::{Deserialize, Serialize};

pub(crate) use self::published::{open_published, unpermute};
use crate::{
    Cause, Error, Key, Result, Warning,
    net::{Answers, Backoff, Link, Nodes, Request},
    usage::Stopwatch,
};

const ACTION: &str = "read the model";
/// Tries at one page: to find a version that enough nodes hold, and a node that lists the indices.
const PAGE_TRIES: usize = 4;

/// A version with its history digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Point {
    pub version: u64,
    pub history: Digest,
}

/// One decoded page: `rows[i][j]` is value `i` of the subpacket at `indices[j]`.
pub(crate) struct Page {
    pub indices: Vec<PermutedIndex>,
    pub rows: Vec<Vec<u32>>,
}

impl Page {
    /// The rows of a guarded model at `indices`, from their `values` one row after the other.
    pub fn of_rows(indices: Vec<PermutedIndex>, values: &[u32]) -> Self {
        let rows = (0..ROW).map(|slot| values.iter().skip(slot).step_by(ROW).copied().collect());
        Self { indices, rows: rows.collect() }
    }

    /// Each subpacket's real index.
    pub fn reals(&self, key: &Key) -> Vec<u32> {
        let permutation = key.permutation();
        // In a loop of their own, the lookups' cache misses overlap.
        self.indices.iter().map(|&index| permutation.real(index).0).collect()
    }

    /// Writes a page of a full read into `values`, in the nodes' order.
    fn lay_out(&self, values: &mut [i32]) {
        let size = self.rows.len();
        let start = self.indices[0].0 as usize * size;
        for (slot, row) in self.rows.iter().enumerate() {
            let slots = values[start + slot..].iter_mut().step_by(size);
            slots.zip(row).for_each(|(value, &symbol)| *value = to_signed(symbol));
        }
    }

    /// Calls `put` with each value's place in the flat list, padding included.
    pub fn scatter(&self, key: &Key, mut put: impl FnMut(usize, i32)) {
        for (position, real) in self.reals(key).into_iter().enumerate() {
            let start = real as usize * self.rows.len();
            (start..).zip(&self.rows).for_each(|(place, row)| put(place, to_signed(row[position])));
        }
    }
}

/// A finished read.
pub(crate) struct Reading<T> {
    pub content: T,
    pub point: Point,
    /// The nodes that hold this version.
    pub holders: Vec<u32>,
    pub warnings: Vec<Warning>,
}

/// The head of the latest version that `quorum` answers share.
fn agreed(answers: &[(u32, Answer)], quorum: usize) -> Option<AnswerHead> {
    let heads = || answers.iter().map(|(_, answer)| answer.head);
    let support = |head: &AnswerHead| heads().filter(|other| other == head).count();
    heads().filter(|head| support(head) >= quorum).max_by_key(|head| (head.version, support(head)))
}

/// While a round is being applied: the latest version that `quorum` nodes hold or have just left.
fn common_version(answers: &[(u32, Answer)], quorum: usize) -> Option<u64> {
    let versions = || answers.iter().map(|(_, answer)| answer.head.version);
    versions()
        .filter(|&version| {
            versions().filter(|other| other.wrapping_sub(version) <= 1).count() >= quorum
        })
        .max()
}

pub(crate) struct Reader<'a> {
    pub nodes: &'a Nodes,
    pub read: Read,
    /// The history of the version in [`Read::Changes`].
    pub since_history: Option<Digest>,
    /// A history that the nodes' own must go on from.
    pub seen_history: Option<Digest>,
    /// Whether a full read asks only for its [sketch].
    pub is_sketch: bool,
    pub work: &'a Stopwatch,
}

impl<'a> Reader<'a> {
    pub fn new(nodes: &'a Nodes, read: Read, work: &'a Stopwatch) -> Self {
        Self { nodes, read, since_history: None, seen_history: None, is_sketch: false, work }
    }

    /// Reads every page of one version into a `T`. If the nodes move on meanwhile, it starts again.
    pub async fn run<T>(
        &self,
        start: impl Fn() -> T,
        add: impl Fn(&mut T, Page),
    ) -> Result<Reading<T>> {
        let mut backoff = Backoff::new(self.nodes.options.patience);
        loop {
            match self.pages(&start, &add).await {
                Ok(reading) => return Ok(reading),
                Err((error, overtaken)) if !overtaken || !backoff.wait().await => {
                    return Err(error);
                }
                Err(_) => {}
            }
        }
    }

    /// The whole flat list of values, without padding.
    pub async fn full(nodes: &Nodes, work: &Stopwatch) -> Result<Reading<Vec<i32>>> {
        let key = &nodes.key;
        if key.is_guarded() {
            return published::full(nodes, work).await;
        }
        let reader = Reader::new(nodes, Read::Full, work);
        let Some(replay) = key.replay() else {
            let put = |values: &mut Vec<i32>, page: Page| {
                page.scatter(key, |place, value| {
                    values.get_mut(place).into_iter().for_each(|slot| *slot = value)
                });
            };
            return reader.run(|| vec![0; key.layout().parameters()], put).await;
        };
        let size = key.params().subpacket_size as usize;
        let padded = || vec![0; key.params().subpackets() as usize * size];
        let mut reading = reader.run(padded, |values, page| page.lay_out(values)).await?;
        work.time(|| replay.unshuffle(&mut reading.content, size));
        reading.content.truncate(key.layout().parameters());
        Ok(reading)
    }

    /// A number of steps that no value's magnitude exceeds.
    pub async fn ceiling(nodes: &Nodes, work: &Stopwatch) -> Result<Reading<u32>> {
        let reader = Reader { is_sketch: true, ..Reader::new(nodes, Read::Full, work) };
        let raise = |ceiling: &mut u32, page: Page| {
            *ceiling = page.rows.iter().map(|row| sketch::ceiling(row)).fold(*ceiling, u32::max);
        };
        reader.run(|| 0, raise).await
    }

    /// An error comes with whether a commit that overtook the read may have caused it.
    async fn pages<T>(
        &self,
        start: impl Fn() -> T,
        add: impl Fn(&mut T, Page),
    ) -> Result<Reading<T>, (Error, bool)> {
        let params = self.nodes.params();
        let mut reading: Option<Reading<T>> = None;
        let mut is_frugal = params.nodes > params.quorum();
        for page in 0..params.pages() {
            self.nodes.options.report("reading the model", page as usize, params.pages() as usize);
            let pinned = reading.as_ref().map(|reading| reading.point);
            let frugal = if is_frugal { self.frugal_page(page, pinned).await } else { None };
            is_frugal = frugal.is_some();
            let (mut answers, vouchers) = match frugal {
                Some(checked) => checked,
                None => (self.page(page, pinned).await?, Vec::new()),
            };
            let _working = self.work.start();
            let AnswerHead { version, history, .. } = answers.ok[0].1.head;
            let selection = answers.ok.iter_mut().find_map(|(_, answer)| answer.selection.take());
            let shares: Vec<_> =
                answers.ok.iter().map(|(node, answer)| (*node, &answer.symbols[..])).collect();
            let words = params.answer_code().reconcile(&shares).map_err(|_| {
                let text = "the nodes' answers contradict each other, and there are too few to tell \
                    which is wrong: run `pruw verify`";
                (Error::Inconsistent(text.into()), false)
            })?;
            let reading = reading.get_or_insert_with(|| Reading {
                content: start(),
                point: Point { version, history },
                holders: [answers.nodes(), vouchers].concat(),
                warnings: answers.absent().collect(),
            });
            for &node in words.wrong() {
                let warning = Warning::WrongAnswer { node };
                reading.holders.retain(|&holder| holder != node);
                reading.warnings.extend((!reading.warnings.contains(&warning)).then_some(warning));
            }
            add(
                &mut reading.content,
                Page {
                    indices: selection.expect("one answer lists them").indices,
                    rows: words.data(),
                },
            );
        }
        self.nodes.options.report(
            "reading the model",
            params.pages() as usize,
            params.pages() as usize,
        );
        Ok(reading.expect("a read has a page"))
    }

    /// At least a quorum of answers with one head, of which one has the index list.
    async fn page(
        &self,
        page: u32,
        pinned: Option<Point>,
    ) -> Result<Answers<Answer>, (Error, bool)> {
        let quorum = self.nodes.params().quorum() as usize;
        let mut version = pinned.map(|point| point.version);
        let mut listers = self.nodes.all();
        let mut tries = 0;
        let mut newest = None;
        loop {
            let mut answers = self.ask(page, version, self.nodes.pick(&listers)).await;
            let head = agreed(&answers.ok, quorum)
                .filter(|head| pinned.is_none_or(|point| point.history == head.history));
            let common = common_version(&answers.ok, quorum).filter(|_| version.is_none());
            let overtaken = version.is_some()
                && answers.error(ACTION, quorum).any(&[ErrorCode::VersionUnavailable]);
            let before = std::mem::replace(
                &mut newest,
                answers.ok.iter().map(|(_, answer)| answer.head.version).max(),
            );
            self.keep_only(&mut answers, head);
            tries += 1;
            match (head, common) {
                (Some(_), _) if answers.ok.iter().any(|(_, answer)| answer.selection.is_some()) => {
                    return Ok(answers);
                }
                (Some(head), _) if tries < PAGE_TRIES => {
                    (version, listers) = (Some(head.version), answers.nodes())
                }
                (None, Some(common)) => version = Some(common),
                _ => {
                    // Answers from several versions: a slow one may be from before two commits.
                    let mixed = newest != before
                        && answers
                            .failed
                            .iter()
                            .any(|failure| matches!(failure.cause, Cause::Behind(_)));
                    if !mixed || tries >= PAGE_TRIES {
                        return Err((answers.error(ACTION, quorum).into(), overtaken || mixed));
                    }
                }
            }
        }
    }

    /// Counts the answers that differ from `head`, or else from the commonest latest one, as failures.
    fn keep_only(&self, answers: &mut Answers<Answer>, head: Option<AnswerHead>) {
        let Some(head) = head.or_else(|| agreed(&answers.ok, 1)) else { return };
        for (node, answer) in answers.ok.extract_if(.., |(_, answer)| answer.head != head) {
            let cause = match answer.head.version.cmp(&head.version) {
                std::cmp::Ordering::Less => Cause::Behind(answer.head.version),
                std::cmp::Ordering::Equal => {
                    Cause::BadAnswer("its history or indices differ from the others'".into())
                }
                // It has applied a round that too few others have yet.
                std::cmp::Ordering::Greater => continue,
            };
            answers.failed.push(self.nodes.link(node).failure(cause));
        }
    }

    fn path(&self, page: u32, version: Option<u64>) -> String {
        let mut path = match self.read {
            Read::Top => format!("/reads/top?page={page}"),
            Read::Full => format!("/reads/full?page={page}"),
            Read::Changes(since) => format!("/reads/changes?page={page}&since={since}"),
        };
        path.extend(self.is_sketch.then_some("&sketch=true"));
        path.extend(self.since_history.map(|history| format!("&since_history={history}")));
        path.extend(self.seen_history.map(|history| format!("&seen_history={history}")));
        path.extend(version.map(|version| format!("&version={version}")));
        path
    }

    /// What reads the answer of `node`, and refuses any but the one that was asked for.
    fn decoder(
        &self,
        node: u32,
        page: u32,
        version: Option<u64>,
    ) -> impl FnOnce(&[u8]) -> Result<Answer, Cause> + use<> {
        let range = self.nodes.params().page(page);
        let count = if self.is_sketch { sketch::len(range.len()) } else { range.len() };
        let count = (self.read == Read::Full).then_some(count);
        let work = self.work.clone();
        move |bytes| {
            let _working = work.start();
            let answer = Answer::decode(bytes, range)
                .map_err(|error| Cause::BadAnswer(error.to_string()))?;
            let fits = answer.node == node
                && version.is_none_or(|version| version == answer.head.version)
                && count.is_none_or(|count| answer.symbols.len() == count);
            if fits {
                Ok(answer)
            } else {
                Err(Cause::BadAnswer("it is not what was asked for".into()))
            }
        }
    }

    async fn ask(&self, page: u32, version: Option<u64>, lister: u32) -> Answers<Answer> {
        let params = self.nodes.params();
        let path = self.path(page, version);
        let quorum = params.quorum() as usize;
        // A write quorum always has a node that knows the last finished commit.
        let enough = |answers: &[(u32, Answer)]| {
            answers.len() >= params.write_quorum() as usize && agreed(answers, quorum).is_some()
        };
        let ask = |link: Arc<Link>| {
            let decode = self.decoder(link.node(), page, version);
            let request = Request::get(format!("{path}&indices={}", link.node() == lister))
                .limit(Answer::max_len(&params.page(page)));
            async move { decode(&link.bytes(request).await?) }
        };
        self.nodes.gather_until(&self.nodes.all(), quorum, enough, ask).await
    }
}
