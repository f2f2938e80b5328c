//! The reference page of the transformations, whose sections come from the registry.

use std::path::Path;

use crate::Outcome;

const MARK: &str = "<!-- The rest of this page is generated: edit crates/datafusion-mra/src/builtin/docs. -->\n";

pub fn run(file: &Path, completes: bool) -> Outcome {
    let context = tokio::runtime::Runtime::new()?.block_on(crate::context(crate::Mode::Local))?;
    let page = std::fs::read_to_string(file)?;
    let (introduction, _) = page.split_once(MARK).ok_or("the page lacks the line that marks its generated part")?;
    let sections: String =
        datafusion_mra::transformation_pages(&context).into_iter().map(|(_, section)| format!("\n{section}")).collect();
    match [introduction, MARK, &sections].concat() {
        generated if completes => Ok(std::fs::write(file, generated)?),
        generated if generated == page => Ok(()),
        _ => Err("the page is out of date; run `cargo test --test sql -- --complete reference`".into()),
    }
}
