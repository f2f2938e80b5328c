//! A sheet's cells keep their types.

use super::*;

/// A workbook of one sheet. In `rows`, `'1` is a cell of text, `@1` a date, and `=A1→1` a formula with its saved value.
fn book_with(rows: &str, merged: &[&str], settings: &str) -> Vec<u8> {
    let cell = |text: &str| match (text.split_at_checked(1), text.parse::<f64>()) {
        _ if text.is_empty() => "<c/>".to_owned(),
        (_, Ok(_)) => format!("<c><v>{text}</v></c>"),
        (Some(("@", days)), _) => format!("<c s='1'><v>{days}</v></c>"),
        (Some(("=", formula)), _) => match formula.split_once('→') {
            Some((formula, "")) => format!("<c t='str'><f>{formula}</f><v></v></c>"),
            Some((formula, value)) => format!("<c><f>{formula}</f><v>{value}</v></c>"),
            None => format!("<c><f>{formula}</f><v/></c>"),
        },
        _ => format!("<c t='inlineStr'><is><t>{}</t></is></c>", text.trim_start_matches('\'')),
    };
    let rows = rows.split(" / ").map(|row| format!("<row>{}</row>", String::from_iter(row.split('|').map(cell))));
    let merged = match String::from_iter(merged.iter().map(|range| format!("<mergeCell ref='{range}'/>"))) {
        none if none.is_empty() => none,
        ranges => format!("<mergeCells>{ranges}</mergeCells>"),
    };
    let kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |role: &str, target: &str| {
        format!("<Relationships><Relationship Id='a' Type='{kind}/{role}' Target='{target}'/></Relationships>")
    };
    let sheets = "<sheets><sheet name='One' sheetId='1' r:id='a'/></sheets>";
    zipped(&[
        ("_rels/.rels", &link("officeDocument", "xl/workbook.xml")),
        ("xl/workbook.xml", &format!("<workbook xmlns:r='{kind}'>{settings}{sheets}</workbook>")),
        ("xl/_rels/workbook.xml.rels", &link("worksheet", "worksheets/a.xml")),
        ("xl/styles.xml", "<styleSheet><cellXfs><xf numFmtId='0'/><xf numFmtId='14'/></cellXfs></styleSheet>"),
        (
            "xl/worksheets/a.xml",
            &format!("<worksheet><sheetData>{}</sheetData>{merged}</worksheet>", String::from_iter(rows)),
        ),
    ])
}

