//! CSV files in the `mra` binary.

use std::process::Command;

/// What `sql` prints, or its error, in a folder that has these files.
fn run(files: &[(&str, &[u8])], sql: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
    let mut command = Command::new(env!("CARGO_BIN_EXE_mra"));
    let output = command.current_dir(&folder).args(["-q", "--format", "csv", "-c", sql]).output().unwrap();
    String::from_utf8(if output.status.success() { output.stdout } else { output.stderr }).unwrap()
}

const GERMAN: &[u8] =
    b"Bericht\r\n\r\nDay; Device;COST \r\n13.01.2025;\xc9t\xe9;1.000,50\r\n14.01.2025;\xc9t\xe9;NA\r\n;;\r\n";

#[test]
fn a_path_and_a_call_are_inputs_of_crawl() {
    for input in ["'a.txt'", "read_csv('a.txt', decimal => ',', null => ['NA'])"] {
        let sql = format!(
            "SELECT device, spent, last FROM crawl({input}, [[device]], aggregations => {{spent: sum(cost), last: max(day)}})"
        );
        assert_eq!(run(&[("a.txt", GERMAN)], &sql), "device,spent,last\nÉté,1000.5,2025-01-14\n");
    }
    assert!(run(&[("a.csv", GERMAN)], "DESCRIBE 'a.csv'").contains("Day,Date32,YES\nDevice,Utf8,YES\nCOST,Float64"));
}

#[test]
fn a_clean_file_goes_to_datafusions_reader_and_reads_the_same() {
    let clean = "zip,n,x,ok,d,t,z\n007,-1,1e3,TRUE,2025-01-02,2025-01-02 03:04:05.5,2025-01-02T03:04:05Z\n\"\",,.5,,,2025-01-03,\n";
    let marked = format!("\u{feff}{clean}");
    let files = [("clean.csv", clean.as_bytes()), ("marked.csv", marked.as_bytes())];
    assert!(run(&files, "EXPLAIN SELECT * FROM 'clean.csv'").contains("DataSourceExec"));
    assert!(run(&files, "EXPLAIN SELECT * FROM 'marked.csv'").contains("StreamingTableExec"));
    assert_eq!(run(&files, "SELECT * FROM 'clean.csv'"), run(&files, "SELECT * FROM 'marked.csv'"));
    assert_eq!(run(&files, "SELECT count(*) AS n FROM 'marked.csv'"), "n\n2\n");
}

#[test]
fn an_ambiguous_date_names_the_option_that_settles_it() {
    let files = [("a.csv", &b"d,n\n01/02/2025,1\n"[..])];
    let error = run(&files, "SELECT * FROM 'a.csv'");
    assert!(error.contains("date_format => '%d/%m/%Y'") && error.contains("read_csv('a.csv'"), "{error}");
    assert_eq!(run(&files, "SELECT t.d FROM read_csv('a.csv', date_format => '%d/%m/%Y') t"), "d\n2025-02-01\n");
    assert_eq!(run(&files, "SELECT d FROM read_csv('a.csv', types => {d: 'text'})"), "d\n01/02/2025\n");
    assert!(run(&files, "SELECT * FROM read_csv('a.csv', sep => ';')").contains("the options are delimiter"));
}

#[test]
fn globs_and_suggestions_still_work() {
    let files = [("a.csv", &b"n\n1\n"[..]), ("b.csv", b"n\n2\n")];
    assert_eq!(run(&files, "SELECT sum(n) AS n FROM '*.csv'"), "n\n3\n");
    assert!(run(&files, "SELECT * FROM crawll('a.csv')").contains("did you mean crawl?"));
}
