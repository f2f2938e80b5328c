//! What the author of a page says of its title, its sides and its numbers.

use crate::numbers::Format;

/// How to show a result. What is left out is taken from the comment above the query, and then from the query.
#[derive(Clone, Debug, Default)]
pub struct Style {
    pub(crate) title: Option<String>,
    pub(crate) sides: Option<[String; 2]>,
    pub(crate) formats: Vec<(String, Format)>,
    /// What is wrong with the comment that it was read from.
    pub(crate) faults: Vec<String>,
}

impl Style {
    /// `sides` names the control side and the test side. `formats` has a column or a metric, and a format such as `$,.0f`.
    pub fn new(
        title: Option<String>,
        sides: Option<[String; 2]>,
        formats: Vec<(String, String)>,
    ) -> Result<Self, String> {
        let formats = formats.into_iter().map(|(name, format)| Ok((name, Format::parse(&format)?)));
        Ok(Self { title, sides, formats: formats.collect::<Result<_, String>>()?, faults: Vec::new() })
    }

    /// Reads the `--` comments that a statement starts with, and returns the rest of it too.
    pub(crate) fn above(sql: &str) -> (Self, &str) {
        let (mut style, mut title, mut rest) = (Self::default(), Vec::new(), sql.trim());
        while let Some((line, after)) = rest.strip_prefix("--").and_then(|comment| comment.split_once('\n')) {
            let line = line.trim_start_matches('-').trim();
            let (key, value) = line.split_once([':', '=']).unwrap_or_default();
            match key.trim().to_lowercase().as_str() {
                "title" => title.push(unquoted(value)),
                "sides" => match items(value)[..] {
                    [control, test] => style.sides = Some([control, test].map(|side| unquoted(side).into())),
                    _ => style.faults.push("sides takes two names, as in sides: Budget, Actual".into()),
                },
                "formats" => items(value).into_iter().for_each(|entry| style.add_format(entry)),
                _ => title.push(line),
            }
            rest = after.trim_start();
        }
        style.title = Some(title.join(" ").trim().to_owned()).filter(|title| !title.is_empty());
        (style, rest)
    }

    fn add_format(&mut self, entry: &str) {
        let Some((name, format)) = entry.rsplit_once([':', '=']) else {
            return self.faults.push(r#"formats takes names and formats, as in formats: {sum(cost): "$,.0f"}"#.into());
        };
        match Format::parse(unquoted(format)) {
            Ok(format) => self.formats.push((unquoted(name).into(), format)),
            Err(fault) => self.faults.push(fault),
        }
    }

    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            title: self.title.or(other.title),
            sides: self.sides.or(other.sides),
            formats: [self.formats, other.formats].concat(),
            faults: [self.faults, other.faults].concat(),
        }
    }

    /// Letter case, spaces and quotes do not count in a name.
    pub(crate) fn format_of(&self, name: &str) -> Option<&Format> {
        let key = |name: &str| name.to_lowercase().replace([' ', '"'], "");
        self.formats.iter().find(|(known, _)| key(known) == key(name)).map(|(_, format)| format)
    }
}

fn unquoted(text: &str) -> &str {
    let text = text.trim();
    ['"', '\''].iter().find_map(|&quote| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text)
}

/// The items of a list that may be in brackets. A comma in quotes or parentheses is part of an item.
fn items(list: &str) -> Vec<&str> {
    let list = list.trim();
    let mut inner = [('(', ')'), ('[', ']'), ('{', '}')].into_iter();
    let list = inner.find_map(|(open, close)| list.strip_prefix(open)?.strip_suffix(close)).unwrap_or(list);
    let (mut quote, mut depth, mut last) = (None, 0, ' ');
    let is_separator = |c: char| {
        match c {
            _ if quote == Some(c) => quote = None,
            _ if quote.is_some() => {}
            // An apostrophe within a word opens no quotation.
            '"' | '\'' if !last.is_alphanumeric() => quote = Some(c),
            '(' => depth += 1,
            ')' => depth -= 1,
            _ => {}
        }
        last = c;
        c == ',' && quote.is_none() && depth == 0
    };
    list.split(is_separator).filter(|item| !item.trim().is_empty()).collect()
}
