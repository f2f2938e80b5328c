//! Files in many forms read as the same table, and no file causes a panic.

mod changes;
mod encodings;
mod notices;
mod workbooks;

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::{Days, NaiveDate};
use mra_formats::{Checked, Decimal, Escape, Findings, Kind, Options, Origin, Result, Stop, Totals, Type, Wanted};
use rand::prelude::*;

/// The columns with their types, then the rows, and apart from those the notices.
fn read_in_parts(bytes: &[u8], kind: Kind, options: &Options, part_bytes: u64) -> Result<(Vec<String>, Vec<String>)> {
    let mut saved = tempfile::NamedTempFile::new().unwrap();
    saved.write_all(bytes).unwrap();
    let (origin, stop) = (Origin { path: saved.path().into(), member: None }, Stop::default());
    let Findings { form, parts, notices, .. } =
        Checked::in_parts(origin, kind, options, part_bytes, &stop)?.findings(Default::default())?;
    let columns: Vec<_> =
        form.schema().fields().iter().map(|field| format!("{} {}", field.name(), field.data_type())).collect();
    let wanted = Vec::from_iter((0..columns.len()).map(Wanted::Column));
    let batches = parts.iter().flat_map(|part| form.batches(part, &wanted, form.schema().clone(), 7, &stop).unwrap());
    let rows = Vec::from_iter(batches.flat_map(|batch| rows(&batch.expect("a checked file reads to its end"))));
    assert_eq!(rows.len(), parts.iter().map(|part| part.rows()).sum::<usize>());
    Ok(([columns.join("|")].into_iter().chain(rows).collect(), notices))
}

/// Reads the file whole, and checks that small parts give the same, errors too.
fn read_as(bytes: &[u8], kind: Kind, options: &Options) -> Result<(Vec<String>, Vec<String>)> {
    let [whole, cut] =
        [1 << 30, 64.max(bytes.len() as u64 / 32 * 2)].map(|size| read_in_parts(bytes, kind, options, size));
    assert_eq!(format!("{cut:?}"), format!("{whole:?}"), "{}", String::from_utf8_lossy(bytes));
    whole
}

fn read_with(bytes: &[u8], options: Options) -> Result<Vec<String>> {
    read_as(bytes, Kind::Csv, &options).map(|(rows, _)| rows)
}

fn rows(batch: &RecordBatch) -> Vec<String> {
    let format = FormatOptions::new().with_null("∅");
    let columns: Vec<_> =
        batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &format).unwrap()).collect();
    let row = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|");
    (0..batch.num_rows()).map(row).collect()
}

/// The columns and rows, or the error, and the notices.
fn told(bytes: impl AsRef<[u8]>, kind: Kind, options: &Options) -> (String, String) {
    read_as(bytes.as_ref(), kind, options).map_or_else(
        |error| (error.to_string(), String::new()),
        |(rows, notices)| (rows.join(" / "), notices.join("\n")),
    )
}

fn read(text: &str) -> String {
    read_with(text.as_bytes(), Options::default()).map_or_else(|error| error.to_string(), |rows| rows.join(" / "))
}

