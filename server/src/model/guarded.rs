//! A node's side of a guarded model. The protocol is in `pruw_core::guarded`, and this is its I/O.
//!
//! Every request is taken to come from a liar. Whatever a node signs is on its disk first.

mod apply;
mod healing;
mod mixing;
mod open_round;
mod reads;
mod rows;
mod staging;
mod supply;
mod turnout;
mod voting;

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use parking_lot::{Mutex, MutexGuard, RwLock};
use pruw_core::{
    api::{Caught, ErrorCode, Problem, Report, Setup, Spec},
    guarded::{Dimensions, cohort, keys::Member, paged::Fault},
    ids::{Name, Salt, UpdateId},
    pairs::Pairs,
    round::Round,
};
use pruw_spool::Spool;

pub(crate) use self::voting::latest_ballot;
use self::{mixing::Session, open_round::OpenRound, reads::ReadCache, turnout::Turnout};
use super::{Caller, Model, State};
use crate::{
    records::{ALL, ROUND, items_of},
    store::{Batch, Key, Store, Table, io_problem},
};

/// The tables that hold an open round: its sealed updates, the node's votes, and mixed rows.
const ROUND_TABLES: [Table; 3] = [Table::Updates, Table::Mixes, Table::Rows];
/// How many of the lies that it has caught a node shows. The log has all of them.
const SHOWN_LIES: usize = 4;

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn problem_of(fault: Fault) -> Problem {
    match fault {
        Fault::Lie(lie) => lie.into(),
        // Stored rows that cannot be read say why themselves.
        Fault::Io(error) => error.downcast().unwrap_or_else(io_problem),
    }
}

impl Model {
    /// A place for bytes that may be too many for memory. It is on the model's own disk.
    pub fn spool(&self) -> Spool {
        Spool::new(self.store.folder())
    }
}

fn member_of(spec: &Spec, setup: &Setup) -> Option<Member> {
    let dimensions = Dimensions::of(&spec.params, setup.rules)?;
    let pairs = Pairs::new(spec.node, setup.pairs.clone());
    Some(Member::new(dimensions, spec.instance, setup.guard.clone()?, pairs))
}

/// What a node keeps in memory for a guarded model.
///
/// Locks are taken in this order: `handover`, `session`, the model's state, `open`.
pub(super) struct Guard {
    member: RwLock<Arc<Member>>,
    /// Held while a whole sum is in memory, since every conductor may be healing the same node.
    handover: Mutex<()>,
    session: Mutex<Option<Session>>,
    open: Mutex<OpenRound>,
    /// The round that `open` is of and its number of updates, for those who must not wait for it.
    staged: Mutex<(u64, u32)>,
    /// For the next mix. It is in memory only, so a restart ends every attempt that is under way.
    nonce: Mutex<Option<Salt>>,
    reads: ReadCache,
    turnout: Mutex<Turnout>,
    caught: Mutex<VecDeque<Caught>>,
}

impl Guard {
    /// `None` if the model is not guarded. `round` is the open one.
    pub fn load(
        store: &Store,
        spec: &Spec,
        setup: Option<&Setup>,
        round: u64,
    ) -> Result<Option<Self>, Problem> {
        let Some(member) = setup.and_then(|setup| member_of(spec, setup)) else { return Ok(None) };
        let open = OpenRound::load(store, &member, round)?;
        Ok(Some(Self {
            member: RwLock::new(Arc::new(member)),
            handover: Mutex::default(),
            session: Mutex::default(),
            staged: Mutex::new((round, open.len() as u32)),
            open: Mutex::new(open),
            nonce: Mutex::default(),
            reads: ReadCache::default(),
            turnout: Mutex::new(Turnout::load(store)?),
            caught: Mutex::default(),
        }))
    }

    /// The updates that the node holds for `round`.
    pub fn staged(&self, round: u64) -> u32 {
        let (counted, count) = *self.staged.lock();
        if counted == round { count } else { 0 }
    }

    /// Who sealed an update of the open round, if the node holds it.
    pub fn trainer_of(&self, id: &UpdateId) -> Option<Name> {
        Some(self.open.lock().held(id)?.label.trainer.clone())
    }

    /// The names of the cohorts that a round with these `trainers` has included.
    pub fn cohorts_among(&self, trainers: &HashSet<&Name>) -> Vec<Name> {
        let member = self.member.read();
        let whole = cohort::whole(&member.setup.cohorts, trainers);
        whole.into_iter().map(|cohort| cohort.name.clone()).collect()
    }

    pub fn add_to_report(&self, report: &mut Report) {
        report.epoch = Some(self.member.read().setup.epoch);
        report.changing_since = self.turnout.lock().changing_since;
        report.caught = self.caught.lock().iter().cloned().collect();
    }

