//! Files in the `mra` binary.

use std::io::{Cursor, Write};
use std::path::Path;
use std::process::Command;

use rand::prelude::*;

/// What `sql` prints, and its notices or its error, in a folder that has these files.
fn output(files: &[(&str, &[u8])], sql: &str) -> (Option<String>, String) {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
    output_in(folder.path(), sql)
}

fn output_in(folder: &Path, sql: &str) -> (Option<String>, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mra"));
    let output = command.current_dir(folder).args(["-q", "--format", "csv", "-c", sql]).output().unwrap();
    let [printed, said] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.success().then_some(printed), said)
}

/// What `sql` prints, or else its error.
fn run(files: &[(&str, &[u8])], sql: &str) -> String {
    let (printed, said) = output(files, sql);
    printed.unwrap_or(said)
}

fn zipped(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// A workbook of two sheets, of which the first has these rows from `top` down. What is no number is text.
fn workbook(top: usize, rows: &[Vec<String>]) -> Vec<u8> {
    let cell = |text: &String| match text.parse::<f64>() {
        Ok(number) if number.to_string() == *text => format!("<c><v>{text}</v></c>"),
        _ => format!("<c t='inlineStr'><is><t>{}</t></is></c>", text.replace('&', "&amp;").replace('<', "&lt;")),
    };
    let sheet = |top: usize, rows: &[Vec<String>]| {
        let rows = rows
            .iter()
            .zip(top..)
            .map(|(row, at)| format!("<row r='{at}'>{}</row>", String::from_iter(row.iter().map(cell))));
        format!("<worksheet><sheetData>{}</sheetData></worksheet>", String::from_iter(rows))
    };
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |id: &str, role: &str, target: &str| {
        format!("<Relationship Id='{id}' Type='{kind}/{role}' Target='{target}'/>")
    };
    let sheets = "<sheet name='Sales' sheetId='1' r:id='a'/><sheet name='Notes' sheetId='2' r:id='b'/>";
    zipped(&[
        ("[Content_Types].xml", b"<Types/>"),
        (
            "_rels/.rels",
            format!("<Relationships>{}</Relationships>", link("w", "officeDocument", "xl/workbook.xml")).as_bytes(),
        ),
        ("xl/workbook.xml", format!("<workbook xmlns:r='{kind}'><sheets>{sheets}</sheets></workbook>").as_bytes()),
        (
            "xl/_rels/workbook.xml.rels",
            format!(
                "<Relationships>{}{}</Relationships>",
                link("a", "worksheet", "worksheets/a.xml"),
                link("b", "worksheet", "worksheets/b.xml")
            )
            .as_bytes(),
        ),
        ("xl/worksheets/a.xml", sheet(top, rows).as_bytes()),
        ("xl/worksheets/b.xml", sheet(1, &[vec!["note".into()], vec!["none".into()]]).as_bytes()),
    ])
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
fn a_clean_file_reads_as_datafusions_own_reader_has_it() {
    let clean = "zip,n,x,ok,d,t,z\n007,-1,1e3,TRUE,2025-01-02,2025-01-02 03:04:05.5,2025-01-02T03:04:05\n\"\",,.5,,,2025-01-03,\n";
    let marked = format!("\u{feff}{clean}");
    let files = [("clean.csv", clean.as_bytes()), ("marked.csv", marked.as_bytes())];
    let own = "CREATE EXTERNAL TABLE t (zip TEXT, n BIGINT, x DOUBLE, ok BOOLEAN, d DATE, t TIMESTAMP, z TIMESTAMP) STORED AS CSV LOCATION 'clean.csv'";
    for name in ["clean.csv", "marked.csv"] {
        assert_eq!(run(&files, &format!("SELECT * FROM '{name}'")), run(&files, &format!("{own}; SELECT * FROM t")));
    }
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

/// One file of a table, in a random format and dialect, with its columns in a random order.
fn saved(random: &mut StdRng, rows: &[[String; 4]]) -> (&'static str, Vec<u8>) {
    let mut order = [0, 1, 2, 3];
    order.shuffle(random);
    let (format, is_german) = (random.random_range(0..7), random.random_bool(0.4));
    let mut names = ["id", "day", "name", "cost"].map(String::from);
    if format == 0 {
        let value = |at: usize, text: &String| if at.is_multiple_of(3) { text.clone() } else { format!("{text:?}") };
        let object = |row: &[String; 4]| {
            format!("{{{}}}", order.map(|at| format!("{:?}: {}", names[at], value(at, &row[at]))).join(", "))
        };
        let objects = Vec::from_iter(rows.iter().map(object));
        return if random.random() {
            ("jsonl", objects.join("\n").into())
        } else {
            ("json", format!("[{}]", objects.join(",\n")).into())
        };
    }
    names[2] = ["name", "Name"].choose(random).unwrap().to_string();
    let total =
        format!("{}", (100.0 * rows.iter().map(|row| row[3].parse::<f64>().unwrap()).sum::<f64>()).round() / 100.0);
    let total =
        (rows.len() > 2 && random.random_bool(0.4)).then(|| [String::new(), String::new(), "Total".into(), total]);
    let mut table = Vec::from_iter([&names].into_iter().chain(rows).chain(&total).cloned());
    if format == 1 {
        return (
            "xlsx",
            workbook(
                random.random_range(1..4),
                &Vec::from_iter(table.iter().map(|row| order.map(|at| row[at].clone()).into())),
            ),
        );
    }
    for row in table.iter_mut().skip(1).filter(|_| is_german) {
        (row[1], row[3]) = (Vec::from_iter(row[1].rsplit('-')).join("."), row[3].replace('.', ","));
    }
    let (delimiter, end) = (*[",", ";", "\t", "|"].choose(random).unwrap(), *["\n", "\r\n"].choose(random).unwrap());
    let quoted = |text: &String| {
        if text.contains([',', ';', '"', '\n']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text.clone() }
    };
    let lines = table.iter().map(|row| order.map(|at| quoted(&row[at])).join(delimiter) + end);
    let text = ["", "\u{feff}", "Report\n\n"].choose(random).unwrap().to_string() + &String::from_iter(lines);
    match format {
        2 => ("CSV", text.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        3 => ("csv.zst", zstd::encode_all(text.as_bytes(), 1).unwrap()),
        4 => ("zip", zipped(&[("inner/part.csv", text.as_bytes()), ("__MACOSX/._part.csv", b"x")])),
        5 => {
            let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            packed.write_all(text.as_bytes()).unwrap();
            ("csv.gz", packed.finish().unwrap())
        }
        _ => ("csv", text.into()),
    }
}

#[test]
fn a_table_that_is_split_over_files_of_any_form_reads_the_same() {
    for seed in 0..40 {
        let random = &mut StdRng::seed_from_u64(seed);
        let row = |id: usize| {
            let name = *["Été", "NA", "a, b", "x;y", "say \"hi\"", "two\nlines", "007"].choose(random).unwrap();
            let (day, cents) =
                (random.random_range(13..29), random.random_range(-9000..90_000) * *[1, 100].choose(random).unwrap());
            [id.to_string(), format!("2024-02-{day}"), name.into(), (f64::from(cents) / 100.0).to_string()]
        };
        let rows = Vec::from_iter((1..=40).map(row));
        let (mut files, mut rest) =
            (vec![("data/_SUCCESS".to_owned(), Vec::new()), ("data/.a.csv.crc".into(), vec![1])], &rows[..]);
        while !rest.is_empty() {
            let part = rest.split_off(..random.random_range(3..20).min(rest.len())).unwrap();
            let (ending, bytes) = saved(random, part);
            files.push((format!("data/{}{}.{ending}", ["", "old/"].choose(random).unwrap(), files.len()), bytes));
        }
        let literal =
            |[id, day, name, cost]: &[String; 4]| format!("({id}, DATE '{day}', '{name}', CAST({cost} AS DOUBLE))");
        let clean =
            format!("(VALUES {}) AS t(id, day, name, cost)", Vec::from_iter(rows.iter().map(literal)).join(", "));
        let query = |table: &str| {
            format!("SELECT id + 0 AS a, day + 1 AS b, name AS c, cost * 2 AS d FROM {table} ORDER BY a;")
        };
        let files = Vec::from_iter(files.iter().map(|(name, bytes)| (&**name, &**bytes)));
        let printed = run(&files, &(query(["'data/'", "'data/**/*'"][seed as usize % 2]) + &query(&clean)));
        let (found, expected) = printed.split_at(printed.rfind("a,b,c,d").unwrap_or(0));
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn a_folder_leaves_nothing_out_in_silence() {
    let files = [
        ("d/y=2024/a.csv", &b"k,n\nx,1\n"[..]),
        ("d/y=2025/b.csv", b"n,more\n2.5,z\n"),
        ("d/y=2025/empty.csv", b""),
        ("d/chart.png", b"x"),
        ("d/_draft.csv", b"n\n9\n"),
    ];
    let (printed, said) = output(&files, "SELECT k, n, more, y + 1 AS y FROM 'd' ORDER BY n");
    assert_eq!(printed.unwrap(), "k,n,more,y\nx,1.0,,2025\n,2.5,z,2026\n");
    assert!(
        ["chart.png", "empty.csv", "_draft.csv", "NULL in its rows: more"].iter().all(|word| said.contains(word)),
        "{said}"
    );
    assert!(run(&files, "SELECT * FROM 'd/*.tsv'").contains("no file matches 'd/*.tsv'"));
    assert!(run(&[("export", b"n\n1\n")], "CREATE TABLE t AS SELECT * FROM 'export'").contains("write './export'"));
    assert_eq!(
        run(&[("export", b"n\n1\n")], "CREATE TABLE export AS SELECT * FROM './export'; SELECT * FROM export"),
        "n\n1\n"
    );
    assert!(run(&[], "SELECT * FROM 'sale.csv'").contains("no such file"));
    let archive = zipped(&[("Queries.csv", b"n\n1\n"), ("Pages.csv", b"n\n2\n")]);
    assert_eq!(run(&[("a.zip", &archive)], "SELECT * FROM 'a.zip/Pages.csv'"), "n\n2\n");
    // The second file shows the order of the first one's dates.
    let months = [("a.csv", &b"d\n01/02/2025\n"[..]), ("b.csv", b"d\n13/03/2025\n")];
    assert_eq!(run(&months, "SELECT min(d) AS d FROM read_csv('*.csv')"), "d\n2025-02-01\n");
}

#[test]
fn columnar_files_are_matched_by_name_and_widened() {
    let folder = tempfile::tempdir().unwrap();
    let run = |sql: &str| Some(output_in(folder.path(), sql)).map(|(printed, said)| printed.unwrap_or(said)).unwrap();
    run("COPY (SELECT CAST(1 AS INT) AS n, 'a' AS k) TO 'd/m=01/a.parquet'; COPY (SELECT 'b' AS k, 2.5 AS n) TO 'd/m=12/b.parquet';
         COPY (SELECT 4 AS n) TO 'd/m=12/c.feather' STORED AS ARROW; COPY (SELECT 8 AS n) TO 'd/m=02/d.csv'");
    assert_eq!(run("SELECT k, n, m FROM 'd/' ORDER BY n"), "k,n,m\na,1.0,1\nb,2.5,12\n,4.0,12\n,8.0,2\n");
    assert_eq!(run("SELECT count(*) AS c, max(m) AS m FROM 'd/*.parquet' WHERE m < 5"), "c,m\n1,1\n");
    std::fs::rename(folder.path().join("d/m=01/a.parquet"), folder.path().join("a [1].PARQUET")).unwrap();
    assert_eq!(run("SELECT n FROM 'a [1].PARQUET'"), "n\n1\n");
    // A view follows its files, but keeps its types.
    let view = "COPY (SELECT 1 AS n) TO 'v/a.csv'; CREATE VIEW v AS SELECT * FROM 'v/'; COPY (SELECT {} AS n) TO 'v/b.csv'; SELECT sum(n) AS s FROM v";
    assert!(run(&view.replace("{}", "2")).ends_with("s\n3\n"));
    assert!(run(&view.replace("{}", "2.5")).contains("'v/' has changed"));
}

#[test]
fn a_workbook_has_sheets_and_ranges() {
    let rows = [
        &["Sales by shop"][..],
        &[],
        &["Shop", "Units", "Cost"],
        &["a", "1", "#DIV/0!"],
        &["b", "2", "5"],
        &["Total", "3", "5"],
    ];
    let book = workbook(2, &rows.map(|row| row.iter().map(|text| text.to_string()).collect()));
    let files = [("a.xlsx", &book[..]), ("b.xlsx", &book[..book.len() / 2])];
    let (printed, said) = output(&files, "SELECT * FROM 'a.xlsx'");
    assert_eq!(printed.unwrap(), "Shop,Units,Cost\na,1,\nb,2,5\n");
    assert!(
        ["and not 'Notes'", "of totals (line 7)", "'#DIV/0!' on line 5"].iter().all(|words| said.contains(words)),
        "{said}"
    );
    assert_eq!(run(&files, "SELECT * FROM read_xlsx('a.xlsx', range => 'B4:B', totals => 'keep')"), "Units\n1\n2\n3\n");
    assert_eq!(
        run(&files, "SELECT * FROM read_xlsx('a.xlsx', sheet => 2)"),
        run(&files, "SELECT * FROM read_xlsx('a.xlsx', sheet => 'notes')")
    );
    assert!(run(&files, "SELECT * FROM read_xlsx('a.xlsx', sheet => 3)").contains("the sheets are 'Sales', 'Notes'"));
    assert!(run(&files, "SELECT * FROM 'b.xlsx'").contains("cannot read 'b.xlsx'"));
}

#[test]
fn a_workbook_that_would_fill_the_memory_is_refused() {
    let mut book = workbook(1, &[vec!["a".into()]]);
    let entry = book.windows(4).rposition(|bytes| bytes == b"PK\x01\x02").unwrap();
    // The size that the last member claims to unpack to.
    book[entry + 24..entry + 28].copy_from_slice(&(3_u32 << 30).to_le_bytes());
    assert!(run(&[("a.xlsx", &book)], "SELECT * FROM 'a.xlsx'").contains("the limit of 1024 MiB"));
}

#[test]
fn the_word_that_makes_a_column_text_is_named() {
    let text = format!("k,Sales\n{}b,pending\n", "a,9\n".repeat(50));
    for query in [
        "SELECT sum(sales) FROM 'a.csv'",
        "SELECT * FROM crawl('a.csv', [[k]], aggregations => {s: avg(sales)})",
        "SELECT * FROM 'a.csv' WHERE sales + 1 > 2",
    ] {
        let said = run(&[("a.csv", text.as_bytes())], query);
        let error = &said[said.find("Error").unwrap()..];
        assert!(error.contains("'pending' on line 52") && !error.contains("Internal"), "{said}");
    }
}

#[test]
fn only_prose_and_markers_are_skipped_in_silence() {
    let files = [
        ("d/a.csv", &b"n\n1\n"[..]),
        ("d/Licence.csv", b"n\n2\n"),
        ("d/license/b.csv", b"n\n4\n"),
        ("d/LICENSE", b"Free to use"),
        ("d/README.txt", b"About the data"),
        ("d/_temporary/c.csv", b"n\n8\n"),
    ];
    let doubtful = [("d/readme.csv", &b"n\n16\n"[..]), ("d/_old/a.csv", b"n\n32\n"), ("d/e.txt", b"n\n64\n")];
    for table in ["d/", "d.zip"] {
        let sum = |files: &[(&str, &[u8])]| {
            output(&[files, &[("d.zip", &zipped(files))]].concat(), &format!("SELECT sum(n) AS n FROM '{table}'"))
        };
        assert_eq!(sum(&files), (Some("n\n7\n".into()), String::new()));
        let (printed, said) = sum(&[&files[..], &doubtful].concat());
        assert_eq!(printed.unwrap(), "n\n71\n");
        assert!(["readme.csv", "_old/", "README.txt"].iter().all(|name| said.contains(name)), "{said}");
    }
}

#[test]
fn the_keys_of_folders_match_in_any_case() {
    let files = [("d/Año=1/a.csv", &b"n\n10\n"[..]), ("d/AÑO=2/a.csv", b"n\n100\n")];
    let sql = r#"COPY (SELECT 1000 AS n) TO 'd/año=3/a.parquet'; SELECT sum(n * "AÑO") AS n FROM 'd/'"#;
    let (printed, said) = output(&files, sql);
    assert!(printed.unwrap().ends_with("n\n3210\n") && said.is_empty(), "{said}");
    let files = [("d/y=1/a.csv", &b"n\n1\n"[..]), ("d/b.csv", b"n\n1\n")];
    assert!(output(&files, "SELECT * FROM 'd/'").1.contains("column y is NULL for the files in no y=… folder"));
    let files = [("d/Y=1/a.csv", &b"n\n1\n"[..]), ("d/b.csv", b"n,y\n1,2\n")];
    assert_eq!(output(&files, "SELECT sum(y) AS y FROM 'd/'"), (Some("y\n3\n".into()), String::new()));
}

#[test]
fn a_file_with_no_rows_or_only_gaps_takes_the_folders_types() {
    let files = [
        ("d/a.csv", &b"k,n,day\na,3,2025-01-31\n"[..]),
        ("d/b.csv", b"k,n,day\nb,n/a,NULL\nb,:,-\n"),
        ("d/c.jsonl", br#"{"k":"NA","n":"NA","day":""}"#),
        ("d/d.json", b"[ ]\n"),
        ("d/e.csv", b"\xef\xbb\xbf\r\n"),
    ];
    let (printed, said) = output(&files, "SELECT count(k) AS k, sum(n) AS n, max(day) + 1 AS day FROM 'd/'");
    assert_eq!(printed.unwrap_or_else(|| said.clone()), "k,n,day\n4,3,2025-02-01\n");
    assert!(said.contains("nothing in it: d.json, e.csv") && said.contains("read ':' on line 3 as NULL"), "{said}");
    assert!(run(&files, "SELECT * FROM 'd/d.json'").contains("no rows"));
    let files = [("a.csv", &b"k,day\na,20250131\n"[..]), ("b.csv", b"k,day\nb,NA\n")];
    assert_eq!(run(&files, "SELECT max(day) AS d FROM read_csv('*.csv', date_format => '%Y%m%d')"), "d\n2025-01-31\n");
    let files = [("a.csv", &b"id\n9007199254740993\n"[..]), ("b.csv", b"id\n0.5\n")];
    assert!(output(&files, "SELECT * FROM '*.csv'").1.contains("'9007199254740993' on line 2 may be rounded"));
}

#[test]
fn an_escape_can_be_given() {
    let files = [("a.csv", &b"k,s\n1,\"a\\\\b\"\n"[..])];
    assert_eq!(run(&files, r"SELECT s FROM read_csv('a.csv', escape => '\')"), "s\na\\b\n");
}
