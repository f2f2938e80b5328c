//! A column that could be taken for numbers or dates, and is text, gets a notice. Ordinary text gets none.

use super::*;

/// The notices of a column that has each of these values so many times, in this order. `#` counts up.
fn notices(name: &str, runs: &[(&str, usize)]) -> String {
    let values = runs.iter().flat_map(|(value, times)| (1..=*times).map(|at| value.replace('#', &at.to_string())));
    let text = format!("k,{name}\n{}", String::from_iter(values.map(|value| format!("a,{value}\n"))));
    let options = Options { header: Some(true), ..Options::default() };
    let [whole, cut] =
        [1 << 30, 1 << 12].map(|size| read_in_parts(text.as_bytes(), Kind::Csv, &options, size).unwrap().1.join("\n"));
    assert_eq!(whole.is_empty(), cut.is_empty(), "{whole}{cut}");
    whole
}

#[test]
fn any_number_of_marks_or_words_among_numbers_is_told() {
    for (runs, expected) in [
        (&[("#", 70), ("<5", 30)][..], "'<5' on line 72 is not a number"),
        (&[("<#", 900), ("#", 300)], "'<1' on line 2 is not a number"),
        (&[("<1", 400), ("#", 20)], "'<1' on line 2"),
        (&[("#-9", 80), ("#", 40)], "'1-9' on line 2"),
        (&[("#", 2), ("#+", 60)], "'1+' on line 4"),
        (&[("withheld", 5000), ("#.5", 2000)], "'withheld' on line 2"),
        (&[("#", 40), ("open", 30), ("late", 30)], "'open' on line 42"),
        (&[("#", 200), ("1.2M", 1)], "'1.2M' on line 202"),
        (&[("soon", 80), ("2025-03-01", 40)], "'soon' on line 2 is not a date"),
        (&[("$#", 5), ("€#", 5)], "amounts in both $ and €"),
        (&[("#", 99), ("05", 1)], "'05' on line 101 has zeros in front"),
        (&[("2025-03-01 10:00:00", 2), ("2025-03-01T10:00:00Z", 2)], "only some of its times have an offset"),
        (&[("4500#", 8), ("2025-03-01", 6)], "date_format => 'excel'"),
    ] {
        let notices = notices("v", runs);
        assert!(notices.contains("column v is text") && notices.contains(expected), "{runs:?}: {notices}");
    }
    assert_eq!(read("a,b\n<1,<1\n5,6\n7,8"), "a Utf8|b Utf8 / <1|<1 / 5|6 / 7|8");
    let json = "{\"n\":\"low\"}\n".repeat(400) + "{\"n\":4}\n{\"n\":5}";
    let (_, told_of_json) = read_in_parts(json.as_bytes(), Kind::Json, &Options::default(), 1 << 20).unwrap();
    assert!(told_of_json[0].contains("'low' on line 1 is not a number"));
    let options = Options { date_format: Some("excel".into()), ..Options::default() };
    assert_eq!(told("d\n45658\n2025-03-01", Kind::Csv, &options).0, "d Date32 / 2025-01-01 / 2025-03-01");
}

#[test]
fn codes_and_names_with_some_numbers_are_not_told() {
    for (name, runs) in [
        ("invoice", &[("5000#", 70), ("C5000#", 30)][..]),
        ("ticket", &[("PC 17#", 30), ("113#", 70)]),
        ("title", &[("Part # of the story", 500), ("1984", 3)]),
        ("place", &[("021#", 20), ("941#", 80)]),
        ("zip", &[("02134", 1), ("941#", 80)]),
        ("appVersion", &[("2.#", 6), ("2.1.#", 4)]),
        ("visits", &[("0", 30), ("1-3", 40), (">3", 30)]),
        ("visits", &[("0", 30), ("\"[1,3]\"", 40), (">3", 30)]),
        ("remark", &[("1", 1), ("as agreed", 1)]),
        ("weight", &[("# kg", 100)]),
    ] {
        assert_eq!(notices(name, runs), "", "{name}");
    }
}

#[test]
fn versions_stay_apart_or_get_a_notice_and_prices_stay_numbers() {
    for (text, expected, notice) in [
        ("version\n2.1\n2.9\n2.10", "version Utf8 / 2.1 / 2.9 / 2.10", ""),
        ("osVersion\n2.10\n2.11", "osVersion Utf8 / 2.10 / 2.11", ""),
        ("icd code\n250.1\n250.10", "icd code Utf8 / 250.1 / 250.10", ""),
        ("version\n1.0\n2.5", "version Float64 / 1.0 / 2.5", ""),
        ("Unit price\n2.1\n2.10\n4.25", "Unit price Float64 / 2.1 / 2.1 / 4.25", ""),
        ("conversion\n0.10\n0.25", "conversion Float64 / 0.1 / 0.25", ""),
        ("x\n1\n1.0\n2.50\n3.5", "x Float64 / 1.0 / 1.0 / 2.5 / 3.5", ""),
        ("node\n2.1\n2.5\n2.10", "node Float64 / 2.1 / 2.5 / 2.1", "'2.1' on line 2 and '2.10' on line 4 as the same"),
        (
            "my app\n2.9\n2.10",
            "my app Float64 / 2.9 / 2.1",
            "less than '2.9' on line 2; if they are versions or codes, pass types => {\"my app\": 'text'}",
        ),
        ("x\n1\n9007199254740993\n0.5", "x Float64 / 1.0 / 9007199254740992.0 / 0.5", "on line 3 may be rounded"),
    ] {
        let (read, notices) = told(text, Kind::Csv, &Options::default());
        assert!(
            read == expected && notices.contains(notice) && notices.is_empty() == notice.is_empty(),
            "{read}: {notices}"
        );
    }
    assert!(notices("node", &[("2.1", 3000), ("2.11", 3000), ("2.10", 1)]).contains("'2.10' on line 6002"));
    assert_eq!(notices("x", &[("#.5", 3000), ("#.50", 10)]), "");
}