    /// The records of `round` that can be read, which a repair must not make the node forget.
    pub fn records_of(store: &Store, round: u64) -> Vec<(Key, Vec<u8>)> {
        let mut records = Vec::new();
        for table in ROUND_TABLES {
            for item in store.items(table, items_of(round..round + 1)).unwrap_or_default() {
                let key = Key(table, item);
                records.extend(store.need_bytes(key).ok().map(|record| (key, record)));
            }
        }
        records
    }

    /// Checks that a new `setup` takes nothing back, and adds to `batch` what a new epoch removes.
    pub fn prepare_setup(
        &self,
        store: &Store,
        setup: &Setup,
        mut batch: Batch,
    ) -> Result<Batch, Problem> {
        let member = self.member.read().clone();
        let old = &member.setup;
        let new = setup.guard.as_ref().expect("the setup has the model's rules, and was checked");
        if new.epoch < old.epoch {
            return Err(ErrorCode::Conflict.because("this node is in a later epoch"));
        }
        let by_name: HashMap<_, _> = new.cohorts.iter().map(|own| (&own.name, own)).collect();
        if !old
            .cohorts
            .iter()
            .all(|old| by_name.get(&old.name).is_some_and(|new| old.grows_into(new)))
        {
            return Err(ErrorCode::Conflict.because("a cohort keeps its size and its members"));
        }
        if new.epoch > old.epoch {
            // No update or signature of the old epoch is good in the new one.
            for table in ROUND_TABLES {
                batch = batch.remove(store.items(table, ALL)?.into_iter().map(|at| Key(table, at)));
            }
            batch = batch.put(ROUND, &Round::default());
        }
        Ok(batch)
    }

    /// Goes over to a `setup` whose batch from [`Guard::prepare_setup`] is committed.
    pub fn adopt_setup(&self, spec: &Spec, setup: &Setup, state: &mut State) {
        let member = member_of(spec, setup).expect("the setup has the model's rules");
        if member.setup.epoch != self.member.read().setup.epoch {
            state.round = Round::default();
            *self.open.lock() = OpenRound::default();
            *self.staged.lock() = (0, 0);
        }
        *self.member.write() = Arc::new(member);
    }
}

/// One request's hold on a guarded model.
pub(crate) struct Guarded<'a> {
    model: &'a Model,
    guard: &'a Guard,
    caller: &'a Caller,
    /// As it was when the request began.
    member: Arc<Member>,
}

/// The open round, which nothing else can change while this is held.
struct Locked<'a> {
    state: MutexGuard<'a, State>,
    open: MutexGuard<'a, OpenRound>,
}

impl<'a> Guarded<'a> {
    /// Runs `work` for `caller`. A lie that it catches is logged, and shown in the node's status.
    pub fn run<T>(
        model: &'a Model,
        caller: &'a Caller,
        work: impl FnOnce(&Self) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let unguarded = || ErrorCode::Conflict.because("this route is only for guarded models");
        let guard = model.guard.as_ref().ok_or_else(unguarded)?;
        let guarded = Self { model, guard, caller, member: guard.member.read().clone() };
        work(&guarded).inspect_err(|problem| {
            if problem.code == ErrorCode::CheckFailed {
                guarded.note_lie(&problem.detail);
            }
        })
    }

    fn note_lie(&self, what: &str) {
        let round = self.model.status().version + 1;
        let (model, role) = (&self.model.name, self.caller.role);
        tracing::error!(%model, round, %role, what, "caught a lie");
        let mut caught = self.guard.caught.lock();
        caught.truncate(SHOWN_LIES - 1);
        caught.push_front(Caught::new(round, now_ms(), what.to_owned()));
    }

    fn dimensions(&self) -> &Dimensions {
        self.member.dimensions()
    }

    fn store(&self) -> &Store {
        &self.model.store
    }

    /// Locks the model's state, if it is still in the epoch in which the request began.
    fn lock_state(&self) -> Result<MutexGuard<'a, State>, Problem> {
        let state = self.model.lock_sound()?;
        if self.guard.member.read().setup.epoch != self.member.setup.epoch {
            return Err(ErrorCode::RoundClosed.because("the model has just entered a new epoch"));
        }
        Ok(state)
    }

    /// Locks `round`, if it is the open one.
    fn lock_round(&self, round: u64) -> Result<Locked<'a>, Problem> {
        let state = self.lock_state()?;
        state.expect_open(round)?;
        let mut open = self.guard.open.lock();
        if open.round != round {
            *open = OpenRound::load(self.store(), &self.member, round)?;
            self.show(&open);
        }
        Ok(Locked { state, open })
    }

    /// The same for a step that a pause stops.
    fn lock_unpaused(&self, round: u64) -> Result<Locked<'a>, Problem> {
        let locked = self.lock_round(round)?;
        self.model.expect_unpaused(self.caller).map(|()| locked)
    }

    fn show(&self, open: &OpenRound) {
        *self.guard.staged.lock() = (open.round, open.len() as u32);
    }
}
