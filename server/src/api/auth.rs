//! Checking a request's token against its route's roles, before any of its body is read.

use std::sync::Arc;

use axum::{
    extract::{FromRequestParts, MatchedPath},
    http::{Method, request::Parts},
};
use pruw_core::{
    api::{ErrorCode, INSTANCE_HEADER, Problem, Role},
    ids::{InstanceId, Name},
};
use pruw_http::{Allowed, Failure, Path, bearer};
use serde::Deserialize;
use utoipa::IntoParams;

use super::blocking;
use crate::{
    model::{Caller, Model},
    node::Node,
    turns::{Queue, Turns},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct ModelPath {
    /// The model's name.
    #[param(example = "digits")]
    model: Name,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
#[expect(dead_code, reason = "it only documents the header")]
pub(super) struct InstanceHeader {
    /// The instance that the caller's key is for. If given, any other is refused.
    #[param(rename = "pruw-instance", nullable = false)]
    instance: Option<InstanceId>,
}

fn instance(parts: &Parts) -> Result<Option<InstanceId>, Problem> {
    let parse = |value: &axum::http::HeaderValue| value.to_str().ok()?.parse().ok();
    let malformed =
        || ErrorCode::BadRequest.because("the pruw-instance header is 32 hexadecimal digits");
    parts.headers.get(INSTANCE_HEADER).map(|value| parse(value).ok_or_else(malformed)).transpose()
}

fn is_admin(parts: &Parts, node: &Node) -> Result<bool, Failure> {
    Ok(node.is_admin(&bearer(&parts.headers)?))
}

fn permit(parts: &Parts, role: Role) -> Result<(), Problem> {
    let allowed = parts.extensions.get::<Allowed>().map_or(&[][..], |allowed| allowed.0);
    if allowed.contains(&role) {
        return Ok(());
    }
    let wanted: Vec<_> = allowed.iter().map(Role::to_string).collect();
    Err(ErrorCode::Forbidden
        .because(format!("this needs the {} key, not the {role} key", wanted.join(" or "))))
}

/// Refuses every route that takes its caller's word. Those that do not are listed here, so that a
/// new route is closed to guarded models until somebody has thought about it.
fn permit_when_guarded(parts: &Parts) -> Result<(), Problem> {
    let is_owners_alone =
        parts.extensions.get::<Allowed>().is_some_and(|own| own.0 == [Role::Owner]);
    let path = parts.extensions.get::<MatchedPath>().map_or("?", MatchedPath::as_str);
    let path = path.trim_start_matches("/v1/models/{model}");
    let only_tells =
        parts.method == Method::GET && ["", "/rounds", "/summaries", "/sums"].contains(&path);
    if is_owners_alone || only_tells || path.starts_with("/guarded/") {
        return Ok(());
    }
    Err(ErrorCode::Forbidden
        .because("this model is guarded, and this route is only for other models"))
}

/// A request with this node's admin token.
pub(super) struct Admin;

impl FromRequestParts<Arc<Node>> for Admin {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, node: &Arc<Node>) -> Result<Self, Failure> {
        if !is_admin(parts, node)? {
            return Err(ErrorCode::Unauthorized
                .because("this is not the node's admin token")
                .into());
        }
        Ok(permit(parts, Role::Owner).map(|()| Self)?)
    }
}

/// An admin's request about a name, which need not be a sound model's.
pub(super) struct Named {
    pub node: Arc<Node>,
    pub name: Name,
    pub instance: Option<InstanceId>,
}

impl FromRequestParts<Arc<Node>> for Named {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, node: &Arc<Node>) -> Result<Self, Failure> {
        if let Err(refusal) = Admin::from_request_parts(parts, node).await {
            // A good key of another role deserves to hear that the role is the trouble.
            let other = Authorized::from_request_parts(parts, node).await.err();
            return Err(other
                .filter(|other| other.0.code == ErrorCode::Forbidden)
                .unwrap_or(refusal));
        }
        let Path(ModelPath { model }) = Path::from_request_parts(parts, node).await?;
        Ok(Self { node: node.clone(), name: model, instance: instance(parts)? })
    }
}

/// A request that may use the model in its path.
pub(super) struct Authorized {
    pub model: Arc<Model>,
    caller: Caller,
}

impl FromRequestParts<Arc<Node>> for Authorized {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, node: &Arc<Node>) -> Result<Self, Failure> {
        let token_hash = bearer(&parts.headers)?;
        let Path(ModelPath { model }) = Path::from_request_parts(parts, node).await?;
        let slot = node.catalog.model(&model)?;
        let model = match slot.peek() {
            Some(model) => model,
            None => blocking(move || slot.get()).await?,
        };
        let caller = if node.is_admin(&token_hash) {
            Caller { role: Role::Owner, personal: None }
        } else {
            model.authenticate(&token_hash)?
        };
        permit(parts, caller.role)?;
        model.check_instance(instance(parts)?)?;
        model.expect_to_serve(&caller)?;
        if model.rules.guarded {
            permit_when_guarded(parts)?;
        }
        Ok(Self { model, caller })
    }
}

impl Authorized {
    /// Runs `work` off the async threads.
    pub async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Model, &Caller) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Failure> {
        // No round waits for a trainer's request.
        let working = (self.caller.role != Role::Trainer).then(|| self.model.phase.work());
        let run = move || {
            let _working = working;
            self.model.watch(|model| work(model, &self.caller))
        };
        blocking(run).await
    }

    /// The same for work that applies a round. The journal is compacted after the answer.
    pub async fn run_and_compact<T: Send + 'static>(
        self,
        work: impl FnOnce(&Model, &Caller) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Failure> {
        let compacted = self.model.clone();
        let runtime = tokio::runtime::Handle::current();
        let done = self.run(move |model, caller| {
            let answer = work(model, caller)?;
            runtime.spawn_blocking(move || {
                if let Err(error) = compacted.watch(|model| model.compact()) {
                    tracing::warn!(model = %compacted.name, %error, "cannot compact the journal");
                }
            });
            Ok(answer)
        });
        done.await
    }

    /// The same, after waiting in one of the model's queues.
    pub async fn run_in<T: Send + 'static>(
        self,
        queue: fn(&Turns) -> &Queue,
        work: impl FnOnce(&Model, &Caller) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Failure> {
        let turn = queue(&self.model.turns).turn().await;
        self.run(move |model, caller| {
            let _turn = turn;
            work(model, caller)
        })
        .await
    }
}
