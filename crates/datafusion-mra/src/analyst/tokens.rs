//! Spellings that the parser does not take, rewritten as those that it does.

use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan, Whitespace};
use itertools::Itertools;

pub(super) fn rewrite(tokens: &mut Vec<TokenWithSpan>) {
    quote_odbc_keywords(tokens);
    drop_trailing_commas(tokens);
    // From the last, so that an earlier one keeps its place.
    let starts = solid(tokens).into_iter().filter(|&at| is_word(&tokens[at].token, "unpivot"));
    for start in starts.rev().collect_vec() {
        if let Some((end, standard)) = standard_unpivot(tokens, start) {
            tokens.splice(start..end, standard);
        }
    }
}

/// The places of those that are no spaces or comments.
fn solid(tokens: &[TokenWithSpan]) -> Vec<usize> {
    tokens.iter().positions(|token| !matches!(token.token, Token::Whitespace(_))).collect()
}

fn is_word(token: &Token, keyword: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(keyword))
}

/// sqlparser takes `{d:sum(x)}` for ODBC's date literal `{d '…'}`, whose value is the placeholder `:sum`.
fn quote_odbc_keywords(tokens: &mut [TokenWithSpan]) {
    for (brace, key, colon) in solid(tokens).into_iter().tuple_windows() {
        if (&tokens[brace].token, &tokens[colon].token) == (&Token::LBrace, &Token::Colon)
            && let Token::Word(word) = &mut tokens[key].token
            && ["d", "t", "ts"].contains(&word.value.as_str())
        {
            word.quote_style.get_or_insert('"');
        }
    }
}

/// A comma with no item before it stays, and is a syntax error.
fn drop_trailing_commas(tokens: &mut [TokenWithSpan]) {
    use Token::{Comma, LBrace, LBracket, LParen, RBrace, RBracket, RParen};
    for (item, comma, end) in solid(tokens).into_iter().tuple_windows() {
        if matches!((&tokens[comma].token, &tokens[end].token), (Comma, RParen | RBracket | RBrace))
            && !matches!(tokens[item].token, Comma | LParen | LBracket | LBrace)
        {
            tokens[comma].token = Token::Whitespace(Whitespace::Space);
        }
    }
}

/// If DuckDB's `UNPIVOT t ON a, b [INTO NAME n VALUE v]` is at `start`: where it ends, and
/// `SELECT * FROM t UNPIVOT (v FOR n IN (a, b))`.
fn standard_unpivot(tokens: &[TokenWithSpan], start: usize) -> Option<(usize, Vec<TokenWithSpan>)> {
    let before = solid(&tokens[..start]).last().map(|&at| &tokens[at].token);
    if !before
        .is_none_or(|token| matches!(token, Token::SemiColon | Token::LParen | Token::RParen) || is_word(token, "as"))
    {
        return None;
    }
    let (mut depth, mut outer, mut end) = (0, Vec::new(), tokens.len());
    for (at, TokenWithSpan { token, .. }) in tokens.iter().enumerate().skip(start + 1) {
        depth += i32::from(*token == Token::LParen) - i32::from(*token == Token::RParen);
        let is_later_clause = ["order", "limit", "union", "join", "where"].iter().any(|word| is_word(token, word));
        if depth < 0 || (depth == 0 && (is_later_clause || *token == Token::SemiColon)) {
            end = at;
            break;
        } else if depth == 1 && is_word(token, "for") {
            return None;
        }
        outer.extend((depth == 0).then_some(at));
    }
    let find =
        |keyword: &str, from: usize| outer.iter().copied().find(|&at| at > from && is_word(&tokens[at].token, keyword));
    let word = |text: &str| vec![TokenWithSpan::new(Token::make_word(text, None), Span::empty())];
    let mark = |token: Token| vec![TokenWithSpan::new(token, Span::empty())];
    let on = find("on", start).filter(|&on| !solid(&tokens[start + 1..on]).is_empty())?;
    let (columns, name, value) = match find("into", on) {
        None => (&tokens[on + 1..end], word("name"), word("value")),
        Some(into) => {
            let name = find("name", into)?;
            let value = find("value", name + solid(&tokens[name..]).get(1)?)?;
            (&tokens[on + 1..into], tokens[name + 1..value].to_vec(), tokens[value + 1..end].to_vec())
        }
    };
    let parts = [
        [word("SELECT"), mark(Token::Mul), word("FROM"), tokens[start + 1..on].to_vec()].concat(),
        [vec![tokens[start].clone()], mark(Token::LParen), mark(Token::LParen), value, mark(Token::RParen)].concat(),
        [word("FOR"), name, word("IN"), mark(Token::LParen), columns.to_vec()].concat(),
        [mark(Token::RParen), mark(Token::RParen)].concat(),
    ];
    Some((end, parts.concat()))
}
