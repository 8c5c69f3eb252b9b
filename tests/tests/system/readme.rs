//! The README's walk-through, and the list of commands in docs/cli.md.

use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Stdio},
};

use pruw::local::free_port;
use pruw_client::Weights;
use pruw_tests::{program, pruw_in};
use rustix::process::{Pid, Signal, kill_process};

/// A running `pruw cluster up`, which gets a Ctrl-C when it is dropped.
struct Terminal(Child);

impl Terminal {
    fn start(folder: &Path, line: &str) -> Self {
        let mut command = program().command();
        command.current_dir(folder).args(line.split_whitespace());
        let mut terminal =
            Self(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
        let mut lines = BufReader::new(terminal.0.stderr.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with("All nodes are up")));
        terminal
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        kill_process(Pid::from_child(&self.0), Signal::INT).unwrap();
        self.0.wait().unwrap();
    }
}

fn values(folder: &Path, name: &str) -> Vec<f64> {
    let weights = Weights::load(folder.join(format!("{name}.safetensors"))).unwrap();
    weights.iter().flat_map(|(_, tensor)| tensor.to_f64()).collect()
}

#[test]
fn the_walk_through_works_as_it_is_written() {
    let mut sections = include_str!("../../../README.md").split("\n## ");
    let section = sections.find(|section| section.starts_with("A round by hand")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let (folder, mut terminal, mut starts) = (folder.path(), None, 0);
    let mut draws = std::iter::repeat_with(|| [(); 5].map(|()| free_port().unwrap()));
    let [port, ..] = draws.find(|ports| ports.windows(2).all(|two| two[0] + 1 == two[1])).unwrap();
    for line in section.lines().filter_map(|line| line.strip_prefix("pruw ")) {
        let line = line.split('#').next().unwrap();
        if line.starts_with("cluster up") {
            drop(terminal.take());
            (terminal, starts) = (Some(Terminal::start(folder, line)), starts + 1);
        } else if line.starts_with("cluster init") {
            pruw_in(folder, &format!("{line} --base-port {port}")).ok();
        } else {
            pruw_in(folder, line).ok();
        }
    }
    assert_eq!(starts, 2, "the nodes are restarted once");

    let mut expected = values(folder, "files/model");
    for name in ["files/delta-1", "files/delta-2"] {
        for (value, change) in expected.iter_mut().zip(values(folder, name)) {
            *value += change / 2.0;
        }
    }
    let pulled = values(folder, "trained");
    assert_eq!(pulled.len(), expected.len());
    assert!(pulled.iter().zip(expected).all(|(pulled, clear)| (pulled - clear).abs() < 2e-6));
    pruw_in(folder, "sample files").fails(&["model.safetensors exists"]);
}

/// The flags in a text, as whole words.
fn flags(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphabetic() && c != '-');
    words.filter(|word| word.starts_with("--") && word.ends_with(char::is_alphabetic)).collect()
}

#[test]
fn the_manual_has_every_command_with_its_flags_and_no_other_flag() {
    let manual = include_str!("../../../docs/cli.md");
    let is_row = |line: &&str| line.starts_with("| `") && !line.starts_with("| `--");
    // What no command's row has is said of several: a model's flags, and those of every client.
    let shared: String = manual.lines().filter(|line| !is_row(line)).collect();
    let mut unknown = flags(manual);
    let mut commands = vec![String::new()];
    while let Some(command) = commands.pop() {
        let help = pruw_in(Path::new("."), &format!("{command} --help")).ok().stdout;
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names: Vec<_> = listed.map_while(|line| line.split_whitespace().next()).collect();
        let is_own =
            |line: &&str| [' ', '`'].iter().any(|end| line.contains(&format!("`{command}{end}")));
        assert!(!names.is_empty() || manual.lines().any(|line| is_own(&line)), "no {command}");
        let own: String = manual.lines().filter(is_row).filter(is_own).collect();
        let options = help.lines().filter(|line| line.trim_start().starts_with('-'));
        for flag in
            options.filter_map(|line| line.split_whitespace().find(|word| word.starts_with("--")))
        {
            let flag = flags(flag).pop_first().unwrap();
            let is_named = flags(&own).contains(flag) || flags(&shared).contains(flag);
            assert!(is_named, "docs/cli.md lacks {flag} of {command}");
            unknown.remove(flag);
        }
        let below = names.into_iter().filter(|&name| name != "help");
        commands.extend(below.map(|name| format!("{command} {name}").trim().to_owned()));
    }
    // These two are cargo's.
    assert_eq!(unknown, ["--locked", "--path"].into());
}
