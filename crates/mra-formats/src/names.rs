//! What a column's name says of its values.

const DATES: [&str; 4] = ["date", "datum", "fecha", "timestamp"];
const VERSIONS: [&str; 8] = ["version", "ver", "versión", "versione", "versão", "release", "revision", "firmware"];
const AMOUNTS: &str = "price|prices|cost|costs|amount|amt|total|sum|sales|revenue|profit|income|spend|spent|paid|pay|payment|\
    fee|fees|fare|tip|tax|charge|balance|discount|salary|wage|budget|rate|usd|eur|gbp|preis|betrag|umsatz|prix|montant|precio|\
    importe|prezzo|preço|weight|height|length|width|distance|temperature|score|percent|ratio";
const IDENTIFIERS: [&str; 12] =
    ["id", "code", "key", "no", "number", "sku", "zip", "zipcode", "postcode", "plz", "phone", "account"];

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

/// Whether nobody would add up its values. The last word tells, as `release_price` shows.
pub(crate) fn says_identifier(name: &str) -> bool {
    words(name).last().is_some_and(|last| VERSIONS.iter().chain(&IDENTIFIERS).any(|word| word == last))
}

pub(crate) fn says_version(name: &str) -> bool {
    words(name).last().is_some_and(|last| VERSIONS.contains(&last.as_str()))
}

/// Whether its values are surely numbers, however they are spelt.
pub(crate) fn says_amount(name: &str) -> bool {
    words(name).iter().any(|word| AMOUNTS.split('|').any(|amount| amount == word)) && !says_identifier(name)
}
