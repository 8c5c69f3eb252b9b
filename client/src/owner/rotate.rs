//! Moving a model to new permutations, new noise and new keys.
//!
//! The nodes are paused, the model is read, and the new instance is uploaded beside the old one.
//! Writing the new owner key is the point of no return: before it the old keys hold, and after it
//! the new key can finish the switch at any node that has not made it.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use pruw_core::{
    Settings,
    api::{ErrorCode, Pause, Purpose, Role},
    ids::{InstanceId, Secret},
    plan::{self, PlanOptions},
};

use super::{
    Created, Owner,
    create::{first_roster, redundancy},
    keyring,
    upload::{Carried, Start},
};
use crate::{
    Error, Key, Result, TensorOptions, Warning, Weights,
    guarded::membership,
    key::{Authority, Choices, KeyFile},
    layout::Layout,
    net::{Link, Request},
    read::Reader,
    rounds::{Closer, Healer, Level},
    usage::Stopwatch,
};

const ACTION: &str = "rotate the model";
const SWITCH: &str = "switch every node to the new keys (they are written: run the command again)";

/// What a rotation changes besides the permutations.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RotateOptions {
    /// The scheme, segments and rates; those of [`Owner::plan_options`] if `None`.
    pub plan: Option<PlanOptions>,
    /// New ranges, by tensor name or pattern. Widening one rounds its values to the larger step.
    pub ranges: BTreeMap<String, f64>,
    /// More tensors whose changes go into every update: see [`crate::TensorOptions::always`].
    pub always: Vec<String>,
    /// Whether to go on although the open round holds updates. They are dropped, and return to
    /// their trainers' residuals.
    pub drop_staged: bool,
    /// Weights that take the place of the model's, and may have other tensors or shapes. A tensor
    /// that keeps its name keeps its options. Trainers start with empty residuals.
    pub weights: Option<Weights>,
    /// More tensors among those `weights` that are not trained.
    pub frozen: Vec<String>,
    /// More tensors among those `weights` that share their values with another.
    pub tied: BTreeMap<String, String>,
}

pub(super) fn pause_request(reason: Pause, paused: bool) -> Request {
    let path = if reason == Pause::Repair { "/pauses/repair" } else { "/pauses/rotation" };
    if paused { Request::put(path) } else { Request::delete(path) }
}

impl Owner {
    /// Draws new permutations and noise, writes new keys into the folder `out`, and switches all
    /// nodes over. Values, version and history are kept, and all old keys end. Enrolled trainers
    /// keep their names, and get new keys in the folder `enrolled` within `out`.
    ///
    /// An interrupted rotation leaves the model readable but paused. Run it again with the same
    /// `out`, or call [`Owner::abort_rotation`].
    pub async fn rotate(&self, out: impl AsRef<Path>, options: RotateOptions) -> Result<Created> {
        let out = out.as_ref();
        if let Some(done) = self.resume_rotation(out).await? {
            return Ok(done);
        }
        self.finish_switch().await?;
        let old = self.key().file();
        let all = self.nodes.all();
        let choices = options.plan.clone().unwrap_or_else(|| self.plan_options());
        let mut layout_warnings = Vec::new();
        let layout = self.next_layout(&options, &choices.settings, &mut layout_warnings)?;
        let parameters = layout.parameters() as u64;
        let mut choices = choices.resolved(parameters, old.params.nodes);
        choices.settings.scale_bits = layout.shared_scale();
        let assumed_spent = self.carry_budget(&mut choices.settings).await?;
        let plan = plan::choose(parameters, old.params.nodes, &choices)?;
        layout_warnings.extend(layout.check_noise(plan.rules)?);
        let key = Key::new(KeyFile {
            instance: InstanceId::random(),
            earlier: [&old.earlier[..], &[old.instance]].concat(),
            replaced: options.weights.as_ref().map(|_| old.instance).or(old.replaced),
            parameters,
            params: plan.params,
            rules: plan.rules,
            authority: Some(Authority {
                token_secret: Secret::random(),
                choices: Choices::of(&choices),
            }),
            seed: Some(Secret::random()),
            layout: Some(layout.under(plan.rules)?),
            ..old.clone()
        });
        keyring::check(out, &key)?;
        let successor = Self::with_options(&key, self.nodes.options.clone())?;
        self.nodes.every(ACTION, &all, |link| link.status()).await?;
        successor.check_room(&self.node_infos(ACTION).await?)?;
        let prepared = self.prepare(&successor, &options, assumed_spent).await;
        let mut warnings = match prepared
            .and_then(|warnings| keyring::write(out, &successor).map(|()| warnings))
        {
            Ok(warnings) => warnings,
            Err(error) => {
                // Once a node has switched, the uploads at the others are the model.
                if !error.nodes().is_some_and(|nodes| nodes.any(&[ErrorCode::KeyRotated])) {
                    self.undo_rotation().await.ok();
                }
                return Err(error);
            }
        };
        successor.activate(SWITCH, &all).await?;
        successor.write_enrolled_keys(out).await?;
        warnings.extend(layout_warnings);
        warnings.extend(redundancy(&plan));
        warnings.extend(successor.key().layout().always_written(successor.key().selection()).err());
        warnings.extend(successor.key().layout().loosely_bounded(plan.rules));
        let plan = successor.with_capacity(plan).await;
        Ok(Created { owner: successor, plan, warnings })
    }

