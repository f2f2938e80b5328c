//! The `mra` binary, run as a user runs it.

use std::path::Path;
use std::process::{Command, Stdio};

/// The exit status, standard output and standard error of a run in `folder`.
fn mra(folder: &Path, arguments: &[&str]) -> (Option<i32>, String, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_mra")).current_dir(folder).arg("-q").args(arguments).output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn the_readmes_command_prints_the_readmes_table() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let (status, table, _) = mra(&root, &["-f", "docs/examples/flights.sql"]);
    assert_eq!(status, Some(0));
    assert!(
        table.contains("(rest)") && std::fs::read_to_string(root.join("README.md")).unwrap().contains(table.trim()),
        "{table}"
    );
}

#[test]
fn a_command_takes_several_statements_and_a_file_by_its_path() {
    let folder = tempfile::tempdir().unwrap();
    let sql = "-- A comment is not a flag.\nCOPY (SELECT value % 2 AS k FROM range(5)) TO 't.parquet'; \
               SELECT _region, n FROM crawl('t.parquet', [[k]], aggregations => {n: count(*)}) ORDER BY k";
    let (status, output, _) = mra(folder.path(), &["--format", "csv", "-c", sql]);
    assert_eq!((status, output.as_str()), (Some(0), "count\n5\n_region,n\nk=0,3\nk=1,2\n"));
}

#[test]
fn a_failed_statement_ends_the_run_with_status_1() {
    let folder = tempfile::tempdir().unwrap();
    let sql = "SELECT 1 AS first;\nSELECT * FROM crawl(missing, [[k]]);\nSELECT 2 AS second;\n";
    std::fs::write(folder.path().join("script.sql"), format!("\u{feff}#!/usr/bin/env mra\n{sql}")).unwrap();
    for arguments in [["-c", sql], ["-f", "script.sql"]] {
        let (status, output, error) = mra(folder.path(), &arguments);
        assert_eq!(status, Some(1));
        assert!(output.contains("first") && !output.contains("second"), "{output}");
        assert!(error.contains("crawl: input") && error.contains("missing"), "{error}");
    }
    let (status, _, error) = mra(folder.path(), &["-f", "absent.sql"]);
    assert!(status == Some(1) && error.contains("cannot read absent.sql"), "{error}");
}

#[test]
fn an_included_script_runs_as_a_file_does() {
    let folder = tempfile::tempdir().unwrap();
    let scripts = [
        ("two  spaces.sql", "SELECT * FROM range(20000);"),
        ("bad.sql", "\nSELECT nothing;"),
        ("loop.sql", "\\i loop.sql"),
    ];
    scripts.iter().for_each(|(name, sql)| std::fs::write(folder.path().join(name), sql).unwrap());
    let include = |name: &str| mra(folder.path(), &["--format", "csv", "-c", &format!("\\i {name}")]);
    assert_eq!(include("two  spaces.sql").1.lines().count(), 20_001);
    for (name, cause) in [("bad.sql", "2 | SELECT nothing"), ("absent.sql", "cannot read"), ("loop.sql", "limit of 16")]
    {
        let (status, _, error) = include(name);
        assert!(status == Some(1) && error.contains(cause), "{error}");
    }
}

#[test]
fn deep_queries_are_answered_up_to_the_limits() {
    let folder = tempfile::tempdir().unwrap();
    let run = |sql: String| {
        std::fs::write(folder.path().join("deep.sql"), sql).unwrap();
        mra(folder.path(), &["--format", "csv", "-f", "deep.sql"])
    };
    let sum = |terms: usize| format!("SELECT {} AS total", vec!["1"; terms].join(" + "));
    assert_eq!(run(sum(1500)).1, "total\n1500\n");
    let (status, _, error) = run(sum(100_000));
    assert!(status == Some(1) && error.contains("limit of 5000"), "{error}");
    let nested = (0..32).fold("SELECT 1 AS k".to_owned(), |inner, _| format!("SELECT k FROM crawl(({inner}), [[k]])"));
    assert_eq!(run(nested).1, "k\n1\n");
}

#[test]
fn help_on_a_transformation_is_its_section_of_the_reference() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let (status, page, _) = mra(&root, &["-c", "\\h Anomalies"]);
    assert!(status == Some(0) && page.starts_with("## anomalies") && page.contains("alpha"), "{page}");
    assert!(std::fs::read_to_string(root.join("docs/transformations.md")).unwrap().contains(&page));
}

