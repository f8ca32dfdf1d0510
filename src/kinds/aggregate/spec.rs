//! The keys of counters and aggregates.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::aggregation::{Aggregation, GROUPS, MEMBERS};
use super::function::Function;
use super::rule::Aggregate;
use crate::base::text::squeezed;
use crate::rule::{Compiler, Requirements, Rule, Settings, Spec};
use crate::value::FieldPath;

const MAX_SHARDS: u32 = 500;

const REQUIRES: Requirements = Requirements {
    expiring: &[MEMBERS],
    unindexed: &[
        (GROUPS, "*"),
        // A member's values keep their indexes, which find the next `min` or `max`.
        (MEMBERS, "v"),
        (MEMBERS, "source"),
        (MEMBERS, "target"),
        (MEMBERS, "event"),
        (MEMBERS, "time"),
        (MEMBERS, "rank"),
    ],
    ..Requirements::NONE
};

macro_rules! spec {
    ($(#[$doc:meta])* $name:ident $required:tt { $($own:tt)* }) => {
        $(#[$doc])*
        #[derive(Default, Deserialize, JsonSchema)]
        #[serde(default)]
        #[schemars(extend("required" = $required))]
        pub(in crate::kinds) struct $name {
            /// The document that shows the result, such as "users/{doc.authorId}".
            target: String,
            /// A condition that a document must meet to count.
            r#where: Option<String>,
            /// Whether a new member creates a missing target. True by default.
            create_target: Option<bool>,
            /// Spreads a busy target over this many documents.
            shards: Option<u32>,
            $($own)*
        }

        impl $name {
            fn grouping(&self) -> Grouping<'_> {
                Grouping {
                    target: &self.target,
                    condition: self.r#where.as_deref(),
                    create_target: self.create_target.unwrap_or(true),
                    shards: self.shards,
                }
            }
        }
    };
}

// A macro, since `serde(flatten)` would lose the place of a wrong value.
spec! {
    /// Counts documents.
    CounterSpec ["target"] {
        /// The field for the count, "count" by default.
        field: Option<String>,
    }
}

spec! {
    /// Keeps counts, sums, averages and more over documents.
    AggregateSpec ["target", "fields"] {
        /// A function for each field, such as fields.total = "sum(doc.amount)".
        fields: Settings,
    }
}

impl Spec for CounterSpec {
    const KIND: &str = "counter";
    const REQUIRES: Requirements = REQUIRES;

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let field = compiler.field("field", self.field.as_deref().unwrap_or("count"));
        let fields = field.map(|field| (field, (Function::Count, "count()".to_owned())));
        self.grouping().compile(compiler, fields.into_iter().collect())
    }
}

impl Spec for AggregateSpec {
    const KIND: &str = "aggregate";
    const REQUIRES: Requirements = REQUIRES;

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let fields = compiler.settings("fields", &self.fields, |text, names| {
            Ok((Function::parse(text, names)?, squeezed(text)))
        });
        self.grouping().compile(compiler, fields)
    }
}

struct Grouping<'a> {
    target: &'a str,
    condition: Option<&'a str>,
    create_target: bool,
    shards: Option<u32>,
}

impl Grouping<'_> {
    fn compile(
        self,
        compiler: &mut Compiler,
        fields: Vec<(FieldPath, (Function, String))>,
    ) -> Option<Box<dyn Rule>> {
        let Self { create_target, shards, .. } = self;
        if shards.is_some_and(|shards| !(1..=MAX_SHARDS).contains(&shards)) {
            compiler.error(&["shards"], format!("`shards` must be from 1 to {MAX_SHARDS}"));
        }
        for (field, (function, _)) in fields.iter().filter(|_| shards.is_some()) {
            if !function.adds_up() {
                compiler.error(&["shards"], format!("`{field}` cannot be sharded, as only count, sum and avg add up; give it a rule of its own"));
            } else if field.overlaps(&Aggregation::shard_count_field()) {
                compiler.error(
                    &["shards"],
                    "a sharded rule writes `num_shards` itself; use another field",
                );
            }
        }
        let grouping = [
            "aggregate".to_owned(),
            self.target.to_owned(),
            squeezed(self.condition.unwrap_or_default()),
            create_target.to_string(),
            shards.unwrap_or(0).to_string(),
        ];
        let functions =
            fields.iter().flat_map(|(field, (_, text))| [field.to_string(), text.clone()]);
        let generation = compiler.generation(grouping.into_iter().chain(functions));
        Some(Box::new(Aggregate(Arc::new(Aggregation {
            filing: compiler.filing.clone(),
            generation,
            condition: compiler.condition("where", self.condition),
            target: compiler.target(self.target)?,
            fields: fields.into_iter().map(|(field, (function, _))| (field, function)).collect(),
            create_target,
            shards,
        }))))
    }
}
