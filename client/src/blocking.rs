//! The SDK without `async`. Each method does what its namesake does; none may be called from
//! inside an async runtime.

use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut},
    path::Path,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use crate::{
    Cluster, Committed, CreateOptions, Created, EnrolledKeys, Healed, Key, Name, Options, Outcome,
    Pulled, PutBack, Receipt, Repaired, Restored, Result, RolledBack, RotateOptions, RoundSummary,
    Status, SubmitOptions, Submitted, Synced, Verified, Warning, Weights,
};

/// Runs a future on the runtime that all blocking calls share. Its threads finish the requests to
/// spare nodes that a call did not wait for.
///
/// # Panics
/// Inside an async runtime, or if no thread can be started.
pub fn block_on<F: Future>(future: F) -> F::Output {
    static RUNTIME: Mutex<Option<(u32, &Runtime)>> = Mutex::new(None);
    let runtime = {
        let mut slot = RUNTIME.lock();
        // A forked child has none of its parent's threads.
        slot.take_if(|(process, _)| *process != std::process::id());
        let start = || {
            Builder::new_multi_thread()
                .worker_threads(2)
                .enable_all()
                .build()
                .expect("cannot start a runtime")
        };
        slot.get_or_insert_with(|| (std::process::id(), Box::leak(Box::new(start())))).1
    };
    runtime.block_on(future)
}

macro_rules! blocking {
    ($name:ident { $(fn $method:ident($(&mut $mutable:ident)? $(; &$shared:ident)? $(, $arg:ident: $type:ty)*) -> $result:ty;)* }) => {
        #[doc = concat!("The blocking form of [`crate::", stringify!($name), "`], which has its other methods.")]
        #[derive(Debug)]
        pub struct $name(crate::$name);

        impl $name {
            #[doc = concat!("See [`crate::", stringify!($name), "::new`].")]
            pub fn new(key: &Key) -> Result<Self> {
                crate::$name::new(key).map(Self)
            }

            #[doc = concat!("See [`crate::", stringify!($name), "::with_options`].")]
            pub fn with_options(key: &Key, options: Options) -> Result<Self> {
                crate::$name::with_options(key, options).map(Self)
            }

            $(
                #[doc = concat!("See [`crate::", stringify!($name), "::", stringify!($method), "`].")]
                pub fn $method($(&mut $mutable)? $(&$shared)? $(, $arg: $type)*) -> $result {
                    block_on($($mutable)?$($shared)?.0.$method($($arg),*))
                }
            )*
        }

        impl From<crate::$name> for $name {
            fn from(inner: crate::$name) -> Self {
                Self(inner)
            }
        }

        impl Deref for $name {
            type Target = crate::$name;

            fn deref(&self) -> &Self::Target {
                &self.0
            }
        }

        impl DerefMut for $name {
            fn deref_mut(&mut self) -> &mut Self::Target {
                &mut self.0
            }
        }
    };
}

blocking!(Trainer {
    fn sync(&mut self) -> Result<Synced>;
    fn sync_top(&mut self) -> Result<Synced>;
    fn sync_for(&mut self, delta: &Weights, weight: f64) -> Result<Synced>;
    fn submit(&mut self, delta: &Weights, weight: f64) -> Result<Submitted>;
    fn submit_with(&mut self, delta: &Weights, weight: f64, options: SubmitOptions) -> Result<Submitted>;
    fn submit_trained(&mut self, trained: &Weights, weight: f64, options: SubmitOptions) -> Result<Submitted>;
    fn put_back(&mut self, linger: Duration) -> Result<PutBack>;
    fn resume(&mut self) -> Result<Vec<(Receipt, Outcome)>>;
    fn outcome(&mut self, receipt: &Receipt) -> Result<Outcome>;
    fn wait(&mut self, receipt: &Receipt) -> Result<Outcome>;
    fn rounds(; &self, before: Option<u64>, limit: u32) -> Result<Vec<RoundSummary>>;
    fn status(; &self) -> Result<Status>;
});

blocking!(Conductor {
    fn commit(; &self) -> Result<Committed>;
    fn commit_round(; &self, round: u64) -> Result<Committed>;
    fn rounds(; &self, before: Option<u64>, limit: u32) -> Result<Vec<Committed>>;
    fn status(; &self) -> Result<Status>;
    fn stage(; &self, sealed: &[u8]) -> Result<Receipt>;
    fn publish(; &self, since: Option<u64>) -> Result<Vec<u8>>;
    fn publish_outcomes(; &self, since: Option<u64>) -> Result<Vec<u8>>;
    fn heal(; &self) -> Result<Healed>;
    fn survey(; &self) -> Status;
});

blocking!(Owner {
    fn verify(; &self) -> Result<Verified>;
    fn pull(; &self, at: Option<u64>) -> Result<Pulled>;
    fn rollback(; &self, to: u64) -> Result<RolledBack>;
    fn repair(; &self) -> Result<Repaired>;
    fn repair_accepting_loss(; &self) -> Result<Repaired>;
    fn restored(; &self, reached: Option<u64>) -> Result<Restored>;
    fn rotate(; &self, out: impl AsRef<Path>, options: RotateOptions) -> Result<Created>;
    fn abort_rotation(; &self) -> Result<()>;
    fn enroll(; &self, name: &str) -> Result<Key>;
    fn enroll_all(; &self, names: &[&str]) -> Result<EnrolledKeys>;
    fn enroll_in_cohort(; &self, names: &[&str], cohort: &str, size: u32) -> Result<(EnrolledKeys, Vec<Warning>)>;
    fn revoke(; &self, name: &str) -> Result<()>;
    fn reissue(; &self, out: impl AsRef<Path>, cluster: Option<&Cluster>) -> Result<Key>;
    fn keys(; &self) -> Result<BTreeMap<Name, bool>>;
    fn rounds(; &self, before: Option<u64>, limit: u32) -> Result<Vec<RoundSummary>>;
    fn delete(; &self) -> Result<()>;
    fn delete_without(; &self, gone: &[u32]) -> Result<()>;
    fn status(; &self) -> Result<Status>;
});

impl Owner {
    /// See [`crate::Owner::create`]. `Owner::from(created.owner)` is the blocking owner.
    pub fn create(
        cluster: &Cluster,
        name: &str,
        weights: &Weights,
        out: impl AsRef<Path>,
        options: CreateOptions,
    ) -> Result<Created> {
        block_on(crate::Owner::create(cluster, name, weights, out, options))
    }
}
