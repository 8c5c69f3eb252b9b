//! The `pruw` command, and local clusters whose nodes run it.

use std::{
    ffi::OsString,
    path::PathBuf,
    sync::{Mutex, PoisonError},
};

use anyhow::{Context, ensure};
use pruw::local::{self, Program};
use pyo3::prelude::*;

use crate::{call::Unforked, errors::cluster_error};

/// An executable, and the arguments that make it the `pruw` command.
type Launcher = (OsString, Vec<OsString>);

/// Runs the command line `args`, and returns its exit code.
#[pyfunction]
pub fn main(py: Python<'_>, args: Vec<OsString>, launcher: Launcher) -> u8 {
    py.detach(|| pruw::run(args, Program::new(launcher.0, launcher.1)))
}

fn start(
    nodes: u32,
    dir: Option<PathBuf>,
    tls: bool,
    program: Program,
) -> anyhow::Result<local::LocalCluster> {
    let Some(dir) = dir else { return local::LocalCluster::temporary(nodes, tls, program) };
    if !dir.join("cluster.toml").exists() {
        let ports = (0..nodes).map(|_| local::free_port()).collect::<anyhow::Result<Vec<_>>>()?;
        local::init(&dir, &ports, tls)?;
    }
    local::LocalCluster::open(&dir, program)
}

#[pyclass(frozen, module = "pruw._native")]
pub struct LocalCluster(Unforked<Mutex<Option<local::LocalCluster>>>);

impl LocalCluster {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut Option<local::LocalCluster>) -> anyhow::Result<T> + Send,
    ) -> PyResult<T> {
        let slot = self.0.get()?;
        py.detach(|| work(&mut slot.lock().unwrap_or_else(PoisonError::into_inner)))
            .map_err(cluster_error)
    }
}

fn running(slot: &mut Option<local::LocalCluster>) -> anyhow::Result<&mut local::LocalCluster> {
    slot.as_mut().context("the cluster is closed")
}

fn holding(
    slot: &mut Option<local::LocalCluster>,
    node: u32,
) -> anyhow::Result<&mut local::LocalCluster> {
    let cluster = running(slot)?;
    ensure!(cluster.nodes().contains(&node), "the nodes are 1 to {}", cluster.nodes().end());
    Ok(cluster)
}

#[pymethods]
impl LocalCluster {
    #[new]
    fn new(
        py: Python<'_>,
        nodes: u32,
        dir: Option<PathBuf>,
        tls: bool,
        launcher: Launcher,
    ) -> PyResult<Self> {
        let program = Program::new(launcher.0, launcher.1);
        let started = py.detach(|| start(nodes, dir, tls, program));
        Ok(Self(Unforked::new(Mutex::new(Some(started.map_err(cluster_error)?)))))
    }

    fn file(&self, py: Python<'_>) -> PyResult<PathBuf> {
        self.with(py, |slot| Ok(running(slot)?.cluster_file()))
    }

    fn urls(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        self.with(py, |slot| {
            let cluster = running(slot)?;
            Ok(cluster.nodes().map(|node| cluster.url(node).to_owned()).collect())
        })
    }

    fn kill(&self, py: Python<'_>, node: u32) -> PyResult<()> {
        self.with(py, |slot| holding(slot, node).map(|cluster| cluster.kill(node)))
    }

    fn restart(&self, py: Python<'_>, node: u32) -> PyResult<()> {
        self.with(py, |slot| holding(slot, node)?.restart(node))
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        if self.0.is_inherited() {
            return Ok(());
        }
        self.with(py, |slot| {
            slot.take().iter_mut().for_each(local::LocalCluster::stop);
            Ok(())
        })
    }
}
