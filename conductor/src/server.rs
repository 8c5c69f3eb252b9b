//! Starting and stopping the service.

use std::{sync::Arc, time::Duration};

use pruw_client::{Conductor, Key, Options};
use pruw_core::{api::Role, ids::Token, params::MAX_UPDATES};
use pruw_http::{ListenError, ListenOptions, Listener, Reloader};
use tokio::{sync::watch, time::timeout};

use crate::{
    Schedule, api, closer::Closer, metrics::Metrics, publisher::Publisher, service::Service,
    survey::Survey,
};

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
    #[error(
        "a round cannot close after {updates} updates: the nodes have room for {capacity}. Close \
         after fewer, or have their operators raise max_staged_mib"
    )]
    #[non_exhaustive]
    Capacity { updates: u32, capacity: u32 },
    #[error(transparent)]
    Client(#[from] pruw_client::Error),
    #[error(transparent)]
    Listen(#[from] ListenError),
}

/// The token that callers must show to a service with this key. It is good at no node.
pub fn service_token(key: &Key) -> Result<&Token, Error> {
    key.service_token().ok_or(Error::WrongKey(key.role()))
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
            publisher: Publisher::new(conductor.clone()),
            via_token_hash: key.via_token().map(Token::hash),
            plan: key.plan(),
            stopping: watch::Sender::new(false),
            conductor,
            token_hash,
            schedule,
        };
        Ok(Self { service: Arc::new(service), metrics, listener: Listener::bind(listen)? })
    }

    /// Asks the nodes, and refuses a schedule that waits for more updates than they have room for.
    /// If too few answer it passes, and the service closes each round once it is full.
    #[doc(hidden)]
    pub async fn check_schedule(&self) -> Result<(), Error> {
        // A deadline closes the round anyway.
        let Schedule { updates: Some(updates), deadline: None } = self.service.schedule else {
            return Ok(());
        };
        match self.service.survey.fresh().await.capacity {
            Some(capacity) if capacity < updates => Err(Error::Capacity { updates, capacity }),
            _ => Ok(()),
        }
    }

    /// The URL that the service listens at.
    pub fn url(&self) -> String {
        self.listener.url()
    }

    #[doc(hidden)]
    pub fn reloader(&self) -> Reloader {
        self.listener.reloader()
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
