//! The page that each shape of result gives.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Date32Array, DictionaryArray, Float64Array, Int64Array, ListArray, NullArray, RecordBatch,
    StringArray, TimestampSecondArray,
};
use arrow::datatypes::Int32Type;
use mra_report::Report;

fn floats(values: &[f64]) -> ArrayRef {
    Arc::new(Float64Array::from(values.to_vec()))
}

fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

fn texts(values: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(values.to_vec()))
}

fn dates(days: impl IntoIterator<Item = i32>) -> ArrayRef {
    Arc::new(Date32Array::from_iter_values(days))
}

fn flags(values: &[bool]) -> ArrayRef {
    Arc::new(BooleanArray::from(values.to_vec()))
}

fn page(columns: &[(&str, ArrayRef)]) -> String {
    let batch = RecordBatch::try_from_iter(columns.to_vec()).unwrap();
    let mut report = Report::default();
    report.add_answer(&plain("SELECT 1", &batch, batch.num_rows()));
    report.html()
}

#[track_caller]
fn assert_in_order(html: &str, parts: &[&str]) {
    let mut rest = html;
    for part in parts {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("no {part} in {rest}")).1;
    }
}

#[test]
fn values_and_names_are_never_markup() {
    let evil = "\"'></svg><script>&";
    let (names, numbers) = (texts(&[evil; 3]), floats(&[1.0, 2.0, 3.0]));
    let bounds = [("difference", numbers.clone()), ("lower", numbers.clone()), ("upper", numbers.clone())];
    for (picture, columns) in [
        ("<table", vec![(evil, names.clone())]),
        ("<rect", vec![(evil, names.clone()), ("contribution", numbers.clone())]),
        ("thickness", vec![("segment", names.clone()), ("weight", numbers.clone()), ("value", numbers.clone())]),
        (
            "timeline",
            vec![
                (evil, names.clone()),
                ("first_time", dates(0..3)),
                ("observed", numbers.clone()),
                ("expected", numbers.clone()),
            ],
        ),
        ("<circle", [&[("_region", names.clone())], &bounds[..]].concat()),
        ("<path", vec![(evil, names.clone()), (evil, dates(0..3)), (evil, numbers.clone())]),
    ] {
        let html = page(&columns);
        assert!(
            html.split("</style>").last().unwrap().contains(picture)
                && html.contains("&quot;&#39;&gt;&lt;/svg&gt;&lt;script&gt;&amp;")
        );
        assert!(!html.contains("<script"), "{html}");
    }
}

#[test]
fn titles_sql_and_errors_are_never_markup() {
    let mut report = Report::default();
    report.add_error("-- <a>\nSELECT '<s>'", "<u>\0");
    report.add_error("-- only a comment", "");
    assert_in_order(
        &report.html(),
        &["<h2>&lt;a&gt;</h2>", "&lt;u&gt;\u{fffd}", "&lt;s&gt;", "A query that failed", "-- only"],
    );
}

