//! What `pruw plan` recommends below its table.

use pruw_core::{
    Scheme,
    plan::{self, Plan, PlanError, PlanOptions},
};

use super::{ModelFlags, table::has_positions};

/// No guarded model has more nodes.
const MOST_NODES: u32 = 10;

/// The plans that are recommended, whichever were asked for.
pub struct Advice {
    guarded: Result<Plan, PlanError>,
    /// The fewest nodes on which the guarded model has a spare.
    nodes_with_spare: Option<u32>,
    /// `direct` with mixing.
    mixed: Result<Plan, PlanError>,
}

fn as_direct(mut options: PlanOptions) -> PlanOptions {
    options.scheme = Some(Scheme::Direct);
    options.segments = None;
    options
}

impl Advice {
    pub fn new(parameters: u64, nodes: u32, flags: &ModelFlags) -> Self {
        // As `--guarded` before the other flags, so that its write rate gives way to theirs.
        let mut guarded = PlanOptions::default();
        guarded.guard();
        let mut guarded = as_direct(flags.apply(guarded));
        guarded.settings.guarded = true;
        let mut with_spare = guarded.clone();
        with_spare.settings.spare = 1;
        let mut mixed = as_direct(flags.apply(PlanOptions::default()));
        mixed.settings.mix = true;
        Self {
            guarded: plan::choose(parameters, nodes, &guarded),
            nodes_with_spare: (1..=MOST_NODES)
                .find(|&nodes| plan::choose(parameters, nodes, &with_spare).is_ok()),
            mixed: plan::choose(parameters, nodes, &mixed),
        }
    }

    /// The plan that a comparison of all schemes begins with.
    pub fn best(&self) -> Option<&Plan> {
        self.guarded.as_ref().ok().or(self.mixed.as_ref().ok().filter(|plan| has_positions(plan)))
    }

    /// The advice on `plans`, which are those asked for.
    pub fn render(&self, plans: &[Plan]) -> String {
        let mut lines = vec![match &self.guarded {
            Ok(_) => {
                "Take --guarded: neither the conductor nor any node then has to be trusted.".into()
            }
            Err(error) => format!(
                "--guarded trusts neither the conductor nor any node, and does not fit:\n{error}."
            ),
        }];
        if let Some(nodes) = self.nodes_with_spare
            && !self.guarded.as_ref().is_ok_and(|plan| plan.spare > 0)
        {
            lines.push(format!(
                "For real use take it on {nodes} nodes with --spare 1, so that rounds go on while one is down."
            ));
        }
        if plans.iter().any(|plan| !plan.rules.guarded) {
            lines.push("Without it, a conductor or a node that breaks the protocol can read single updates.".into());
            lines.push(self.next_best());
        }
        if plans.iter().any(|plan| has_positions(plan) && !plan.rules.mix) {
            lines.push(
                "Without --mix, a node can tell which trainers have similar data, and with a trainer's key\n\
                 where each of them wrote, even at a leakage of 0 bits."
                    .to_owned(),
            );
        }
        if plans.iter().any(|plan| plan.scheme != Scheme::Direct) {
            lines.push(
                "Take case1 or case2, the paper's schemes, to follow the paper, or if the initial weights must\n\
                 stay secret from more nodes than --collusion allows for. Both work with --mix."
                    .to_owned(),
            );
        }
        lines.join("\n")
    }

    fn next_best(&self) -> String {
        match &self.mixed {
            Ok(plan) if has_positions(plan) => {
                "Next best is --scheme direct --mix, which hides who wrote where from nodes that follow it.".into()
            }
            Ok(_) => "Next best is --scheme direct: every update writes the whole model, so no position needs hiding.".into(),
            Err(error) => format!("Next best is --scheme direct --mix, which does not fit: {error}"),
        }
    }
}