/// A random table in a random form, and how it should read.
fn saved_table(random: &mut StdRng) -> (Vec<u8>, Vec<String>) {
    let mut pick = |choices: &[&'static str]| *choices.choose(random).unwrap();
    let (delimiter, end) = (pick(&[",", ";", "\t", "|"]), pick(&["\n", "\r\n", "\r"]));
    let dates =
        pick(&["%F", "%d.%m.%Y", "%m/%d/%Y", "%-d/%-m/%y", "%d-%b-%Y", "%B %-d, %Y", "%Y/%m/%d", "%a %d %b %Y"]);
    let (marks, currency) = (pick(&[".", ",", ".,", ",.", ", ", ".'"]), pick(&["", "$", "€ "]));
    let (null, title) =
        (pick(&["", "NA", "#N/A", "null"]), pick(&["", "Report\n", "Sales, by day\n\n", "Report,,,\n"]));
    let (quotes_all, trailer) = (random.random_bool(0.3), if random.random_bool(0.2) { delimiter } else { "" });
    let line = |fields: [&str; 4]| {
        let quote = |field: &str| match quotes_all || field.contains(delimiter) || field.contains(['"', '\n']) {
            true => format!("\"{}\"", field.replace('"', "\"\"")),
            false => field.to_owned(),
        };
        fields.map(quote).join(delimiter) + trailer + end
    };
    let mut text =
        title.replace(",,,", &delimiter.repeat(3)).replace('\n', end) + &line(["day", " name", "zip ", "cost"]);
    let mut expected = vec!["day Date32|name Utf8|zip Utf8|cost Float64".to_owned()];
    for row in 0..random.random_range(3..40) {
        let day = NaiveDate::from_ymd_opt(2024, 1, 25).unwrap() + Days::new(row * 11);
        let name = *["Été", "NA", "a, b", "x;y|z", "say \"hi\"", "two\nlines"].choose(random).unwrap();
        let zip = format!("{:05}", row * 997);
        let (thousands, units, cents) =
            (random.random_range(1..999), random.random_range(0..999), random.random_range(0..99));
        let is_null = row > 0 && random.random_bool(0.2);
        let cost = format!("{currency}{thousands}{}{units:03}{}{cents:02}", &marks[1..], &marks[..1]);
        text += &line([&day.format(dates).to_string(), name, &zip, if is_null { null } else { &cost }]);
        if random.random_bool(0.05) {
            text += &line([""; 4]);
        }
        let value: f64 = format!("{thousands}{units:03}.{cents:02}").parse().unwrap();
        expected.push(format!("{day}|{name}|{zip}|{}", if is_null { "∅".into() } else { format!("{value:?}") }));
    }
    let marked = format!("\u{feff}{text}");
    let bytes = match random.random_range(0..6) {
        0 => marked.into_bytes(),
        1 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        2 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        3 => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        4 => {
            let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            packed.write_all(text.as_bytes()).unwrap();
            packed.finish().unwrap()
        }
        _ => text.into_bytes(),
    };
    (bytes, expected)
}

#[test]
fn a_table_reads_the_same_in_every_form() {
    for seed in 0..1000 {
        let (bytes, expected) = saved_table(&mut StdRng::seed_from_u64(seed));
        let read = read_with(&bytes, Options::default()).map_err(|error| error.to_string());
        assert_eq!(read, Ok(expected), "seed {seed}: {}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn damaged_and_random_files_never_panic() {
    let pieces = [
        "\"", ",", ";", "\n", "\r", " ", "-", "1", "00", ".", "é", "€", "%", "(", ":", "e9", "Jan", "/", "T1:2", "+",
        "\\",
    ];
    for seed in 0..4000 {
        let random = &mut StdRng::seed_from_u64(seed);
        let mut bytes = match seed % 4 {
            0 => (0..random.random_range(0..60)).map(|_| random.random()).collect(),
            1 => Vec::new(),
            _ => saved_table(random).0,
        };
        for _ in 0..random.random_range(0..if seed % 4 == 1 { 30 } else { 4 }) {
            let start = random.random_range(0..=bytes.len());
            let end = bytes.len().min(start + random.random_range(0..2));
            bytes.splice(start..end, pieces.choose(random).unwrap().bytes());
        }
        let options = Options {
            header: random.random_bool(0.2).then(|| random.random()),
            skip: random.random_bool(0.1).then(|| random.random_range(0..4)),
            pad: random.random(),
            ignore_quotes: random.random_bool(0.1),
            date_format: random.random_bool(0.1).then(|| ["%F", "%", "%Q%s"].choose(random).unwrap().to_string()),
            ..Options::default()
        };
        let _ = read_with(&bytes, options);
    }
}

#[test]
fn layouts_and_spellings() {
    for (text, expected) in [
        ("1;a\n2;b", "column_1 Int64|column_2 Utf8 / 1|a / 2|b"),
        ("a,b\n", "a Utf8|b Utf8"),
        (",a,a\n0,x,y", "column_1 Int64|a Utf8|a_3 Utf8 / 0|x|y"),
        ("sep=;\na;b\n1,5;2", "a Float64|b Int64 / 1.5|2"),
        ("a,b\n1,2,\n3,4,", "a Int64|b Int64 / 1|2 / 3|4"),
        ("name\nSmith, J\nBo\nAl", "name Utf8 / Smith, J / Bo / Al"),
        ("Sales, 2024\n\nk,v\nx,1", "k Utf8|v Int64 / x|1"),
        ("Keys,,Values\nj,k,v\nx,y,1", "j Utf8|k Utf8|v Int64 / x|y|1"),
        ("land,2023,2024\nNA,1,2", "land Utf8|2023 Int64|2024 Int64 / NA|1|2"),
        ("a, b\n1, \"x, y\"", "a Int64|b Utf8 / 1|x, y"),
        ("a;b\n1.234;0,5", "a Int64|b Float64 / 1234|0.5"),
        ("a,b,c\n($5),12.5%,$1\n-$6,1%,€1", "a Int64|b Float64|c Utf8 / -5|0.125|$1 / -6|0.01|€1"),
        ("id,v\n12345678901234567890,1.2.10", "id Utf8|v Utf8 / 12345678901234567890|1.2.10"),
        ("a,b\n01/02/2025,13/02/2025", "a Date32|b Date32 / 2025-02-01|2025-02-13"),
        ("k,v\na,\" $(4,533.00)\"\nb, $-   \nc,#DIV/0!\nd,: c", "k Utf8|v Float64 / a|-4533.0 / b|0.0 / c|∅ / d|∅"),
        ("d\n25/01/01\n25/01/31", "d Date32 / 2025-01-01 / 2025-01-31"),
        ("d\n13/01/25\n28/01/25", "d Date32 / 2025-01-13 / 2025-01-28"),
        ("s,1,2,3\na,5,6,7", "s Utf8|1 Int64|2 Int64|3 Int64 / a|5|6|7"),
        ("sku,n\n1E5,1\n2E3,2", "sku Utf8|n Int64 / 1E5|1 / 2E3|2"),
        ("k,n\n---,-\na,1", "k Utf8|n Int64 / a|1"),
        ("d\n13.01.25", "d Date32 / 2025-01-13"),
        ("t\n1/13/2025 12:05 AM", "t Timestamp(µs) / 2025-01-13T00:05:00"),
        ("t\n2025-01-02T03:04:05+02:00", "t Timestamp(µs, \"+00:00\") / 2025-01-02T01:04:05Z"),
    ] {
        assert_eq!(read(text), expected, "{text}");
    }
}

#[test]
fn doubts_and_damage_are_named() {
    for (text, expected) in [
        ("d,n\n01/02/2025,1", "date_format => '%d/%m/%Y' or date_format => '%m/%d/%Y'"),
        ("d,n\n13/02/2025,1\n02/13/2025,1", "different orders"),
        ("a;b\n1,234;x", "decimal => ','"),
        ("a,b\n1,2\n3\n4,5", "line 3 has 1 of"),
        ("a,b\n1,2\n3,4,5\n4,5", "line 3 has 3 fields"),
        ("a,b\n1,\"x\n2,y\n", "quote on line 2"),
        ("a,b\n1,\"x\n2,\"y\n", "quote on line 2"),
        ("d,n\n01/01/15,1\n01/01/25,1", "date_format => '%y/%m/%d'"),
        ("d,n\n25/01/01,1\n25/06/01,1", "date_format => '%y/%m/%d'"),
        (
            "d,n\n13/02/25,1\n14/02/25,1\n15/02/25,1\n16/02/25,1\n17/02/25,1\n18/02/25,1\n19/02/25,1\n20/02/25,1\n21/02/25,1\n31/02/25,1",
            "'31/02/25' on line 11",
        ),
        ("k,m,n\n,kg,$\na,1,2", "line 2 has only words"),
        ("k,n\na\0,1", "line 2 has a NUL"),
        ("", "no rows"),
    ] {
        assert!(read(text).contains(expected), "{text}: {}", read(text));
    }
}

#[test]
fn the_last_row_counts_as_much_as_the_first() {
    let mut bytes = format!("a,b,c,d,e\n{}", "1,1,1,01/02/2025,x\n".repeat(10_000)).into_bytes();
    bytes.extend(b"1.5,007,NA,01/13/2025,\xe9");
    let rows = read_with(&bytes, Options::default()).unwrap();
    assert_eq!(rows[..2], ["a Float64|b Utf8|c Int64|d Date32|e Utf8", "1.0|1|1|2025-01-02|x"]);
    assert_eq!(rows[10_001], "1.5|007|∅|2025-01-13|é");
}

#[test]
fn options_override_guesses() {
    let options = Options {
        delimiter: Some(b'~'),
        skip: Some(1),
        rows: Some(1),
        decimal: Some(Decimal::Comma),
        date_format: Some("%Y%m%d".into()),
        nulls: Some(vec!["?".into()]),
        types: vec![("ZIP".into(), Type::Integer)],
        ..Options::default()
    };
    let rows = read_with(b"x~x~x~x\nd~n~zip~k\n20250102~1,234~007~?\nThe end", options).unwrap();
    assert_eq!(rows, ["d Date32|n Float64|zip Int64|k Utf8", "2025-01-02|1.234|7|∅"]);
}

/// The last column of the rows that stay, and the notices.
fn kept(rows: &str, totals: Totals) -> (String, String) {
    let text = rows.replace(" / ", "\n");
    let (rows, notices) = read_as(text.as_bytes(), Kind::Csv, &Options { totals, ..Options::default() }).unwrap();
    (Vec::from_iter(rows[1..].iter().filter_map(|row| row.rsplit('|').next())).join(" "), notices.join("\n"))
}

#[test]
fn totals_are_left_out_wherever_they_stand() {
    for (rows, expected) in [
        ("r,p,n / Total,,7 / N,a,1 / N,b,2 / S,a,4", "1 2 4"),
        ("r,p,n / N,a,1 / N,b,2 / N,,3 / S,a,4 / S,,4 / ,,7", "1 2 4"),
        ("r,p,n / N,a,1 / N,b,2 / N Total,,3 / S,a,4 / S Total,,4 / Grand Total,,7", "1 2 4"),
        ("r,p,n / N,,3 / N,a,1 / N,b,2 / S,,9 / S,a,4 / S,b,5", "1 2 4 5"),
        ("r,p,n / N,a,1 / S,a,2 / Zwischensumme,,3 / N,b,4 / S,b,5 / Zwischensumme,,9 / Summe,,12", "1 2 4 5"),
        ("r,p,n / N,a,1 / S,b,2 / W,a,4 / Total: a,--,5 / Total: b,--,2 / Total: c,--,0", "1 2 4"),
        ("y,sex,n / 2023,f,1 / 2023,m,2 / 2024,f,4 / 2024,m,5 / 2023,Total,3 / 2024,Total,9", "1 2 4 5"),
        ("r,rate,n / a,50%,3.33 / b,20%,3.33 / c,10%,3.33 / 合计,27%,10.00 /  / Source: the books", "3.33 3.33 3.33"),
        ("y,n / 2023,1 / 2024,2 / ИТОГО,3", "1 2"),
        ("r,n / a,1 / r,n / b,2", "1 2"),
        ("r,n / a,10 / b,20 / c,60 / Total,90 / Average,30", "10 20 60"),
        (
            "p,age,n / x,\"Total, all ages\",3 / x,young,1 / x,old,2 / y,\"Total, all ages\",9 / y,young,4 / y,old,5",
            "1 2 4 5",
        ),
        ("Sum of n,Column Labels / Row Labels,2024 / N,3 / a,1 / b,2 / S,4 / a,4 / Grand Total,7", "1 2 4"),
        ("# Report / # For: Acme, Inc / r,n / a,1 / b,2 / ,3", "1 2"),
    ] {
        let (kept, notices) = kept(rows, Totals::Auto);
        assert_eq!(kept, expected, "{rows}");
        assert!(notices.starts_with("left out") && !notices.contains("kept"), "{rows}: {notices}");
    }
    assert_eq!(read("d,n\n2025-01-01,1\n2025-01-02,2\nTotal,3"), "d Date32|n Int64 / 2025-01-01|1 / 2025-01-02|2");
    assert_eq!(
        read("d,n\n2025-01-01,1\n2025-01-02,2\nTotal of May,"),
        "d Date32|n Int64 / 2025-01-01|1 / 2025-01-02|2"
    );
    assert_eq!(kept("r,p,n / Shell,a,1 / Total,b,5 / BP,c,2 / Grand total,,8", Totals::Auto).0, "1 5 2");
    assert_eq!(kept("r,n / a,1 / b,2 / Total,3", Totals::Keep), ("1 2 3".into(), String::new()));
}

#[test]
fn a_sign_or_a_sum_alone_is_no_total() {
    for (rows, expected, is_warned) in [
        ("r,n / a,1 / b,2 / c,3", "1 2 3", false),
        ("r,p,n / N,a,1 / N,b,2 / N,,3 / S,a,4 / S,b,9", "1 2 3 4 9", false),
        ("r,n / Colgate,5 / Colgate Total,5 / Crest,2", "5 5 2", false),
        ("r,p,n / Shell,a,5 / Total,a,5 / BP,b,2", "5 5 2", true),
        ("r,n / a,1 / b,2 / Total: Account,30", "1 2 30", true),
    ] {
        let (kept, notices) = kept(rows, Totals::Auto);
        assert_eq!(
            (&*kept, notices.starts_with("kept"), notices.is_empty()),
            (expected, is_warned, !is_warned),
            "{rows}"
        );
    }
    assert_eq!(kept("r,n / a,1 / b,2 / Total: Account,30", Totals::Drop).0, "1 2");
}

#[test]
fn a_label_or_a_sum_that_stands_out_is_told_and_can_be_dropped() {
    for (rows, line, others) in [
        ("day,kind,n / 2025-01-01,a,50 / January total,a,3 / 2025-02-01,b,70 / 2025-02-02,b,20", "line 3", "50 70 20"),
        ("r,p,n / N,a,50 / N,b,70 / N Total,,9 / S,a,20", "line 4", "50 70 20"),
        ("r,n / a,50 / b,70 / Ledger total,-4 /  / Source: the bank", "line 4", "50 70"),
        ("r,n / a,131 / b,47 / c,215 / Jami,393", "line 5", "131 47 215"),
        ("r,m,n / a,771,1234 / b,282,2345 / Firm,1053,3579", "line 4", "1234 2345"),
        ("r,m,n / Firm,21,393 / a,5,131 / b,7,47 / c,9,215", "line 2", "131 47 215"),
        ("r,n / a,1311 / b,470 / World,4935 / c,2154 / d,1000", "line 4", "1311 470 2154 1000"),
        (
            "r,n / a,1311 / b,470 / c,2154 / East,3935 / d,5 / e,8 / West,13 / Firm,3948",
            "lines 5, 8, 9",
            "1311 470 2154 5 8",
        ),
    ] {
        let (all, notices) = kept(rows, Totals::Auto);
        assert!(
            all.len() > others.len() && notices.contains("may hold totals") && notices.contains(line),
            "{rows}: {notices}"
        );
        assert_eq!(kept(rows, Totals::Drop).0, others, "{rows}");
        assert!(!kept(rows, Totals::Keep).1.contains("may hold totals"), "{rows}");
    }
}

#[test]
fn sums_by_chance_are_seldom_told() {
    for rows in
        ["r,n / a,50 / b,30 / c,15 / d,5", "r,n / a,1 / b,2 / c,3 / d,6", "r,n / a,0 / b,0 / c,417 / d,0 / e,417"]
    {
        assert_eq!(kept(rows, Totals::Auto).1, "", "{rows}");
    }
    let is_told = |seed: &u64| {
        let random = &mut StdRng::seed_from_u64(*seed);
        let (count, most) = (random.random_range(4..30), 10_u32.pow(random.random_range(1..4)));
        let rows = (0..count).map(|row| format!(" / r{row},{}", random.random_range(0..most)));
        !kept(&format!("r,n{}", String::from_iter(rows)), Totals::Auto).1.is_empty()
    };
    assert!((0..1000).filter(is_told).count() <= 3);
}

#[test]
fn nulls_and_a_company_named_total_stay_among_small_counts() {
    for seed in 0..300 {
        let (random, mut text) = (&mut StdRng::seed_from_u64(seed), String::from("firm,fuel,n"));
        let count = random.random_range(40..200);
        for _ in 0..count {
            let [firm, fuel] = [["Shell", "BP", "Esso", "Total", "Aral", ""], ["a", "b", "c", "d", "All", ""]]
                .map(|all| *all.choose(random).unwrap());
            text += &format!(" / {firm},{fuel},{}", random.random_range(1..4));
        }
        assert_eq!(
            kept(&text, Totals::Auto).0.split(' ').count(),
            count,
            "seed {seed}: {}",
            kept(&text, Totals::Auto).1
        );
    }
}

#[test]
fn a_large_table_has_its_total_left_out_too() {
    let rows: String = (0..400_000).map(|row| format!("r{},p{},{}\n", row % 7, row % 11, row % 5)).collect();
    for total in ["Total,,800000", ",,800000"] {
        let (rows, notices) =
            read_in_parts(format!("r,p,n\n{rows}{total}").as_bytes(), Kind::Csv, &Options::default(), 1 << 20).unwrap();
        assert!(rows.len() == 400_001 && notices[0].contains("line 400002"), "{notices:?}");
    }
}

#[test]
fn json_is_typed_from_the_whole_file() {
    let read = |text: &str| {
        read_as(text.as_bytes(), Kind::Json, &Options::default())
            .map_or_else(|error| error.to_string(), |(rows, _)| rows.join(" / "))
    };
    let late = read(&("{\"n\":1}\n".repeat(2000) + r#"{"n":0.5,"s":{"a":[1]}}"#));
    assert!(late.starts_with("n Float64|s Struct(") && late.ends_with("1.0|∅ / 0.5|{a: [1]}"), "{late}");
    for (text, expected) in [
        (
            "\u{feff}[\n {\"d\": \"2025-01-02\", \"s\": \"}\\\"\"},\n {\"s\": \"\"}\n]",
            "d Date32|s Utf8 / 2025-01-02|}\" / ∅|",
        ),
        (r#"{"a":NaN,"b":"7","c":1} {"a":2,"b":"8","c":"N/A"}"#, "a Int64|b Utf8|c Int64 / ∅|7|1 / 2|8|∅"),
        (r#"{"id":18446744073709551615}"#, "id Utf8 / 18446744073709551615"),
        ("{\"a\":1}\n{\"a\":", "the object on line 2 is never closed"),
        ("{\"a\":1}\n{a:1}", "line 2 is not valid JSON: key must be a string"),
        (
            r#"{"a":{"0":1,"1":2}}"#,
            "it has an object for each column, and not for each row; in pandas, save it with orient='records'",
        ),
        ("[1]", "line 1 has something other than a JSON object"),
    ] {
        assert_eq!(read(text), expected);
    }
}

#[test]
fn dates_as_serial_numbers_get_a_notice_and_an_option() {
    let text = b"Order date,n\n45663,1\n45664,2";
    assert!(read_as(text, Kind::Csv, &Options::default()).unwrap().1[0].contains("date_format => 'excel'"));
    let rows = read_with(text, Options { date_format: Some("excel".into()), ..Options::default() }).unwrap();
    assert_eq!(rows, ["Order date Date32|n Int64", "2025-01-06|1", "2025-01-07|2"]);
}

#[test]
fn an_income_statement_loses_its_totals_and_is_warned_of_its_results() {
    let rows = "line,n / Goods,90 / Fees,30 / Total Income,120 / Parts,40 / Total COGS,40 / Gross Profit,80 / Rent,11 / Pay,22 / Total Expenses,33 / Net Income,47";
    let (auto, notices) = kept(rows, Totals::Auto);
    assert!(auto == "90 30 40 80 11 22 47" && notices.contains("'Gross Profit', lines 7, 11"), "{auto}: {notices}");
    assert_eq!(kept(rows, Totals::Drop).0, "90 30 40 11 22");
}

#[test]
fn a_pivot_tables_outer_labels_can_be_filled_down() {
    for text in [
        "r,p,n\nN,,3\n,a,1\n,b,2\nS,,9\n,a,4\n,b,5\nTotal,,12",
        "r,p,n\nN,a,1\n,b,2\nN Total,,3\nS,a,4\n,b,5\nS Total,,9",
    ] {
        assert!(read_as(text.as_bytes(), Kind::Csv, &Options::default()).unwrap().1[1].contains("fill => 'r'"));
        let rows = read_with(text.as_bytes(), Options { fill: vec!["R".into()], ..Options::default() }).unwrap();
        assert_eq!(rows[1..], ["N|a|1", "N|b|2", "S|a|4", "S|b|5"]);
    }
}

#[test]
fn a_second_table_gets_a_notice() {
    let (_, notices) = kept("k,n / a,1 / b,2 / c,4 /  / land,visits / x,5", Totals::Auto);
    assert!(notices.contains("line 6 seems to start another table; pass rows => 3"), "{notices}");
}

#[test]
fn long_integers_in_json_keep_their_digits() {
    let read = |text: &str| told(text, Kind::Json, &Options::default());
    for (text, expected) in [
        (r#"{"id":7} {"id":123456789012345678901234}"#, "id Utf8 / 7 / 123456789012345678901234"),
        (r#"{"id":-9223372036854775809}"#, "id Utf8 / -9223372036854775809"),
        (r#"{"a":{"id":18446744073709551615,"x":0.5}}"#, "{id: 18446744073709551615, x: 0.5}"),
        (r#"{"a":[{"id":1},{"id":123456789012345678901234}]}"#, "[{id: 1}, {id: 123456789012345678901234}]"),
        (r#"{"x":0.5} {"x":100000000000000000000} {"x":-0}"#, "x Float64 / 0.5 / 1e20 / -0.0"),
        (r#"{"version":2.1} {"version":2.10}"#, "version Utf8 / 2.1 / 2.10"),
        (r#"{"price":2.1} {"price":2.10}"#, "price Float64 / 2.1 / 2.1"),
        (r#"{"x":1e999}"#, "line 1 is not valid JSON: number out of range"),
    ] {
        assert!(read(text).0.ends_with(expected), "{text}: {}", read(text).0);
    }
    assert!(read(r#"{"id":9007199254740993} {"id":1.5}"#).1.contains("'9007199254740993' on line 1 may be rounded"));
    assert!(read(r#"{"n":1} {"n":2} {"n":false}"#).1.contains("column n is text, because 'false' on line 1"));
}

#[test]
fn quotes_may_be_escaped_by_backslashes() {
    let read = |field: &str, escape| {
        let text = format!("n,s\n{}2,{field}\n3,z\n", "1,\"a\"\n".repeat(1500));
        let (read, notices) = told(text, Kind::Csv, &Options { escape, ..Options::default() });
        (read.rsplit_once("2|").map_or(&*read, |(_, last)| last).trim_end_matches(" / 3|z").to_owned(), notices)
    };
    for (field, expected) in [
        (r#""the \"best\" one""#, r#"the "best" one"#),
        (r#""12\"""#, r#"12""#),
        (r#""\"a\", b\\c\d""#, r#""a", b\c\d"#),
        (r#""a\",b""#, r#"a",b"#),
        (r#"the \"best\""#, r#"the "best""#),
        (r#""C:\new\""#, r"C:\new\"),
        (r#""{""a"":""\""b\""""}""#, r#"{"a":"\"b\""}"#),
        (r#"{"a":"\"b"}"#, r#"{"a":"\"b"}"#),
    ] {
        assert_eq!(read(field, None), (expected.into(), String::new()), "{field}");
    }
    assert_eq!(read(r#""a\\b""#, Some(Escape::Backslash)).0, r"a\b");
    assert_eq!(read(r#"a\"b"#, Some(Escape::Doubled)), (r#"a\"b"#.into(), String::new()));
    assert!(read("a\\\"b\n4,5\" wide", None).1.contains("backslash before a quote on line 1502"));
}
