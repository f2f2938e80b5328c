//! What `\h` says of MRA.

use datafusion::prelude::SessionContext;

/// The reference for one function or transformation.
pub fn page(context: &SessionContext, name: &str) -> Option<String> {
    let name = name.trim_end_matches(';');
    let mut pages = datafusion_mra::transformation_pages(context).into_iter().chain(datafusion_mra::function_pages());
    pages.find(|(title, _)| title.eq_ignore_ascii_case(name)).map(|(_, page)| page)
}

/// Each name with the first sentence of its page.
pub fn list(context: &SessionContext) -> String {
    let lines = |pages: Vec<(String, String)>| {
        let line = |(name, page): (String, String)| {
            // A page starts with its heading and its signature.
            let summary = page.split("\n\n").nth(2).unwrap_or_default().replace('\n', " ");
            format!("  {name:<23} {}\n", summary.split(". ").next().unwrap_or_default().trim().trim_end_matches('.'))
        };
        pages.into_iter().map(line).collect::<String>()
    };
    format!(
        "Functions\n{}\nSlice transformations\n{}\n\\h NAME describes one, and \\? lists the shell's commands.\n",
        lines(datafusion_mra::function_pages()),
        lines(datafusion_mra::transformation_pages(context))
    )
}
