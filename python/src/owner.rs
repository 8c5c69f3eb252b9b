//! The owner, and planning.

use std::{collections::BTreeMap, path::PathBuf};

use pruw_client::{Cluster, CreateOptions, Created, PlanFlags, PlanOptions, RotateOptions};
use pyo3::prelude::*;

use crate::{
    call::{Unforked, compute, json, options, parse, run, texts},
    key::Key,
    tensors::Tensors,
};

type Ranges = BTreeMap<String, f64>;
/// Frozen tensors, ranges, ties, and the tensors that are in every update.
type TensorOptions = (Vec<String>, Ranges, BTreeMap<String, String>, Vec<String>);

/// The plan of each scheme that fits; if none does, why the first does not.
#[pyfunction]
pub fn plan(py: Python<'_>, parameters: u64, nodes: u32, flags: &str) -> PyResult<String> {
    let options = parse::<PlanFlags>(flags)?.apply(PlanOptions::default());
    compute(py, || {
        let outcomes = pruw_client::plan::compare(parameters, nodes, &options);
        let plans: Vec<_> = outcomes.iter().filter_map(|(_, plan)| plan.as_ref().ok()).collect();
        let text = json(&plans);
        let fits = !plans.is_empty();
        match outcomes.into_iter().find_map(|(_, plan)| plan.err()) {
            Some(refusal) if !fits => Err(refusal),
            _ => Ok(text),
        }
    })
}

/// The new owner key, and the warnings.
fn describe(created: Created) -> (Key, Vec<String>) {
    (Key(created.owner.key().clone()), texts(&created.warnings))
}

#[pyclass(frozen, module = "pruw._native")]
pub struct Owner(Unforked<pruw_client::Owner>);

#[pymethods]
impl Owner {
    #[new]
    fn new(py: Python<'_>, key: &Key, timeout: f64) -> PyResult<Self> {
        let options = options(timeout)?;
        let owner = compute(py, || pruw_client::Owner::with_options(&key.0, options))?;
        Ok(Self(Unforked::new(owner)))
    }

    #[staticmethod]
    fn create(
        cluster: PathBuf,
        name: &str,
        weights: &Bound<'_, Tensors>,
        out: PathBuf,
        flags: &str,
        tensors: TensorOptions,
        timeout: f64,
    ) -> PyResult<(Key, Vec<String>)> {
        let py = weights.py();
        let weights = &weights.get().0;
        let mut chosen = CreateOptions::default();
        chosen.plan = parse::<PlanFlags>(flags)?.apply(chosen.plan);
        let held = &mut chosen.tensors;
        (held.frozen, held.ranges, held.tied, held.always) = tensors;
        chosen.client = options(timeout)?;
        let cluster = compute(py, || Cluster::load(cluster))?;
        run(py, pruw_client::Owner::create(&cluster, name, weights, out, chosen)).map(describe)
    }

    fn rotate(
        &self,
        py: Python<'_>,
        out: PathBuf,
        flags: &str,
        weights: Option<&Tensors>,
        tensors: TensorOptions,
        drop_staged: bool,
    ) -> PyResult<(Key, Vec<String>)> {
        let owner = self.0.get()?;
        let mut chosen = RotateOptions::default();
        chosen.plan = Some(parse::<PlanFlags>(flags)?.apply(owner.plan_options()));
        (chosen.frozen, chosen.ranges, chosen.tied, chosen.always) = tensors;
        chosen.drop_staged = drop_staged;
        chosen.weights = weights.map(|weights| weights.0.clone());
        run(py, owner.rotate(out, chosen)).map(describe)
    }

    fn abort_rotation(&self, py: Python<'_>) -> PyResult<()> {
        run(py, self.0.get()?.abort_rotation())
    }

    fn trainer_key(&self) -> PyResult<Key> {
        Ok(Key(self.0.get()?.trainer_key()))
    }

    fn conductor_key(&self) -> PyResult<Key> {
        Ok(Key(self.0.get()?.conductor_key()))
    }

    fn enroll_all(&self, py: Python<'_>, names: Vec<String>) -> PyResult<Vec<Key>> {
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        Ok(run(py, self.0.get()?.enroll_all(&names))?.map(Key).collect())
    }

    fn enroll_in_cohort(
        &self,
        py: Python<'_>,
        names: Vec<String>,
        cohort: &str,
        size: u64,
    ) -> PyResult<(Vec<Key>, Vec<String>)> {
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let size = size.try_into().unwrap_or(u32::MAX);
        let (keys, warnings) = run(py, self.0.get()?.enroll_in_cohort(&names, cohort, size))?;
        Ok((keys.map(Key).collect(), texts(&warnings)))
    }

    fn revoke(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        run(py, self.0.get()?.revoke(name))
    }

    fn reissue(&self, py: Python<'_>, out: PathBuf, cluster: Option<PathBuf>) -> PyResult<Key> {
        let cluster = compute(py, || cluster.map(Cluster::load).transpose())?;
        run(py, self.0.get()?.reissue(out, cluster.as_ref())).map(Key)
    }

    fn keys(&self, py: Python<'_>) -> PyResult<String> {
        run(py, self.0.get()?.keys()).map(json)
    }

    fn verify(&self, py: Python<'_>) -> PyResult<String> {
        run(py, self.0.get()?.verify()).map(json)
    }

    fn pull(&self, py: Python<'_>, at: Option<u64>) -> PyResult<(Tensors, Vec<String>)> {
        let pulled = run(py, self.0.get()?.pull(at))?;
        Ok((Tensors(pulled.weights), texts(&pulled.warnings)))
    }

    fn rollback(&self, py: Python<'_>, to: u64) -> PyResult<(u64, Vec<String>)> {
        let done = run(py, self.0.get()?.rollback(to))?;
        Ok((done.version, texts(&done.warnings)))
    }

    fn repair(&self, py: Python<'_>, accept_loss: bool) -> PyResult<String> {
        let owner = self.0.get()?;
        let repair = async {
            if accept_loss { owner.repair_accepting_loss().await } else { owner.repair().await }
        };
        run(py, repair).map(json)
    }

    fn restored(&self, py: Python<'_>, reached: Option<u64>) -> PyResult<String> {
        run(py, self.0.get()?.restored(reached)).map(json)
    }

    fn status(&self, py: Python<'_>) -> PyResult<String> {
        run(py, self.0.get()?.status()).map(json)
    }

    fn rounds(&self, py: Python<'_>, before: Option<u64>, limit: u32) -> PyResult<String> {
        run(py, self.0.get()?.rounds(before, limit)).map(json)
    }

    fn delete(&self, py: Python<'_>, without: Vec<u32>) -> PyResult<()> {
        run(py, self.0.get()?.delete_without(&without))
    }
}
