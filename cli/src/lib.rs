//! The `pruw` command, and local clusters of real node processes.

mod bench;
mod carry;
mod cluster;
mod conduct;
mod demo;
mod history;
pub mod local;
mod output;
mod owner;
pub mod plan;
mod pull;
mod push;
mod restored;
mod serve;
mod service;
mod simulation;
mod train;
mod trainer;

use std::ffi::OsString;

use clap::{Parser, Subcommand};

use crate::local::Program;

/// A private database for federated learning with sparse updates.
#[derive(Debug, Parser)]
#[command(name = "pruw", bin_name = "pruw", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Train a digit classifier through real nodes, and show what they saw
    Demo(demo::DemoArgs),
    /// Write a small model and two updates, to try the other commands on
    Sample(demo::sample::SampleArgs),
    /// Compare the schemes' costs and leakage for a model
    Plan(plan::PlanArgs),
    /// Set up or run several nodes on this machine
    #[command(subcommand)]
    Cluster(cluster::ClusterCommand),
    /// Set up or back up one node, as its operator
    #[command(subcommand)]
    Node(cluster::NodeCommand),
    /// Run one node
    Serve(serve::ServeArgs),
    /// Put a model on the nodes, and write its keys
    Create(owner::CreateArgs),
    /// Submit an update to the open round
    Push(push::PushArgs),
    /// Send pushed updates again to nodes that lack them, and show what became of them
    Resume(push::ResumeArgs),
    /// Hand sealed updates to the nodes of a guarded model
    Stage(carry::StageArgs),
    /// Write a guarded model as one file, which only its trainers can open
    Publish(carry::PublishArgs),
    /// Close the open round
    Commit(train::CommitArgs),
    /// Run the REST service with which a platform closes rounds
    Conduct(conduct::ConductArgs),
    /// Write the whole model to a file
    Pull(pull::PullArgs),
    /// Show the model's version and each node's state
    Status(output::KeyArgs),
    /// List the closed rounds, and whose keys submitted to them
    Rounds(history::RoundsArgs),
    /// Go back to an earlier version
    Rollback(history::RollbackArgs),
    /// Check that the nodes' storage is sound and consistent
    Verify(output::KeyArgs),
    /// Rebuild every node that is behind, damaged or empty
    Repair(owner::RepairArgs),
    /// Get the model going again after its nodes were restored from a backup
    Restored(restored::RestoredArgs),
    /// Move the model to new permutations and keys
    Rotate(owner::RotateArgs),
    /// Give a trainer a key of their own
    Enroll(owner::EnrollArgs),
    /// End a trainer's key for good
    Revoke(owner::RevokeArgs),
    /// List the model's keys
    Keys(output::KeyArgs),
    /// Write the model's keys again, also for nodes that have moved
    Reissue(owner::ReissueArgs),
    /// Remove the model from every node
    Delete(owner::DeleteArgs),
    /// Time whole rounds on real nodes
    Bench(bench::BenchArgs),
}

/// Runs the command line `args` and returns its exit code. `program` starts this command again,
/// for the nodes of a local cluster.
pub fn run(args: impl IntoIterator<Item = OsString>, program: Program) -> u8 {
    run_line(args.into_iter().collect(), program)
}

/// Not generic, or every caller's crate would compile all the commands again.
fn run_line(args: Vec<OsString>, program: Program) -> u8 {
    let command = match Cli::try_parse_from(args) {
        Ok(cli) => cli.command,
        Err(error) => {
            let _ = error.print();
            return error.exit_code() as u8;
        }
    };
    serve::raise_file_limit();
    let Err(error) = serve::block_on(dispatch(command, program)) else { return 0 };
    if error.is::<output::Interrupted>() {
        return 130;
    }
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        let _ = usage.print();
        return usage.exit_code() as u8;
    }
    output::note(format_args!("error: {error:#}"));
    1
}

async fn dispatch(command: Command, program: Program) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => demo::run(args, program).await,
        Command::Sample(args) => demo::sample::run(args),
        Command::Plan(args) => plan::run(args),
        Command::Cluster(command) => cluster::run(command, program).await,
        Command::Node(command) => cluster::node(command),
        Command::Serve(args) => serve::run(args).await,
        Command::Create(args) => owner::create(args).await,
        Command::Push(args) => push::push(args).await,
        Command::Resume(args) => push::resume(args).await,
        Command::Stage(args) => carry::stage(args).await,
        Command::Publish(args) => carry::publish(args).await,
        Command::Commit(args) => train::commit(args).await,
        Command::Conduct(args) => conduct::run(args).await,
        Command::Pull(args) => pull::run(args).await,
        Command::Status(args) => train::status(args).await,
        Command::Rounds(args) => history::rounds(args).await,
        Command::Rollback(args) => history::rollback(args).await,
        Command::Verify(args) => owner::verify(args).await,
        Command::Repair(args) => owner::repair(args).await,
        Command::Restored(args) => restored::run(args).await,
        Command::Rotate(args) => owner::rotate(args).await,
        Command::Enroll(args) => owner::enroll(args).await,
        Command::Revoke(args) => owner::revoke(args).await,
        Command::Keys(args) => owner::keys(args).await,
        Command::Reissue(args) => owner::reissue(args).await,
        Command::Delete(args) => owner::delete(args).await,
        Command::Bench(args) => bench::run(args, program).await,
    }
}