    /// The tensors after a rotation.
    fn next_layout(
        &self,
        options: &RotateOptions,
        settings: &Settings,
        warnings: &mut Vec<Warning>,
    ) -> Result<Layout> {
        let RotateOptions { ranges, always, frozen, tied, .. } = options.clone();
        let layout = self.key().layout();
        let Some(weights) = &options.weights else {
            if !(frozen.is_empty() && tied.is_empty()) {
                let problem = "a rotation can freeze or tie tensors only if it is given weights \
                    (--weights, or the option `weights`), such as those of `pruw pull`";
                return Err(Error::Input(problem.into()));
            }
            return layout.with_ranges(&ranges)?.with_always(&always);
        };
        let asked = TensorOptions { frozen, ranges, tied, always };
        layout.replaced_by(weights, asked.under(settings, weights), warnings)
    }

    /// Finishes the rotation whose keys are in `out`, if it has passed the point of no return.
    async fn resume_rotation(&self, out: &Path) -> Result<Option<Created>> {
        let follows = |key: &Key| {
            key.role() == Role::Owner
                && key.file().earlier.last() == Some(&self.key().file().instance)
        };
        let Some(key) = Key::load(keyring::path(out, Role::Owner)).ok().filter(follows) else {
            return Ok(None);
        };
        let owner = Self::with_options(&key, self.nodes.options.clone())?;
        let all = self.nodes.all();
        // Starting afresh would replace uploads that a node's switch, still under way, relies on.
        if owner.left_to_switch().await.is_none() {
            return Ok(None);
        }
        owner.activate(SWITCH, &all).await?;
        owner.write_enrolled_keys(out).await?;
        let plan = owner.with_capacity(key.plan()).await;
        Ok(Some(Created { owner, plan, warnings: Vec::new() }))
    }