#[test]
fn bars_are_ranked_and_signed() {
    let html = page(&[("hour", integers(7..10)), ("contribution", floats(&[f64::NAN, 1.0, -3.0]))]);
    let (down, up) = (r#"down" x="0.00%" width="75.00%""#, r#"up" x="75.00%" width="25.00%""#);
    assert_in_order(&html, &["hour=9", down, ">−3<", "hour=8", up, ">+1<", "hour=7", ">NaN<", "<details>", "<table>"]);
    assert_eq!(html.matches("<rect").count(), 2);
}

#[test]
fn root_causes_keep_their_rank() {
    let shares = ("contribution_share", floats(&[0.7, 0.2]));
    let html = page(&[("rank", integers([2, 1])), ("_region", texts(&["a=2", "a=1"])), shares]);
    assert_in_order(&html, &["by rank", "<span>a=1<", "<span>a=2<"]);
}

#[test]
fn intervals_are_coloured_only_if_they_exclude_zero() {
    let html = page(&[
        ("effect", floats(&[2.0, 0.0, -2.0, 1.0])),
        ("lower", floats(&[1.0, -1.0, -3.0, f64::NAN])),
        ("upper", floats(&[3.0, 1.0, -1.0, f64::NAN])),
    ]);
    let parts = [r#"zero" x1="50.00%""#, r#"up" x1="66.67%""#, r#"unsure" x1="33.33%""#, r#"down" x1="0.00%""#];
    assert_in_order(&html, &parts);
    assert_in_order(&html, &["row 4", "unsure", "no interval"]);
}

#[test]
fn a_series_has_its_band_and_anomalies_in_time_order() {
    let html = page(&[
        ("tick", integers([2, 0, 1])),
        ("y", floats(&[10.0, 2.0, 3.0])),
        ("expected", floats(&[2.0; 3])),
        ("lower", floats(&[0.0; 3])),
        ("upper", floats(&[4.0; 3])),
        ("is_anomaly", flags(&[true, false, false])),
    ]);
    let line = r#"metric" d="M0.00,80.00 50.00,70.00 100.00,0.00h0""#;
    assert_in_order(&html, &[r#"band" d="M0.00,60.00"#, r#"expected" d="#, line, r#"anomaly" d="M100.00,0.00h0""#]);
}

#[test]
fn each_region_has_its_forecast() {
    let origins = ("origin", texts(&["A", "B", "A", "B", "A", "B"]));
    let html = page(&[("day", dates([0, 0, 1, 1, 2, 2])), origins, ("forecast", floats(&[1.0; 6]))]);
    assert_in_order(&html, &["origin=A", r#"forecast" d="#, "1970-01-03", "origin=B", r#"forecast" d="#]);
}

#[test]
fn lines_do_not_cross_gaps() {
    let html = page(&[("day", dates([0, 1, 2, 3, 10])), ("n", floats(&[0.0, 1.0, f64::INFINITY, 1.0, 0.0]))]);
    let paths = [r#"d="M0.00,100.00 10.00,0.00h0""#, r#"lone" d="M30.00,0.00h0M100.00,100.00h0""#];
    assert_in_order(&html, &[paths[0], paths[1], "Not drawn in full: 1 row"]);
    let html = page(&[("day", dates([0, 7, 14])), ("n", integers(0..3)), ("is_anomaly", flags(&[true; 3]))]);
    assert!(html.contains("metric lone") && !html.contains(r#"<path class="metric""#));
}

#[test]
fn the_band_of_a_metric_is_not_drawn_around_its_effect() {
    let [effect, lower, upper] = [1.0, 90.0, 110.0].map(|value| floats(&[value; 3]));
    let html = page(&[("day", dates(0..3)), ("effect", effect), ("lower", lower), ("upper", upper)]);
    assert!(html.contains("<path") && !html.contains(r#"class="band"#) && !html.contains("<circle"));
}

#[test]
fn regions_that_cannot_be_told_apart_are_a_table() {
    let html = page(&[("day", dates([0, 0, 1, 1])), ("n", integers(0..4))]);
    assert!(html.contains("<table>") && !html.contains("<svg"));
}

#[test]
fn it_says_what_it_leaves_out() {
    let html = page(&[("n", integers(0..5001))]);
    assert!(html.contains("only the first 5,000 rows of 5,001 rows") && !html.contains(">5,000<"));
    assert!(!page(&[("n", integers(0..5000))]).contains("only the"));
    assert!(page(&[("contribution", integers(0..31))]).contains("only the top 30 of the table&#39;s 31 rows"));
    let html = page(&[("lift", integers(0..31)), ("lower", integers(0..31)), ("upper", integers(0..31))]);
    assert!(html.contains("only the first 30 of the table&#39;s 31 rows"));
    let html = page(&[("id", integers((0..75).map(|i| i / 3))), ("day", dates(0..75)), ("n", integers(0..75))]);
    assert!(html.contains("only the first 24 of the table&#39;s 25 regions"));
    assert_eq!(html.matches("<figure>").count(), 24);

    let mut report = Report::default();
    report.add_answer(&plain("", &RecordBatch::try_from_iter([("n", integers([1]))]).unwrap(), 9));
    assert!(report.html().contains("only the first 1 row of 9 rows"));
}

#[test]
fn extreme_numbers_give_finite_drawings() {
    let extremes = [f64::MAX, f64::MIN, 5e-324, 0.0, f64::NAN, f64::INFINITY, f64::NEG_INFINITY];
    for (a, b) in extremes.into_iter().flat_map(|a| extremes.map(|b| (a, b))) {
        for names in [&["contribution"][..], &["difference", "lower", "upper"], &["n", "expected", "lower", "upper"]] {
            let mut columns = vec![("day", dates(0..3))];
            columns.extend(names.iter().map(|&name| (name, floats(&[a, b, a]))));
            let html = page(&columns);
            assert_eq!(html.contains("<svg"), a.is_finite() || b.is_finite() || names[0] == "difference");
            for drawing in html.split("<svg").skip(1).filter_map(|rest| Some(rest.split_once("</svg>")?.0)) {
                assert!(!drawing.contains("NaN") && !drawing.contains("inf"), "{drawing}");
            }
        }
    }
}

#[test]
fn any_value_has_a_cell() {
    let html = page(&[
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None])]))),
        ("contribution", Arc::new(NullArray::new(1))),
        ("dictionary", Arc::new(DictionaryArray::<Int32Type>::from_iter(["word"]))),
        ("time", Arc::new(TimestampSecondArray::from(vec![i64::MAX]))),
        ("integer", integers([i64::MAX])),
        ("long", texts(&[&format!("{}end", "é".repeat(9000))])),
    ]);
    assert_in_order(
        &html,
        &["[1, NULL]", "<i>NULL</i>", "word", "unprintable", "9,223,372,036,854,775,807", "é…é", "end<"],
    );
    assert!(page(&[("contribution", floats(&[]))]).contains("No rows."));
    assert!(Report::default().html().contains("No queries."));
}

#[test]
fn an_explained_change_is_a_waterfall_under_a_sentence() {
    let html = page(&[
        ("rank", integers([2, 0, 1])),
        ("segment", texts(&["(rest)", "(all)", "age < 25"])),
        ("control_value", floats(&[9.0, 10.0, 12.0])),
        ("test_value", floats(&[8.0, 14.0, 30.0])),
        ("mix_effect", floats(&[0.0, 0.0, 1.0])),
        ("rate_effect", floats(&[-1.0, 4.0, 4.0])),
        ("effect", floats(&[-1.0, 4.0, 5.0])),
    ]);
    let sentences = [
        "rose 40%, from 10 (control) to 14 (test).",
        "age &lt; 25, from 12 to 30 (+150%). That makes +5, more than the whole change.",
    ];
    let bars = [
        r#""up" x="0.00%" width="100.00%""#,
        r#">mix</span><svg aria-hidden="true"><rect class="up" x="0.00%" width="20.00%""#,
        r#">rate</span><svg aria-hidden="true"><rect class="up" x="20.00%" width="80.00%""#,
        "Everything else",
        r#""down" x="80.00%" width="20.00%""#,
    ];
    assert_in_order(
        &html,
        &[&sentences[..], &["Control"], &bars, &["Test", r#"x1="80.00%""#, "<summary>SQL"]].concat(),
    );
}

#[test]
fn change_points_are_marks_on_dates() {
    let days: ArrayRef = Arc::new(TimestampSecondArray::from(vec![86_400, 0]));
    let html = page(&[
        ("shop", texts(&["a", "a"])),
        ("day", days),
        ("before_mean", floats(&[5.0, 1.0])),
        ("after_mean", floats(&[2.0, 5.0])),
    ]);
    assert_in_order(
        &html,
        &["shop=a", r#"up" x="4.00%""#, r#"down" x="96.00%""#, "1970-01-01: 1 → 5", "1970-01-02: 5 → 2"],
    );
}

#[test]
fn ranges_that_are_in_order_as_text_are_put_in_order_as_numbers() {
    let sorted = page(&[("age", texts(&["(-inf, 7)", "[100, inf)", "[20, 100)", "[7, 20)"]))]);
    assert_in_order(&sorted, &["(-inf, 7)", "[7, 20)", "[20, 100)", "[100, inf)"]);
    assert_in_order(
        &page(&[("age", texts(&["[20, 100)", "[100, inf)", "[7, 20)"]))]),
        &["[20, 100)", "[100, inf)", "[7, 20)"],
    );
}

#[test]
fn a_heading_outlasts_a_view_and_no_secret_is_shown() {
    let mut report = Report::default();
    report.add_statement("-- Why?\nCREATE VIEW v AS SELECT 1");
    report.add_statement("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'x' OPTIONS ('aws.secret_access_key' 'hush')");
    report.add_error("SELECT 2", "no");
    assert_in_order(&report.html(), &["<h2>Why?</h2>", "CREATE VIEW v AS SELECT 1;\nSELECT 2"]);
    assert!(!report.html().contains("hush"));
}

fn plain<'a>(sql: &'a str, rows: &'a RecordBatch, total_rows: usize) -> mra_report::Answer<'a> {
    mra_report::Answer { sql, rows, total_rows, style: Default::default(), notices: &[] }
}
