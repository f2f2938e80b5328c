//! The words with which reports label a row of totals.

use std::sync::LazyLock;

use super::record::Record;

/// Words that could also be a name.
const BARE: &str = "total|totals|sum|totaux|totale|totaal|totalt|somme|summe|summa|suma|gesamt|ergebnis";
const OTHERS: &str = "grand total|grand totals|subtotal|subtotals|sub-total|sub total|overall total|report total|total général|\
    total general|total geral|sous-total|gesamtsumme|gesamtergebnis|zwischensumme|insgesamt|totale complessivo|totale generale|\
    subtotale|eindtotaal|subtotaal|totalsumma|i alt|yhteensä|razem|ogółem|suma końcowa|celkem|összesen|toplam|genel toplam|\
    итого|итог|всего|общий итог|всього|σύνολο|合计|总计|小计|汇总|合計|総計|總計|小計|集計|합계|총계|소계|المجموع|الإجمالي|कुल|รวม|jumlah|tổng cộng";
/// Words for every value of a dimension, which are often a value too.
const ALL: &str = "all|(all)|overall|alle|ensemble|tous|todos|both sexes|t|_t|tot";
const AVERAGES: &str = "average|averages|avg|mean|durchschnitt|mittelwert|moyenne|promedio";
/// The lines of an income statement that are differences of its totals.
const RESULTS: &str = "gross profit|gross margin|operating income|operating profit|net operating income|net other income|\
    net income|net profit|net loss|net earnings|ebit|ebitda";

static WORDS: LazyLock<Vec<&str>> = LazyLock::new(|| BARE.split('|').chain(OTHERS.split('|')).collect());
/// For each [`slot`], whether a word starts that way.
static STARTS: LazyLock<Vec<bool>> = LazyLock::new(|| {
    let mut starts = vec![false; 1 << 16];
    for word in WORDS.iter() {
        let capital: String = word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect();
        for word in [word, &*capital, &word.to_uppercase()] {
            // A short word's start includes what follows it.
            let all = b",;|\t\"\r\n:".map(|next| [word.as_bytes(), &[next]].concat());
            all.iter()
                .filter_map(|bytes| bytes.first_chunk())
                .for_each(|start| starts[slot(u32::from_le_bytes(*start))] = true);
        }
    }
    starts
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Strength {
    /// `Net income`: it comes from other rows, but is not their sum.
    Result,
    /// `Average`.
    Average,
    /// `North Total`, `All`: these are often values.
    Weak,
    /// `Total`, which is also a company.
    Bare,
    /// `Grand total`, `Total: Search`.
    Sure,
}

#[inline]
fn slot(start: u32) -> usize {
    ((start | 0x2020_2020).wrapping_mul(0x9e37_79b1) >> 16) as usize
}

/// Whether one of these `columns` has a label that is not weak, with no ornament in front. It is quick for other rows.
#[inline]
pub(crate) fn has_strong(row: &Record, columns: &[usize]) -> bool {
    let starts = &STARTS[..1 << 16];
    let is_strong = |text: &str| label(text).is_some_and(|(strength, _)| strength > Strength::Weak);
    columns.iter().any(|column| starts[slot(row.start_of(*column))] && is_strong(row.field(*column)))
}

/// How surely `text` labels a total, and what it says that the total is of.
pub(crate) fn label(text: &str) -> Option<(Strength, &str)> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || "*-=_:：.".contains(c));
    if text.len() > 100 {
        return None;
    }
    let lower = text.to_lowercase();
    if WORDS.contains(&&*lower) {
        return Some((if BARE.split('|').any(|word| word == lower) { Strength::Bare } else { Strength::Sure }, ""));
    }
    // Letter case seldom changes a length, and the rest is only a hint.
    let part = |start: usize, length: usize| {
        text.get(start..start + length).unwrap_or("").trim_matches([' ', ',', ':', '：', '-', '(', ')'])
    };
    for word in WORDS.iter() {
        if let Some(rest) = lower.strip_prefix(word).filter(|rest| rest.starts_with([' ', ',', ':', '：'])) {
            let is_sure =
                rest.trim_start().starts_with([':', '：', '(']) || word.starts_with("grand") || word.starts_with("sub");
            return Some((if is_sure { Strength::Sure } else { Strength::Weak }, part(word.len(), rest.len())));
        }
        if let Some(rest) =
            lower.strip_suffix(word).filter(|rest| rest.ends_with(' ') || word.ends_with(['计', '計', '总']))
        {
            return Some((Strength::Weak, part(0, rest.len())));
        }
    }
    let kinds = [(ALL, Strength::Weak), (AVERAGES, Strength::Average), (RESULTS, Strength::Result)];
    let listed =
        kinds.into_iter().find(|(words, _)| words.split('|').any(|word| word == lower)).map(|(_, strength)| strength);
    listed.or(lower.starts_with("all ").then_some(Strength::Weak)).map(|strength| (strength, ""))
}

/// Whether a weak label is like `Total Income`, which is seldom a name.
pub(crate) fn starts_with_word(label: &str) -> bool {
    let lower = label.trim().to_lowercase();
    WORDS.iter().any(|word| lower.strip_prefix(word).is_some_and(|rest| rest.starts_with([' ', ','])))
}
