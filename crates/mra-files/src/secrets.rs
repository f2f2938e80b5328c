//! Keeps the passwords in a statement's URIs out of messages, plans and pages.

use std::ops::Range;

/// What comes before a secret in a URI's query or in a connection string.
const KEYS: [&str; 4] = ["password=", "pwd=", "?token=", "&token="];

/// `text`, with a `*` for each character of a password in a URI that `sql` has. So an underline keeps its place.
pub fn without_passwords(text: &str, sql: &str) -> String {
    sql.split(['\'', '"']).fold(text.into(), |text, literal| {
        let secrets = passwords_in(literal);
        let mask = |(at, letter)| if secrets.iter().any(|secret| secret.contains(&at)) { '*' } else { letter };
        if secrets.is_empty() {
            text
        } else {
            text.replace(literal, &String::from_iter(literal.char_indices().map(mask)))
        }
    })
}

/// Where the passwords of `uri` are. `${NAME}` is none.
pub fn passwords_in(uri: &str) -> Vec<Range<usize>> {
    let of_user = || {
        let start = uri.find("://")? + 3;
        let is_of_file = ["http", "https", "s3", "gs", "file"].contains(&&uri[..start - 3]);
        // A database's password is often pasted with its `/` and `@` as they are.
        let end = uri[start..].find('/').filter(|_| is_of_file).map_or(uri.len(), |slash| start + slash);
        let user = &uri[start..start + uri[start..end].rfind('@')?];
        Some(start + user.find(':')? + 1..start + user.len())
    };
    let lower = uri.to_ascii_lowercase();
    let starts = KEYS.iter().flat_map(|key| lower.match_indices(key).map(|(at, key)| at + key.len()));
    let of_keys = starts.map(|start| start..uri[start..].find(['&', ';', ' ']).map_or(uri.len(), |end| start + end));
    let is_variable = |text: &str| text.starts_with("${") && text.find('}') == Some(text.len() - 1);
    of_user().into_iter().chain(of_keys).filter(|at| !at.is_empty() && !is_variable(&uri[at.clone()])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_passwords_are_hidden() {
        for (sql, shown) in [
            ("f('postgresql://me:a/b@c@host:5432/db', 'x')", "f('postgresql://me:*****@host:5432/db', 'x')"),
            ("f('postgresql://host/db?Password=né&ssl=1')", "f('postgresql://host/db?Password=**&ssl=1')"),
            ("f('postgresql://me:${SECRET}@host/db')", "f('postgresql://me:${SECRET}@host/db')"),
            (
                "FROM 'https://host:8080/a@b.csv' WHERE password='x'",
                "FROM 'https://host:8080/a@b.csv' WHERE password='x'",
            ),
        ] {
            assert_eq!(without_passwords(sql, sql), shown);
        }
    }
}
