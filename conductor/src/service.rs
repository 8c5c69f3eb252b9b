//! Starting and stopping the service, and what it does between requests.

use std::{sync::Arc, time::Duration};

use pruw_client::{Conductor, Key, NodeState, Options, Plan};
use pruw_core::{
    api::Role,
    ids::{Digest, Token},
    params::MAX_UPDATES,
};
use pruw_http::{ListenError, ListenOptions, Listener};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use crate::{
    Schedule, api,
    closer::Closer,
    metrics::Metrics,
    schedule::Timer,
    survey::{POLL, Survey},
};

/// How often the nodes are asked when only the metrics and the log want to know.
const IDLE_POLL: Duration = Duration::from_secs(5);
/// The pause after a healing that left a node behind, so that a lasting cause costs little.
const HEAL_RETRY: Duration = Duration::from_secs(5);
/// How long a close in progress gets at shutdown. The next close finishes one that is cut short.
const LAST_CLOSE: Duration = Duration::from_secs(10);

/// Why the service cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Error {
    #[error(
        "this needs the conductor key, and was given the {0} key, which can read the model and \
         must not sit in this service"
    )]
    WrongKey(Role),
    #[error(
        "a round cannot close after {updates} updates: a round of this model takes {least} to \
         {MAX_UPDATES}"
    )]
    #[non_exhaustive]
    Schedule { updates: u32, least: u32 },
    #[error(transparent)]
    Client(#[from] pruw_client::Error),
    #[error(transparent)]
    Listen(#[from] ListenError),
}

/// The token that callers must show to a service with this key. It is good at no node.
pub fn service_token(key: &Key) -> Result<&Token, Error> {
    key.service_token().ok_or(Error::WrongKey(key.role()))
}

/// The state behind every route.
pub(crate) struct Service {
    pub conductor: Conductor,
    pub token_hash: Digest,
    pub plan: Plan,
    pub schedule: Schedule,
    pub survey: Survey,
    pub closer: Closer,
    /// Turns true at shutdown, which ends the long polls.
    pub stopping: watch::Sender<bool>,
}

impl Service {
    /// Keeps the metrics fresh, and closes rounds as the schedule says.
    async fn tend(&self) {
        let pause = if self.schedule.is_manual() { IDLE_POLL } else { POLL };
        let mut timer = Timer::new(self.schedule, self.plan.params.min_updates);
        loop {
            let status = self.survey.fresh().await;
            if let Some(round) = timer.due(&status, Instant::now())
                && self.closer.close(round).await.is_err()
            {
                timer.failed(&status, Instant::now());
            }
            sleep(pause).await;
        }
    }

    /// Catches up the nodes that are behind, beside the closes, which need not wait for it.
    async fn heal(&self) {
        loop {
            sleep(POLL).await;
            let status = self.survey.within(IDLE_POLL).await;
            let is_behind = status.nodes.iter().any(|node| node.state == NodeState::Behind);
            let was_missed = self.closer.take_missed();
            if !(is_behind || was_missed) || status.paused.is_some() {
                continue;
            }
            let healed = self.conductor.heal().await.unwrap_or_default();
            healed.caught_up.iter().for_each(|node| tracing::info!(node, "caught a node up"));
            healed.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            self.survey.fresh().await;
            if is_behind && healed.caught_up.is_empty() {
                sleep(HEAL_RETRY).await;
            }
        }
    }
}

/// A service that holds its socket.
pub struct Server {
    service: Arc<Service>,
    metrics: Arc<Metrics>,
    listener: Listener,
}

impl Server {
    /// Checks the arguments and binds the socket; the nodes need not be up. Call it inside a Tokio
    /// runtime.
    pub fn open(
        key: &Key,
        mut options: Options,
        listen: &ListenOptions,
        schedule: Schedule,
    ) -> Result<Self, Error> {
        let token_hash = service_token(key)?.hash();
        let least = key.params().min_updates;
        if let Some(updates) = schedule.updates.filter(|n| !(least..=MAX_UPDATES).contains(n)) {
            return Err(Error::Schedule { updates, least });
        }
        options.heal = false;
        let conductor = Conductor::with_options(key, options)?;
        let metrics = Arc::new(Metrics::default());
        let service = Service {
            survey: Survey::new(conductor.clone(), metrics.clone()),
            closer: Closer::new(conductor.clone(), metrics.clone()),
            plan: key.plan(),
            stopping: watch::Sender::new(false),
            conductor,
            token_hash,
            schedule,
        };
        Ok(Self { service: Arc::new(service), metrics, listener: Listener::bind(listen)? })
    }

    /// The URL that the service listens at.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    /// Serves until `shutdown` is ready, then lets requests and a close in progress finish.
    pub async fn serve(self, shutdown: impl Future<Output = ()>) {
        let Self { service, metrics, listener } = self;
        let router = api::router(service.clone(), metrics.registry(&service.plan));
        let until_stopped = async {
            tokio::select! {
                () = shutdown => {}
                () = service.tend() => {}
                () = service.heal() => {}
            }
            service.stopping.send_replace(true);
        };
        listener.serve(router, until_stopped).await;
        let _ = timeout(LAST_CLOSE, service.closer.idle()).await;
    }
}
