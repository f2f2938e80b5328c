//! The text that documents each function and transformation, for the reference page and the shell's `\h`.

use datafusion::prelude::SessionContext;
use itertools::Itertools;

use crate::sql::Function;
use crate::transformations::{Parameter, Registry};

/// The name of each transformation that `context` knows, and its page in Markdown, in alphabetical order.
pub fn transformation_pages(context: &SessionContext) -> Vec<(String, String)> {
    let known = context.copied_config().get_extension::<Registry>().map(|registry| registry.all()).unwrap_or_default();
    let parameter =
        |Parameter { name, is_required, .. }: Parameter| if is_required { name } else { format!("[{name}]") };
    let page = |transformation: &std::sync::Arc<dyn crate::transformations::SliceTransformation>| {
        let (name, parameters) =
            (transformation.name(), transformation.parameters().into_iter().map(parameter).join(", "));
        (name.to_owned(), format!("## {name}\n\n`{name}({parameters})`\n\n{}\n", transformation.documentation().trim()))
    };
    known.iter().map(page).collect()
}

/// The name of each SQL function that MRA adds, and a short page on it in Markdown.
pub fn function_pages() -> Vec<(String, String)> {
    let in_from = Function::names().filter_map(Function::named);
    let in_from = in_from.map(|function| {
        (function.name, format!("{}({})", function.name, function.parameters.join(", ")), function.summary)
    });
    let plain = [
        ("fdr", "fdr(p_value) OVER ()".into(), "Adjusts p-values for the number of tests"),
        ("sparkline", "sparkline(value ORDER BY time)".into(), "Draws a series as a line of text"),
    ];
    in_from
        .chain(plain)
        .map(|(name, call, summary)| {
            (name.into(), format!("## {name}\n\n`{call}`\n\n{summary}. `docs/sql.md` describes each argument.\n"))
        })
        .collect()
}
