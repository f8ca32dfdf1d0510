//! `sweep`

use std::time::Duration;

use super::output::{self, Billed, Format, Meter, counted, line};
use super::{Context, Ended};
use crate::upkeep::{self, SweepOptions};

#[derive(clap::Args)]
pub(super) struct Sweep {
    /// How long a replaced or deleted rule must have been out of use before its totals go
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    grace: u32,
    /// Leave expired bookkeeping to TTL policies, and do not read it
    #[arg(long)]
    leave_to_ttl: bool,
    #[command(flatten)]
    format: Format,
}

impl Sweep {
    pub(super) async fn run(self, context: Context) -> Ended {
        let (engine, meter) = (context.engine().await?, Meter::new());
        let options = SweepOptions {
            grace: Duration::from_secs(self.grace.into()),
            leave_to_ttl: self.leave_to_ttl,
        };
        let swept =
            upkeep::sweep(&engine, options, &|rule, read| meter.advance(rule, read)).await?;
        drop(meter);
        let billed = Billed::new(&engine, &swept);
        if self.format.json {
            return output::json(&billed);
        }
        line(format!("Expired {}.", counted(swept.expired_documents, "document")));
        line(format!(
            "Deleted bookkeeping: {} expired, {} of old rules.",
            swept.expired_bookkeeping, swept.leftover_bookkeeping
        ));
        for rule in &swept.kept {
            line(format!("Kept another version of `{rule}`, which was in use lately."));
        }
        swept.warnings.iter().for_each(output::warning);
        billed.print_cost();
        Ok(())
    }
}
