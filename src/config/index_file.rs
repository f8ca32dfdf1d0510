//! What `firestore.indexes.json` must hold, since `firebase deploy` deletes whatever it lacks.

use serde::{Deserialize, Serialize};

use super::needs::{Edition, Field, Index, Needs};

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct IndexFile {
    pub indexes: Vec<Composite>,
    pub field_overrides: Vec<Override>,
}

/// Firestore's API has the same shape.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Composite {
    pub collection_group: String,
    pub query_scope: String,
    pub fields: Vec<Column>,
}

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Column {
    pub field_path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub array_config: Option<String>,
}

impl Column {
    /// `how` is an order, or `CONTAINS`.
    pub(super) fn new(field: &str, how: &str) -> Self {
        let given = |is: bool| is.then(|| how.to_owned());
        let is_array = how == "CONTAINS";
        Self { field_path: field.into(), order: given(!is_array), array_config: given(is_array) }
    }
}

/// All the indexes of one field, in place of the automatic ones.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Override {
    pub collection_group: String,
    pub field_path: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub ttl: bool,
    pub indexes: Vec<Single>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Single {
    #[serde(default = "collection")]
    pub query_scope: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub array_config: Option<String>,
}

fn collection() -> String {
    "COLLECTION".into()
}

impl Single {
    pub(crate) fn of(index: &Index) -> Self {
        let Column { order, array_config, .. } = Column::new(&index.field, index.order);
        Self { query_scope: index.query_scope.into(), order, array_config }
    }

    /// What Standard edition gives a field that has no override.
    pub(crate) fn automatic() -> Vec<Self> {
        let single = |order: Option<&str>| Self {
            query_scope: collection(),
            order: order.map(Into::into),
            array_config: order.is_none().then(|| "CONTAINS".into()),
        };
        [Some("ASCENDING"), Some("DESCENDING"), None].map(single).into()
    }
}

impl Composite {
    /// With the `__name__` that every query ends in, in the direction of the field before it.
    fn by_name(mut self) -> Self {
        let last = self.fields.last().and_then(|column| column.order.as_deref());
        self.fields.push(Column::new("__name__", last.unwrap_or("ASCENDING")));
        self
    }

    /// Whether it does for `wanted`. A final `__name__` may be left unsaid in either.
    pub(crate) fn serves(&self, wanted: &Self) -> bool {
        self.collection_group == wanted.collection_group
            && self.query_scope == wanted.query_scope
            && (self.fields == wanted.fields
                || self.clone().by_name() == *wanted
                || *self == wanted.clone().by_name())
    }
}

impl Override {
    fn serves(&self, wanted: &Self) -> bool {
        let mut added = wanted.indexes.iter().filter(|index| index.query_scope != collection());
        (&self.collection_group, &self.field_path) == (&wanted.collection_group, &wanted.field_path)
            && self.ttl >= wanted.ttl
            && self.indexes.is_empty() == wanted.indexes.is_empty()
            && added.all(|index| self.indexes.contains(index))
    }
}

impl IndexFile {
    pub(crate) fn of(needs: &Needs, database: &str, edition: Edition) -> Self {
        let unindexed = |field: &Field, ttl| Override {
            collection_group: field.collection_group.into(),
            field_path: field.field.into(),
            ttl,
            indexes: Vec::new(),
        };
        let mut overrides: Vec<_> = needs.ttl.iter().map(|field| unindexed(field, true)).collect();
        let composites = needs.composite_indexes.iter().filter(|it| it.database == database);
        let composites = composites.map(|composite| composite.index.clone());
        if edition == Edition::Enterprise {
            let all = needs.indexes_in(database).map(composite).chain(composites);
            let indexes = all.map(Composite::by_name).collect();
            return Self { indexes, field_overrides: overrides };
        }
        overrides.extend(needs.index_exemptions.iter().map(|field| unindexed(field, false)));
        for index in needs.indexes_in(database).filter(|index| !index.is_automatic()) {
            let (Index { collection_group, field, .. }, single) =
                (index.clone(), Single::of(index));
            let same = |entry: &&mut Override| {
                entry.collection_group == collection_group && entry.field_path == field
            };
            match overrides.iter_mut().find(same) {
                Some(entry) => entry.indexes.push(single),
                None => {
                    let indexes = [Single::automatic(), vec![single]].concat();
                    overrides.push(Override {
                        collection_group,
                        field_path: field,
                        ttl: false,
                        indexes,
                    });
                }
            }
        }
        Self { indexes: composites.collect(), field_overrides: overrides }
    }

    /// The entries of `wanted` that this file lacks, each as `COLLECTION.FIELD`.
    pub(crate) fn lacks(&self, wanted: &Self) -> Vec<String> {
        let indexes = (wanted.indexes.iter())
            .filter(|wanted| !self.indexes.iter().any(|own| own.serves(wanted)))
            .filter_map(|index| Some((&index.collection_group, &index.fields.first()?.field_path)));
        let overrides = (wanted.field_overrides.iter())
            .filter(|wanted| !self.field_overrides.iter().any(|own| own.serves(wanted)))
            .map(|entry| (&entry.collection_group, &entry.field_path));
        overrides.chain(indexes).map(|(group, field)| format!("{group}.{field}")).collect()
    }
}

fn composite(index: &Index) -> Composite {
    Composite {
        collection_group: index.collection_group.clone(),
        query_scope: index.query_scope.into(),
        fields: vec![Column::new(&index.field, index.order)],
    }
}
