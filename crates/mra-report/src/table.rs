//! Any result as a table.

use crate::frame::{Column, Frame, Kind};
use crate::numbers::{grouped, significant};
use crate::subject::Subject;
use crate::text::clip;

const MAX_CHARACTERS: usize = 1000;
const WRAP_ABOVE: usize = 40;

pub fn draw(frame: &Frame, subject: &Subject) -> String {
    let mut out = String::from("<div class=\"table\" tabindex=\"0\"><table><thead><tr>");
    for column in &frame.columns {
        out += &format!("<th{}>{}</th>", class(column, &column.name), clip(&column.name, MAX_CHARACTERS));
    }
    out += "</tr></thead><tbody>\n";
    let are_amounts = Vec::from_iter(frame.columns.iter().map(Column::is_amount));
    for row in 0..frame.rows {
        out += "<tr>";
        for (column, &is_amount) in frame.columns.iter().zip(&are_amounts) {
            let number = column.number(row).filter(|_| column.is_numeric());
            let content = match (column.text(row), number, subject.given_format(column)) {
                (None, ..) => "<i>NULL</i>".to_owned(),
                (_, Some(value), Some(format)) => clip(&format.write(value), MAX_CHARACTERS),
                (_, Some(value), _) if column.kind == Kind::Float => significant(value, 4),
                (Some(text), Some(_), _) if is_amount => grouped(text),
                (Some(text), ..) => clip(text, MAX_CHARACTERS),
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
