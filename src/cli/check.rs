//! `check`

use serde_json::json;

use super::output::{self, Format, counted, line};
use super::{Context, Ended, Exit};
use crate::config::File;
use crate::service::Compiled;

pub(super) fn run(context: Context, format: Format) -> Ended {
    let Compiled { rules, problems, file: File { name: file, .. } } = context.compile()?;
    let errors = problems.iter().filter(|problem| problem.is_error()).count();
    if format.json {
        let names: Vec<_> = rules.routes.iter().map(|route| &route.name).collect();
        output::json(&json!({"file": file, "rules": names, "problems": problems}))?;
    } else {
        problems.iter().for_each(|problem| line(problem.render(&file)));
        line(match errors {
            0 => format!("{}, no errors.", counted(rules.routes.len(), "rule")),
            _ => format!("{}.", counted(errors, "error")),
        });
    }
    if errors == 0 { Ok(()) } else { Err(Exit::Reported(2)) }
}
