//! The text that documents each transformation, for the reference page and the shell's `\h`.

use datafusion::prelude::SessionContext;
use itertools::Itertools;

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
