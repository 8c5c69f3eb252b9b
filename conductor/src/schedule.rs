//! When the service closes a round by itself.

use std::time::Duration;

use pruw_client::Status;
use tokio::time::Instant;

use crate::reading::is_known;

/// How long a close may look half done before its conductor is taken for dead.
const ABANDONED: Duration = Duration::from_secs(2);
/// How long after a failed close the next one comes, unless the round changes.
const RETRY: Duration = Duration::from_secs(5);

/// When to close a round without being asked: whichever comes first. By default, never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Schedule {
    /// Once this many updates are staged, or as many as the nodes have room for.
    pub updates: Option<u32>,
    /// This long after the round's first update was seen, or as soon after as it has the model's
    /// `min_updates`.
    pub deadline: Option<Duration>,
}

impl Schedule {
    pub(crate) fn is_manual(&self) -> bool {
        *self == Self::default()
    }
}

/// Follows a schedule through a series of statuses. Losing it only restarts a deadline.
pub(crate) struct Timer {
    schedule: Schedule,
    min_updates: u32,
    /// The version that the other fields are about.
    version: u64,
    first_update: Option<Instant>,
    half_done: Option<Instant>,
    /// When a close last failed, and with how many updates staged.
    failure: Option<(Instant, u32)>,
}

impl Timer {
    pub fn new(schedule: Schedule, min_updates: u32) -> Self {
        let first_update = None;
        let half_done = None;
        let failure = None;
        Self { schedule, min_updates, version: 0, first_update, half_done, failure }
    }

    /// The round to close now, if any.
    pub fn due(&mut self, status: &Status, now: Instant) -> Option<u64> {
        // A restore from backups takes the version down.
        if is_known(status) && status.version != self.version {
            *self = Self { version: status.version, ..Self::new(self.schedule, self.min_updates) };
        }
        if self.schedule.is_manual() || status.paused.is_some() || !is_known(status) {
            return None;
        }
        let lagging = |version: u64| version + 1 == status.version;
        let half_applied =
            !status.available && status.nodes.iter().filter_map(|node| node.version).any(lagging);
        self.half_done = (half_applied || status.sealed).then(|| self.half_done.unwrap_or(now));
        self.first_update = self.first_update.or((status.staged > 0).then_some(now));

        // In a sealed round the count changes only as updates are copied between the nodes.
        let is_unchanged = |staged| staged == status.staged || status.sealed;
        if self.failure.is_some_and(|(at, staged)| is_unchanged(staged) && now < at + RETRY) {
            return None;
        }
        if let Some(since) = self.half_done {
            let round = if half_applied { status.version } else { status.version + 1 };
            let is_abandoned = now >= since + ABANDONED && !self.has_rival(status, now);
            return is_abandoned.then_some(round);
        }
        // An operator may lower a node's limit at any time, and no more updates can come then.
        let room = status.capacity.unwrap_or(u32::MAX);
        let full = self.schedule.updates.is_some_and(|updates| status.staged >= updates.min(room));
        let late = (self.first_update.zip(self.schedule.deadline))
            .is_some_and(|(first, deadline)| now - first >= deadline);
        let closable = status.available && status.staged >= self.min_updates;
        (closable && (full || late)).then_some(status.version + 1)
    }

    /// Whether another conductor is at work on the round. Taking over would end its mix.
    fn has_rival(&self, status: &Status, now: Instant) -> bool {
        let last_step = status.open_round.as_ref().and_then(|round| round.last_step);
        // The steps of this conductor's own failed close can end a moment after it.
        let is_own = |ago| self.failure.is_some_and(|(at, _)| now < at + ago + ABANDONED);
        last_step.is_some_and(|ago| !is_own(ago))
    }

