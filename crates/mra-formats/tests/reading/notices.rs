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
        ("weight", &[("# kg", 100)]),
    ] {
        assert_eq!(notices(name, runs), "", "{name}");
    }
}