#[test]
fn only_a_table_is_cut_short() {
    let folder = tempfile::tempdir().unwrap();
    let lines = |format| {
        mra(folder.path(), &["--format", format, "-b", "7", "-c", "SELECT * FROM range(100)"]).1.lines().count()
    };
    assert_eq!([lines("csv"), lines("tsv"), lines("nd-json")], [101, 101, 100]);
    assert!(lines("table") < 50);
}

#[test]
fn help_lists_the_functions_and_version_names_datafusion() {
    let (_, list, _) = mra(Path::new("."), &["-c", "\\h"]);
    assert!(
        ["  crawl ", "  root_causes ", "  sparkline ", "  anomalies "].iter().all(|name| list.contains(name)),
        "{list}"
    );
    assert!(mra(Path::new("."), &["--version"]).1.contains(datafusion::DATAFUSION_VERSION));
}

#[test]
fn errors_underline_their_place() {
    let cases = [
        ("SELECT 1;\nSELECT * FROM crawl((SELECT 1 AS 名), cube(名, devise))", "2 | ", "devise"),
        ("SELECT * FROM crawl(t,\n  predicates => [n >= 1, n > * 2])", "2 | ", "*"),
        ("SELECT * FROM crawl(t, predicats => [])", "1 | ", "predicats"),
        ("SELECT nothing FROM range(1)", "1 | ", "nothing"),
    ];
    for (sql, number, place) in cases {
        let (_, _, error) = mra(Path::new("."), &["-c", sql]);
        let [.., line, carets] = error.lines().collect::<Vec<_>>()[..] else { panic!("{error}") };
        let column = unicode_width::UnicodeWidthStr::width(&line[..line.rfind(place).unwrap()]);
        assert!(line.starts_with(number), "{error}");
        assert_eq!((carets.find('^'), carets.matches('^').count()), (Some(column), place.len()), "{error}");
    }
}

#[test]
fn a_report_has_each_query_as_typed_and_the_error_that_ended_the_run() {
    let folder = tempfile::tempdir().unwrap();
    let sql = "CREATE TABLE t AS VALUES ('a;<b>'); -- Which one?\nselect column1 FROM t; SELECT * FROM missing";
    assert_eq!(mra(folder.path(), &["--report", "page.html", "-c", sql]).0, Some(1));
    let page = std::fs::read_to_string(folder.path().join("page.html")).unwrap();
    assert!(
        ["Which one?", "select column1 FROM t", "a;&lt;b&gt;", "not found"].iter().all(|text| page.contains(text)),
        "{page}"
    );
    let (status, output, error) = mra(folder.path(), &["--report", "absent/page.html", "-c", "SELECT 1"]);
    assert!(status == Some(1) && output.is_empty() && error.contains("cannot write"), "{error}");
}

#[test]
fn safe_csv_keeps_text_from_being_a_formula() {
    let folder = tempfile::tempdir().unwrap();
    let query = r#"SELECT * FROM (VALUES ('=1+1', -2), ('@x', 1), ('a=b', 0)) AS t(k, "-n") ORDER BY 2"#;
    let (script, safe) = (format!("{query}; COPY ({query}) TO 'out.csv'"), "k,'-n\n'=1+1,-2\na=b,0\n'@x,1\n");
    assert!(mra(folder.path(), &["--safe-csv", "--format", "csv", "-c", &script]).1.starts_with(safe));
    assert_eq!(std::fs::read_to_string(folder.path().join("out.csv")).unwrap(), safe);
    assert!(mra(folder.path(), &["--format", "csv", "-c", query]).1.starts_with("k,-n\n=1+1"));
}

#[test]
fn help_has_an_example_for_functions_of_every_origin() {
    for name in ["crawl", "mix_rate", "read_csv", "date_diff", "sum", "date_trunc"] {
        let page = mra(Path::new("."), &["-c", &format!("\\h {name}")]).1;
        assert!(page.split_once("```sql").is_some_and(|(_, example)| example.contains(name)), "{name}: {page}");
    }
}

