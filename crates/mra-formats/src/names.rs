//! What a column's name says of its values.

const DATES: [&str; 4] = ["date", "datum", "fecha", "timestamp"];

/// The words of `order_date`, `Order date` or `orderDate`, in lower case.
fn words(name: &str) -> Vec<String> {
    let (mut spaced, mut follows_lower) = (String::new(), false);
    for letter in name.chars() {
        spaced.extend((follows_lower && letter.is_uppercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
        follows_lower = letter.is_lowercase();
    }
    spaced.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).map(Into::into).collect()
}

pub(crate) fn says_date(name: &str) -> bool {
    words(name).iter().any(|word| DATES.contains(&word.as_str()))
}
