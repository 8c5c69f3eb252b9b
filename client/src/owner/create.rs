//! Creating a model.

use std::path::Path;

use pruw_core::{
    api::{ErrorCode, ModelStatus, Purpose, Role, UploadStatus},
    ids::{Digest, InstanceId, Secret},
    plan::{self, Plan, PlanOptions},
};
use pruw_migrations::KEY;

use super::{
    Created, Owner,
    access::{Roster, parse_name},
    keyring,
    upload::{Carried, Start},
};
use crate::{
    Cause, Cluster, Key, NodesError, Options, Result, TensorOptions, Warning, Weights,
    key::{Authority, Choices, KeyFile, shared_name},
    layout::Layout,
    net::Request,
    read::Point,
};

const ACTION: &str = "create the model";

/// What an owner chooses about a new model.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CreateOptions {
    /// The scheme, segments and rates.
    pub plan: PlanOptions,
    /// Frozen tensors, ranges and ties.
    pub tensors: TensorOptions,
    /// Timeouts and progress.
    pub client: Options,
}

/// The credentials that an instance starts with.
pub(super) fn first_roster() -> Roster {
    [Role::Trainer, Role::Conductor].map(|role| (shared_name(role), false)).into()
}

pub(super) fn redundancy(plan: &Plan) -> Option<Warning> {
    (plan.rebuildable == 0).then_some(Warning::NoRedundancy)
}

impl Owner {
    /// Creates the model `name` on all nodes of `cluster`, and writes `owner.key`, `trainer.key`
    /// and `conductor.key` into the folder `out`. The model appears only once it is complete and
    /// its keys are on disk.
    pub async fn create(
        cluster: &Cluster,
        name: &str,
        weights: &Weights,
        out: impl AsRef<Path>,
        options: CreateOptions,
    ) -> Result<Created> {
        let model = parse_name(name)?;
        let out = out.as_ref();
        let mut warnings = Vec::new();
        let tensors = options.tensors.under(&options.plan.settings, weights);
        let layout = Layout::of(weights, &tensors, &mut warnings)?;
        let parameters = layout.parameters() as u64;
        let nodes = cluster.endpoints.len() as u32;
        let mut choices = options.plan.resolved(parameters, nodes);
        choices.settings.scale_bits = layout.shared_scale();
        choices.settings.dp_earlier = Default::default();
        let plan = plan::choose(parameters, nodes, &choices)?;
        warnings.extend(layout.check_noise(plan.rules)?);
        let layout = layout.under(plan.rules)?;
        let values = layout.encode(weights);
        warnings.extend(layout.loosely_bounded(plan.rules));
        warnings.extend(redundancy(&plan));
        let instance = InstanceId::random();
        let key = Key::new(KeyFile {
            format: KEY.current(),
            role: Role::Owner,
            model,
            holder: None,
            instance,
            earlier: Vec::new(),
            replaced: None,
            params: plan.params,
            rules: plan.rules,
            parameters,
            allow_plain_http: cluster.allow_plain_http,
            nodes: cluster.endpoints.clone(),
            service_token: None,
            authority: Some(Authority {
                token_secret: Secret::random(),
                choices: Choices::of(&choices),
            }),
            seed: Some(Secret::random()),
            layout: Some(layout),
            guard: None,
        });
        warnings.extend(key.layout().always_written(key.selection()).err());
        let owner = Self::with_options(&key, options.client)?;
        let infos = owner.node_infos(ACTION).await?;
        let taken: Vec<u32> = infos
            .iter()
            .filter(|(_, info)| info.models.contains(key.model()))
            .map(|&(node, _)| node)
            .collect();
        owner.free_name(&taken).await?;
        keyring::check(out, &key)?;
        owner.check_room(&infos)?;

        let point = Point { version: 0, history: Digest::of("pruw/1/genesis", [&instance.0[..]]) };
        let all = owner.nodes.all();
        let upload = async {
            owner
                .begin(
                    &all,
                    &Start {
                        purpose: Purpose::Create,
                        point,
                        promised: None,
                        roster: &first_roster(),
                        carried: Carried::default(),
                    },
                )
                .await?;
            owner.send_matrices().await?;
            owner.send_shares(&values).await?;
            owner.finish(&all, 0, &owner.nodes, &all).await?;
            keyring::write(out, &owner)
        };
        if let Err(error) = upload.await {
            // The upload of a create that overtook this one must stay.
            if error.code() != Some(ErrorCode::Conflict) {
                owner.discard_uploads().await;
            }
            return Err(error);
        }
        owner.activate("finish creating the model (run the command again)", &all).await?;
        let plan = owner.with_capacity(plan).await;
        Ok(Created { owner, plan, warnings })
    }

    /// `plan`, with the room for updates that this model's nodes really have.
    pub(super) async fn with_capacity(&self, mut plan: Plan) -> Plan {
        plan.round_capacity = self.nodes.survey().await.capacity.unwrap_or(plan.round_capacity);
        plan
    }

    /// Refuses a name that `taken` nodes hold, unless it is left from a create that was
    /// interrupted while it switched the nodes over, and was never used.
    async fn free_name(&self, taken: &[u32]) -> Result<()> {
        if taken.is_empty() {
            return Ok(());
        }
        let others: Vec<u32> =
            self.nodes.all().into_iter().filter(|node| !taken.contains(node)).collect();
        let models = self
            .nodes
            .each(taken, |link| link.json::<ModelStatus>(Request::get("").any_instance()))
            .await;
        let uploads = self
            .nodes
            .each(&others, |link| link.json::<UploadStatus>(Request::get("/upload").any_instance()))
            .await;
        let waiting = |status: &ModelStatus| {
            let twin = |(_, upload): &(u32, UploadStatus)| {
                upload.ready
                    && upload.purpose == Purpose::Create
                    && upload.spec.instance == status.spec.instance
            };
            uploads.ok.iter().any(twin)
        };
        if models.failed.is_empty()
            && models
                .ok
                .iter()
                .all(|(_, status)| (status.version, status.staged) == (0, 0) && waiting(status))
        {
            self.nodes
                .every(ACTION, taken, |link| link.bytes(Request::delete("").any_instance().slow()))
                .await?;
            return Ok(());
        }
        let detail = format!(
            "a model named {} already exists: choose another name, or delete that model",
            self.key().model()
        );
        let failures = taken.iter().map(|&node| {
            self.nodes.link(node).failure(Cause::Refused(ErrorCode::NameTaken.because(&detail)))
        });
        Err(NodesError {
            action: ACTION,
            needed: self.nodes.all().len(),
            failures: failures.collect(),
        }
        .into())
    }
}
