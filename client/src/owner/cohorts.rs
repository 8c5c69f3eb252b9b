//! Enrolling the trainers of a guarded model in cohorts, which take part whole or not at all.

use pruw_core::{guarded::cohort::Cohort, ids::Name};

use super::{
    EnrolledKeys, Owner,
    access::parse_name,
    record::{self, Entry},
};
use crate::{Error, Result, Warning};

/// Adds `name` to the cohort `wanted`, which is made if need be. Doing so again changes nothing.
/// Returns the retired cohort that the trainer comes from, if it does.
fn join(cohorts: &mut Vec<Cohort>, wanted: &Name, size: u32, name: &Name) -> Result<Option<Name>> {
    let earlier = cohorts.iter().filter(|own| own.name != *wanted && own.members.contains(name));
    let mut retired = None;
    for cohort in earlier {
        if !cohort.retired {
            return Err(Error::Conflict(format!("{name} is in the cohort {}", cohort.name)));
        }
        retired = Some(cohort.name.clone());
    }
    if cohorts.iter().all(|cohort| cohort.name != *wanted) {
        cohorts.push(Cohort::new(wanted.clone(), size));
    }
    let cohort = cohorts.iter_mut().find(|cohort| cohort.name == *wanted).expect("it is there");
    let problem = if cohort.size != size {
        format!("has a size of {}", cohort.size)
    } else if cohort.members.contains(name) {
        return Ok(None);
    } else if cohort.retired {
        "is retired, since a member was revoked".to_owned()
    } else if cohort.is_full() {
        format!("is full, with {size} members")
    } else {
        cohort.members.push(name.clone());
        return Ok(retired);
    };
    Err(Error::Conflict(format!("cannot enroll {name}: the cohort {wanted} {problem}")))
}

/// Retires the cohorts of a trainer who is revoked. Returns whether it has any.
fn retire(cohorts: &mut [Cohort], revoked: &Name) -> bool {
    let mut has_any = false;
    for cohort in cohorts.iter_mut().filter(|cohort| cohort.members.contains(revoked)) {
        cohort.retired = true;
        has_any = true;
    }
    has_any
}

/// Repeats what restored nodes may have forgotten about their `cohorts`.
pub(super) fn replay(cohorts: &mut Vec<Cohort>, entries: &[Entry]) {
    for entry in entries {
        match entry {
            // An entry that does not fit is of an enrolment that never reached the nodes.
            Entry::Joined { cohort, size, name } => drop(join(cohorts, cohort, *size, name)),
            Entry::Revoked(name) => _ = retire(cohorts, name),
            Entry::Enrolled(_) | Entry::VoidUntil(_) => {}
        }
    }
}

impl Owner {
    /// [Enrolls](Owner::enroll_all) trainers of a guarded model in `cohort`, which can take part
    /// once it has `size` members. A round then includes an update of each of them, or of none.
    ///
    /// The keys say that they are members', so they must take the place of any earlier ones.
    pub async fn enroll_in_cohort(
        &self,
        names: &[&str],
        cohort: &str,
        size: u32,
    ) -> Result<(EnrolledKeys, Vec<Warning>)> {
        self.key().expect_guarded("enroll trainers in a cohort")?;
        let cohort = parse_name(cohort)?;
        if size < 2 {
            return Err(Error::Input("a cohort must have a size of at least 2".into()));
        }
        if let Some(most) = self.status().await?.capacity.filter(|&most| size > most) {
            return Err(Error::Input(format!(
                "a cohort of {size} could never take part: the nodes' max_staged_mib has room for \
                 {most} updates in a round"
            )));
        }
        let names = self.check_names(names).await?;
        let mut carried = self.carried().await?;
        let mut warnings = Vec::new();
        for name in &names {
            let retired = join(&mut carried.membership.cohorts, &cohort, size, name)?;
            let warning = retired.map(|cohort| Warning::RetiredCohort { cohort });
            warnings.extend(warning.filter(|warning| !warnings.contains(warning)));
        }
        // Before the keys, so that no node ever knows a member and takes it for a single trainer.
        self.set_up("/setup", &self.nodes.all(), &carried).await?;
        let joined =
            |name: &Name| Entry::Joined { cohort: cohort.clone(), size, name: name.clone() };
        record::note(self.key(), names.iter().map(joined));
        Ok((self.grant_names(names).await?, warnings))
    }

    /// Marks the cohort of a trainer who has been revoked, so that the others can join a new one.
    pub(super) async fn retire_cohort_of(&self, revoked: &Name) -> Result<()> {
        if !self.key().is_guarded() {
            return Ok(());
        }
        let mut carried = self.carried().await?;
        if retire(&mut carried.membership.cohorts, revoked) {
            self.set_up("/setup", &self.nodes.all(), &carried).await?;
        }
        Ok(())
    }
}
