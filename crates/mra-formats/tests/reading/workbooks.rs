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
