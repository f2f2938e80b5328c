//! A sheet's dates that have lost their format, and so are stored as numbers.

use super::layout::Layout;
use crate::error::and_more;
use crate::profile::Profile;
use crate::{Options, Type, names};

/// The columns whose numbers are dates. A few dates among many numbers may as well be amounts with a wrong format.
pub(super) fn columns(
    layout: &Layout,
    profiles: &[Profile],
    options: &Options,
    notices: &mut Vec<String>,
) -> Vec<usize> {
    let mut found = Vec::new();
    for (position, (name, Profile { stored, .. })) in layout.names.iter().zip(profiles).enumerate() {
        let Some(first) = stored.first_number.as_ref().filter(|_| stored.serials == stored.numbers) else { continue };
        match options.type_of(name) {
            Some(Type::Date | Type::Timestamp) => found.push(position),
            Some(_) => {}
            None if options.date_format.as_deref() == Some("excel") => found.push(position),
            None if 2 * stored.dates >= stored.numbers || (stored.dates > 0 && names::says_date(name)) => {
                let (others, what) = (and_more(stored.numbers), if stored.numbers > 1 { "dates" } else { "a date" });
                notices.push(format!("column {name}: read {first}{others} as {what}, since its other cells are dates"));
                found.push(position);
            }
            None => {}
        }
    }
    found
}