    /// Notes that the close which was due at `status` failed.
    pub fn failed(&mut self, status: &Status, now: Instant) {
        self.failure = Some((now, status.staged));
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn status(version: u64, staged: u32) -> Status {
        let node = json!({"node": 1, "url": "", "state": "current", "version": version});
        serde_json::from_value(json!({
            "model": "m", "version": version, "staged": staged, "sealed": false,
            "available": true, "nodes": [node],
        }))
        .unwrap()
    }

    fn timer(updates: Option<u32>, deadline_s: Option<u64>) -> (Timer, impl Fn(u64) -> Instant) {
        let schedule = Schedule { updates, deadline: deadline_s.map(Duration::from_secs) };
        let start = Instant::now();
        (Timer::new(schedule, 2), move |seconds| start + Duration::from_secs(seconds))
    }

    #[test]
    fn the_deadline_counts_from_each_rounds_first_update_and_waits_for_the_minimum() {
        let (mut timer, at) = timer(Some(5), Some(10));
        for (second, version, staged, due) in [
            (0, 0, 0, None),
            (100, 0, 2, None),
            (109, 0, 4, None),
            (110, 0, 4, Some(1)),
            (111, 1, 1, None),
            (200, 1, 1, None),
            (201, 1, 2, Some(2)),
            (202, 2, 4, None),
            (203, 2, 5, Some(3)),
            (204, 1, 5, Some(2)),
        ] {
            assert_eq!(timer.due(&status(version, staged), at(second)), due, "at {second} s");
        }
    }

    #[test]
    fn a_round_that_the_nodes_have_no_more_room_for_is_due() {
        let (mut timer, at) = timer(Some(9), None);
        for (staged, due) in [(3, None), (4, Some(1))] {
            let mut status = status(0, staged);
            status.capacity = Some(4);
            assert_eq!(timer.due(&status, at(0)), due);
        }
    }

    #[test]
    fn a_failed_close_is_tried_again_after_a_pause_or_a_new_update() {
        let (mut timer, at) = timer(Some(2), None);
        timer.failed(&status(0, 2), at(0));
        assert_eq!(timer.due(&status(0, 2), at(4)), None);
        assert_eq!(timer.due(&status(0, 3), at(4)), Some(1));
        assert_eq!(timer.due(&status(0, 2), at(5)), Some(1));
    }

    #[test]
    fn an_abandoned_close_is_finished_but_only_under_a_schedule() {
        let mut sealed = status(3, 0);
        let mut half_applied = status(3, 0);
        sealed.sealed = true;
        (half_applied.available, half_applied.nodes[0].version) = (false, Some(2));
        for (status, round) in [(sealed, 4), (half_applied, 3)] {
            for (updates, due) in [(Some(9), Some(round)), (None, None)] {
                let (mut timer, at) = timer(updates, None);
                assert_eq!(timer.due(&status, at(0)), None);
                assert_eq!(timer.due(&status, at(2)), due);
            }
        }
    }

    #[test]
    fn a_close_is_left_to_a_conductor_that_has_taken_a_step_since_this_one_failed() {
        let stepped = |seconds_ago| {
            let open = json!({"phase": "mixing", "phase_ms": 0, "waits_for": []});
            let mut open: pruw_client::OpenRound = serde_json::from_value(open).unwrap();
            open.last_step = Some(Duration::from_secs(seconds_ago));
            let mut status = status(3, 0);
            (status.sealed, status.open_round) = (true, Some(open));
            status
        };
        let (mut timer, at) = timer(Some(9), None);
        assert_eq!(timer.due(&stepped(0), at(0)), None);
        assert_eq!(timer.due(&stepped(1), at(60)), None);
        timer.failed(&stepped(0), at(100));
        assert_eq!(timer.due(&stepped(1), at(105)), None);
        assert_eq!(timer.due(&stepped(5), at(105)), Some(4));
    }

    #[test]
    fn nothing_is_due_while_the_model_is_paused_or_short_of_nodes() {
        let mut paused = status(0, 9);
        let mut short = status(0, 9);
        paused.paused = Some(pruw_client::Pause::Rotation);
        short.available = false;
        let (mut timer, at) = timer(Some(2), None);
        assert_eq!([paused, short].map(|status| timer.due(&status, at(0))), [None, None]);
    }
}