fn zipped(members: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    let stored = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    for (name, text) in members {
        archive.start_file(*name, stored).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn book(rows: &str) -> Vec<u8> {
    book_with(rows, &[], "")
}

fn sheet(rows: &str) -> (String, String) {
    told(book(rows), Kind::Workbook, &Options::default())
}

#[test]
fn a_stored_number_or_date_is_not_read_by_the_spelling_of_text() {
    for (rows, expected) in [
        ("v / 2.125 / 7,5", "v Float64 / 2.125 / 7.5"),
        ("v / 2.125 / 1.000,5 / 0.5", "v Float64 / 2.125 / 1000.5 / 0.5"),
        ("v|w / 2.125|7,5 / 3.375|8,25", "v Float64|w Float64 / 2.125|7.5 / 3.375|8.25"),
        ("v / '1 / '2", "v Int64 / 1 / 2"),
        ("v / 7 / '007", "v Utf8 / 7 / 007"),
        ("k|v / a|1.125 / b|2,5 / Total|3.625", "k Utf8|v Float64 / a|1.125 / b|2.5"),
    ] {
        assert_eq!(sheet(rows).0, expected, "{rows}");
    }
    let options = Options {
        decimal: Some(Decimal::Comma),
        date_format: Some("%d/%m/%Y".into()),
        fill: vec!["v".into()],
        ..Options::default()
    };
    assert_eq!(
        told(book("d|v / @45658|2.125 / 02/01/2025| / 03/01/2025|2.125,0"), Kind::Workbook, &options).0,
        "d Date32|v Float64 / 2025-01-01|2.125 / 2025-01-02|2.125 / 2025-01-03|2125.0"
    );
}

#[test]
fn a_cell_of_several_lines_is_in_one_row() {
    let rows = "Stock\nby \"shop\"\n2025 /  / shop|n / a\nb|1 / c|2 / Total|3";
    let (read, notices) = sheet(rows);
    assert!(read == "shop Utf8|n Int64 / a\nb|1 / c|2" && notices.contains("(line 6)"), "{read}: {notices}");
    assert_eq!(told(book(rows), Kind::Workbook, &Options { skip: Some(2), ..Options::default() }).0, read);
}

#[test]
fn numbers_among_dates_are_dates_that_lost_their_format() {
    let rows = "k|since / a|45658 / b|@45659 / c|45660";
    let (read, notices) = sheet(rows);
    assert_eq!(read, "k Utf8|since Date32 / a|2025-01-01 / b|2025-01-02 / c|2025-01-03");
    assert!(notices.contains("column since: read '45658' on line 2, and 1 more like it, as dates"), "{notices}");
    let later = book_with(rows, &[], "<workbookPr date1904='1'/>");
    assert!(told(later, Kind::Workbook, &Options::default()).0.ends_with("a|2029-01-02 / b|2029-01-03 / c|2029-01-04"));
    let (read, _) = sheet(&format!("since{}", " / 45658 / @45659".repeat(200)));
    assert!(read.starts_with("since Date32 / 2025-01-01 / 2025-01-02"), "{read}");

    let pay = "pay / 41000 / 52000 / @45659 / 38000";
    let (read, notices) = sheet(pay);
    assert!(read.starts_with("pay Utf8") && notices.contains("'2025-01-02' on line 4"), "{read}: {notices}");
    let options = Options { types: vec![("pay".into(), Type::Date)], ..Options::default() };
    assert!(told(book(pay), Kind::Workbook, &options).0.starts_with("pay Date32 / 2012-04-01"));
}

#[test]
fn a_worker_refuses_another_workbook_of_the_same_size() {
    let (checked, other) = (book("k|n / a|1"), book("k|n / a|2"));
    assert_eq!(checked.len(), other.len());
    let scan = |bytes: &[u8]| changes::scan(&checked, Kind::Workbook, 0, |path| std::fs::write(path, bytes).unwrap());
    assert_eq!(scan(&checked), (vec!["a|1".to_owned()], None));
    assert!(scan(&other).1.is_some_and(|error| error.contains("has changed")));
}

fn merged(rows: &str, ranges: &[&str], options: &Options) -> (String, String) {
    let (read, notices) = told(book_with(rows, ranges, ""), Kind::Workbook, options);
    (read.split_once(" / ").map_or(&*read, |(_, rows)| rows).to_owned(), notices)
}

#[test]
fn a_label_that_is_merged_over_rows_holds_for_each() {
    for (rows, ranges, expected) in [
        ("Stock / shop|item|n / x|a|1 / |b|2 / |c|4 / y|a|8", &["A1:C1", "A3:A5"][..], "x|a|1 / x|b|2 / x|c|4 / y|a|8"),
        ("week|item|n / 7|a|1 / |b|2 / 8|a|4", &["A2:A3"], "7|a|1 / 7|b|2 / 8|a|4"),
        ("k|day|n / a|@45658|1 / b||2", &["B2:B3"], "a|2025-01-01|1 / b|2025-01-01|2"),
        ("shop|n /  / x|1 /  / y|2", &["A1:A2", "B1:B2", "A3:A4", "B3:B4"], "x|1 / y|2"),
        ("shop|Sales / |old|new / x|1|2 / y|3|4", &["A1:A2", "B1:C1"], "x|1|2 / y|3|4"),
    ] {
        assert_eq!(merged(rows, ranges, &Options::default()), (expected.into(), String::new()), "{rows}");
    }
    let below = Options { range: Some("A3:C4".into()), header: Some(false), ..Options::default() };
    assert_eq!(merged("shop|item|n / x|a|1 / |b|2 / |c|4", &["A2:A4"], &below).0, "x|b|2 / x|c|4");
    let (read, notices) = merged("shop|item|n / x|a|1 / |b|2 / Total||3", &["A2:A3", "A4:B4"], &Options::default());
    assert!(read == "x|a|1 / x|b|2" && !notices.contains("merged"), "{read}: {notices}");
}

#[test]
fn other_merged_cells_get_a_notice() {
    let (order, ranges) = ("order|paid|item / x|30|a / ||b / y|5|a", &["A2:A3", "B2:B3"][..]);
    for (rows, ranges, expected, notice) in [
        (order, ranges, "x|30|a / x|∅|b / y|5|a", "NULL below, as on line 3; pass fill => 'paid'"),
        ("shop|week|n / x|7|1 / ||2 / |8|4", &["A2:A4", "B2:B3"], "x|7|1 / x|7|2 / x|8|4", "column week: repeated"),
        ("land|city|n / Monaco||1 / Peru|Lima|2", &["A2:B2"], "Monaco|∅|1 / Peru|Lima|2", "in city on line 2"),
    ] {
        let (read, notices) = merged(rows, ranges, &Options::default());
        assert!(read == expected && notices.contains(notice), "{read}: {notices}");
    }
    let filled = merged(order, ranges, &Options { fill: vec!["paid".into()], ..Options::default() });
    assert_eq!(filled, ("x|30|a / x|30|b / y|5|a".into(), String::new()));
}

#[test]
fn a_formula_that_was_never_computed_gets_a_notice() {
    let (read, notices) = sheet("a|b / 1|=A2→1 / 2|=A3");
    assert!(read.ends_with("1|1 / 2|∅") && notices.contains("the formula in B3 as NULL"), "{read}: {notices}");
    assert!(sheet("a|b / 1|=A2 / 2|=A3").1.contains("2 formulas, from B2 on"));
    let zeros = "a|b / 1|=A2→0 / 2|=A3→0";
    let unopened = book_with(zeros, &[], "<calcPr fullCalcOnLoad='1'/>");
    assert!(told(unopened, Kind::Workbook, &Options::default()).1.contains("every formula's saved value is 0"));
    for computed in [zeros, "a|b / 1|=T(A2)→ / 2|=A3→2", "a|b|c / 1||2"] {
        assert_eq!(sheet(computed).1, "", "{computed}");
    }
}

#[test]
fn opendocument_gets_notices_of_formulas_and_merged_rows() {
    let notices = |first: &str| {
        let number = "office:value-type='float' office:value='1'";
        let row = |cell: &str| {
            format!("<table:table-row><table:table-cell {cell}/><table:table-cell {number}/></table:table-row>")
        };
        let table = format!("<table:table table:name='One'>{}{}</table:table>", row(first), row(number));
        let book = zipped(&[
            ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
            ("META-INF/manifest.xml", "<manifest:manifest/>"),
            ("content.xml", &format!("<office:document-content>{table}</office:document-content>")),
        ]);
        let (read, notices) = told(book, Kind::Workbook, &Options { header: Some(false), ..Options::default() });
        assert!(read.ends_with("∅|1 / 1|1"), "{read}");
        notices
    };
    assert!(notices("table:formula='of:=1+1'").contains("the formula in A1"));
    assert!(notices("table:number-rows-spanned='2'").contains("merged over several rows"));
    assert_eq!(notices("table:number-rows-spanned='1'"), "");
}

#[test]
fn cells_of_text_that_numbers_would_confuse_stay_text() {
    for (rows, expected) in [
        ("part / '4.2 / '4.20", "part Utf8 / 4.2 / 4.20"),
        ("part / 4.2 / '4.20", "part Utf8 / 4.2 / 4.20"),
        ("part / '4 / '4.0", "part Utf8 / 4 / 4.0"),
    ] {
        let (read, notices) = sheet(rows);
        assert!(read == expected && notices.contains("column part is text"), "{read}: {notices}");
    }
    for rows in ["price / '4.2 / '4.20", "part / '4.20 / '4.25", "part / 4 / '4.00"] {
        let (read, notices) = sheet(rows);
        assert!(read.contains("Float64") && notices.is_empty(), "{read}: {notices}");
    }
}
