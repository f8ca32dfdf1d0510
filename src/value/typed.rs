//! Values to and from serde types, by the firestore crate's rules.

use firestore::FirestoreValue;
use firestore::errors::FirestoreError;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Fields, Value, proto};
use crate::Error;

impl Value {
    /// Converts any serde type, as the `firestore` crate would store it.
    ///
    /// ```
    /// assert_eq!(afterwrite::Value::from_serde(&[1, 2])?, vec![1, 2].into());
    /// # Ok::<(), afterwrite::Error>(())
    /// ```
    pub fn from_serde<T: Serialize + ?Sized>(value: &T) -> Result<Self, Error> {
        #[derive(Serialize)]
        struct Holder<'a, T: ?Sized> {
            value: &'a T,
        }
        let document = firestore::firestore_document_from_serializable("", &Holder { value })
            .map_err(|error| {
                Error::park(format!("cannot store this value: {}", message(&error)))
            })?;
        let value = document.fields.into_values().next().unwrap_or_default();
        proto::decode(value).map_err(Error::park)
    }

    /// Converts to any serde type. The error names the field that does not fit.
    pub fn to_serde<T: DeserializeOwned>(&self) -> Result<T, Error> {
        deserialize(self.clone())
    }
}

pub(crate) fn from_fields<T: DeserializeOwned>(fields: &Fields) -> Result<T, Error> {
    deserialize(Value::Map(fields.clone()))
}

pub(crate) fn to_fields<T: Serialize + ?Sized>(value: &T) -> Result<Fields, Error> {
    match Value::from_serde(value)? {
        Value::Map(fields) => Ok(fields),
        other => Err(Error::park(format!(
            "a document must be a struct or a map, not {}",
            other.type_name()
        ))),
    }
}

fn deserialize<T: DeserializeOwned>(value: Value) -> Result<T, Error> {
    let value = FirestoreValue::from(proto::encode_with(value, |item| item));
    serde_path_to_error::deserialize(value).map_err(|error| {
        let message = message(error.inner());
        // serde quotes the value it refused, and document contents stay out of the log.
        let cause = message.rfind(", expected ").map_or(&*message, |at| &message[at + 2..]);
        Error::park(match error.path().to_string().as_str() {
            "." => cause.to_owned(),
            field => format!("field `{field}`: {cause}"),
        })
    })
}

fn message(error: &FirestoreError) -> String {
    match error {
        FirestoreError::SerializeError(e) | FirestoreError::DeserializeError(e) => {
            e.message.clone()
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;
    use crate::Timestamp;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Order {
        at: Timestamp,
        grid: Vec<Vec<i64>>,
        price: f64,
    }

    #[test]
    fn timestamps_and_nested_arrays_keep_their_types() {
        let at = Timestamp::from_micros(1_234_567).unwrap();
        let order = Order { at, grid: vec![vec![1]], price: 3.0 };
        let mut stored = to_fields(&order).unwrap();
        assert_eq!(stored["at"], Value::Timestamp(at));
        stored.insert("price".into(), 3.into());
        assert_eq!(from_fields::<Order>(&stored).unwrap(), order);
    }

    #[test]
    fn a_misfit_names_the_field_and_not_its_value() {
        let stored = crate::value::fields([("price", "secret".into())]);
        let error = from_fields::<Order>(&stored).unwrap_err().to_string();
        assert_eq!(error, "field `price`: expected f64");
    }
}
