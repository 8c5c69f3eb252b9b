//! Proxies that lose, repeat and delay requests.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use pruw_tests::{Exchange, Lab, Reply};
use rand::{RngExt, rngs::StdRng};
use tokio::{sync::RwLock, time::sleep};

use super::{Counts, Ledger};

pub struct Network {
    ledger: Arc<Ledger>,
    counts: Arc<Counts>,
    rng: Mutex<StdRng>,
    calm: AtomicBool,
    /// Held shared for every request that is still to be delivered.
    under_way: Arc<RwLock<()>>,
    awaited: Mutex<Option<(u32, &'static str)>>,
    arrived: Condvar,
}

impl Network {
    pub fn install(lab: &Lab, ledger: Arc<Ledger>, counts: Arc<Counts>, rng: StdRng) -> Arc<Self> {
        let (calm, under_way, awaited, arrived) = Default::default();
        let network = Arc::new(Self {
            ledger,
            counts,
            rng: Mutex::new(rng),
            calm,
            under_way,
            awaited,
            arrived,
        });
        let shared = network.clone();
        lab.intercept(move |request| {
            // In a task of its own, a request still arrives after its sender was killed.
            let carried = tokio::spawn(shared.clone().carry(request));
            async { carried.await.unwrap_or(Reply::Lost) }
        });
        network
    }

    /// Ends the faults, and waits for the requests that are still under way.
    pub fn calm(&self) {
        self.calm.store(true, SeqCst);
        drop(self.under_way.blocking_write());
    }

    /// Waits a while for a request to `node` whose path ends with `step`.
    pub fn await_request(&self, node: u32, step: &'static str) {
        let mut awaited = self.awaited.lock();
        *awaited = Some((node, step));
        self.arrived.wait_for(&mut awaited, Duration::from_secs(1));
    }

    async fn deliver(&self, request: &Exchange) -> Reply {
        let is_awaited =
            |(node, step): &mut (u32, &str)| *node == request.node && request.path.ends_with(*step);
        if self.awaited.lock().take_if(is_awaited).is_some() {
            self.arrived.notify_one();
        }
        request.forward().await
    }

    async fn carry(self: Arc<Self>, request: Exchange) -> Reply {
        self.ledger.overhear(&request);
        let under_way = self.under_way.clone().read_owned().await;
        let (fate, delay) = {
            let mut rng = self.rng.lock();
            (rng.random_range(0..100), Duration::from_millis(rng.random_range(0..300)))
        };
        let (what, reply) = match if self.calm.load(SeqCst) { 99 } else { fate } {
            0..2 => ("requests lost", Reply::Lost),
            2..4 => {
                self.deliver(&request).await;
                ("answers lost", Reply::Lost)
            }
            4..7 => {
                let (network, again) = (self.clone(), request.clone());
                tokio::spawn(async move {
                    sleep(5 * delay).await;
                    network.deliver(&again).await;
                    drop(under_way);
                });
                ("requests repeated", self.deliver(&request).await)
            }
            7..9 => {
                sleep(delay).await;
                ("requests delayed", self.deliver(&request).await)
            }
            _ => ("requests unharmed", self.deliver(&request).await),
        };
        self.counts.add(what);
        reply
    }
}