    /// Pauses the model, and leaves `successor`'s instance ready at every node.
    async fn prepare(
        &self,
        successor: &Self,
        options: &RotateOptions,
        assumed_spent: Option<u32>,
    ) -> Result<Vec<Warning>> {
        let all = self.nodes.all();
        let pause = |link: Arc<Link>| link.status_after(pause_request(Pause::Rotation, true));
        let paused = self.nodes.every(ACTION, &all, pause).await?;
        // Every node has answered, so with no seal there is no vote. Settling seals for a moment,
        // and an interruption then would leave the round sealed.
        if paused.iter().any(|(_, status)| status.sealed) {
            Closer::settle(&self.nodes).await?;
        }
        let mut level = Level::reach(&self.nodes, all.len()).await?;
        if !level.behind().is_empty() {
            Healer::new(&self.nodes).heal().await?;
            level = Level::reach(&self.nodes, all.len()).await?;
        }
        let statuses = level.current.require(ACTION, all.len())?.ok;
        let staged = statuses.iter().map(|(_, status)| status.staged).max().unwrap_or(0);
        // Each node of a guarded model holds only some of the updates.
        let staged = staged.max(self.nodes.survey().await.staged);
        if staged > 0 && !options.drop_staged {
            return Err(Error::Conflict(format!(
                "round {} holds {staged} staged update(s), which a rotation would drop: commit first, or use --drop-staged",
                level.version + 1
            )));
        }
        let spent_rounds = self.spent_rounds().await?;
        if assumed_spent.is_some_and(|assumed| assumed != spent_rounds) {
            return Err(Error::Conflict(
                "a round closed while the new privacy budget was planned: run the command again"
                    .into(),
            ));
        }
        let mut reading = Reader::full(&self.nodes, &Stopwatch::default()).await?;
        if (reading.point.version, reading.point.history) != (level.version, statuses[0].1.history)
        {
            return Err(Error::Conflict(
                "the model changed during the rotation: run one owner's command at a time".into(),
            ));
        }
        let layout = successor.key().layout();
        let point = reading.point;
        match &options.weights {
            Some(weights) => {
                let old = self.key().layout();
                reading.warnings.extend(old.overwritten(&reading.content, weights));
                reading.content = layout.encode(weights);
            }
            None => layout.rescale(self.key().layout(), &mut reading.content)?,
        }
        reading.warnings.extend(layout.range_warnings(&layout.peaks(&reading.content)));
        let gets_budget =
            self.key().rules().privacy.is_none() && successor.key().rules().privacy.is_some();
        if gets_budget && point.version > 0 {
            reading.warnings.push(Warning::UnprotectedRounds { rounds: point.version });
        }
        let mut roster = first_roster();
        let old = self.roster(ACTION, &all, all.len()).await?;
        roster.iter_mut().for_each(|(name, revoked)| *revoked = old.get(name) == Some(&true));
        // The name of a revoked trainer is free again, since nobody gets a key for it.
        roster.extend(old.into_iter().filter(|&(_, is_revoked)| !is_revoked));
        successor
            .begin(
                &all,
                &Start {
                    purpose: Purpose::Rotate,
                    point,
                    promised: None,
                    roster: &roster,
                    carried: Carried {
                        spent_rounds,
                        lost_until: 0,
                        membership: membership(&self.nodes).await?,
                    },
                },
            )
            .await?;
        successor.send_matrices().await?;
        successor.send_shares(&reading.content).await?;
        successor.finish(&all, point.version, &self.nodes, &all).await?;
        Ok(reading.warnings)
    }

    /// Gives up an interrupted rotation, so that the model goes on under its old keys. Once a node
    /// has switched, only the new key can go on.
    pub async fn abort_rotation(&self) -> Result<()> {
        const ACTION: &str = "abort the rotation";
        let all = self.nodes.all();
        // Renewing a pause waits for a switch that is under way, which a status does not.
        let settled = async |link: Arc<Link>| match link.clone().status().await? {
            status if status.paused != Some(Pause::Rotation) => Ok(status),
            _ => link.status_after(pause_request(Pause::Rotation, true).slow()).await,
        };
        let mut statuses = self.nodes.each(&all, settled).await;
        statuses.failed.retain(|failure| {
            !matches!(failure.code(), Some(ErrorCode::ModelNotFound | ErrorCode::Damaged))
        });
        if statuses.error(ACTION, 0).any(&[ErrorCode::KeyRotated, ErrorCode::WrongModel]) {
            return Err(Error::Conflict(
                "a rotation is aborted with the old key, and only before any node has switched: \
                 finish it with the new owner key and `pruw repair`"
                    .into(),
            ));
        }
        if !statuses.failed.is_empty() {
            return Err(statuses.error(ACTION, all.len()).into());
        }
        self.undo_rotation().await
    }

    async fn undo_rotation(&self) -> Result<()> {
        let all = self.nodes.all();
        // A node is unpaused only once its upload is gone, so the new instance can never start
        // from a version that the old one has left behind.
        let undo = |link: Arc<Link>| async move {
            link.clone().bytes(Request::delete("/upload").slow()).await?;
            link.bytes(pause_request(Pause::Rotation, false)).await
        };
        let mut answers = self.nodes.gather(&all, all.len(), undo).await;
        answers.failed.retain(|failure| {
            !matches!(failure.code(), Some(ErrorCode::ModelNotFound | ErrorCode::Damaged))
        });
        if answers.failed.is_empty() {
            Ok(())
        } else {
            Err(answers.error("abort the rotation", all.len()).into())
        }
    }
}
