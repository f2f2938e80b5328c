//! `mra worker` and `mra --workers`, as processes.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};

const CRAWL: &str = "SELECT count(*) AS found FROM crawl('t.parquet', cube(a, b), aggregations => {n: count(*)});\n";

fn mra(folder: &Path, token: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mra"));
    command.current_dir(folder).env("MRA_TOKEN", token).env("HOME", folder);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Ends with the test, whatever becomes of that.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Reads up to and including the first line that has `text`.
fn line_with(from: &mut impl Read, text: &str) -> String {
    let mut lines = BufReader::with_capacity(1, from).lines().map(Result::unwrap);
    lines.find(|line| line.contains(text)).unwrap_or_else(|| panic!("no line has {text}"))
}

/// A worker and its URL.
fn worker(folder: &Path, address: &str, token: &str) -> (Running, String) {
    let mut worker =
        Running(mra(folder, token).args(["worker", "--threads", "1", "--listen", address]).spawn().unwrap());
    let url = line_with(worker.0.stdout.as_mut().unwrap(), "Listening on ").replace("Listening on ", "");
    (worker, url)
}

/// A folder with `t.parquet`, which is just large enough to be distributed.
fn folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let sql = "COPY (SELECT value AS id, value % 3 AS a, value % 5 AS b FROM range(1000001)) TO 't.parquet' OPTIONS (max_row_group_size 100000)";
    assert!(mra(folder.path(), "").args(["-c", sql]).output().unwrap().status.success());
    folder
}

#[test]
fn the_shell_uses_workers_that_share_its_token() {
    let folder = folder();
    let workers = [(); 2].map(|()| worker(folder.path(), "127.0.0.1:0", "sesame"));
    let (urls, sql) = (format!("{},{}", workers[0].1, workers[1].1), format!("{CRAWL} EXPLAIN {CRAWL}"));
    let run = |token| {
        mra(folder.path(), token).args(["-q", "--format", "csv", "--workers", &urls, "-c", &sql]).output().unwrap()
    };
    let output = String::from_utf8(run("sesame").stdout).unwrap();
    assert!(output.starts_with("found\n23\n") && output.contains("DistributedExec"), "{output}");
    let refused = run("");
    assert!(refused.status.code() == Some(1) && String::from_utf8(refused.stderr).unwrap().contains("MRA_TOKEN"));
}

#[test]
fn a_worker_without_a_token_stays_on_loopback() {
    let output = mra(Path::new("."), "").args(["worker", "--listen", "0.0.0.0:0"]).output().unwrap();
    assert!(output.status.code() == Some(1) && String::from_utf8(output.stderr).unwrap().contains("MRA_TOKEN"));
}

#[test]
fn a_worker_that_is_killed_after_the_first_row_fails_its_query_and_not_the_next() {
    let folder = folder();
    let [(_first, one), (second, two)] = [(); 2].map(|()| worker(folder.path(), "127.0.0.1:0", ""));
    let shell = mra(folder.path(), "").args(["-q", "--format", "csv", "--workers", &format!("{one},{two}")]).spawn();
    let mut shell = Running(shell.unwrap());
    let mut input = shell.0.stdin.take().unwrap();
    // It would take hours, and its first rows show that it is under way.
    let columns = Vec::from_iter((1..40).map(|factor| format!("id % {} AS c{factor}", factor + 1))).join(", ");
    let endless = format!(
        "SET mra.max_regions = 1000000000000;
         SELECT _degree FROM crawl((SELECT {columns} FROM 't.parquet' WHERE id % 5000 = 0), cube(*), aggregations => {{n: count(*)}});\n"
    );
    input.write_all(endless.as_bytes()).unwrap();
    let mut output = shell.0.stdout.take().unwrap();
    line_with(&mut output, "_degree");
    let next = std::thread::spawn(move || {
        BufReader::new(output).lines().map(Result::unwrap).skip_while(|line| line != "found").nth(1)
    });
    drop(second);
    assert!(line_with(shell.0.stderr.as_mut().unwrap(), "the worker at").contains(&two));
    let _again = worker(folder.path(), &two["http://".len()..], "");
    input.write_all(CRAWL.as_bytes()).unwrap();
    assert_eq!(next.join().unwrap().unwrap(), "23");
}

#[test]
fn files_whose_form_was_detected_are_read_by_the_workers() {
    let folder = tempfile::tempdir().unwrap();
    let rows: String =
        (0..300).map(|row| format!("{:02}.01.2025;{};{row},5\n", 13 + row % 7, ["é", "b"][row % 2])).collect();
    std::fs::write(folder.path().join("a.csv"), format!("\u{feff}Day;Shop;Cost\n{rows};Total;45000\n")).unwrap();
    std::fs::write(folder.path().join("b.jsonl"), r#"{"day": "2024-01-01", "shop": "b", "cost": 1}"#).unwrap();
    let workers = [(); 2].map(|()| worker(folder.path(), "127.0.0.1:0", ""));
    let query =
        "SELECT shop, y, s FROM crawl('*.*', [[shop]], aggregations => {y: min(year(day)), s: sum(cost)}) ORDER BY s;";
    let sql = format!("SET cluster.rows_per_task = 100; {query} EXPLAIN FORMAT indent {query}");
    let urls = format!("{},{}", workers[0].1, workers[1].1);
    let output =
        mra(folder.path(), "").args(["-q", "--format", "csv", "--workers", &urls, "-c", &sql]).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(
        printed.starts_with("shop,y,s\né,2025,22425.0\nb,2024,22576.0\n") && printed.contains("DistributedLeafExec"),
        "{printed}"
    );
}

#[test]
fn sqllogictest_files_run_on_workers() {
    let folder = folder();
    let workers = [(); 2].map(|()| worker(folder.path(), "127.0.0.1:0", ""));
    let (urls, file) = (format!("{},{}", workers[0].1, workers[1].1), folder.path().join("a.slt"));
    let records = format!("query I\n{CRAWL}----\n23\n\nquery TT\nEXPLAIN {CRAWL}");
    std::fs::write(&file, &records).unwrap();
    let complete = || mra(folder.path(), "").args(["test", "--complete", "--workers", &urls, "."]).output().unwrap();
    assert!(complete().status.success());
    let completed = std::fs::read_to_string(&file).unwrap();
    assert!(completed.starts_with(&records) && completed.contains("DistributedExec"), "{completed}");
    // Their absence is no result to record.
    drop(workers);
    assert_eq!((complete().status.code(), std::fs::read_to_string(&file).unwrap()), (Some(1), completed));
}
