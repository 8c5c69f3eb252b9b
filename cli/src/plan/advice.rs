//! What `pruw plan` recommends below its table.

use pruw_core::{
    Scheme,
    plan::{self, Plan, PlanError, PlanOptions},
};

use super::table::has_positions;

/// `direct` with mixing, and otherwise as `options` ask.
pub fn most_private(parameters: u64, nodes: u32, options: &PlanOptions) -> Result<Plan, PlanError> {
    let mut options = options.clone();
    options.scheme = Some(Scheme::Direct);
    options.segments = None;
    options.settings.mix = true;
    plan::choose(parameters, nodes, &options)
}

/// The advice on `plans`, which are those asked for, given the outcome of [`most_private`].
pub fn render(best: &Result<Plan, PlanError>, plans: &[Plan]) -> String {
    let mut lines = vec![match best {
        Ok(plan) if has_positions(plan) => "Take --scheme direct --mix: a node then learns how often each hidden position is written in a\n\
             round, but not by whom."
            .to_owned(),
        Ok(_) => "Take --scheme direct: every update writes the whole model, so no position needs hiding."
            .to_owned(),
        Err(error) => format!("--scheme direct --mix hides positions best, and does not fit: {error}"),
    }];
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
