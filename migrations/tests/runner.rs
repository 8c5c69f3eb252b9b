//! The runner, on made-up formats of three versions.

use std::{fs, io, panic::catch_unwind, path::Path};

use pruw_migrations::{Error, FileStep, FolderStep, Format};
use tempfile::{TempDir, tempdir};

fn append(old: &Path, new: &Path, suffix: &str) -> io::Result<()> {
    fs::write(new.join("text"), fs::read_to_string(old.join("text"))? + suffix)
}

const SECOND: FolderStep = |old, new| append(old, new, "b");
const FOLDER: Format<FolderStep> =
    Format { name: "thing", steps: &[SECOND, |old, new| append(old, new, "c")] };

/// Folders by name, each with its version file and its text.
type Layout<'a> = [(&'a str, &'a str, &'a str)];

fn lay_out(layout: &Layout<'_>) -> TempDir {
    let root = tempdir().unwrap();
    for (name, version, text) in layout {
        let folder = root.path().join(name);
        fs::create_dir(&folder).unwrap();
        for (file, content) in [("FORMAT", version), ("text", text)] {
            if !content.is_empty() {
                fs::write(folder.join(file), content).unwrap();
            }
        }
    }
    root
}

#[track_caller]
fn assert_holds(root: &TempDir, layout: &Layout<'_>) {
    assert_eq!(fs::read_dir(root.path()).unwrap().count(), layout.len());
    for &(name, version, text) in layout {
        let read = |file| fs::read_to_string(root.path().join(name).join(file)).unwrap_or_default();
        assert_eq!((read("FORMAT").trim(), read("text").as_str()), (version, text));
    }
}

#[test]
fn an_upgrade_goes_on_from_every_state_that_a_crash_can_leave() {
    let (first, second) = (("s", "1", "a"), ("s", "2", "ab"));
    let states: [&Layout<'_>; 9] = [
        &[first],
        &[first, ("s.new", "", "")],
        &[first, ("s.new", "", "half")],
        &[first, ("s.new", "2", "ab")],
        &[("s.old", "1", "a"), ("s.new", "2", "ab")],
        &[second, ("s.old", "1", "a")],
        &[second, ("s.old", "", "a")],
        &[second],
        &[("s", "3", "abc")],
    ];
    for state in states {
        let root = lay_out(state);
        FOLDER.upgrade(&root.path().join("s")).unwrap();
        assert_holds(&root, &[("s", "3", "abc")]);
    }
}

#[test]
fn a_step_that_fails_or_dies_leaves_the_last_whole_version() {
    const FAILING: FolderStep =
        |old, new| append(old, new, "?").and(Err(io::ErrorKind::StorageFull.into()));
    const DYING: FolderStep = |old, new| append(old, new, "?").map(|()| panic!("killed"));
    let root = lay_out(&[("s", "1", "a")]);
    let path = root.path().join("s");
    let failed = Format { name: "thing", steps: &[SECOND, FAILING] }.upgrade(&path);
    assert!(matches!(failed, Err(Error::Io(_))));
    assert_holds(&root, &[("s", "2", "ab")]);
    catch_unwind(|| Format { name: "thing", steps: &[SECOND, DYING] }.upgrade(&path)).unwrap_err();
    assert_holds(&root, &[("s", "2", "ab"), ("s.new", "", "ab?")]);
    FOLDER.upgrade(&path).unwrap();
    assert_holds(&root, &[("s", "3", "abc")]);
}

#[test]
fn a_newer_or_unversioned_folder_is_refused_untouched() {
    let states: [(&Layout<'_>, &str); 5] = [
        (&[("s", "4", "x"), ("s.old", "3", "abc")], "has format 4"),
        (&[("s.old", "3", "abc"), ("s.new", "4", "x")], "has format 4"),
        (&[("s", "", "x")], "no valid format version"),
        (&[("s", "0", "x")], "no valid format version"),
        (&[("s", "one", "x")], "no valid format version"),
    ];
    for (state, cause) in states {
        let root = lay_out(state);
        let error = FOLDER.upgrade(&root.path().join("s")).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert_holds(&root, state);
    }
}

#[test]
fn a_file_takes_only_the_steps_after_its_version() {
    const FILE: Format<FileStep> = Format {
        name: "thing",
        steps: &[|bytes| Ok([bytes, b"b"].concat()), |bytes| Ok([bytes, b"c"].concat())],
    };
    for (version, text) in [(1, "a"), (2, "ab"), (3, "abc")] {
        assert_eq!(*FILE.upgrade(version, text.as_bytes()).unwrap(), *b"abc");
    }
    assert!(matches!(FILE.upgrade(4, b""), Err(Error::Newer { found: 4, current: 3, .. })));
    assert!(matches!(FILE.upgrade(0, b""), Err(Error::Unversioned { .. })));
}
