//! The text that documents each function and transformation, for the reference page and the shell's `\h`.

use datafusion::prelude::SessionContext;
use itertools::Itertools;

use crate::sql::Function;
use crate::transformations::{Parameter, Registry};

/// `ads` is a table, `spend` and `plans` are spaces, and `devices` is slices.
const EXAMPLES: [(&str, &str); 24] = [
    ("cells", "SELECT * FROM crawl(cells(ads, [device, day], {cost: sum(cost)}), cube(device))"),
    (
        "crawl",
        "SELECT * FROM crawl(ads, cube(device, browser), aggregations => {cost: sum(cost)}, predicates => [cost > 20])",
    ),
    ("create_relation_space", "SELECT * FROM create_relation_space(ads, cube(device, day), {cost: sum(cost)})"),
    (
        "explain_change",
        "SELECT * FROM explain_change(ads, [device, browser], sum(cost) / sum(clicks), is_test => day = 2)",
    ),
    ("explain_metric", "SELECT * FROM explain_metric(ads, [device, browser], sum(cost) / sum(clicks))"),
    ("fdr", "SELECT p, fdr(p) OVER () AS q FROM (VALUES (0.001), (0.04), (0.3)) AS tests(p)"),
    ("flatten", "SELECT * FROM flatten(devices)"),
    ("incidents", "SELECT * FROM incidents(ads, [device, browser], day, sum(cost))"),
    ("profile", "SELECT * FROM profile(ads)"),
    ("relation", "SELECT * FROM relation(spend, [device, day])"),
    ("relation_space", "SELECT * FROM relation_space(makers, quotas, dimensions => [device, day])"),
    ("represent", "SELECT * FROM represent(spend, [[device]], {daily: [day, cpc], total: [cost]})"),
    ("root_causes", "SELECT * FROM root_causes(ads, [device, browser], sum(cost), is_test => day = 2)"),
    ("slice_internal_join", "SELECT * FROM slice_internal_join(devices, [daily, total], alias => joined)"),
    ("slice_internal_project", "SELECT * FROM slice_internal_project(devices, {daily: [cpc], total: '*'})"),
    ("slice_internal_select", "SELECT * FROM slice_internal_select(devices, [cpc > 4])"),
    ("slice_join", "SELECT * FROM slice_join(devices, represent(plans, [[device]], {allowed: [day, quota]}))"),
    ("slice_project", "SELECT * FROM slice_project(devices, feature_schemas => [total])"),
    ("slice_represent", "SELECT * FROM slice_represent(devices, [[day]], {prices: [device, cpc]})"),
    ("slice_rows", "SELECT * FROM slice_rows(devices)"),
    ("slice_select", "SELECT * FROM slice_select(devices, [cost < 30, min(cpc) >= 2])"),
    ("slice_transform", "SELECT * FROM slice_transform(devices, [sql(daily, (SELECT max(cpc) AS peak FROM slice))])"),
    ("sparkline", "SELECT device, sparkline(cost ORDER BY day) FROM ads GROUP BY device"),
    ("union_all", "SELECT * FROM union_all(plans)"),
];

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
            let example = EXAMPLES.iter().find(|(known, _)| *known == name).map_or("", |(_, example)| example);
            let about = format!(
                "{summary}. `docs/sql.md` describes each argument, and makes the tables and views of this example."
            );
            (name.into(), format!("## {name}\n\n`{call}`\n\n{about}\n\n```sql\n{example};\n```\n"))
        })
        .collect()
}