#[test]
fn rows_are_printed_as_they_come() {
    // The result is far over the limit, and the last row fails.
    let sql = "SELECT value, 1 / (value - 999999) AS x FROM range(1000000)";
    for (format, start) in
        [("csv", "value,x\n0,0\n1,0\n"), ("json", r#"[{"value":0,"x":0},{"#), ("nd-json", "{\"value\":0,\"x\":0}\n{")]
    {
        let one_thread = "SET datafusion.execution.target_partitions = 1";
        let (status, output, error) =
            mra(Path::new("."), &["--memory-limit", "2M", "--format", format, "-c", one_thread, sql]);
        assert!(status == Some(1) && error.contains("Divide by zero"), "{error}");
        assert!(output.starts_with(start) && output.contains("990000"));
    }
    let (_, output, _) = mra(Path::new("."), &["--format", "json", "-b", "2", "-c", "SELECT * FROM range(3)"]);
    assert_eq!(output, "[{\"value\":0},{\"value\":1},{\"value\":2}]\n");
    let (status, output, _) =
        mra(Path::new("."), &["--format", "csv", "-b", "2", "-c", "SELECT 1 / (value - 99) FROM range(100)"]);
    assert_eq!((status, output.as_str()), (Some(1), ""));
}

/// A limit on a file's size stands in for a full disk.
#[cfg(target_os = "linux")]
#[test]
fn a_write_that_the_system_refuses_gives_its_reason() {
    let folder = tempfile::tempdir().unwrap();
    let rows = |count: usize| format!("SELECT value AS a, value * 7919 % 100003 AS b FROM range({count})");
    let mut statements = vec![format!("SELECT count(*) FROM crawl(({}), cube(a, b))", rows(3_000_000))];
    for format in ["csv", "json", "parquet", "arrow"] {
        // With a small buffer, the file is uploaded in parts.
        let copy = format!("COPY ({}) TO 'out.{format}'", rows(100_000));
        statements.extend([format!("SET datafusion.execution.objectstore_writer_buffer_size = 9000; {copy}"), copy]);
    }
    for sql in statements {
        let script = r#"trap '' XFSZ; ulimit -f 16; exec "$0" -q --memory-limit 40M -c "$1""#;
        let mut shell = Command::new("sh");
        shell.current_dir(folder.path()).env("TMPDIR", folder.path());
        let error = shell.args(["-c", script, env!("CARGO_BIN_EXE_mra"), &sql]).output().unwrap().stderr;
        let error = String::from_utf8(error).unwrap();
        assert!(error.contains("File too large") && !error.contains("Internal"), "{sql}: {error}");
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0, "{sql}");
    }
    let mut shell = Command::new(env!("CARGO_BIN_EXE_mra"));
    shell.args(["-q", "--format", "csv", "-c", "SELECT 1"]).stdout(std::fs::File::create("/dev/full").unwrap());
    assert!(String::from_utf8(shell.output().unwrap().stderr).unwrap().contains("No space left"));
}

#[test]
fn a_reader_that_has_enough_ends_the_run_in_silence() {
    let mut shell = Command::new(env!("CARGO_BIN_EXE_mra"));
    shell.args(["-q", "--format", "csv", "-c", "SELECT * FROM range(1000000000000)"]);
    let mut running = shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(running.stdout.take());
    let output = running.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(141), &[][..]));
}

#[test]
fn a_parameter_is_a_value_and_never_sql() {
    let given = ["n=5", "share=0.50", "flag=true", "code=007", "text=x'; DROP TABLE t; --=", "unused=1"];
    let sql = "SELECT $n + 1 AS n, $share * 3 AS share, NOT $flag AS flag, $code AS code, $text AS text";
    let arguments =
        Vec::from_iter(given.into_iter().flat_map(|own| ["--param", own]).chain(["--format", "csv", "-c", sql]));
    assert_eq!(mra(Path::new("."), &arguments).1, "n,share,flag,code,text\n6,1.5,false,007,x'; DROP TABLE t; --=\n");
    let (status, _, error) = mra(Path::new("."), &["--param", "day", "-c", "SELECT 1"]);
    assert!(status == Some(2) && error.contains("as in day=2025-03-01"), "{error}");
}

#[test]
fn a_run_past_its_timeout_ends_with_status_124() {
    let endless = "SELECT sum(value % 7) FROM range(1000000000000000)";
    let (status, _, error) = mra(Path::new("."), &["--timeout", "0.2s", "-c", endless]);
    assert!(status == Some(124) && error.contains("longer than --timeout allows"), "{status:?}: {error}");
    assert_eq!(mra(Path::new("."), &["--timeout", "1h", "-c", "SELECT 1"]).0, Some(0));
    assert_eq!(mra(Path::new("."), &["--timeout", "soon", "-c", "SELECT 1"]).0, Some(2));
}
