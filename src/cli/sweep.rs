//! `sweep`

use std::time::Duration;

use super::output::{self, Billed, Format, Meter, counted, line};
use super::{Context, Ended};
use crate::engine::upkeep::{self, SweepOptions};
use crate::store::{Rate, Workload};

#[derive(clap::Args)]
pub(super) struct Sweep {
    /// How long a replaced rule must have been out of use before its totals go [default: 3600]
    #[arg(long, value_name = "SECONDS")]
    grace: Option<u32>,
    /// Delete the totals of a rule that no service runs any more
    #[arg(long, value_name = "RULE")]
    forget: Vec<String>,
    /// Leave expired bookkeeping to TTL policies, and do not read it
    #[arg(long)]
    leave_to_ttl: bool,
    /// Also read what earlier sweeps have dealt with, and finish every job
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    format: Format,
}

impl Sweep {
    pub(super) async fn run(self, context: Context) -> Ended {
        let (engine, meter) = (context.engine(Workload::Bulk(Rate::Rising)).await?, Meter::new());
        for name in &self.forget {
            let mut known = false;
            for (_, database) in engine.databases() {
                known |= database.control.current().await?.rules.contains_key(name);
            }
            if !known {
                output::warning(format!("nothing is stored of a rule `{name}`"));
            }
        }
        let options = SweepOptions {
            grace: self.grace.map(|seconds| Duration::from_secs(seconds.into())),
            forget: self.forget,
            leave_to_ttl: self.leave_to_ttl,
            all: self.all,
        };
        let swept =
            upkeep::sweep(&engine, &options, &|rule, read| meter.advance(rule, read)).await?;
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
        if swept.finished_jobs > 0 {
            line(format!("Finished {}.", counted(swept.finished_jobs, "job")));
        }
        for rule in &swept.kept {
            line(format!(
                "Kept totals of `{rule}`, which another revision or service may use; `--forget {rule}` deletes them."
            ));
        }
        swept.warnings.iter().for_each(output::warning);
        billed.print_cost();
        Ok(())
    }
}
