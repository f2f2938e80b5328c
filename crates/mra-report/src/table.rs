//! Any result as a table.

use crate::frame::{Column, Frame, Kind};
use crate::text::{clip, number};

const MAX_CHARACTERS: usize = 1000;
const WRAP_ABOVE: usize = 40;

pub fn draw(frame: &Frame) -> String {
    let mut out = String::from("<div class=\"table\" tabindex=\"0\"><table><thead><tr>");
    for column in &frame.columns {
        out += &format!("<th{}>{}</th>", class(column, &column.name), clip(&column.name, MAX_CHARACTERS));
    }
    out += "</tr></thead><tbody>\n";
    for row in 0..frame.rows {
        out += "<tr>";
        for column in &frame.columns {
            let content = match (column.text(row), column.number(row)) {
                (None, _) => "<i>NULL</i>".to_owned(),
                (_, Some(value)) if column.kind == Kind::Float => number(value, 6),
                (Some(text), _) => clip(text, MAX_CHARACTERS),
            };
            out += &format!("<td{}>{content}</td>", class(column, &content));
        }
        out += "</tr>\n";
    }
    out + "</tbody></table></div>"
}

fn class(column: &Column, content: &str) -> &'static str {
    if content.len() > WRAP_ABOVE {
        " class=\"long\""
    } else if column.is_numeric() {
        " class=\"n\""
    } else {
        ""
    }
}
