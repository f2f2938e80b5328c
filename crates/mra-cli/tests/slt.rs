//! `mra test`, and through it the statements that the engine runs in its own way.

use std::path::Path;
use std::process::Command;

/// The exit status and all the output of `mra test` in `folder`.
fn test(folder: &Path, arguments: &[&str]) -> (Option<i32>, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_mra")).current_dir(folder).arg("test").args(arguments).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn folder_with(files: &[(&str, &[u8])]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        std::fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.path().join(name), content).unwrap();
    }
    folder
}

#[test]
fn the_engines_own_files_pass() {
    let (status, output) = test(Path::new(env!("CARGO_MANIFEST_DIR")), &["tests/slt"]);
    assert!(status == Some(0) && output.contains("changes.slt: ok"), "{output}");
}

#[test]
fn each_file_has_its_own_session_and_a_failure_stops_no_other() {
    let file = |sum: u32| {
        format!("statement ok\nCREATE TABLE t AS SELECT * FROM 'v.csv'\n\nquery I\nSELECT sum(v) FROM t\n----\n{sum}\n")
    };
    let (wrong, right) = (file(4), file(3));
    let folder = folder_with(&[("v.csv", b"V\n1\n2\n"), ("a.slt", wrong.as_bytes()), ("more/b.slt", right.as_bytes())]);
    let (status, output) = test(folder.path(), &["."]);
    let said = ["a.slt: FAILED", "a.slt:4", "-   4", "+   3", "b.slt: ok", "1 of 2 files failed"];
    assert!(status == Some(1) && said.iter().all(|text| output.contains(text)), "{output}");
    assert_eq!(test(folder.path(), &["more/b.slt"]).0, Some(0));
}

#[test]
fn a_completed_file_has_its_results_and_passes() {
    let sql = "# Kept.\nquery\nSELECT 1, 1 / 3.0, '', NULL, 'two' || chr(10) || 'lines'\n";
    let folder = folder_with(&[("a.slt", sql.as_bytes()), ("empty.slt", b"")]);
    assert_eq!(test(folder.path(), &["--complete", "."]).0, Some(0));
    let completed = std::fs::read_to_string(folder.path().join("a.slt")).unwrap();
    assert_eq!(completed, sql.replace("query", "query IRTTT") + "----\n1 0.333333333 (empty) NULL two\\nlines\n");
    assert_eq!(test(folder.path(), &["."]).0, Some(0));
}

#[test]
fn what_cannot_be_run_does_not_pass() {
    let folder =
        folder_with(&[("none/a.sql", b""), ("latin.slt", b"# caf\xe9\n"), ("typo.slt", b"statment ok\nSELECT 1\n")]);
    for (path, cause) in
        [("none", "no .slt file"), ("absent", "cannot read"), ("latin.slt", "UTF-8"), ("typo.slt", "typo.slt:1")]
    {
        let (status, output) = test(folder.path(), &[path]);
        assert!(status == Some(1) && output.contains(cause) && !output.contains("panicked"), "{output}");
    }
}
